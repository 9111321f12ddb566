"""`Robustness`: would another explanation do?"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from marstab._base import copied_property
from marstab.checks import verdicts
from marstab.checks.envelope import Envelope
from marstab.checks.other_models import Refitted
from marstab.checks.sensitivity import SensitivityAnalysis
from marstab.checks.table import Use, in_words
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
        self, analysis: SensitivityAnalysis, alpha: float, make_model: Callable[[Definition], Any]
    ) -> None:
        self._analysis, self._alpha, self._make_model = analysis, alpha, make_model

    @copied_property
    def checks(self) -> pd.DataFrame:
        """Each check that applies, over all species at once, with any ``remedy`` that was tried.

        A check is ``flagged`` at 1%. Where the tables suggest a trend or a shift, its ``pvalue``
        is the simulated one. If that is not flagged, the remedy is only an alternative.
        """
        found = self._analysis.amendments
        rows = {
            name: [*test, name in found.flagged, str(found.remedies.get(name, ""))]
            for name, test in found.tests.items()
        }
        for check, outcome in self._analysis.outcomes(Use.ALTERNATIVE):
            remedy = str(outcome.remedy or "")
            if check.name in rows:
                rows[check.name][-1] = rows[check.name][-1] or remedy
            elif np.isfinite(outcome.test.pvalue):
                rows[check.name] = [*outcome.test, bool(remedy), remedy]
        columns = ["statistic", "pvalue", "flagged", "remedy"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("check")

    @property
    def model(self) -> Any:
        """The amended model: the user's, with any season, trend, shift or terms for segments."""
        return self._make_model(self._analysis.amendments.definition)

    @property
    def noise_scale(self) -> pd.Series | None:
        """A column for that keyword, in the order of the data's rows, if the variance changes."""
        fits = verdicts.alternatives(self._analysis)
        source = fits.get("changing_variance", self._analysis.amended).definition.source
        name = source.measurement.noise_scale
        return None if name is None else source.table[name].copy()

    @copied_property
    def links(self) -> pd.DataFrame:
        """`MAR1Results.links`, with whether the ``amended`` model by itself supports each."""
        table = verdicts.of_links(self._analysis, self._alpha, "fdr_bh").table
        order = [*table.columns[:5], "as_written", "supported", "amended", "robust", "lost_to"]
        return table[order]

    @copied_property
    def stability(self) -> pd.DataFrame:
        """The return under each model that was tried, and ``overall``.

        ``lower`` and ``upper`` are of ``max_eigenvalue``, and ``half_life`` is in steps. A model
        is ``rejected`` if a richer one fits better, at 1%. The last row has the answer's estimate,
        and the lowest and highest ends among the models that are ``in_overall``.
        ``aic_difference`` is from the amended model. A rival has only the links with p < 0.05, and
        is compared with the amended model that has those same links.
        """
        return Envelope(self._analysis).table(self._alpha)

    def summary(self) -> Summary:
        """The checks, the amended model, the links that any model supports, and stability."""
        analysis, table = self._analysis, self.links
        shown = table.loc[table["amended"] | (table["lost_to"] != "")]
        model = facts.of_model(analysis.amended.definition) if analysis.amendments.applied else []
        failures = analysis.failures(Use.RIVAL | Use.ENVELOPE)
        notes = [
            *check_sentences.about_remedies(analysis),
            *check_sentences.not_checked(analysis, failures),
        ]
        return Summary(
            "Would another explanation do?",
            [
                block("Checks", self.checks.drop(columns="remedy"), *notes),
                Block("The amended model", rows=model, stubs=2),
                block("Links", shown[["estimate", "as_written", "supported", "robust", "lost_to"]]),
                block("Stability", self.stability),
            ],
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The surest links' estimates and intervals under each model that was fitted.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        analysis = self._analysis
        if not links.free_between(analysis.written).any():
            raise ValueError("The model estimates no effect between species, so none is drawn.")
        fits = {"amended": analysis.amended} if analysis.amendments.applied else {}
        for check, outcome in analysis.outcomes(Use.ALTERNATIVE | Use.RIVAL):
            if isinstance(outcome.model, Refitted) and outcome.model.can_be_fitted:
                fits[f"with {in_words(analysis.amended, [check.name])}"] = outcome.model.fitted
        tables = {"as written": links.links(analysis.written, self._alpha, None)} | {
            name: links.links(fitted, self._alpha, None, analysis.inflation)
            for name, fitted in fits.items()
        }
        return inference_figures.links_by_model(tables, self.links["robust"], self._alpha, ax)
