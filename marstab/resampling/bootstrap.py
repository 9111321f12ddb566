"""A bootstrap's draws, and the intervals that they give by each method."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import FloatArray, check_choice, confidence, listing
from marstab._findings import (
    Either,
    Finding,
    IdentificationWarning,
    MarstabWarning,
    StationarityWarning,
    to_be_warned_of,
)
from marstab.data.layout import Role
from marstab.fit import fitting, moderators
from marstab.fit.fitted import Fitted, kept_with_fit
from marstab.fit.moderators import AT_MEANS, EvaluationPoints
from marstab.hypothesis import differences, links, parameters
from marstab.numerics import linalg
from marstab.resampling import quantities
from marstab.resampling.calibration import Calibration, CalibrationSample
from marstab.resampling.intervals import Intervals, Percentiles, joint_alpha
from marstab.resampling.quantities import Quantity
from marstab.resampling.replicates import quick_replicates, replicates_of, successes
from marstab.resampling.runner import Runner, check_replicates
from marstab.specification.remedies import about_known_error

# A quick bootstrap simulates about so many values. Long series thus get fewer replicates, but their
# intervals are short: each end is good to about 0.01 either way.
_QUICK_VALUES, _FEWEST_QUICK, _MOST_QUICK = 600_000, 100, 400
_ENOUGH_FOR_A_SHARE = 200  # draws
METHODS = {
    "calibrated": "calibrated (test inversion)",
    "bias-corrected": "bias-corrected (Kilian 1998)",
    "percentile": "percentile",
}
_SMOOTH = ("long_term_change",)  # quantities whose bias a second bootstrap can correct
_AS_CONF_INT = "Effects of other species and of covariates have the intervals of their t tests."
_AS_GROUP_DIFFERENCES = "Effects that both groups estimate have the test of group_differences()."

# From the values of a quantity, with a row for each draw, to the values that a table is about.
Derivation = Callable[[FloatArray], FloatArray]


class Noted(NamedTuple):
    """A table, and all that a public method must warn of when it returns that table."""

    table: pd.DataFrame
    findings: list[Finding]


def _labels(index: pd.Index) -> str:
    return listing((" ".join(map(str, x)) if isinstance(x, tuple) else x for x in index), 4)


def about_selection(fitted: Fitted) -> Iterator[Finding]:
    """What holds for every table."""
    if fitted.definition.options.selected:
        way = Either("the selection's own bootstrap()", "--select with --bootstrap")
        yield Finding(
            "intervals_after_selection",
            "This model was chosen by select, and these figures take that choice as given, so "
            f"intervals are too narrow. Use {way}.",
        )


def _about_degenerate_fit(fitted: Fitted) -> Iterator[Finding]:
    gone = fitted.errors.on_boundary & fitted.structure.uses(fitted.structure.index.Q)
    if gone.any():
        names = listing(np.array(fitted.structure.names)[gone], 4)
        yield Finding(
            "degenerate_fit",
            f"The fit leaves no process noise in some direction ({names}), so the simulated "
            "series hardly show B. Intervals may have no width or be pinned at a bound, and do "
            f"not cover as they claim. {about_known_error(fitted.definition)}".strip(),
            category=IdentificationWarning,
        )


def _about_no_width(table: pd.DataFrame) -> Iterator[str]:
    with np.errstate(invalid="ignore"):
        same = (table["upper"] == table["lower"]) | (
            table["upper"] - table["lower"] <= 1e-10 * table["upper"].abs().clip(1e-3, 1e10)
        )
    endless = same & np.isinf(table["lower"])
    if endless.any():
        yield f"{_labels(table.index[endless])}: infinite, since no plausible B is stationary."
    if (same := same & ~endless).any():
        yield (
            f"{_labels(table.index[same])}: the interval has no width, since the value is the "
            "same in nearly every draw. The constraints, a bound or a degenerate fit decide it."
        )


def _about_shared(labels: pd.Index) -> str:
    return (
        f"{_labels(labels)}: no p-value, since the two sides share the parameters that "
        "decide it, and so cannot differ in this fit. Let those vary to test it."
    )


def _about_undefined(share: float, what: str, unsettled: bool) -> Finding:
    return Finding(
        "undefined_draws",
        f"{100 * share:.2g}% of the {what} have values that are undefined (NaN), as for a B "
        "that is not stationary. Means and intervals leave those out, and so assume it is.",
        category=StationarityWarning if unsettled else MarstabWarning,
    )


def _intervals_of_tests(fitted: Fitted, alpha: float) -> FloatArray:
    """The default intervals of the effects of other species and of covariates; NaN for the rest."""
    structure, panel = fitted.structure, fitted.panel
    if not (links.tests_hold(fitted) and fitted.use_t):
        return np.full((structure.size, 2), np.nan)
    cells = panel.between | panel.columns.are(Role.COVARIATE, Role.ABSENCE)
    is_effect = structure.uses(structure.index.coef[:, cells]) & ~fitted.spec.effects.on_self
    return np.where(is_effect[:, None], parameters.pivots(fitted).ends(alpha), np.nan)


def _sides(fitted: Fitted, a: Any, b: Any, at: Any) -> tuple[EvaluationPoints, int, int, int]:
    """For a contrast: where to evaluate, how many parts that gives, and which two to compare."""
    if any(isinstance(side, Mapping | pd.Series | pd.DataFrame) for side in (a, b)):
        if at is not None:
            raise ValueError("at is for a contrast of two groups. Here a and b are the values.")
        one, other = (moderators.one_point(fitted, side) for side in (a, b))
        if one.values == other.values:
            raise ValueError(f"Name two different values, not {a!r} twice.")
        findings = [*one.findings, *other.findings]
        return EvaluationPoints(one.values + other.values, pd.Index(["a", "b"]), findings), 2, 0, 1
    if len(fitted.strata) < 2:
        raise ValueError("A contrast needs a model with two or more groups.")
    first, second = fitted.stratum_number(a), fitted.stratum_number(b)
    if first == second:
        raise ValueError(f"Name two different groups, not {a!r} twice.")
    points = AT_MEANS if at is None else moderators.one_point(fitted, at)
    return points, len(fitted.strata), first, second


def pairs_to_compare(fitted: Fitted) -> list[tuple[int, int]]:
    """All pairs of up to three strata, or else each with the reference."""
    count, base = fitted.panel.n_strata, fitted.structure.reference
    order = [base, *(g for g in range(count) if g != base)]
    return [(a, b) for b, a in combinations(order, 2) if b == base or count <= 3]


class Bootstrap:
    """Refits of series simulated from a fit.

    After a selection, `fitted` is the chosen model and the `calibration` is of the full one.
    """

    def __init__(
        self,
        fitted: Fitted,
        draws: FloatArray,
        calibration: Calibration,
        follows_selection: bool = False,
    ) -> None:
        self.fitted, self.calibration, self.n = fitted, calibration, len(draws)
        self.draws, self.failures = successes(draws)
        self.some_draws = self.draws[:_ENOUGH_FOR_A_SHARE]
        self._follows_selection = follows_selection or bool(fitted.definition.options.selected)
        self._kept: dict[tuple[str, str], Any] = {}
        self._others: list[Bootstrap] = []

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        n: int,
        run: Runner,
        kind: str = "auto",
        start: str = "observed",
        refit: str = "auto",
    ) -> "Bootstrap":
        """Run `n` replicates. The last three arguments are as for `MAR1Results.bootstrap`."""
        fitted.need_estimate("The bootstrap")
        n = check_replicates(n, fitted.structure.size)
        task = replicates_of(fitted, kind, start, refit)
        draws = run(task, n, task.chunk, "bootstrap")
        return cls(fitted, draws, Calibration(fitted, task, n, run, draws))

    @classmethod
    def quick(cls, fitted: Fitted, n: int, seed: int = 0) -> "Bootstrap":
        """One that the user did not ask for. It has no searches, and no order changes it."""
        twin, run = fitting.canonical(fitted), Runner.of(seed, 1, None)
        task = quick_replicates(fitted)
        draws = run(task, n, task.chunk, "intervals")
        return cls(fitted, draws[:, twin.back], Calibration(fitted, task, n, run, draws, twin))

    def of_another(self, fitted: Fitted) -> "Bootstrap":
        """One of another model, with this one's size and seed. It is run once."""
        if self.calibration.is_quick:
            return quick_bootstrap(fitted)
        if not any(x.fitted is fitted for x in self._others):
            self._others.append(Bootstrap.of(fitted, self.n, self.calibration.run))
        return next(x for x in self._others if x.fitted is fitted)

    @cached_property
    def n_nonstationary(self) -> int:
        radii = quantities.radii(self.fitted.spec, self.draws)
        return int((~linalg.inside_unit_circle(radii)).any(axis=1).sum())

    def _once(
        self, what: str, of: Quantity, at: EvaluationPoints, compute: Callable[[], Any]
    ) -> Any:
        # A user's function may read a variable that has changed, so it is always run again.
        if callable(of) or at is not AT_MEANS:
            return compute()
        if (what, of) not in self._kept:
            self._kept[what, of] = compute()
        return self._kept[what, of]

    def values(self, of: Quantity, ranked: bool, at: EvaluationPoints = AT_MEANS) -> FloatArray:
        """The quantity, with a row for each draw. `ranked` is as for `quantities.evaluate`."""
        fitted, progress = self.fitted, self.calibration.progress
        return self._once(
            "ranked" if ranked else "values",
            of,
            at,
            lambda: quantities.evaluate(fitted, of, self.draws, progress, ranked=ranked, at=at),
        )

    def _undefined(self, values: FloatArray) -> list[Finding]:
        lacking = np.isnan(values)
        if self.fitted.systems.past:  # The measures that lags leave no meaning are announced.
            lacking = lacking[:, ~lacking.all(axis=0)]
        lost = lacking.any(axis=1).mean()
        if not lost or self.fitted.systems.no_measures:
            return []
        return [_about_undefined(lost, "draws", self.n_nonstationary > 0)]

    def _noted(self, table: pd.DataFrame, notes: list[str], of_estimate: list[Finding]) -> Noted:
        notes = [*about_selection(self.fitted), *notes]
        table.attrs |= {"refit": self.calibration.refit, "notes": notes}
        return Noted(table, [*of_estimate, *self.calibration.failures, *to_be_warned_of(notes)])

    def table_of_draws(self, of: Quantity) -> Noted:
        estimate, of_estimate = quantities.estimate(self.fitted, of)
        values = self.values(of, ranked=False)
        table = pd.DataFrame(values, columns=estimate.index, copy=True).rename_axis("draw")
        return self._noted(table, [*self._undefined(values)], of_estimate)

    def _method(self, method: str, of: Quantity) -> str:
        """The method that "auto" stands for, in the rows that have no test of their own."""
        if check_choice("method", method, ["auto", *METHODS]) != "auto":
            return method
        # A selection or a ridge biases an estimate by an amount that depends on the truth.
        chosen = self._follows_selection or self.fitted.estimator.shrunk.any()
        return "bias-corrected" if of in _SMOOTH and not chosen else "calibrated"

    def _intervals(
        self,
        of: Quantity,
        method: str,
        alpha: float,
        at: EvaluationPoints,
        derive: Derivation = np.asarray,
        is_contrast: bool = False,
    ) -> tuple[Intervals, list[str]]:
        """Intervals for the values that `derive` makes of a quantity, and what to say of them."""
        notes: list[str] = []
        if method == "calibrated":
            sample, unsettled = self._once(
                "sample", of, at, lambda: self.calibration.sample(of, at)
            )
            if unsettled > alpha / 2:
                notes.append(_about_undefined(unsettled, "plausible systems", True))
            # A determinant is a product, whose bias grows with the value and so does not cancel.
            biases_cancel = (
                ~quantities.ARE_DETERMINANTS
                if of == "stability"
                else np.array(of == quantities.RADIUS)
            )
            intervals: Intervals = (
                sample.contrasts(derive, biases_cancel)
                if is_contrast
                else CalibrationSample._make(map(derive, sample)).intervals()
            )
        else:
            values = (
                self.values(of, ranked=True, at=at)
                if method == "percentile"
                else self.calibration.bias_corrected(of, at)
            )
            intervals = Percentiles(derive(values))
            notes += self._undefined(values)
        if alpha * (len(self.draws) + 1) < 2:
            message = f"{len(self.draws)} replicates are too few for {confidence(alpha)} intervals."
            way = f"Raise {Either('n', '--bootstrap')}."
            notes.append(Finding("few_replicates", message, other_way=way))
        return intervals, [*notes, *_about_degenerate_fit(self.fitted)]

    def conf_int(
        self,
        of: Quantity,
        alpha: float,
        method: str = "auto",
        at: EvaluationPoints = AT_MEANS,
        joint: bool = False,
    ) -> Noted:
        """A row for each value. By default an effect that has a test takes that test's interval."""
        estimate, of_estimate = quantities.estimate(self.fitted, of, at)
        ends = np.full((len(estimate), 2), np.nan)
        if of == "params" and method == "auto" and not (joint or self._follows_selection):
            ends = _intervals_of_tests(self.fitted, alpha)
        untested, method = np.isnan(ends).any(axis=1), self._method(method, of)
        intervals, notes = self._intervals(of, method, alpha, at, lambda x: x[:, untested])
        ends[untested] = intervals.ends(joint_alpha(intervals.draws, alpha) if joint else alpha).T
        if method != "percentile":
            ends[quantities.may_vanish(self.fitted, of, self.some_draws, alpha, at), 0] = 0
        table = pd.DataFrame({"estimate": estimate, "lower": ends[:, 0], "upper": ends[:, 1]})
        table.attrs = {"method": METHODS[method], "alpha": alpha, "joint": joint}
        notes += _about_no_width(table)
        if not untested.all():
            notes.append(_AS_CONF_INT)
        return self._noted(table, notes, of_estimate)

    def contrast(self, a: Any, b: Any, of: Quantity, alpha: float, method: str, at: Any) -> Noted:
        """Side `a` less side `b`. By default, effects in two strata take their own test."""
        fitted = self.fitted
        points, count, first, second = _sides(fitted, a, b, at)
        of = quantities.coefficients if of == "params" else of
        whole, of_estimate = quantities.estimate(fitted, of, points)

        def difference(values: FloatArray) -> FloatArray:
            sides = values.reshape(len(values), count, -1)
            one, other = sides[:, first], sides[:, second]
            differs = ~np.isclose(one, other, rtol=1e-10, atol=0)
            return np.subtract(one, other, out=np.zeros(one.shape), where=differs)

        outer = [0] if len(points.values) > 1 else [*fitted.stratum_levels]
        labels = whole.index[: len(whole) // count].droplevel(outer)
        estimate = pd.Series(difference(whole.to_numpy()[None])[0], labels)
        table = pd.DataFrame(np.nan, labels, ["lower", "upper", "pvalue"])
        has_tests = of is quantities.coefficients and method == "auto" and points is AT_MEANS
        if has_tests := has_tests and links.tests_hold(fitted):
            tests = differences.between(fitted, [(first, second)], alpha, None)
            table = tests.droplevel(outer)[table.columns].reindex(labels)
        untested, method = table["pvalue"].isna().to_numpy(), self._method(method, of)
        notes: list[str] = []
        if untested.any():
            intervals, notes = self._intervals(
                of, method, alpha, points, lambda x: difference(x)[:, untested], is_contrast=True
            )
            table.loc[untested] = np.vstack([intervals.ends(alpha), intervals.pvalues()]).T
        full = self.calibration.fitted
        at_fit = quantities.evaluate(full, of, full.params[None], ranked=True, at=points)
        shared = difference(at_fit)[0] == 0
        table["pvalue"] = table["pvalue"].mask(shared | estimate.isna())
        table.insert(0, "estimate", estimate)
        table.attrs = {"method": METHODS[method], "alpha": alpha, "joint": False}
        notes += _about_no_width(table)
        if has_tests:
            notes.append(_AS_GROUP_DIFFERENCES)
        if shared.any():
            # Among coefficients the constraints make this plain, so it is only noted.
            category = None if of is quantities.coefficients else MarstabWarning
            notes.append(Finding("shared", _about_shared(labels[shared]), category=category))
        return self._noted(table, notes, of_estimate)

    def radius_ends(self, alpha: float, method: str = "auto") -> FloatArray:
        """The ends of each stratum's interval for max_eigenvalue, as (strata, 2)."""
        method = self._method(method, quantities.RADIUS)
        return self._intervals(quantities.RADIUS, method, alpha, AT_MEANS)[0].ends(alpha).T

    def radius_contrast(self, a: int, b: int, method: str = "auto") -> tuple[bool, float]:
        """Whether stratum `a` looks slower to return than `b`, and the p-value of a difference."""
        intervals, _ = self._intervals(
            quantities.RADIUS,
            self._method(method, quantities.RADIUS),
            0.5,
            AT_MEANS,
            lambda radii: radii[:, [a]] - radii[:, [b]],
            is_contrast=True,
        )
        return bool(intervals.ends(0.5).sum() > 0), float(intervals.pvalues()[0])

    def stability_ends(self, at: EvaluationPoints, alpha: float) -> FloatArray:
        """The calibrated ends of the measures, as (2, strata, measures)."""
        ends = self._intervals("stability", "calibrated", alpha, at)[0].ends(alpha)
        ends[0, quantities.may_vanish(self.fitted, "stability", self.some_draws, alpha, at)] = 0
        return ends.reshape(2, self.fitted.panel.n_strata, -1)


def quick_size(fitted: Fitted) -> int:
    values = len(fitted.panel.stratum) * fitted.spec.dynamics.layout.size
    return int(np.clip(_QUICK_VALUES // values, _FEWEST_QUICK, _MOST_QUICK))


@kept_with_fit
def quick_bootstrap(fitted: Fitted) -> Bootstrap:
    """The one that claims, what-ifs and forecasts share."""
    return Bootstrap.quick(fitted, quick_size(fitted))
