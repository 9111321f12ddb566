"""Which links survive the checks and the rivals, and what becomes of stability."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from marstab._base import Seed, check_alpha, withheld_warnings
from marstab.checks import rivals
from marstab.checks.checks import run_checks
from marstab.checks.regression import is_affordable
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
        and len(fitted.panel.group) * fitted.spec.dynamics.layout.size <= most
    )


class Survival:
    """A fit, its checks, and its rivals. Those are fitted only if something needs them.

    With `with_rivals` None, they are wanted if the amended model is small.
    """

    def __init__(
        self, fitted: Fitted, alpha: float, with_rivals: bool | None, period: Any, rng: Seed
    ) -> None:
        self.fitted, self.alpha = fitted, check_alpha(alpha)
        self.checks = run_checks(fitted, period, rng)
        self.amended = self.checks.amended
        self.with_rivals = is_small(self.amended) if with_rivals is None else with_rivals

    @cached_property
    def rivals(self) -> dict[str, rivals.Rival | None]:
        return rivals.fit_rivals(self.amended) if self.with_rivals else {}

    @property
    def fits(self) -> dict[str, Fitted]:
        """Every model by name."""
        others = {name: rival.fitted for name, rival in self.rivals.items() if rival is not None}
        return {"fitted": self.fitted, "amended": self.amended} | others

    def links_of(self, fitted: Fitted) -> pd.DataFrame:
        with withheld_warnings():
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
    def links(self) -> pd.DataFrame:
        """The fit's own links, and whether each survives."""
        table, amended = self.links_of(self.fitted), self.links_of(self.amended)
        supported, lost_to = amended["supported"], pd.Series("", amended.index)
        if supported.any():
            losses = pd.DataFrame(self._losses(amended), amended.index)
            lost_to[:] = [", ".join(losses.columns[row]) for row in losses.to_numpy(bool)]
        table["amended"] = supported.reindex(table.index, fill_value=False)
        lost_to = lost_to.reindex(table.index).where(table["amended"], "")
        table["robust"] = table["amended"] & (lost_to == "")
        to_checks = table["supported"] & ~table["amended"]
        return table.assign(lost_to=lost_to.mask(to_checks, ", ".join(self.checks.applied)))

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

        return self.fitted.by_group(of_group)


def usual_survival(fitted: Fitted, alpha: float, period: Any = None) -> Survival:
    """With rivals if the model is small. An answer and every scenario share it."""
    if (key := ("survival", alpha, str(period))) not in fitted.kept:
        fitted.kept[key] = Survival(fitted, alpha, None, period, 0)
    return fitted.kept[key]
