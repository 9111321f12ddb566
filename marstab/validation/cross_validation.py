"""`CrossValidation`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import IntArray, check_count, copied_property, counted, listing
from marstab._findings import ConvergenceWarning, Finding
from marstab.data.panel import over_replicates
from marstab.report import inference_figures
from marstab.report.blocks import Block, block
from marstab.report.tables import Summarised, Summary
from marstab.resampling.runner import Runner
from marstab.specification.definition import Definition
from marstab.validation.folds import Plan
from marstab.validation.refits import Refits
from marstab.validation.scores import LEVEL, Scores, score_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SELECTED = (
    "This model was chosen by select from all the rows, the scored ones too, so its scores are "
    "too good. Validate the full model, or one with shrink."
)
LEGEND = (
    f"Lower scores are better, and coverage is of {LEVEL:.0%} intervals. A difference is that "
    "row's score less the first row's."
)


class Validated(NamedTuple):
    """Each forecaster's scores, shaped as the model's samples."""

    scores: dict[str, Scores]
    plan: Plan
    findings: list[Finding]

    @property
    def cluster(self) -> IntArray:
        return np.broadcast_to(self.plan.cluster[:, None, None], self.scores["model"].mean.shape)

    @property
    def lags(self) -> int | None:
        """How many steps apart two forecasts share some noise; None for segments."""
        return self.plan.horizon - 1 if self.plan.by == "time" else None


def validate(
    definition: Definition,
    fixed: Mapping[str, float],
    forecasters: tuple[str, ...],
    plan: Plan,
    starts: int,
    run: Runner,
) -> Validated:
    task = Refits.of(definition, fixed, forecasters, plan.horizon, check_count("starts", starts))
    parts = run.each(task, plan.folds, "validating")
    values = np.full(
        (len(forecasters), len(Scores._fields), *definition.spec.panel.y.shape), np.nan
    )
    for part in parts:
        values[:, :, part.rows, : part.values.shape[3]] = part.values
    findings = []
    if failed := [name for part in parts for name in part.unconverged]:
        whose = listing(dict.fromkeys(failed))
        message = f"{counted(len(failed), 'refit')} did not converge ({whose}), yet are scored."
        findings.append(Finding("not_converged", message, category=ConvergenceWarning))
    if definition.options.selected:
        findings.append(Finding("validated_after_selection", _SELECTED))
    return Validated(dict(zip(forecasters, map(Scores._make, values), strict=True)), plan, findings)


class CrossValidation(Summarised):
    """How well a model forecasts rows that it has not seen. Get it from `MAR1.cross_validate`.

    The model is set beside three rivals, fitted to the same rows: ``no_interactions`` has no
    effect between species, ``persistence`` is a random walk, and ``mean`` has no dynamics and no
    covariates. Each sees the samples as the model does.
    """

    def __init__(self, definition: Definition, found: Validated) -> None:
        self._definition, self._found = definition, found
        self._surveys = pd.Index(definition.spec.panel.surveys.names, name="species")

    def _table(self, surveys: slice) -> pd.DataFrame:
        found = self._found
        scores = [Scores._make(x[..., surveys] for x in one) for one in found.scores.values()]
        return score_table(list(found.scores), scores, found.cluster[..., surveys], found.lags)

    @copied_property
    def table(self) -> pd.DataFrame:
        """Mean scores over all the samples that were forecast.

        ``rmse``, ``crps`` and ``log_score`` are better if lower, and ``coverage`` is that of 95%
        intervals. ``rmse_diff`` and the like are a row's score less the model's, so above zero
        favours the model; ``rmse_se`` and the like are their standard errors. The first two
        scores are on the scale of the left side, where abundant counts weigh most.
        """
        return self._table(slice(None))

    @copied_property
    def by_species(self) -> pd.DataFrame:
        """`table` for each species."""
        parts = [self._table(slice(j, j + 1)) for j in range(len(self._surveys))]
        return pd.concat(parts, keys=self._surveys)

    @copied_property
    def forecasts(self) -> pd.DataFrame:
        """The model's forecast of each sample that was scored, averaged over any replicates."""
        means = over_replicates(self._found.scores["model"].mean, axis=1)
        return pd.DataFrame(means, self._definition.labels.grid.index, self._surveys).dropna(
            how="all"
        )

    def _verdict(self) -> str:
        gain, error = self.table.loc["no_interactions", ["log_score_diff", "log_score_se"]]
        how = "not clearly better or worse"
        if abs(gain) > 2 * error:
            how = "better" if gain > 0 else "worse"
        return f"By the log score, the model forecasts {how} than one with no interactions."

    def summary(self) -> Summary:
        """The scores, and whether the interactions help."""
        plan, count = self._found.plan, np.isfinite(self._found.scores["model"].mean).sum()
        how = (
            f"{counted(count, 'sample')} forecast {counted(plan.horizon, 'step')} ahead, in "
            f"{counted(len(plan.folds), 'fold')} by {plan.by}."
        )
        facts = Block("", notes=[self._verdict(), how, *self._found.findings])
        return Summary("Cross-validation", [facts, block("Scores", self.table, LEGEND)])

    def plot(self, *, fig: "Figure | None" = None) -> "Figure":
        """Each rival's scores less the model's, with two standard errors on either side.

        Parameters
        ----------
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        return inference_figures.score_differences(self.table.drop("model"), fig)
