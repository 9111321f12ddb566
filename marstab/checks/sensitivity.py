"""The sensitivity analysis: which links hold under other models, and what becomes of stability."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from marstab._base import Seed, check_alpha
from marstab.checks import rivals
from marstab.checks.amendments import Amendments, amend
from marstab.checks.regression import is_affordable
from marstab.checks.rivals import Rival
from marstab.dynamics import measures
from marstab.fit import goodness
from marstab.fit.fitted import Fitted
from marstab.hypothesis import links
from marstab.specification import capabilities

_MOST_SPECIES, _MOST_PARAMETERS = 8, 200  # of a model whose rivals are fitted unasked
_MOST_VALUES, _MOST_COUNTS = 5000, 1000
_LARGEST = list(measures.MEASURES).index("max_eigenvalue")


def is_small(fitted: Fitted) -> bool:
    """Whether a fit's rivals take a few seconds at most."""
    most = _MOST_VALUES if fitted.panel.surveys.are_normal else _MOST_COUNTS
    return (
        len(fitted.species) <= _MOST_SPECIES
        and fitted.structure.size <= _MOST_PARAMETERS
        and len(fitted.panel.stratum) * fitted.spec.dynamics.layout.size <= most
    )


class Sensitivity(NamedTuple):
    """What an answer needs of a `SensitivityAnalysis`, with nothing left to compute."""

    fitted: Fitted  # as written
    checks: Amendments
    rivals: dict[str, Rival | None]
    with_rivals: bool
    links: pd.DataFrame
    lost_to: pd.Series  # for each link, the names of the explanations that would do in its place


class SensitivityAnalysis:
    """A fit, its checks, and its rivals. Those are fitted only if something needs them.

    With `with_rivals` None, they are wanted if the amended model is small.
    """

    def __init__(
        self, fitted: Fitted, alpha: float, with_rivals: bool | None, period: Any, rng: Seed
    ) -> None:
        self.fitted, self.alpha = fitted, check_alpha(alpha)
        self.checks = amend(fitted, period, rng)
        self.amended = self.checks.amended
        self.with_rivals = is_small(self.amended) if with_rivals is None else with_rivals

    @cached_property
    def rivals(self) -> dict[str, Rival | None]:
        return rivals.fit_rivals(self.amended) if self.with_rivals else {}

    @property
    def fits(self) -> dict[str, Fitted]:
        """Every model by name."""
        others = {name: rival.fitted for name, rival in self.rivals.items() if rival is not None}
        return {"fitted": self.fitted, "amended": self.amended} | others

    def links_of(self, fitted: Fitted) -> pd.DataFrame:
        return links.links(fitted, self.alpha, "fdr_bh")

    def _losses(self, table: pd.DataFrame) -> dict[str, Any]:
        """For each further explanation, the links of the amended model that it would do for."""
        lost: dict[str, Any] = dict.fromkeys(self.checks.failures, True)
        if is_affordable(self.amended.panel, self.amended.structure):
            pvalues = np.nan_to_num(rivals.sandwich_pvalues(self.amended), nan=1)
            lost["sandwich"] = multipletests(pvalues, method="fdr_bh")[1] > self.alpha
        for name, rival in rivals.not_rejected(self.rivals).items():
            lost[name] = ~(self.links_of(rival)["pvalue"].reindex(table.index) <= self.alpha)
        if (driver := self.rivals.get("hidden_driver")) and not rivals.needs_links(driver.fitted):
            lost["hidden_driver"] = True
        return lost

    @cached_property
    def _verdicts(self) -> pd.DataFrame:
        """The fit's own links, whether each survives, and a tuple of what each was lost to."""
        table, amended = self.links_of(self.fitted), self.links_of(self.amended)
        losses = self._losses(amended) if amended["supported"].any() else {}
        lost = pd.DataFrame(losses, amended.index).reindex(table.index, fill_value=False)
        table["amended"] = amended["supported"].reindex(table.index, fill_value=False)
        to_rivals = (tuple(lost.columns[row]) for row in lost.to_numpy(bool))
        lost_to = [
            names if is_amended else tuple(self.checks.applied) * was_supported
            for names, is_amended, was_supported in zip(
                to_rivals, table["amended"], table["supported"], strict=True
            )
        ]
        table["robust"] = table["amended"] & np.array([not x for x in lost_to], dtype=bool)
        return table.assign(lost_to=pd.Series(lost_to, table.index, dtype=object))

    @property
    def links(self) -> pd.DataFrame:
        """The fit's own links, and whether each survives."""
        return self._verdicts.assign(lost_to=self._verdicts["lost_to"].map(", ".join).astype(str))

    @property
    def outcome(self) -> Sensitivity:
        lost_to = self._verdicts["lost_to"]
        return Sensitivity(
            self.fitted, self.checks, self.rivals, self.with_rivals, self.links, lost_to
        )

    @cached_property
    def stability(self) -> pd.DataFrame:
        """The return of each model, and its AIC less the amended model's."""
        fits, aic = self.fits, {name: x and x.aic_difference for name, x in self.rivals.items()}
        own, amended = (goodness.criterion(x, "aic") for x in (self.fitted, self.amended))
        is_ranked = capabilities.allows(self.amended.spec, "compare")
        aic |= {"fitted": own - amended if is_ranked else np.nan, "amended": 0.0}
        index = pd.Index(fits, name="model")

        def of_group(g: int) -> pd.DataFrame:
            radii = np.array([measures.stability(x.systems)[g, _LARGEST] for x in fits.values()])
            columns = {"max_eigenvalue": radii, "half_life": measures.half_life(radii)}
            return pd.DataFrame(columns | {"aic_difference": [aic[name] for name in fits]}, index)

        return self.fitted.by_stratum(of_group)


def usual_analysis(fitted: Fitted, alpha: float, period: Any = None) -> SensitivityAnalysis | None:
    """The analysis that an answer and every scenario share, with rivals if the model is small.

    It is None for a fit that makes no claim to check, or whose links were chosen.
    """
    if not links.tests_hold(fitted):
        return None
    if (key := ("sensitivity", alpha, str(period))) not in fitted.kept:
        fitted.kept[key] = SensitivityAnalysis(fitted, alpha, None, period, 0)
    return fitted.kept[key]
