"""Parameters that could have given the data, at which an estimator's errors are measured.

The bias of a norm or an extreme of B depends on how simple the true B is, and an estimate
always looks richer than its truth. So there are four sets, with a vector for each draw
of the bootstrap. All start from the estimate less that draw's error:

    reflected        just that, as a flat prior would give
    empirical_bayes  with the effects shrunk towards the null community, as far as the data allow
    thresholded      with the effects that are within two standard errors of it set to it
    equalised        with B's singular values drawn together, as far as noise could spread them

In the null community the species have one self-effect in common, and no other effect.
"""

from functools import cached_property

import numpy as np
from scipy import special

from marstab._base import BoolArray, FloatArray
from marstab.fit.fitted import Fitted
from marstab.hypothesis.parameters import without_own_prior
from marstab.resampling.quantities import radii
from marstab.specification.specification import Specification
from marstab.statespace.simulator import Simulator

# The standard deviations, in standard errors, that a normal prior of the effects may have.
_SPREADS = np.append(0, np.geomspace(0.25, 20, 24))

# These were tuned by simulation. docs/methods.md says what happens without each.
# The weight of a spread of zero, beside 1 for each other spread. It is a third of the prior.
_WEIGHT_OF_NO_SPREAD = 12
# Shrunk truths vary too little. These stretch each effect's error, and the mean self-effect's.
_SHRUNK_STRETCH, _COMMON_STRETCH = 1.4, 1.7
# Between these numbers of species a further shrinkage sets in, of up to this share.
_CROWDED, _CROWDED_SHRINKAGE = (6, 9), 0.2
_THRESHOLD = 2  # in standard errors, as for a test at 5%
# The number of equalised truths, and the factor on their errors, without which cycles are missed.
_EQUALISED_DRAWS, _EQUALISED_STRETCH = 200, 1.2
_RIVALLING = (0.25, 0.35)  # the errors, over B's mean singular value, at which equalising fades
_PLAUSIBLE = 0.75  # the quantile of the errors' sizes beyond which an equalised truth is dropped

_OFTEN = 0.05  # the share of draws on a bound above which errors are not turned round
_RARE = 0.02  # the share of normal draws that `_without_outliers` would pull in


def _shrinkage(z: FloatArray, centred: bool, count: int, rng: np.random.Generator) -> FloatArray:
    """Draws of the share that some effects keep of their distances z from the null community.

    Under a prior of spread s, z ~ N(0, 1 + s^2), and an effect keeps s^2 / (1 + s^2). Each s is
    drawn by its evidence. If the z were `centred` on their mean, they have one degree fewer.
    """
    variance = 1 + _SPREADS**2
    evidence = -(z @ z / variance + (len(z) - centred) * np.log(variance)) / 2
    weights = np.exp(evidence - evidence.max())
    weights[0] *= _WEIGHT_OF_NO_SPREAD
    return 1 - 1 / rng.choice(variance, (count, 1), p=weights / weights.sum())


def _without_outliers(points: FloatArray, effects: BoolArray) -> FloatArray:
    """`points`, with any whose effects are too far out for a normal pulled straight in.

    With observation error a few refits land on other peaks. Turned round, their errors
    would give truths that the data plainly rule out.
    """
    low, middle, high = np.quantile(points, [0.1, 0.5, 0.9], axis=0)
    spread = (high - low) / (2 * special.ndtri(0.9))
    judged = effects & (low < middle) & (middle < high)
    if not judged.any():
        return points
    furthest = np.abs((points - middle)[:, judged] / spread[judged]).max(axis=1, keepdims=True)
    limit = -special.ndtri(_RARE / 2 / judged.sum())
    return np.where(
        furthest > limit, middle + (points - middle) * limit / furthest.clip(limit), points
    )


def _as_if_unshrunk(fitted: Fitted, draws: FloatArray, rng: np.random.Generator) -> FloatArray:
    """`draws`, with shrunk effects whose errors lead to all that the data leave open.

    A ridge's refits hardly vary, since each is shrunk again. So each effect's truth is drawn
    around its estimate with its own prior divided out, as in `links`.
    """
    shrunk = fitted.estimator.shrunk
    if not shrunk.any():
        return draws
    centre, spread = without_own_prior(fitted)
    truths = centre + spread * rng.standard_normal(draws.shape)
    unshrunk = np.where(shrunk & np.isfinite(truths), 2 * fitted.params - truths, draws)
    return fitted.spec.keeping_means(draws, unshrunk, fitted.panel.moments.mean)


class Candidates:
    """The four sets for one fit, from the `draws` of its bootstrap."""

    def __init__(
        self, fitted: Fitted, draws: FloatArray, simulator: Simulator, rng: np.random.Generator
    ) -> None:
        self._fitted, self._spec, self._simulator = fitted, fitted.spec, simulator
        self._draws = draws = _as_if_unshrunk(fitted, draws, rng)
        structure, coordinates = fitted.structure, fitted.spec.coordinates
        # The null community must not depend on where a moderator's zero lies.
        estimate, points = (
            coordinates.from_params(self._spec.centred(x)) for x in (fitted.params, draws)
        )
        points = _without_outliers(points, fitted.spec.effects.all)
        self._mirrored = 2 * estimate - points
        with np.errstate(divide="ignore", invalid="ignore"):
            # A variance that is well clear of zero errs by a factor, not by an amount.
            clear = structure.is_variance & (points.min(axis=0) > 0.2 * estimate) & (estimate > 0)
            self._points = np.where(clear, estimate**2 / points, self._mirrored)
        # Errors that a bound has cut off cannot be turned round.
        on_bound = structure.at_bound(draws) | (structure.is_variance & (points < 0.05 * estimate))
        cut = (on_bound.mean(axis=0) > _OFTEN) | fitted.errors.on_boundary
        self._points[:, cut] = points[:, cut]
        self._centre = self._points.mean(axis=0)
        self._errors = self._points - self._centre

    def _null_part(self, values: FloatArray) -> FloatArray:
        """The null community's part of some effects or errors: the mean self-effect, and zeros."""
        on_self = self._spec.effects.on_self
        return values[..., on_self].sum(axis=-1, keepdims=True) / max(on_self.sum(), 1) * on_self

    @cached_property
    def _distance(self) -> FloatArray:
        return self._centre - self._null_part(self._centre)

    @cached_property
    def _z(self) -> FloatArray:
        spread = self._errors.std(axis=0)
        return self._distance / np.where(spread > 0, spread, np.inf)

    def _finished(self, points: FloatArray) -> FloatArray:
        """Parameters within their bounds that can be simulated, with the data's means."""
        spec, structure = self._spec, self._fitted.structure
        points = spec.centred(points, -1)
        params = spec.coordinates.to_params(points.clip(structure.lower, structure.upper))
        params = self._shrunk_to_stationarity(params, spec.effects.all)
        consistent = spec.centred(self._mirrored, -1)
        intercepts = structure.uses(structure.index.A)
        params[:, intercepts] = consistent[:, intercepts]
        params = spec.keeping_means(consistent, params, spec.panel.moments.mean)
        if self._simulator.needs_stationary or structure.partly_fixed_Q:
            params[[not self._simulator.allows(one) for one in params]] = self._fitted.params
        return params

    def _shrunk_to_stationarity(self, params: FloatArray, effects: BoolArray) -> FloatArray:
        """`params`, with the effects scaled down where they are far past a unit root."""
        fitted, structure = self._fitted, self._fitted.structure
        limit = np.maximum(
            fitted.systems.radius + 4 / fitted.transitions, 1 + 1 / fitted.transitions
        )
        if self._simulator.needs_stationary:
            limit = np.full(len(limit), 0.999)
        rows = np.arange(len(params))
        for _ in range(20):  # once is enough, unless some effects are fixed
            excess = (radii(self._spec, params[rows]) / limit).max(axis=1)
            rows, excess = rows[excess > 1], excess[excess > 1]
            if not rows.size:
                break
            scaled = np.where(effects, params[rows] / (1.001 * excess[:, None]), params[rows])
            params[rows] = scaled.clip(structure.lower, structure.upper)
        return params

    def _with_effects(self, points: FloatArray, effects: FloatArray) -> FloatArray:
        return np.where(self._spec.effects.all, self._null_part(self._centre) + effects, points)

    @cached_property
    def reflected(self) -> FloatArray:
        return self._finished(self._points)

    def empirical_bayes(self, rng: np.random.Generator) -> FloatArray:
        kept, (on_self, between) = np.zeros(self._points.shape), self._spec.effects
        for effects, centred in ((on_self, True), (between, False)):
            if effects.any():
                kept[:, effects] = _shrinkage(self._z[effects], centred, len(kept), rng)
        common = self._null_part(self._errors)
        errors = _SHRUNK_STRETCH * np.sqrt(kept) * (self._errors - common)
        effects = kept * self._distance
        if crowding := np.interp(len(self._spec.panel.species), _CROWDED, (0, 1)):
            # The errors of many effects add up to a bias in every norm, the same in each
            # draw. So the draws range from having none of it to having all.
            less = crowding * rng.random((len(kept), 1))
            errors, effects = (1 - less) * errors, (1 - _CROWDED_SHRINKAGE * less) * effects
        effects += errors + _COMMON_STRETCH * common
        return self._finished(self._with_effects(self._points, effects))

    def thresholded(self) -> FloatArray:
        common = self._null_part(self._errors)
        effects = (np.abs(self._z) > _THRESHOLD) * (self._distance + self._errors - common)
        return self._finished(self._with_effects(self._points, effects + common))

    def equalised(self) -> FloatArray:
        """A B that only turns a perturbation, as in a cycle, has equal singular values.

        No set that is shrunk cell by cell comes near one.
        """
        spec, B = self._spec, self._fitted.systems.B
        if not spec.dynamics.can_set_B:
            return self.reflected[:_EQUALISED_DRAWS]
        errors = _EQUALISED_STRETCH * (spec.systems(self._draws[:_EQUALISED_DRAWS]).B - B)
        left, values, right = np.linalg.svd(B)
        level = values.mean(axis=-1, keepdims=True)
        by_noise = np.linalg.svd(level[..., None] * (left @ right) + errors, compute_uv=False)
        spread = values.var(axis=-1, keepdims=True).clip(1e-300)
        explained = (by_noise.var(axis=-1, keepdims=True) / spread).clip(0, 1)
        # Noise spreads equal values far more than unequal ones, so a clear spread is kept whole.
        # The cube is a choice with no theory behind it. Where noise could explain half of the
        # variance it keeps 94% of the spread, and the first power would keep 71%.
        kept = np.sqrt(1 - explained**3)
        levels = 2 * level - by_noise.mean(axis=-1, keepdims=True)
        # Where errors rival B itself, those at the estimate say little about those at another B.
        rival = np.sqrt((errors**2).mean(axis=(0, 2, 3)))[:, None] / level.clip(1e-300)
        trust = np.interp(rival, _RIVALLING, (1, 0))
        wanted = values + trust * ((levels + kept * (values - level)).clip(0) - values)
        base, means = self.reflected.mean(axis=0), spec.panel.moments.mean[:, : B.shape[-1]]
        truths = spec.with_interactions(base, left * wanted[:, :, None] @ right, means)
        return self._plausible(np.vstack([base, truths]))

    def _plausible(self, truths: FloatArray) -> FloatArray:
        """The truths whose effects lie no further from the first truth's than most errors reach."""
        effects, spread = self._spec.effects.all, self._errors.std(axis=0)
        scale = np.where(effects & (spread > 0), spread, np.inf)
        away = self._spec.centred(truths) - self._spec.centred(truths[:1])
        limit = np.quantile(np.linalg.norm(self._errors / scale, axis=1), _PLAUSIBLE)
        return truths[np.linalg.norm(away / scale, axis=1) <= limit]


_SHARES = np.linspace(1, 0.1, 10)  # of the bias, tried in turn


def bias_of(spec: Specification, params: FloatArray, draws: FloatArray) -> FloatArray:
    """The bias of the estimate `params`, for Kilian's (1998) bootstrap after bootstrap.

    It is in the optimiser's coordinates, where variances stay positive.
    """
    return spec.coordinates.from_params(draws).mean(axis=0) - spec.coordinates.from_params(params)


def less_bias(
    spec: Specification, params: FloatArray, bias: FloatArray, limit: FloatArray
) -> FloatArray:
    """A stack of `params`, each less as much of the `bias` as keeps its radii under `limit`."""
    points, found = spec.coordinates.from_params(params), params.copy()
    rows = np.arange(len(params))  # those that are not yet corrected
    for share in _SHARES:
        moved = (points[rows] - share * bias).clip(spec.structure.lower, spec.structure.upper)
        moved = spec.coordinates.to_params(moved)
        inside = (radii(spec, moved) < limit).all(axis=1)
        found[rows[inside]], rows = moved[inside], rows[~inside]
        if not rows.size:
            break
    return found
