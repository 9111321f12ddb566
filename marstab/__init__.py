"""Species interactions and community stability from time series of abundances."""

from marstab import datasets
from marstab._base import (
    ConvergenceWarning,
    IdentificationWarning,
    MarstabWarning,
    StationarityWarning,
)
from marstab._moved import front  # noqa: F401
from marstab.community import Community
from marstab.comparing import compare
from marstab.files.reading import read_table
from marstab.inference.bootstrap.results import BootstrapResults
from marstab.inference.selection.results import SelectionResults
from marstab.model import MAR1
from marstab.model import restore as _restore  # noqa: F401  (every pickle names it)
from marstab.reshape.prepare import prepare
from marstab.results import MAR1Results
from marstab.specification.options import LatentCovariate

__version__ = "0.1.0"
__all__ = [
    "MAR1",
    "BootstrapResults",
    "Community",
    "ConvergenceWarning",
    "IdentificationWarning",
    "LatentCovariate",
    "MAR1Results",
    "MarstabWarning",
    "SelectionResults",
    "StationarityWarning",
    "compare",
    "datasets",
    "prepare",
    "read_table",
]
