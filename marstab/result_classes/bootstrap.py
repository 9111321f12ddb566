"""`BootstrapResults`."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from marstab._advice import Either
from marstab._base import (
    Finding,
    FloatArray,
    check_alpha,
    check_choice,
    confidence,
    warn,
    withheld_warnings,
)
from marstab.dynamics.measures import DISTINCT
from marstab.fit import moderators, wording
from marstab.fit.fitted import Fitted
from marstab.fit.moderators import AT_MEANS, EvaluationPoints
from marstab.hypothesis import differences, links
from marstab.narrative import answer, paper
from marstab.narrative.return_sentences import Resampled
from marstab.numerics import linalg
from marstab.report import inference_figures
from marstab.report.blocks import Block, block
from marstab.report.tables import Summarised, Summary
from marstab.resampling import notes, quantities
from marstab.resampling.calibration import Calibration
from marstab.resampling.intervals import Intervals, Percentiles, joint_alpha
from marstab.resampling.quantities import Quantity
from marstab.resampling.replicates import AnyReplicates, replicates_of, successes
from marstab.resampling.runner import Runner, check_replicates
from marstab.what_if.partition import Partition
from marstab.what_if.portfolio import Portfolio
from marstab.what_if.question import Question
from marstab.what_if.scenarios import Keystones, Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENOUGH_FOR_A_SHARE = 200  # draws
_RETURN = "max_eigenvalue"  # the measure that the answer speaks of
_METHODS = {
    "calibrated": "calibrated (test inversion)",
    "bias-corrected": "bias-corrected (Kilian 1998)",
    "percentile": "percentile",
}
_SMOOTH = ("long_term_change",)


def _sides(fitted: Fitted, a: Any, b: Any, at: Any) -> tuple[EvaluationPoints, int, int, int]:
    """For a contrast: where to evaluate, how many parts that gives, and which two to compare."""
    if any(isinstance(side, Mapping | pd.Series | pd.DataFrame) for side in (a, b)):
        if at is not None:
            raise ValueError("at is for a contrast of two groups. Here a and b are the values.")
        one, other = (moderators.one_point(fitted, side).values for side in (a, b))
        if one == other:
            raise ValueError(f"Name two different values, not {a!r} twice.")
        return EvaluationPoints(one + other, pd.Index(["a", "b"])), 2, 0, 1
    if len(fitted.groups) < 2:
        raise ValueError("A contrast needs a model with two or more groups.")
    first, second = fitted.group_number(a), fitted.group_number(b)
    if first == second:
        raise ValueError(f"Name two different groups, not {a!r} twice.")
    points = AT_MEANS if at is None else moderators.one_point(fitted, at)
    return points, len(fitted.groups), first, second


def _distinct(table: pd.DataFrame) -> pd.DataFrame:
    """Of any measures, those that a summary prints."""
    is_of_measures = "measure" in table.index.names
    return table[table.index.isin(DISTINCT, level="measure")] if is_of_measures else table


def _legend(table: pd.DataFrame) -> list[str]:
    kind = f"{confidence(table.attrs['alpha'])} bootstrap intervals: {table.attrs['method']}."
    how = [notes.BY_STATES] if table.attrs["refit"] == "states" else []
    return [kind, *how, *table.attrs["notes"]]


class BootstrapResults(Summarised):
    """Refits of series simulated from a fit. Get them from `MAR1Results.bootstrap`.

    In every method, `of` is ``"params"``, ``"stability"``, ``"eigenvalues"``,
    ``"long_term_change"``, ``"sensitivity"`` (of ``det_squared``), ``"lyapunov_exponent"``, or a
    function of a `Community` that returns numbers. Each table's ``attrs["notes"]`` says
    what its reader must know, such as why an interval has no width.

    Attributes
    ----------
    n : int
        Replicates asked for.
    n_failed : int
        Those whose refit did not converge. They are in no table.
    kind : {"residual", "parametric"}
    refit : {"full", "states"}
        How the replicates were refitted. Each table's ``attrs["refit"]`` says so too.
    """

    _title = "Bootstrap"

    def __init__(
        self, fitted: Fitted, n: int, draws: FloatArray, calibration: Calibration, kind: str
    ) -> None:
        self._fitted, self._draws, self._calibration = fitted, successes(draws), calibration
        self.n, self.n_failed, self.kind = n, n - len(self._draws), kind
        self._some_draws = self._draws[:_ENOUGH_FOR_A_SHARE]
        self.refit = calibration.refit
        self._kept: dict[tuple[str, str], Any] = {}

    @cached_property
    def _n_nonstationary(self) -> int:
        radii = quantities.radii(self._fitted.spec, self._draws)
        return int((~linalg.inside_unit_circle(radii)).any(axis=1).sum())

    @property
    def n_nonstationary(self) -> int:
        """Replicates in which some group's B is not stationary.

        They are kept, and rank as the least stable.
        """
        return self._n_nonstationary

    def _once(
        self, what: str, of: Quantity, at: EvaluationPoints, compute: Callable[[], Any]
    ) -> Any:
        # A user's function may read a variable that has changed, so it is always run again.
        if callable(of) or at is not AT_MEANS:
            return compute()
        if (what, of) not in self._kept:
            self._kept[what, of] = compute()
        return self._kept[what, of]

    def _values(self, of: Quantity, ranked: bool, at: EvaluationPoints = AT_MEANS) -> FloatArray:
        """A row for each draw."""
        fitted, progress = self._fitted, self._calibration.progress
        return self._once(
            "ranked" if ranked else "values",
            of,
            at,
            lambda: quantities.evaluate(fitted, of, self._draws, progress, ranked=ranked, at=at),
        )

    def _undefined(self, values: FloatArray) -> list[Finding]:
        lacking = np.isnan(values)
        if self._fitted.systems.past:  # the measures that lags leave no meaning are announced
            lacking = lacking[:, ~lacking.all(axis=0)]
        lost = lacking.any(axis=1).mean()
        if not lost or self._fitted.systems.no_measures:
            return []
        return [notes.about_undefined(lost, "draws", self.n_nonstationary > 0)]

    def _noted(self, table: Any, found: list[Finding]) -> Any:
        """`table`, with what its reader must know said aloud and kept in its ``attrs``."""
        found = [*notes.about_model(self._fitted), *found]
        for finding in found:
            warn(*finding)
        table.attrs["refit"] = self.refit
        table.attrs["notes"] = [finding.text for finding in found]
        return table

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
        values = self._values(of, ranked=False)
        table = pd.DataFrame(values, columns=columns, copy=True).rename_axis("draw")
        return self._noted(table, self._undefined(values))

    def bias(self, of: Quantity = "params") -> pd.Series:
        """The mean of the draws less the estimate.

        Parameters
        ----------
        of : str or callable

        Returns
        -------
        Series
        """
        draws = self.draws(of)
        bias = (draws.mean() - quantities.estimate(self._fitted, of)).rename("bias")
        bias.attrs = draws.attrs
        return bias

    @property
    def _follows_selection(self) -> bool:
        return self._fitted.definition.options.selected

    def _method(self, method: str, of: Quantity) -> str:
        """The method that "auto" stands for, for this quantity."""
        if check_choice("method", method, ["auto", *_METHODS]) != "auto":
            return method
        # A selection or a ridge biases an estimate by an amount that depends on the truth.
        chosen = self._follows_selection or self._fitted.estimator.shrunk.any()
        return "bias-corrected" if of in _SMOOTH and not chosen else "calibrated"

    def _intervals(
        self,
        of: Quantity,
        method: str,
        alpha: float,
        at: EvaluationPoints,
        difference: Callable[[FloatArray], FloatArray] | None = None,
    ) -> tuple[Intervals, list[Finding]]:
        """Intervals for the quantity or a `difference` of its parts, and what to say of them."""
        derive = difference or np.asarray
        if method == "percentile":
            values = self._values(of, ranked=True, at=at)
            return Percentiles(derive(values)), self._undefined(values)
        if method == "bias-corrected":
            values = self._calibration.bias_corrected(of, at)
            return Percentiles(derive(values)), self._undefined(values)
        evidence, unsettled = self._once(
            "evidence", of, at, lambda: self._calibration.evidence(of, at)
        )
        found = []
        if unsettled > alpha / 2:
            found.append(notes.about_undefined(unsettled, "plausible systems", True))
        if difference is None:
            return evidence.intervals(), found
        # A determinant is a product, whose bias grows with the value and so does not cancel.
        biases_cancel = ~quantities.ARE_DETERMINANTS if of == "stability" else np.array(False)
        return evidence.contrasts(difference, biases_cancel), found

    def _table(
        self,
        estimate: pd.Series,
        intervals: Intervals,
        found: list[Finding],
        method: str,
        alpha: float,
        joint: bool,
    ) -> pd.DataFrame:
        if alpha * (len(self._draws) + 1) < 2:
            text = f"{len(self._draws)} replicates are too few for {confidence(alpha)} intervals."
            found = [*found, Finding(f"{text} Raise {Either('n', '--bootstrap')}.")]
        lower, upper = intervals.ends(joint_alpha(intervals.draws, alpha) if joint else alpha)
        table = pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper})
        table.attrs = {"method": _METHODS[method], "alpha": alpha, "joint": joint}
        table = self._noted(table, [*found, *notes.about_degenerate_fit(self._fitted)])
        table.attrs["notes"] += notes.about_no_width(table)
        return table

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        of: Quantity = "params",
        method: str = "auto",
        joint: bool = False,
        at: Any = None,
    ) -> pd.DataFrame:
        """Confidence intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        of : str or callable
        method : {"auto", "calibrated", "bias-corrected", "percentile"}
            ``"calibrated"`` inverts a test, at the cost of two more bootstraps on
            first use. Its interval allows for the estimate's bias, and so need
            not contain the estimate. ``"bias-corrected"`` (Kilian 1998) suits smooth
            functions, such as a response. ``"percentile"`` is that of Ives et al.
            (2003), which can cover far less often than it claims. ``"auto"`` gives an effect
            between species, or of a covariate, the interval of `MAR1Results.links`; long-term
            change the bias-corrected one; and all else the calibrated one.
        joint : bool
            Widen the intervals so that all hold at once.
        at : mapping or DataFrame, optional
            The moderators' values, as for `MAR1Results.stability`.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``. ``attrs["method"]`` names the method.

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> boot = MAR1(data).fit().bootstrap(200, rng=0)
        >>> boot.conf_int(of="stability").loc[["max_eigenvalue"]].round(1)
                        estimate  lower  upper
        measure
        max_eigenvalue       0.8    0.7    0.9
        """
        of, alpha = quantities.check_quantity(of), check_alpha(alpha)
        points = moderators.points(self._fitted, at)
        estimate = quantities.estimate(self._fitted, of, points)
        chosen = self._method(method, of)
        intervals, found = self._intervals(of, chosen, alpha, points)
        table = self._table(estimate, intervals, found, chosen, alpha, joint)
        if chosen != "percentile":
            zero = quantities.may_vanish(self._fitted, of, self._some_draws, alpha, points)
            table.iloc[zero, table.columns.get_loc("lower")] = 0.0
        if of == "params" and method == "auto" and not (joint or self._follows_selection):
            tested = links.tested_intervals(self._fitted, alpha)
            own = ~np.isnan(tested).any(axis=1)
            table.loc[own, ["lower", "upper"]] = tested[own]
            if own.any():
                table.attrs["notes"].append(paper.AS_LINKS)
        return table

    def contrast(
        self,
        a: Any,
        b: Any,
        *,
        of: Quantity = "stability",
        alpha: float = 0.05,
        method: str = "auto",
        at: Any = None,
    ) -> pd.DataFrame:
        """Group `a` less group `b`. For stability, above zero means `a` is less stable.

        Parameters
        ----------
        a, b
            Groups; or two values of the moderators, such as ``{"temp": 20}``, which are then
            compared in each group.
        of : str or callable
            With ``"params"``, the cells of B and C, which by default have the intervals of
            `MAR1Results.group_differences`.
        alpha, method
            As for `conf_int`.
        at : mapping, optional
            The moderators' values at which two groups are compared.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and the two-sided ``pvalue``, which is NaN
            where the groups share what decides the value.

        Examples
        --------
        >>> import marstab
        >>> lakes = marstab.datasets.simulated_lakes()
        >>> res = marstab.MAR1.from_formula(
        ...     "log(small)", lakes, time="date", segments="year", groups="lake"
        ... ).fit()
        >>> contrast = res.bootstrap(200, rng=0).contrast("Peter", "West Long")
        >>> contrast.loc[["max_eigenvalue"]].round(1)
                        estimate  lower  upper  pvalue
        measure
        max_eigenvalue       0.5    0.2    0.8     0.0
        """
        fitted, of = self._fitted, quantities.check_quantity(of)
        points, count, first, second = _sides(fitted, a, b, at)
        of, alpha = quantities.coefficients if of == "params" else of, check_alpha(alpha)
        whole = quantities.estimate(fitted, of, points)

        def difference(values: FloatArray) -> FloatArray:
            sides = values.reshape(len(values), count, -1)
            one, other = sides[:, first], sides[:, second]
            differs = ~np.isclose(one, other, rtol=1e-10, atol=0)
            return np.subtract(one, other, out=np.zeros(one.shape), where=differs)

        outer = [0] if len(points.values) > 1 else [*fitted.group_levels]
        labels = whole.index[: len(whole) // count].droplevel(outer)
        estimate = pd.Series(difference(whole.to_numpy()[None])[0], labels)
        is_tested = of is quantities.coefficients and method == "auto" and at is None
        method = self._method(method, of)
        intervals, found = self._intervals(of, method, alpha, points, difference)
        tested = self._calibration.fitted
        at_fit = quantities.evaluate(tested, of, tested.params[None], ranked=True, at=points)
        shared = difference(at_fit)[0] == 0
        pvalues = np.where(shared | estimate.isna(), np.nan, intervals.pvalues())
        table = self._table(estimate, intervals, found, method, alpha, False)
        table["pvalue"] = pvalues
        if is_tested and points is AT_MEANS and links.tests_hold(fitted):
            tests = differences.between(fitted, [(first, second)], alpha, None)
            table.update(tests.droplevel(outer)[["lower", "upper", "pvalue"]])
            table.attrs["notes"].append(notes.AS_GROUP_DIFFERENCES)
        if shared.any():
            table.attrs["notes"].append(notes.about_shared(labels[shared]))
            if of is not quantities.coefficients:  # there the constraints make it plain
                warn(table.attrs["notes"][-1])
        return table

    def _with_intervals(self, ask: Callable[[Fitted], Question], alpha: float) -> pd.DataFrame:
        """After selection the table is the full model's, whose links were not chosen."""
        calibration = self._calibration
        table = ask(calibration.fitted).table(calibration.for_smooth_functions, check_alpha(alpha))
        table.attrs |= {"alpha": alpha, "refit": self.refit}
        return table

    def scenario(
        self,
        hold: Any = None,
        harvest: Any = None,
        covariates: Any = None,
        *,
        steps: int | None = None,
        at: Any = None,
        log_base: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """`MAR1Results.scenario`, with bias-corrected intervals.

        A long-run interval has no end where the species that are not held may be unstable.
        """
        return self._with_intervals(
            lambda x: Scenario(x, at, log_base, hold, harvest, covariates, steps), alpha
        )

    def keystones(
        self,
        factor: float = 0.5,
        *,
        at: Any = None,
        log_base: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """`MAR1Results.keystones`, with intervals, and how often each ``ranks_first``."""
        return self._with_intervals(lambda x: Keystones(x, at, log_base, factor), alpha)

    def portfolio(
        self,
        weights: Any = None,
        *,
        at: Any = None,
        log_base: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """`MAR1Results.portfolio`, with bias-corrected intervals."""
        return self._with_intervals(lambda x: Portfolio(x, at, log_base, weights), alpha)

    def variance_partition(self, *, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """`MAR1Results.variance_partition`, with a row and an interval for each share."""
        return self._with_intervals(lambda x: Partition(x, at), alpha)

    def _ends(self, at: EvaluationPoints, alpha: float) -> FloatArray:
        """The calibrated ends of the measures, as (2, groups, measures)."""
        intervals, _ = self._intervals("stability", "calibrated", alpha, at)
        ends = intervals.ends(alpha)
        ends[0, quantities.may_vanish(self._fitted, "stability", self._some_draws, alpha, at)] = 0
        return ends.reshape(2, self._fitted.panel.n_groups, -1)

    def _block(self, title: str, of: str, alpha: float, method: str) -> Block:
        table, fitted = self.conf_int(alpha, of=of, method=method), self._fitted
        values = pd.DataFrame(self._values(of, ranked=False))
        table.insert(1, "bias", values.mean().to_numpy() - table["estimate"])
        if of == "params":
            structure = fitted.structure
            effects = structure.is_coefficient | structure.uses(structure.index.D)
            table = table[effects & ~structure.uses(structure.index.A) & ~structure.is_time_effect]
        return block(title, _distinct(table), *_legend(table))

    def _facts(self) -> Block:
        text = (
            f"{self.n:,} {self.kind} replicates: {self.n_failed:,} failed and are left out; "
            f"{self.n_nonstationary:,} are not stationary and rank as the least stable."
        )
        return Block("The replicates", notes=[text])

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        """Up to three groups are all compared; more, each with the reference."""
        count, base = self._fitted.panel.n_groups, self._fitted.structure.reference
        order = [base, *(g for g in range(count) if g != base)]
        return [(a, b) for b, a in combinations(order, 2) if b == base or count <= 3]

    def _slower(self, alpha: float, method: str) -> dict[tuple[int, int], float]:
        """For each pair of groups, the slower to return first, Holm's p-value of that."""
        groups, found = self._fitted.groups, {}
        for a, b in self._pairs:
            row = self.contrast(groups[a], groups[b], alpha=alpha, method=method).loc[_RETURN]
            if np.isfinite(row["pvalue"]):
                found[(a, b) if row["lower"] + row["upper"] > 0 else (b, a)] = row["pvalue"]
        adjusted = multipletests(list(found.values()), method="holm")[1] if found else []
        return dict(zip(found, adjusted, strict=True))

    def _evidence(self, alpha: float, method: str) -> answer.Evidence:
        fitted = self._fitted
        with withheld_warnings() as found:
            table = self.conf_int(alpha, of="stability", method=method)
        doubts = [x.text for x in found if x.text in table.attrs["notes"]]
        if self.n_failed:
            doubts.append(f"{self.n_failed:,} of {self.n:,} refits failed, and are left out.")
        with withheld_warnings():  # a contrast's are those of the intervals
            slower = self._slower(alpha, method)
        ends = table.loc[table.index.get_level_values("measure") == _RETURN, ["lower", "upper"]]
        B = fitted.spec.systems(self._some_draws).B
        resampled = Resampled(ends.to_numpy(), slower, B, doubts, self.n)
        return answer.Evidence(fitted, self._calibration.fitted, resampled)

    def _blocks(self, alpha: float, method: str) -> list[Block]:
        """All that follows the answer."""
        groups = self._fitted.groups
        with withheld_warnings() as found:
            blocks = [
                self._facts(),
                self._block("Interactions and covariates", "params", alpha, method),
                self._block("Stability (lower means more stable)", "stability", alpha, method),
            ]
            for a, b in self._pairs:
                table = self.contrast(groups[a], groups[b], alpha=alpha, method=method)
                title = f"Contrast: {groups[a]} less {groups[b]}"
                blocks.append(block(title, _distinct(table), *table.attrs["notes"]))
        shown = {note for part in blocks for note in part.notes}
        for finding in dict.fromkeys(found):
            if finding.text not in shown:
                warn(*finding)
        return blocks

    def summary(self, alpha: float = 0.05, *, method: str = "auto") -> Summary:
        """The answer; intervals and bias of B, C and stability; and contrasts between groups.

        Up to three groups are all compared; more, each with the reference.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.

        Returns
        -------
        Summary
        """
        opening = answer.as_written(self._evidence(alpha, method), alpha)
        return Summary(self._title, [*opening, *self._blocks(alpha, method)])

    def answer(self, alpha: float = 0.05, *, method: str = "auto") -> Summary:
        """`MAR1Results.answer`, with intervals for the return and tests between groups.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.

        Returns
        -------
        Summary
        """
        from marstab.result_classes import unasked

        evidence = self._evidence(alpha, method)
        survival = unasked.checks_of(evidence.tested, alpha)
        return Summary(answer.TITLE, unasked.full_answer(evidence, survival, alpha))

    def coefficient_table(
        self, alpha: float = 0.05, *, method: str = "auto", digits: int = 2
    ) -> Summary:
        """`MAR1Results.coefficient_table`, with this bootstrap's intervals.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.
        digits : int
            Decimal places.

        Returns
        -------
        Summary
        """
        table = self.conf_int(alpha, method=method)
        ends = table[["lower", "upper"]].to_numpy()
        return paper.coefficient_table(self._fitted, ends, _legend(table), digits)

    def stability_table(
        self, alpha: float = 0.05, *, measures: Any = None, method: str = "auto", digits: int = 2
    ) -> Summary:
        """`MAR1Results.stability_table`, with this bootstrap's intervals.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.
        measures, digits
            As for `MAR1Results.stability_table`.

        Returns
        -------
        Summary
        """
        return paper.stability_table(
            self._fitted,
            lambda of: self.conf_int(alpha, of=of, method=method),
            _legend,
            measures,
            digits,
        )

    def _repr_html_(self) -> str:
        if self._calibration.is_done:
            return self.summary().as_html()
        hint = Block("", notes=["summary() gives the intervals, after two more bootstraps."])
        return Summary("Bootstrap", [self._facts(), hint]).as_html()

    def __repr__(self) -> str:
        return f"<BootstrapResults of {self.n:,} {self.kind} replicates: see summary()>"

    def plot(
        self,
        alpha: float = 0.05,
        *,
        method: str = "auto",
        measures: Any = None,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """Each stability measure with its interval, by group.

        Dashed lines mark 0 and 1 where those matter. An open arrow is an interval with no end.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.
        measures : str or list, optional
            By default, all.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        scales = wording.measure_scales(measures)
        table = self.conf_int(alpha, of="stability", method=method)
        return inference_figures.stability(table, scales, fig)


def bootstrap(
    fitted: Fitted, n: int, kind: str, start: str, refit: str, run: Runner
) -> BootstrapResults:
    fitted.need_estimate("The bootstrap")
    n = check_replicates(n, fitted.structure.size)
    return run_bootstrap(fitted, replicates_of(fitted, kind, start, refit), n, run)


def run_bootstrap(fitted: Fitted, task: AnyReplicates, n: int, run: Runner) -> BootstrapResults:
    draws = run(task, n, task.chunk, "bootstrap")
    calibration = Calibration(fitted, task, n, run, draws)
    return BootstrapResults(fitted, n, draws, calibration, task.simulator.kind)
