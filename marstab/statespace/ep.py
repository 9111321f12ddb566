"""Expectation propagation: normal sites for the samples that are not normal.

The filter sees, in place of each count or censored value, a normal sample with a variance of
its own. A *sweep* improves all of them at once (Minka 2001):

1. Smooth. Leave out each site in turn, which gives a normal distribution of its signal: the cavity.
2. Multiply the cavity by the sample's true density, and find the total, mean and variance.
3. Choose the site that would give the same mean and variance.

Once they have converged, the log-likelihood is the filter's, plus the log of each total over
the site's own. Its gradient is the filter's with the sites fixed.
"""

from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.families.counts import MOST_COUNTED
from marstab.families.family import Family, Gaussian, Samples, Tilted
from marstab.specification.specification import Specification
from marstab.specification.state_space import StateSpace
from marstab.statespace.kalman import SmootherWorkspace

# Tolerances: the largest change that a sweep would still make, in standard deviations.
EP_TOL_LOOSE, EP_TOL_TIGHT, EP_TOL_FINAL = 0.3, 2e-3, 1e-9
_ROUNDING = 1e-4  # below this, a sweep that does not help has met rounding error
_MOST_SWEEPS, _MOST_SWEEPS_IN_A_SEARCH = 200, 25
_LEAST_PRECISION = 1e-7  # of a site: a sample that says nothing still needs a variance
_LEAST_VARIANCE = 1e-7  # of a cavity


class _FamilySites(NamedTuple):
    """The samples of one family."""

    family: Family
    span: slice  # among all the sites
    rows: IntArray
    series: IntArray
    samples: Samples


class ExpectationPropagation:
    """A workspace in which `samples` are filtered and smoothed at one system after another.

    With `filtering`, each site is chosen from the rows up to its own, as a filter must.
    If all samples are normal, there is one pass and nothing to choose.
    """

    def __init__(self, spec: Specification, samples: FloatArray, filtering: bool = False) -> None:
        self._workspace: SmootherWorkspace | None = None
        self.system: StateSpace
        self._filtering = filtering
        self.is_frozen = False  # If so, the sites stay as the last run left them.
        self.use(spec, samples)

    def use(self, spec: Specification, samples: FloatArray) -> None:
        """Take other samples of the same model."""
        observation, seen = spec.observation, ~np.isnan(samples)
        self._spec, self.samples, self.converged = spec, samples.copy(), True
        self._by_family: list[_FamilySites] = []
        count = 0
        for family, series in observation.families():
            if not family.is_log_concave:
                raise NotImplementedError(f"The {family.title} density must be log-concave.")
            rows, which = np.nonzero((spec.panel.not_normal & seen)[:, series])
            at = rows, series[which]
            if rows.size:
                # A simulated series may explode. A count this large is as good as exact, and
                # stays so when it is scaled down with its effort.
                scale = (samples[at] / MOST_COUNTED).clip(1) if family.is_count else 1
                own = Samples(samples[at] / scale, observation.size[at] / scale, np.zeros(0))
                span = slice(count, count + len(rows))
                self._by_family.append(_FamilySites(family, span, *at, own))
                count += len(rows)
        if self._workspace is not None and not np.array_equal(self._workspace.seen, seen):
            self._workspace = None
        if self._workspace is not None:
            self._workspace.set_samples(samples)
        if self._by_family:
            self._rows = np.concatenate([part.rows for part in self._by_family])
            self._series = np.concatenate([part.series for part in self._by_family])
            self._among_seen = (np.cumsum(seen).reshape(seen.shape) - 1)[self._rows, self._series]
        # Each site's precision, and that times its value. They start the next `run`.
        self._next: FloatArray | None = None

    @property
    def has_sites(self) -> bool:
        return bool(self._by_family)

    @property
    def workspace(self) -> SmootherWorkspace:
        assert self._workspace is not None
        return self._workspace

    def _pass(self, system: StateSpace) -> float:
        if self._workspace is None:
            observation = self._spec.observation
            errors = observation.estimates_error or observation.has_offset
            errors |= not self._spec.panel.surveys.are_normal
            self._workspace = SmootherWorkspace(self._spec, system, self.samples, errors)
        if self._by_family:
            self._workspace.set_samples(self.samples)
        value = self._workspace.filter(system)
        if value > -np.inf and not self._filtering:
            self._workspace.smooth()
        return value

    def _rough(self) -> FloatArray:
        guesses = [part.family.rough_signal(part.samples) for part in self._by_family]
        values, variances = np.concatenate(guesses, axis=1)
        return np.array([1 / variances, values / variances])

    def _sweep(self, sites: FloatArray, H: FloatArray) -> tuple[float, FloatArray, float]:
        """One sweep: the log-likelihood at `sites`, better sites, and how far they moved."""
        precision, natural_mean = sites
        value, variance = natural_mean / precision, 1 / precision
        self.samples[self._rows, self._series] = value
        self.system.H[self._rows, self._series, self._series] = H + variance
        loglike = self._pass(self.system)
        if loglike == -np.inf:
            return loglike, sites, np.nan
        if self._filtering:
            u, D = self.workspace.filtering_u_and_D(self.system)
        else:
            u, D = self.workspace.u(), self.workspace.D(self.system)
        u, D = u[self._among_seen], D[self._among_seen]
        cavity = Gaussian(value - u / D, np.maximum(1 / D - variance, _LEAST_VARIANCE))
        marginal_variance = 1 / (1 / cavity.variance + precision)
        marginal = Gaussian(
            marginal_variance * (cavity.mean / cavity.variance + natural_mean), marginal_variance
        )
        self._tilted: list[Tilted] = [
            family.tilt(samples, cavity.at(span), marginal.at(span))
            for family, span, _, _, samples in self._by_family
        ]
        self._log_own = (np.log(D / (2 * np.pi)) - u**2 / D) / 2
        mean = np.concatenate([tilted.mean for tilted in self._tilted])
        spread = np.concatenate([tilted.variance for tilted in self._tilted])
        site_precision = np.maximum(1 / spread - 1 / cavity.variance, _LEAST_PRECISION)
        updated = np.array(
            [site_precision, site_precision * mean + (mean - cavity.mean) / cavity.variance]
        )
        change = max(
            np.abs((site_precision - precision) * marginal_variance).max(),
            np.sqrt(((mean - marginal.mean) ** 2 / marginal_variance).max()),
        )
        return loglike, updated, float(change)

    @np.errstate(all="ignore")
    def run(self, system: StateSpace, tolerance: float = EP_TOL_FINAL) -> float:
        """The log density of the samples; -inf if there is none.

        Sweeps stop once the next would change no site by more than `tolerance`.
        Afterwards, `system`, `samples` and `workspace` are those of the sites.
        """
        self.system = system
        if not self._by_family:
            return self._pass(system)
        for number, part in enumerate(self._by_family):
            params = self._spec.observation.family_params(system.matrices, part.rows, part.series)
            self._by_family[number] = part._replace(samples=part.samples._replace(params=params))
        H = system.H[self._rows, self._series, self._series]
        self.system = system._replace(H=system.H.copy())
        sites, step, before = self._rough() if self._next is None else self._next, 1.0, np.inf
        for _ in range(_MOST_SWEEPS if tolerance < _ROUNDING else _MOST_SWEEPS_IN_A_SEARCH):
            loglike, updated, change = self._sweep(sites, H)
            if not np.isfinite(change + updated.sum()):
                return -np.inf
            if self.is_frozen:
                break
            if change <= tolerance or _ROUNDING > change > 0.9 * before:
                self.converged, self._next = True, updated
                break
            if change > 0.7 * before:  # neighbours that all move at once can overshoot
                step = max(0.7 * step, 0.3)
            sites, before = sites + step * (updated - sites), change
        else:
            self.converged = False
        return loglike + float(self._corrections().sum())

    def _corrections(self) -> FloatArray:
        pairs = zip(self._by_family, self._tilted, strict=True)
        true = [tilted.log_total + part.family.constant(part.samples) for part, tilted in pairs]
        return np.concatenate(true) - self._log_own

    def terms(self) -> FloatArray:
        """Each row's part of the last `run`."""
        return self.workspace.terms + np.bincount(
            self._rows, self._corrections(), len(self.samples)
        )

    def grad_family(self) -> FloatArray | None:
        """The derivative of the last `run` by the cells of the families' parameters."""
        if not any(part.family.parameters for part in self._by_family):
            return None
        grad = np.zeros(self.system.matrices.family.shape)
        for part, tilted in zip(self._by_family, self._tilted, strict=True):
            if count := len(part.family.parameters):
                cells = (
                    self._spec.panel.stratum[part.rows],
                    self._spec.observation.column[part.series],
                )
                np.add.at(grad[..., :count], cells, part.family.score(part.samples, tilted))
        return grad
