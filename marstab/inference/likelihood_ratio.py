"""The likelihood-ratio test of one model within another."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from marstab._base import ConvergenceWarning, FloatArray, listing, warn
from marstab.estimation.curvature import collapsed
from marstab.inference.bootstrap.resample import Refitter, Simulator, refitter_of, successes
from marstab.inference.fitted import Fitted
from marstab.inference.parallel import Runner, check_replicates
from marstab.specification.coordinates import Coordinates
from marstab.specification.parameters import Matrices


class LikelihoodRatioTest(NamedTuple):
    """Twice the gain in log-likelihood, its p-value, and the parameters it took."""

    statistic: float
    pvalue: float
    df: int


def _check_data(full: Fitted, small: Fitted) -> None:
    one, other = full.panel, small.panel
    extra = [name for name in other.covariates if name not in one.covariates]
    if extra:
        raise ValueError(
            f"The models are not nested: only the restricted one has {listing(extra)}."
        )
    columns = [one.covariates.index(name) for name in other.covariates]
    same = (
        one.species == other.species
        and np.array_equal(full.form.series, small.form.series, equal_nan=True)
        and np.array_equal(full.form.observed, small.form.observed)
        and np.array_equal(one.linked, other.linked)
        and np.allclose(one.u[:, columns], other.u, 1e-12, 0, equal_nan=True)
    )
    if not same:
        raise ValueError(
            "The models are not fitted to the same data. They need the same species, "
            "rows, segments and transforms, and the same values in the likelihood."
        )
    first, second = full.structure, small.structure
    if not (
        (first.start, first.orders) == (second.start, second.orders)
        and np.array_equal(one.in_state[columns], other.in_state)
        and all(map(np.array_equal, first.prior or (), second.prior or ()))
    ):
        raise ValueError(
            "The models are not nested: they differ in initialization, covariates_in or "
            "the order of a latent covariate."
        )


def _embedded(full: Fitted, small: Fitted, params: FloatArray) -> FloatArray | None:
    """The full model's parameters that give the restricted model at `params`, if any."""
    group = small.panel.group[[span.start for span in full.form.spans]]
    m, p = small.structure.matrices(params), full.form.p
    coef = np.zeros(full.structure.index.coef.shape)
    columns = [1 + p + full.panel.covariates.index(name) for name in small.panel.covariates]
    coef[..., [*range(1 + p), *columns]] = m.coef[group]
    wanted = Matrices(coef, m.Q[group], m.R[group], m.arma[group], m.x0)
    found = full.structure.nearest(wanted)
    pairs = zip(full.structure.matrices(found), wanted, strict=True)
    nested = np.array_equal(group[full.panel.group], small.panel.group)
    return found if nested and all(np.allclose(*pair, 1e-9, 1e-12) for pair in pairs) else None


def _check_nested(full: Fitted, small: Fitted) -> FloatArray:
    structure = small.structure
    trial = 1e3 * np.random.default_rng(0).uniform(1, 2, structure.size)
    signs = np.where(structure.is_variance, 1, -1)
    points = [x.clip(structure.lower, structure.upper) for x in (trial, signs * trial)]
    found = [_embedded(full, small, params) for params in (*points, small.params)]
    if any(x is None for x in found) or structure.size >= full.structure.size:
        raise ValueError(
            "The models are not nested: the restricted one must be the other with some "
            "parameters fixed or shared. Call full.compare_lr_test(restricted), or "
            "compare them by AIC."
        )
    return np.asarray(found[-1])


@dataclass(frozen=True)
class _NullDraws:
    simulator: Simulator
    full: Refitter
    small: Refitter

    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        series = self.simulator(count, rng)
        return 2 * (self.full.heights(series) - self.small.heights(series)).clip(0)


def compare(full: Fitted, small: Fitted, n: int | None, run: Runner) -> LikelihoodRatioTest:
    """Test `small` against `full`: by chi-squared, or with `n` by simulation."""
    for fitted in (full, small):
        fitted.need_estimate("A likelihood-ratio test")
        if not fitted.is_maximum:
            raise ValueError("A likelihood-ratio test needs maxima: use fit(), not fit_cls().")
    _check_data(full, small)
    null = _check_nested(full, small)
    statistic, df = (2 * (full.llf - small.llf), full.structure.size - small.structure.size)
    if statistic < -1e-4 or not (full.estimate.converged and small.estimate.converged):
        text = "One of the fits is not at its maximum, so the test is wrong. Raise starts."
        warn(text, ConvergenceWarning)
    statistic = max(statistic, 0)
    edge = collapsed(full.form, null)
    if n is None:
        at_edge = (edge | full.structure.at_bound(null)).sum()
        own = collapsed(small.form, small.params) | small.structure.at_bound(small.params)
        if at_edge > own.sum():
            warn(
                "The restricted model lies on a bound of the full one, where chi-squared "
                "gives too large a p-value. Pass n to simulate it."
            )
        return LikelihoodRatioTest(statistic, float(stats.chi2.sf(statistic, df)), df)
    larger, smaller = refitter_of(full), refitter_of(small)
    if larger.warm is not None:
        point = Coordinates(full.structure).from_params(null)
        larger = replace(larger, warm=(np.where(edge, larger.warm[0], point), larger.warm[1]))
    task = _NullDraws(Simulator(small.form, small.params), larger, smaller)
    chunk = min(larger.chunk, smaller.chunk)
    draws = successes(run(task, check_replicates(n, 1), chunk, "likelihood ratio"))
    beyond = int((draws >= statistic - 1e-3).sum())
    return LikelihoodRatioTest(statistic, (beyond + 1) / (len(draws) + 1), df)
