"""Species interactions and community stability from time series of abundances."""

from marstab import datasets
from marstab._findings import (
    ConvergenceWarning,
    IdentificationWarning,
    MarstabWarning,
    StationarityWarning,
)
from marstab._version import __version__ as __version__
from marstab.community import Community
from marstab.comparing import compare
from marstab.files.reading import read_table
from marstab.hypothesis.profile import Profile
from marstab.model import MAR1
from marstab.model import restore as _restore  # noqa: F401  (every pickle names it)
from marstab.prediction.forecasts import Prediction
from marstab.prediction.news import News
from marstab.report.tables import Summary
from marstab.resampling.reactivity import ReactivityTest
from marstab.reshape.prepare import prepare
from marstab.result_classes.bootstrap import BootstrapResults
from marstab.result_classes.breaks import Breaks
from marstab.result_classes.diagnostics import Diagnostics
from marstab.result_classes.robustness import Robustness
from marstab.result_classes.selection import SelectionBootstrap, SelectionResults
from marstab.results import MAR1Results
from marstab.specification.options import LatentCovariate
from marstab.validation.cross_validation import CrossValidation

__all__ = [
    "BootstrapResults",
    "Breaks",
    "Community",
    "ConvergenceWarning",
    "CrossValidation",
    "Diagnostics",
    "IdentificationWarning",
    "LatentCovariate",
    "MAR1",
    "MAR1Results",
    "MarstabWarning",
    "News",
    "Prediction",
    "Profile",
    "ReactivityTest",
    "Robustness",
    "SelectionBootstrap",
    "SelectionResults",
    "StationarityWarning",
    "Summary",
    "compare",
    "datasets",
    "prepare",
    "read_table",
]
