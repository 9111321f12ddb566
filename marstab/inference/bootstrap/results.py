"""`BootstrapResults`."""

from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from marstab._base import (
    FloatArray,
    MarstabWarning,
    StationarityWarning,
    check_alpha,
    check_choice,
    warn,
)
from marstab.dynamics import linalg, measures
from marstab.inference.bootstrap import intervals, quantities
from marstab.inference.bootstrap.calibration import Calibration
from marstab.inference.bootstrap.quantities import Quantity
from marstab.inference.fitted import Fitted
from marstab.inference.parallel import Runner, check_replicates
from marstab.inference.resample import Replicates, successes
from marstab.report import inference_figures
from marstab.report.tables import Block, Summarised, Summary, block

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BASES = list(dict.fromkeys(measure.base for measure in measures.MEASURES.values()))
_CALIBRATED = {
    "params": "calibrated (errors at bias-corrected parameters, reflected)",
    "stability": "calibrated (test inversion)",
}
_WIDENED = "bias-corrected, widened to the percentile interval"


class BootstrapResults(Summarised):
    """Refits of series simulated from a fit. Get them from `MAR1Results.bootstrap`.

    In every method, `of` is ``"params"``, ``"stability"``, ``"long_term_change"``,
    ``"sensitivity"`` (of ``det_squared``), or a function of a `Community` that
    returns numbers.

    Attributes
    ----------
    n : int
        Replicates asked for.
    n_failed : int
        Those whose refit did not converge. They are in no table.
    kind : {"residual", "parametric"}
    """

    def __init__(self, fitted: Fitted, task: Replicates, n: int, run: Runner) -> None:
        self._fitted, self.n = fitted, check_replicates(n, fitted.structure.size)
        self._draws = successes(run(task, n, task.refitter.chunk, "bootstrap"))
        self.n_failed = n - len(self._draws)
        self.kind = task.simulator.kind
        self._calibration = Calibration(fitted, self._draws, task, run)
        self._known: dict[tuple[Quantity, bool], FloatArray] = {}

    @cached_property
    def _bases(self) -> dict[measures.Function, FloatArray]:
        return quantities.base_values(self._fitted.spec, self._draws, _BASES)

    @cached_property
    def _stationary(self) -> Any:
        return linalg.inside_unit_circle(self._bases[measures.max_eigenvalue])

    @property
    def n_nonstationary(self) -> int:
        """Replicates in which some group's B is not stationary.

        They are kept, and rank as the least stable.
        """
        return int((~self._stationary).any(axis=1).sum())

    def _values(self, of: Quantity, calibrated: bool = False) -> FloatArray:
        """A row for each draw. A non-stationary one has each measure's limit."""
        if (of, calibrated) not in self._known:
            calibration, fitted = self._calibration, self._fitted
            if of == "params":
                values = calibration.params() if calibrated else self._draws
            elif of == "stability":
                evaluate = calibration.measure if calibrated else self._bases.__getitem__
                values = measures.from_bases(evaluate, len(fitted.species))
                if fitted.systems.no_measures:
                    values[:] = np.nan
            else:
                draws = calibration.corrected_draws if calibrated else self._draws
                values = quantities.of_communities(fitted, of, draws)
            self._known[of, calibrated] = values.reshape(len(values), -1)
        return self._known[of, calibrated]

    def _defined(self, of: Quantity) -> FloatArray:
        """The plain draws, with NaN, and a warning, where the quantity has no value."""
        values = self._values(of)
        if of == "stability":
            void = measures.undefined(self._stationary).reshape(values.shape)
            values = np.where(void, np.nan, values)
        if self._fitted.systems.no_measures and of != "params":
            return values  # the estimate has said why
        if lost := np.isnan(values).any(axis=1).sum():
            warn(
                f"{lost:,} of {len(values):,} draws have values that are undefined (NaN), "
                "as for a B that is not stationary. Means and intervals leave those out.",
                StationarityWarning if self.n_nonstationary else MarstabWarning,
            )
        return values

    def draws(self, of: Quantity = "params") -> pd.DataFrame:
        """The replicates' own estimates.

        Parameters
        ----------
        of : str or callable

        Returns
        -------
        DataFrame
            A row for each replicate; NaN, with a warning, where undefined.
        """
        of = quantities.check_quantity(of)
        columns = quantities.estimate(self._fitted, of).index
        return pd.DataFrame(self._defined(of), columns=columns, copy=True).rename_axis("draw")

    def bias(self, of: Quantity = "params") -> pd.Series:
        """The mean of the draws less the estimate.

        Parameters
        ----------
        of : str or callable

        Returns
        -------
        Series
        """
        mean = self.draws(of).mean()
        return (mean - quantities.estimate(self._fitted, of)).rename("bias")

    def _sets(self, of: Quantity, method: str) -> tuple[list[FloatArray], str]:
        """The draws whose percentiles make the interval, and the method's name."""
        check_choice("method", method, ("auto", "percentile"))
        if of not in _CALIBRATED:
            self._defined(of)
        if method == "percentile":
            return [self._values(of)], "percentile"
        if of in _CALIBRATED:
            return [self._values(of, True)], _CALIBRATED[str(of)]
        return [self._values(of, True), self._values(of)], _WIDENED

    def _table(
        self, estimate: pd.Series, sets: list[FloatArray], name: str, alpha: float, joint: bool
    ) -> pd.DataFrame:
        if check_alpha(alpha) * (len(sets[0]) + 1) < 2:
            warn(f"{len(sets[0])} replicates are too few for alpha={alpha}. Raise n.")
        rule = "linear" if name == "percentile" else "weibull"
        ends = np.array([intervals.interval(draws, alpha, joint, rule) for draws in sets])
        lower, upper = np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])
        table = pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper})
        table.attrs = {"method": name, "alpha": alpha, "joint": joint}
        return table

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        of: Quantity = "params",
        method: str = "auto",
        joint: bool = False,
    ) -> pd.DataFrame:
        """Confidence intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        of : str or callable
        method : {"auto", "percentile"}
            ``"auto"`` is calibrated, at the cost of up to two more bootstraps on
            first use. Its interval allows for the estimate's bias, and so need
            not contain the estimate. ``"percentile"`` is that of Ives et al.
            (2003), which can cover far less often than it claims.
        joint : bool
            Widen the intervals so that all hold at once.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``. ``attrs["method"]`` names the method.
        """
        of, alpha = quantities.check_quantity(of), check_alpha(alpha)
        estimate = quantities.estimate(self._fitted, of)
        return self._table(estimate, *self._sets(of, method), alpha, joint)

    def contrast(
        self,
        a: Any,
        b: Any,
        *,
        of: Quantity = "stability",
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Group `a` less group `b`. For stability, above zero means `a` is less stable.

        Parameters
        ----------
        a, b
            Groups.
        of : str or callable
            With ``"params"``, the cells of B and C.
        alpha, method
            As for `conf_int`.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and the two-sided ``pvalue``.
        """
        fitted, of = self._fitted, quantities.check_quantity(of)
        if len(fitted.groups) < 2:
            raise ValueError("A contrast needs a model with two or more groups.")
        first, second = fitted.group_number(a), fitted.group_number(b)
        if first == second:
            raise ValueError(f"Name two different groups, not {a!r} twice.")
        of = _coefficients if of == "params" else of
        whole = quantities.estimate(fitted, of)

        def difference(values: FloatArray) -> FloatArray:
            one, other = np.moveaxis(
                values.reshape(len(values), len(fitted.groups), -1)[:, [first, second]], 1, 0
            )
            return np.subtract(one, other, out=np.zeros(one.shape), where=one != other)

        labels = whole.index[: len(whole) // len(fitted.groups)].droplevel(0)
        estimate = pd.Series(difference(whole.to_numpy()[None])[0], labels)
        sets, name = self._sets(of, method)
        sets = [difference(draws) for draws in sets]
        table = self._table(estimate, sets, name, alpha, False)
        table["pvalue"] = np.max([intervals.two_sided(draws) for draws in sets], axis=0)
        return table

    def _block(self, title: str, of: str, alpha: float, method: str) -> Block:
        table = self.conf_int(alpha, of=of, method=method)
        values = pd.DataFrame(self._values(of)).replace(np.inf, np.nan)
        table.insert(1, "bias", values.mean().to_numpy() - table["estimate"])
        if of == "params":
            table = table[
                self._fitted.structure.is_coefficient & ~table.index.str.contains(r"(?:^|\.)A\[")
            ]
        return block(title, table, f"{100 * (1 - alpha):g}% intervals: {table.attrs['method']}.")

    def summary(self, alpha: float = 0.05, *, method: str = "auto") -> Summary:
        """Intervals and bias of B, C and stability, and contrasts between groups.

        Up to three groups are all compared; more, each with the reference.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.

        Returns
        -------
        Summary
        """
        groups = self._fitted.groups
        base = self._fitted.structure.reference
        order = [base, *(g for g in range(len(groups)) if g != base)]
        facts = (
            f"{self.n:,} {self.kind} replicates: {self.n_failed:,} failed and are left out; "
            f"{self.n_nonstationary:,} are not stationary and rank as the least stable."
        )
        blocks = [
            Block("", notes=[facts]),
            self._block("Interactions and covariates", "params", alpha, method),
            self._block("Stability (lower means more stable)", "stability", alpha, method),
        ]
        for b, a in combinations(order, 2):
            if b == base or len(groups) <= 3:
                table = self.contrast(groups[a], groups[b], alpha=alpha, method=method)
                blocks.append(block(f"Contrast: {groups[a]} less {groups[b]}", table))
        return Summary("Bootstrap", blocks)

    def __repr__(self) -> str:
        return f"<BootstrapResults of {self.n:,} {self.kind} replicates: see summary()>"

    def plot(
        self, alpha: float = 0.05, *, method: str = "auto", fig: "Figure | None" = None
    ) -> "Figure":
        """Each stability measure with its interval, by group.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        table = self.conf_int(alpha, of="stability", method=method)
        return inference_figures.stability(table, fig)


def _coefficients(community: Any) -> pd.DataFrame:
    return pd.concat([community.B, community.C], axis=1)
