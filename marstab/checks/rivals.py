"""Other explanations of the links and of the return, which the data can seldom rule out.

Each takes the amended model as its subject. One that does not apply, or that the model has already,
gives an empty outcome. One that applies and cannot be fitted raises ValueError.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

from marstab._base import FloatArray
from marstab._findings import passing
from marstab.checks.counts import FIRST_VARIANCE
from marstab.checks.equations import Equation, Solution
from marstab.checks.omissions import LEVEL
from marstab.checks.other_models import Curved, Gain, Refitted
from marstab.checks.regression import Test
from marstab.checks.shares import are_shares
from marstab.checks.subject import Outcome, Subject, at_zero
from marstab.data.layout import Role
from marstab.fit import fitting, wording
from marstab.fit.fitted import Fitted
from marstab.hypothesis import links
from marstab.numerics import linalg
from marstab.specification import capabilities, remedies

# The p-values under which a richer model is plausible. Sampling error is common, matters much and
# is hard to see, so it has the looser one. benchmarks/claims.py has the worlds they were tuned on.
PLAUSIBLE, PLAUSIBLE_ERROR = 0.1, 0.3
# Sampling error also takes up the weak links that the sparse model lacks. So in true models its
# test falls under 1% about this many times as often as it should.
_ERROR_TOO_OFTEN = 4
_DRIVER_WITHIN_AIC = 4  # of the model without it


def _by_link(subject: Subject, of_equation: Callable[[Equation], FloatArray]) -> FloatArray:
    """From a ratio for each effect of each equation, to one for each row of the links."""
    fitted = subject.fitted
    found = np.ones(fitted.structure.size)
    for equation in subject.equations:
        if equation.is_link.any():
            found[equation.params] = np.minimum(found[equation.params], of_equation(equation))
    return found[fitted.structure.index.coef[links.free_between(fitted)]]


def _kept_in(subject: Subject, rival: Fitted) -> FloatArray:
    """Each link's statistic in a rival, over that in the same sparse model without its addition."""
    own = links.statistics(subject.sparse)
    ratio = (links.statistics(rival) / own).reindex(links.statistics(subject.fitted).index)
    return ratio.to_numpy()


def sandwich(subject: Subject) -> Outcome:
    """A score test of each link that holds whatever each row's variance is.

    With r its regressor less what the others explain, at unit length, z the standardised residuals
    and t the link's usual statistic, z + t r are the residuals without the link.
    """

    def of_equation(equation: Equation) -> FloatArray:
        solution = equation.plain
        z = solution.residuals / np.sqrt(np.mean(solution.residuals**2))
        r, t = solution.own_parts, solution.statistics
        return (r**2 * (z[:, None] + t * r) ** 2).sum(axis=0) ** -0.5

    return Outcome(is_plausible=True, kept=_by_link(subject, of_equation))


def _abundance(equation: Equation, fitted: Fitted) -> tuple[FloatArray, float]:
    """The species' last abundance over its mean, and the slope of that at the mean."""
    unit = np.log(wording.log_base(fitted, equation.species) or np.e)
    abundance = np.exp(unit * (equation.last - equation.last.max()))
    return abundance / abundance.mean(), unit


def _own_terms(equation: Equation, fitted: Fitted) -> FloatArray | None:
    """The species' own further terms that AIC chooses, with no other species present."""
    square = (equation.last - equation.last.mean()) ** 2
    curves, lags = [square, _abundance(equation, fitted)[0]], [*map(equation.further_back, (1, 2))]
    options = [lags[:count] + curves * is_curved for count in range(3) for is_curved in (0, 1)]
    columns = [np.column_stack(parts) if parts else None for parts in options]
    fits = [equation.solve(further, ~equation.is_link) for further in columns]
    criteria = [fit.deviance + 2 * (fits[0].df - fit.df) if fit.df > 5 else np.inf for fit in fits]
    return columns[int(np.argmin(criteria))]


def own_past(subject: Subject) -> Outcome:
    """A species that cycles by itself looks as if driven by any other that cycles."""

    def of_equation(equation: Equation) -> FloatArray:
        count = len(equation.params)
        further = _own_terms(equation, subject.fitted) if equation.has_free_self_effect else None
        if further is None:
            return np.ones(count)
        return equation.solve(further).statistics[:count] / equation.plain.statistics

    return Outcome(is_plausible=True, kept=_by_link(subject, of_equation))


def fixed_total(subject: Subject) -> Outcome:
    """Among shares one must fall as another rises, whatever the species do."""
    if not are_shares(subject.fitted):
        return Outcome()
    return Outcome(is_plausible=True, kept=np.zeros(links.free_between(subject.fitted).sum()))


def _with_keywords(subject: Subject, **keywords: object) -> Fitted:
    definition = remedies.amended(subject.sparse.definition, [passing(**keywords)])
    return fitting.refit(definition, subject.sparse.fixed, quick=True)


def _with_error(subject: Subject) -> Fitted:
    """Counts have their family's error already, and get a normal one beside it."""
    sparse = subject.sparse
    if not sparse.panel.surveys.are_raw.all():
        return _with_keywords(subject, obs_error="diagonal")
    structure = sparse.structure
    for j, name in enumerate(sparse.surveys):
        structure = structure.with_error_variance(np.array([j]), f"R[{name}]")
    return fitting.refit(
        sparse.definition,
        sparse.fixed,
        variant=lambda spec: spec.with_structure(structure),
        start=np.append(sparse.params, np.full(len(sparse.surveys), FIRST_VARIANCE)),
        quick=True,
    )


def sampling_error(subject: Subject) -> Outcome:
    """Error makes a return look quick, and lets any correlated species stand in for the state."""
    fitted = subject.fitted
    has_own = fitted.spec.observation.has_error or (fitted.structure.index.family >= 0).any()
    if has_own or fitted.definition.options.obs_ratio is not None:
        return Outcome()
    plain = _with_error(subject)
    gain = Gain.of(plain, subject.sparse)
    deviance, count = max(gain.deviance, 0), round(gain.parameters)
    # Without error, each of the variances is as likely to be found at zero as above it.
    above = np.arange(1, count + 1)
    pvalue = float(stats.binom.pmf(above, count, 0.5) @ stats.chi2.sf(deviance, above))
    model = Refitted(partial(fitting.off_the_boundary, plain), gain)
    is_plausible = pvalue < PLAUSIBLE_ERROR
    needs_test = is_plausible and links.free_between(plain).any()
    kept = _kept_in(subject, model.fitted) if needs_test else None
    test = Test(deviance, min(_ERROR_TOO_OFTEN * pvalue, 1))
    return Outcome((), test, None, is_plausible, kept, model)


def hidden_driver(subject: Subject) -> Outcome:
    """Links and a driver can stand in for each other, which no link's own test sees.

    So the links together must also improve the fit that has the driver.
    """
    fitted = subject.fitted
    if len(fitted.species) < 2 or fitted.panel.n_factors:
        return Outcome()
    rival = _with_keywords(subject, factors=1)
    gain = Gain.of(rival, subject.sparse)
    model = Refitted(partial(fitting.off_the_boundary, rival), gain)
    kept = None
    if links.free_between(rival).any():
        unlinked = at_zero(
            rival, rival.structure.uses(rival.structure.index.coef[links.free_between(rival)])
        )
        alone = fitting.refit(rival.definition, unlinked, quick=True)
        if not Gain.of(rival, alone).pvalue < LEVEL:
            kept = np.zeros(links.free_between(fitted).sum())
        elif gain.aic_difference <= _DRIVER_WITHIN_AIC:
            kept = _kept_in(subject, rival)
    return Outcome((), Test(gain.deviance, np.nan), None, kept is not None, kept, model)


def _joint(statistics: list[float]) -> Test:
    """The test of one more term in each of some equations."""
    total = float(np.square(statistics).sum())
    return Test(total, stats.chi2.sf(total, len(statistics)))


def _with_own_lags(subject: Subject) -> Fitted:
    """The model with each species' own value one step further back."""
    fitted = subject.fitted
    base = (
        fitted
        if fitted.estimator.is_least_squares and not fitted.estimator.shrunk.any()
        else subject.sparse
    )
    panel, delayed = base.panel, base.panel.regressors.delayed
    orders = [
        int(delayed.lag[delayed.species == i].max(initial=1)) + 1 for i in range(len(panel.species))
    ]
    definition = remedies.amended(
        base.definition, [passing(lags=dict(zip(panel.species, orders, strict=True)))]
    )
    structure, columns = definition.spec.structure, definition.spec.panel.columns
    is_new = columns.are(Role.LAG) & ~np.isin(columns.names, panel.columns.names)
    is_own = ~definition.spec.panel.between & (linalg.diagonal(structure.index.B) >= 0)[..., None]
    held = structure.uses(structure.index.coef[is_new & ~is_own])
    fixed = {**base.fixed, **{structure.names[at]: 0.0 for at in np.flatnonzero(held)}}
    return fitting.refit(definition.with_boundary("auto"), fixed, quick=True)


def further_lags(subject: Subject) -> Outcome:
    """Age structure or an unseen partner gives a species a longer memory, and often a cycle."""
    if not capabilities.could_have(subject.fitted.spec, "lags"):
        return Outcome()
    statistics, gain = [], 0.0
    for equation in (x for x in subject.equations if x.has_free_self_effect):
        further = equation.further_back(1)
        longer, shorter = equation.solve(further), equation.solve(further[:, 1:])
        if np.isfinite(t := longer.statistics[len(equation.params)]):
            statistics.append(stats.norm.isf(stats.t.sf(abs(t), longer.df).clip(1e-300)))
            gain += shorter.deviance - longer.deviance
    if not statistics:
        return Outcome()
    test = _joint(statistics)
    model = Refitted(partial(_with_own_lags, subject), Gain(gain, len(statistics)))
    return Outcome((), test, None, test.pvalue < PLAUSIBLE, None, model)


def _score_test(plain: Solution, curved: Solution) -> float:
    """The score statistic of the curved term, which is the last column of `curved`.

    It allows each row its own variance, since a few large abundances would mislead a t test.
    """
    scores = curved.own_parts[:, -1] * plain.residuals
    return float(scores.sum() / np.linalg.norm(scores).clip(1e-300))


def curvature(subject: Subject) -> Outcome:
    """Growth that falls with abundance, as Ricker had it, and not with its log.

    A line through such a curve cannot show an eigenvalue beyond 1, however unstable the community.
    """
    fitted, structure = subject.fitted, subject.fitted.structure
    statistics, gain, variances = [], 0.0, np.zeros(2)
    change = np.zeros(structure.index.coef.shape)
    for equation in (x for x in subject.equations if x.has_free_self_effect):
        abundance, slope = _abundance(equation, fitted)
        i, plain = equation.species, equation.plain
        # Less its tangent at the mean abundance, the term leaves the self-effect as that slope.
        curved = equation.solve(
            (abundance - slope * (equation.last - equation.last.mean()))[:, None]
        )
        if np.isfinite(curved.errors).all() and np.isfinite(plain.errors).all():
            statistics.append(_score_test(plain, curved))
            gain += plain.deviance - curved.deviance
            moved = np.zeros(structure.size + 1)
            moved[equation.params] = curved.coefficients[:-1] - plain.coefficients
            cells = equation.strata, i
            change[cells] = moved[structure.index.coef[cells]] * structure.weight.coef[cells]
            on_self = fitted.spec.effects.on_self[equation.params]
            variances += [
                (x[: len(on_self)][on_self] ** 2).sum() for x in (curved.errors, plain.errors)
            ]
    if not statistics:
        return Outcome()
    test, made = _joint(statistics), fitted.panel.regressors
    # The effects are at the moderators' means, where the slopes on the moderators play no part.
    change[..., fitted.panel.columns.covariates[made.moderated.column]] = 0
    # A regression on whole steps gives no rates of continuous time.
    can_be_fitted = fitted.panel.interval is None
    model = Curved(
        fitted, change, np.sqrt(variances[0] / variances[1]), Gain(gain, len(statistics))
    )
    return Outcome((), test, None, test.pvalue < PLAUSIBLE, None, model if can_be_fitted else None)
