"""The checks that need only the fit itself, and so cost next to nothing."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from marstab._base import BoolArray, listing
from marstab._findings import (
    ConvergenceWarning,
    Either,
    Finding,
    IdentificationWarning,
    Keyword,
    StationarityWarning,
    passing,
)
from marstab.data.observation.measurement import SPAN
from marstab.estimation.base import same_optimum
from marstab.estimation.shrinkage import df_by_equation
from marstab.fit.fitted import Fitted
from marstab.fit.random_walks import has_fixed_unit_root
from marstab.hypothesis.parameters import never_side_by_side
from marstab.numerics import linalg
from marstab.specification.remedies import about_known_error
from marstab.statespace.smoother import UndefinedLikelihood

_FEW_ROWS, _MANY_EFFECTS = 5, 3  # for each coefficient; and of other species on one
_MANY_SERIES, _SHORT = 5, 25  # with intercepts of their own; and transitions in each
_VAGUE, _OFTEN = 4, 0.1  # a variance of log abundance, and a share of the rows
_CLOSE_VISITS, _FORGOTTEN, _NEAR_ALIAS = 0.1, 0.03, 0.9  # a quantile, a share, and of half a turn


def _names(fitted: Fitted, chosen: BoolArray) -> str:
    return listing(np.array(fitted.structure.names, dtype=object)[chosen])


def convergence(fitted: Fitted) -> Iterator[Finding]:
    peaks = fitted.estimate.peaks
    # A search whose last approximation had not settled does not count as converged.
    doubtful = not (fitted.is_estimated and fitted.estimate.converged)
    if doubtful and not fitted.smoother.converged:
        yield (
            Finding(
                "approximation_unsettled",
                "The approximation to the likelihood of the counts or censored values has not "
                "settled, so it and the estimates are unreliable. Simplify the model, or leave "
                "out a species that is nearly always zero.",
                category=ConvergenceWarning,
            )
        )
    if not fitted.estimate.converged:
        yield (
            Finding(
                "not_converged",
                "The fit did not converge, so its estimates are not a maximum. Raise "
                f"{Either('maxiter or starts', '--starts')}, or simplify the model.",
                category=ConvergenceWarning,
            )
        )
    elif len(peaks) > 1:
        heights = np.array([peak.llf for peak in peaks])
        best = max(peak.llf for peak in peaks if peak.converged)
        if (np.abs(heights - best) < same_optimum(fitted.spec)).sum() == 1:
            yield (
                Finding(
                    "one_start_at_peak",
                    f"The best peak was reached from only one of {len(peaks)} starts, so there "
                    f"may be a higher one. Raise {Either('starts, and see peaks', '--starts')}.",
                    category=ConvergenceWarning,
                )
            )
        if heights.max() > best + same_optimum(fitted.spec):
            yield (
                Finding(
                    "higher_without_converging",
                    f"A start that did not converge reached {heights.max():.2f}, above the "
                    f"{best:.2f} reported. The likelihood may rise without a maximum.",
                    category=ConvergenceWarning,
                )
            )


def unseen_species(fitted: Fitted) -> Iterator[Finding]:
    """A fit may fail because a state is free to fall without limit through a run of zeros."""
    if fitted.estimate.converged or fitted.panel.surveys.are_normal:
        return
    with suppress(UndefinedLikelihood):
        variance = linalg.diagonal(fitted.smoother.variables("smoothed").cov)
        vague = (variance[:, : len(fitted.species)] > _VAGUE).mean(axis=0) > _OFTEN
        if vague.any():
            yield Finding(
                "unseen_species",
                f"The data cannot determine the abundance of {listing(fitted.species[vague])}, "
                "in long runs of zeros.",
                [passing(present=SPAN)],
                "Or leave those species out.",
                category=IdentificationWarning,
            )


def variances(fitted: Fitted) -> Iterator[Finding]:
    structure = fitted.structure
    error_alone = structure.uses(structure.index.R) & ~structure.uses(structure.index.Q)
    if fitted.spec.choices.start == "estimated" and error_alone.any():
        yield (
            Finding(
                "unbounded_likelihood",
                f"With {Keyword('initialization', 'estimated')} and estimated observation error "
                "the likelihood is unbounded: it grows without limit as R goes to 0, so this is a "
                f"local peak at best. Prefer {Keyword('initialization', 'conditional')}.",
                category=IdentificationWarning,
            )
        )
    for family, own in fitted.panel.surveys.by_family():
        gone = fitted.errors.on_boundary & structure.uses(structure.index.family[:, own])
        if gone.any():
            yield Finding(
                "no_dispersion",
                family.about_zero(_names(fitted, gone)),
                category=IdentificationWarning,
            )
    random = structure.uses(structure.index.V)
    if (gone := fitted.errors.on_boundary & random).any():
        yield (
            Finding(
                "no_random_variance",
                "The random intercepts have no variance left in some direction: "
                f"{_names(fitted, gone)}. Their labels differ there by no more than chance, or "
                "their first values, explain. The other estimates stand.",
                category=IdentificationWarning,
            )
        )
    if (gone := fitted.errors.on_boundary & ~structure.is_dispersion & ~random).any():
        lost = np.append(gone, False)[linalg.diagonal(structure.index.noise)].any(axis=0)
        advice = ""
        if fitted.definition.options.boundary == "allow":
            advice = f"Fit with {Keyword('boundary', 'auto')} to keep variances off zero. "
        whose = f", and cannot determine the dynamics of {listing(fitted.species[lost])}"
        yield Finding(
            "variance_at_zero",
            f"A variance has gone to zero, or Q has become singular: {_names(fitted, gone)}. The "
            f"data hardly separate process noise from the samples' own{whose * bool(lost.any())}.",
            other_way=f"{advice}{about_known_error(fitted.definition)}".strip(),
            category=IdentificationWarning,
        )


def stationarity(fitted: Fitted) -> Iterator[Finding]:
    if fitted.systems.no_measures:
        yield Finding("no_measures", fitted.systems.no_measures)
        return
    if has_fixed_unit_root(fitted):  # What the user fixed is no finding.
        return
    for g in np.flatnonzero(~fitted.systems.stationary):
        where = f" in group {fitted.strata[g]}" if fitted.strata else ""
        yield (
            Finding(
                "not_stationary",
                f"B is not stationary{where}: its largest eigenvalue has modulus "
                f"{fitted.systems.radius[g]:.3f}, so the community has no long-run distribution. "
                "Look for a trend or a shift that a covariate could carry.",
                category=StationarityWarning,
            )
        )


def few_rows(fitted: Fitted) -> Iterator[Finding]:
    """With k coefficients from n rows, forecasts have about n / (n - k) times the error."""
    structure = fitted.structure
    if fitted.definition.options.selected:
        return
    df = df_by_equation(structure, np.ones(structure.size)).sum(axis=0)
    unshrunk = fitted.spec.effects.between & ~fitted.estimator.shrunk
    between = df_by_equation(structure, unshrunk * 1.0).sum(axis=0)
    rows = np.isfinite(fitted.panel.mean[fitted.spec.counted_rows]).sum(axis=0)
    each = np.where(between >= _MANY_EFFECTS * fitted.panel.n_strata, rows / df.clip(1), np.inf)
    if each.min() < _FEW_ROWS:
        i = each.argmin()
        yield Finding(
            "few_rows",
            f"There are few rows for each free coefficient: {fitted.species[i]} has {rows[i]} for "
            f"{df[i]:.0f}. Such a fit often forecasts worse than one with no interactions, and "
            "its measures are too high.",
            [passing(shrink="ridge")],
            f"Check with {Either('cross_validate()', '--cross-validate')}.",
        )


def short_series(fitted: Fitted) -> Iterator[Finding]:
    """An intercept for T transitions lowers a self-effect b by about (1 + b) / T (Nickell 1981)."""
    panel, index = fitted.panel, fitted.structure.index
    live = panel.has_step & panel.seen
    if len(panel.firsts) < _MANY_SERIES or not fitted.spec.effects.on_self.any():
        return
    # A covariate that is constant in each run, as C(cage) is, acts as further intercepts.
    u, run = np.nan_to_num(panel.u[live]), panel.run[live]
    constant = ~((np.diff(u, axis=0) != 0) & (np.diff(run) == 0)[:, None]).any(axis=0)
    own = np.concatenate([index.A[..., None], index.C[..., constant]], axis=-1)[:, 0]
    count = len(np.unique(own[own >= 0]))
    if count >= _MANY_SERIES and (each := live.sum() / count) < _SHORT:
        remedy = "Give them one A."
        if panel.clusters is None:
            remedy = f"Pass their labels as {Keyword('random')}, with one A for all."
        yield (
            Finding(
                "short_series",
                f"There is an intercept for each of {count} series of about {each:.0f} steps. That "
                f"biases each self-effect down by about {min(1.5 / each, 1):.2f}, so stability is "
                f"overstated. {remedy}",
            )
        )


def sparse_sampling(fitted: Fitted) -> Iterator[Finding]:
    """In continuous time, the closest visits set the fastest decay and cycle that can be seen."""
    panel = fitted.panel
    if panel.interval is None or not (live := panel.has_step & panel.seen).any():
        return
    close = np.quantile(panel.interval[live], _CLOSE_VISITS)
    rates = np.linalg.eigvals(fitted.at_means.B) * close
    if rates.real.min() < np.log(_FORGOTTEN):
        yield (
            Finding(
                "rate_too_fast",
                "The sampling is too sparse to tell a rate: one mode keeps under "
                f"{_FORGOTTEN:.0%} of a perturbation between the closest visits ({close:.3g} "
                "steps), and any faster rate fits as well. Trust B and the slow modes, and not "
                "the rates M.",
                category=IdentificationWarning,
            )
        )
    if np.abs(rates.imag).max() > _NEAR_ALIAS * np.pi:
        yield (
            Finding(
                "cycle_too_fast",
                "The sampling is too sparse to tell a rate: one cycle takes about two of the "
                f"closest intervals ({close:.3g} steps) or less, so a cycle of another period may "
                "fit as well.",
                category=IdentificationWarning,
            )
        )


def hidden_drivers(fitted: Fitted) -> Iterator[Finding]:
    if fitted.panel.n_factors and fitted.spec.effects.between.any():
        yield (
            Finding(
                "links_or_drivers",
                "Links and hidden drivers can stand in for each other, so the links' p-values may "
                "be far too small. Test this fit against one that has no links.",
            )
        )


def no_overlap(fitted: Fitted) -> Iterator[Finding]:
    if (apart := never_side_by_side(fitted)).any():
        yield Finding(
            "no_overlap",
            f"The two species of {_names(fitted, apart)} were hardly ever seen at neighbouring "
            "times, so the data say nothing of that link, and it is not tested. Fix it at 0, or "
            "fit each period by itself.",
            category=IdentificationWarning,
        )


def unidentified(fitted: Fitted, kind: str) -> list[Finding]:
    """The combinations of parameters that the data do not determine."""
    sets = list(
        dict.fromkeys(
            _names(fitted, direction) for direction in fitted.errors.flat_directions(kind)
        )
    )
    if not sets:
        return []
    what = "Not identified" if fitted.is_estimated else "Not at a peak"
    others = "; and others" if len(sets) > 4 else ""
    text = (
        f"{what}: the likelihood is flat along a combination of "
        f"{'; and of '.join(sets[:4])}{others}. These have no "
        f"standard error. Fix or share one of them. {about_known_error(fitted.definition)}"
    )
    return [Finding("unidentified", text.strip(), category=IdentificationWarning)]


def extinctions(fitted: Fitted) -> Iterator[Finding]:
    """Species that die out with no zero in the likelihood to show their crash."""
    panel = fitted.panel
    unseen = panel.was_present & ~panel.is_present & ~np.roll(panel.only_zeros, 1, axis=0)
    if unseen.any():
        names = listing(fitted.species[unseen.any(axis=0)])
        yield Finding(
            "left_out",
            f"The step into extinction is left out for {names} ({unseen.sum()} in all). Those "
            "steps are crashes, so the self-effects are too low, and the return looks too fast.",
            other_way=(
                "To keep that step, give the first absence as a zero, of a count or under a log "
                f"in the formula, and pass {Keyword('present', SPAN)}."
            ),
        )
