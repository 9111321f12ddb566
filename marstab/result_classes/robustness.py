"""`Robustness`: would another explanation do?"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from marstab._base import copied_property
from marstab.checks.sensitivity import SensitivityAnalysis
from marstab.checks.table import CHECKS
from marstab.hypothesis import links
from marstab.narrative import check_sentences, facts
from marstab.report import inference_figures
from marstab.report.blocks import Block, block
from marstab.report.tables import Summarised, Summary
from marstab.specification.definition import Definition

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Robustness(Summarised):
    """What a model leaves out, and what survives that. Get it from `MAR1Results.robustness`."""

    def __init__(
        self, analysis: SensitivityAnalysis, make_model: Callable[[Definition], Any]
    ) -> None:
        self._analysis, self._make_model = analysis, make_model

    @copied_property
    def checks(self) -> pd.DataFrame:
        """Each check that applies, over all species at once. It is ``flagged`` at 1%."""
        checks = self._analysis.checks
        rows = {
            name: [*checks.tests[name], name in checks.remedies, str(checks.remedies.get(name, ""))]
            for name in CHECKS
            if name in checks.tests
        }
        columns = ["statistic", "pvalue", "flagged", "remedy"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("check")

    @property
    def model(self) -> Any:
        """The model with the remedies of the flagged checks."""
        return self._make_model(self._analysis.amended.definition)

    @property
    def noise_scale(self) -> pd.Series | None:
        """The amended model's column of that keyword, in the order of the data's rows."""
        source = self._analysis.amended.definition.source
        name = source.measurement.noise_scale
        return None if name is None else source.table[name].copy()

    @copied_property
    def links(self) -> pd.DataFrame:
        """The fit's `MAR1Results.links`, and what becomes of each.

        ``amended`` is whether `model` supports it. ``robust`` is whether it also passes the
        sandwich test, and has a p-value of at most `alpha` in each rival that the data do not
        reject. ``lost_to`` names the checks or the rivals that would do in its place.
        """
        return self._analysis.links

    @copied_property
    def stability(self) -> pd.DataFrame:
        """``max_eigenvalue``, ``half_life`` and ``aic_difference`` under each model.

        The difference is from the amended model. A rival has only the links with p < 0.05, and
        is compared with the amended model that has those same links.
        """
        return self._analysis.stability

    def summary(self) -> Summary:
        """The checks, the amended model, the links that any model supports, and stability."""
        analysis, table = self._analysis, self.links
        shown = table.loc[table["supported"] | table["amended"]]
        model = facts.of_model(analysis.amended.definition) if analysis.checks.applied else []
        notes = [
            *check_sentences.about_remedies(analysis.outcome),
            *check_sentences.not_checked(analysis.outcome),
        ]
        return Summary(
            "Would another explanation do?",
            [
                block("Checks", self.checks.drop(columns="remedy"), *notes),
                Block("The amended model", rows=model, stubs=2),
                block("Links", shown[["estimate", "supported", "amended", "robust", "lost_to"]]),
                block("Stability", self.stability),
            ],
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The surest links' estimates and intervals under each model.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        analysis = self._analysis
        if not links.free_between(analysis.fitted).any():
            raise ValueError("The model estimates no effect between species, so none is drawn.")
        fits = analysis.fits
        if not analysis.checks.applied:
            del fits["amended"]
        tables = {name: analysis.links_of(fitted) for name, fitted in fits.items()}
        return inference_figures.links_by_model(tables, self.links["robust"], analysis.alpha, ax)
