"""The Hessian of the log-likelihood, at far less than a smoother's pass for each parameter.

For one-step dynamics write z[t] = [1, x[t-1], u[t], r[t]], with x the smoothed state and
r as in `loglike`. Then [A, B, C, Q] acts on z as one matrix of coefficients, and its
cells (i, j) and (k, l) have the second derivative, summed over all pairs of rows t and s,

    - N[i, k] (z[t, j] z[s, l] + E[j, l])
    + r[t, i] r[s, k] V[j, l] + J[j, k] K[l, i]
    + r[t, i] J[j, k] z[s, l] + z[t, j] K[l, i] r[s, k]

N is the covariance of r[t] and r[s], and V that of x[t-1] and x[s-1] given the data
(Durbin and Koopman 2012, section 4.7). J is the response of x[t-1] to a push at s, and
K that of x[s-1] to a push at t. E has the blocks [[V, J], [K', -N / 2]] for x and r, and
is zero elsewhere. All of these die away as s - t grows.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.numerics import linalg
from marstab.specification.specification import Specification
from marstab.statespace.loglike import Likelihood
from marstab.statespace.smoother import Smoother

_FORGOTTEN = 1e-7  # the share of a prediction error, left after some steps, that counts as none
_MANY = 80  # parameters


def holds_sites(spec: Specification) -> bool:
    """Whether the curvature takes the normal sites of counts and censored values as fixed.

    That is ten times as quick, and moved the standard errors of B by under 3% in trials. It would
    miss how the sites follow a family's own parameters, and small models have no need of it.
    """
    is_large = spec.choices.is_quick or spec.structure.size > _MANY
    has_parameters = (spec.structure.index.family >= 0).any()
    return is_large and not (spec.panel.surveys.are_normal or has_parameters)


def likelihood_near(spec: Specification, params: FloatArray) -> Likelihood:
    """The likelihood to take differences of."""
    return Likelihood(spec).frozen_at(params) if holds_sites(spec) else Likelihood(spec)


def in_closed_form(spec: Specification) -> BoolArray:
    """The parameters that the formula above covers."""
    structure, index = spec.structure, spec.structure.index
    is_normal = spec.panel.surveys.are_normal or holds_sites(spec)
    if not (spec.dynamics.has_plain_steps and spec.first_state.is_linear and is_normal):
        return np.zeros(structure.size, dtype=bool)
    observed = structure.uses(index.R) | structure.uses(index.C[..., ~spec.panel.in_state])
    plain_Q = structure.uses(index.Q) & (spec.absorbed is None and spec.dynamics.is_plain)
    return (structure.is_coefficient | plain_Q) & ~observed


class _Pairs(NamedTuple):
    """Rows t and s that lie the same distance apart, and their matrices."""

    t: IntArray
    s: IntArray
    N: FloatArray
    V: FloatArray
    J: FloatArray
    K: FloatArray


class _ClosedForm:
    """The formula above, at one value of the parameters."""

    def __init__(self, smoother: Smoother) -> None:
        spec, output = smoother.spec, smoother.smoothed
        self._panel, T = spec.panel, smoother.system.T[spec.dynamics.kinds.of_row]
        rows, p = T.shape[:2]
        # statsmodels' r and N at an index belong to the step into the next row.
        self._r = np.roll(output.scaled_smoothed_estimator.T, 1, axis=0)
        self._N = np.roll(output.scaled_smoothed_estimator_cov.T, 1, axis=0)
        (x, self._V), P = smoother.states("smoothed"), output.predicted_state_cov.T[:rows]
        inputs, before = spec.dynamics.coefficients.inputs, np.roll(x, 1, axis=0)
        self._z = np.hstack([inputs[:, :1], before, inputs[:, 1:], self._r])
        # L carries a prediction error on to the next row.
        self._L = T - output.kalman_gain.T.mT @ spec.observation.Z
        self._carried = np.roll(P @ self._L.mT, 1, axis=0)
        self._kept = np.eye(p) - P @ self._N
        self._spread = np.sqrt(linalg.diagonal(P)[self._panel.has_step].mean(axis=0)).clip(1e-150)

    def _pairs(self, stratum: int) -> Iterator[_Pairs]:
        """The pairs of one stratum: first each row with itself, then ever further apart."""
        has_step = np.append(self._panel.has_step, False)
        in_stratum = np.append(self._panel.stratum == stratum, False)
        t = s = np.flatnonzero(self._panel.has_step & in_stratum[:-1])
        J = -self._carried[t] @ self._N[t]
        yield _Pairs(t, s, self._N[t], self._V[t - 1], J, J)
        product = np.broadcast_to(np.eye(len(self._spread)), J.shape)  # of L from t to s
        while True:
            left = np.abs(product * self._spread / self._spread[:, None]).max(
                axis=(1, 2), initial=0
            )
            going = has_step[s + 1] & in_stratum[s + 1] & (left > _FORGOTTEN)
            if not going.any():
                return
            t, s, product = t[going], s[going], product[going]
            K, product, s = self._kept[s] @ product, self._L[s] @ product, s + 1
            N = product.mT @ self._N[s]
            yield _Pairs(t, s, N, self._carried[t] @ K.mT, -self._carried[t] @ N, K)

    def of_regressors(self, z: FloatArray, J: FloatArray, stratum: int) -> FloatArray:
        """One stratum's sum of N[i, k] z[t, j] z[s, l], with N through each row's `Steps.J`."""
        p = J.shape[-1]
        total = np.zeros((p, p, z.shape[1], z.shape[1]))
        for distance, (t, s, N, *_) in enumerate(self._pairs(stratum)):
            weights = J[t].mT @ N[:, :p, :p] @ J[s] * (1.0 if distance else 0.5)
            total += np.tensordot(weights, linalg.outer(z[t], z[s]), (0, 0))
        flat = total.transpose(0, 2, 1, 3).reshape(p * z.shape[1], -1)
        return flat + flat.T

    def by_cell(self, stratum: int) -> FloatArray:
        """One stratum's second derivatives, among the flattened cells of [A, B, C, Q]."""
        r, z = self._r, self._z
        p, c = r.shape[1], z.shape[1]
        x, noise, total = slice(1, 1 + p), slice(c - p, c), np.zeros((p, c, p, c))

        def summed(left: FloatArray, right: FloatArray) -> FloatArray:
            return np.tensordot(left, right, (0, 0))

        for distance, (t, s, N, V, J, K) in enumerate(self._pairs(stratum)):
            # The pairs with s before t come from transposing, which counts s = t twice.
            share = 1.0 if distance else 0.5
            products = linalg.outer(z[t], z[s])
            products[:, x, x] += V
            products[:, x, noise] += J
            products[:, noise, x] += K.mT
            products[:, noise, noise] -= N / 2
            pushes = linalg.outer(r[t], z[s])
            pushes[:, :, x] += K.mT
            total -= summed(share * N, products).transpose(0, 2, 1, 3)
            total[:, x, :, x] += summed(share * V, linalg.outer(r[t], r[s])).transpose(2, 0, 3, 1)
            total[:, x] += summed(share * J, pushes).transpose(2, 0, 1, 3)
            total[..., x] += summed(share * K, linalg.outer(z[t], r[s])).transpose(1, 2, 3, 0)
        flat = total.reshape(p * c, p * c)
        return flat + flat.T


def _by_parameter(
    spec: Specification, by_cell: Callable[[int], FloatArray], matrices: tuple[str, ...]
) -> FloatArray:
    """A matrix among the parameters, from each stratum's among the cells of `matrices`."""
    structure = spec.structure
    total = np.zeros((structure.size,) * 2)
    for g in range(spec.panel.n_strata):
        index, weight = (
            np.hstack([getattr(m, name)[g] for name in matrices]).ravel()
            for m in (structure.index, structure.weight)
        )
        cells = np.flatnonzero(index >= 0)
        used, place = np.unique(index[cells], return_inverse=True)
        to_cells = sparse.csr_array((weight[cells], (place, cells)), (len(used), len(index)))
        total[np.ix_(used, used)] += to_cells @ (to_cells @ by_cell(g)).T
    return total


def hessian(spec: Specification, params: FloatArray, steps: FloatArray) -> FloatArray:
    """Second derivatives. What has no closed form comes from differences over `steps`.

    A parameter whose step is 0 is left out, and has zeros.
    """
    total = _by_parameter(spec, _ClosedForm(Smoother(spec, params)).by_cell, ("coef", "Q"))
    if spec.penalty is not None:
        total -= np.diag(spec.penalty.precision)

    def by_difference(function: Callable[[FloatArray], tuple[float, FloatArray]], at: Any) -> Any:
        step = steps[at] * (np.arange(len(params)) == at)
        return (function(params + step)[1] - function(params - step)[1]) / (2 * steps[at])

    if spec.barrier is not None:
        for at in np.flatnonzero(spec.structure.uses(spec.structure.index.Q) & (steps > 0)):
            total[at] += by_difference(spec.barrier.term, at)
    likelihood = likelihood_near(spec, params)
    for at in np.flatnonzero(~in_closed_form(spec)):
        total[at] = total[:, at] = by_difference(likelihood, at) if steps[at] else 0
    return total


def regression_information(spec: Specification, params: FloatArray) -> FloatArray:
    """The information about [A, B, C], if the smoothed states were fixed regressors.

    That is the formula's first term, N z z'. Unlike the whole it is never negative, however far
    `params` are from the optimum. For an effect between two species that are nearly independent, it
    is the variance of the score.
    """
    smoother, panel = Smoother(spec, params), spec.panel
    variables, p = smoother.variables("smoothed").mean, len(panel.species)
    u = panel.filled_u * panel.in_state
    u[:, panel.latent] = variables[:, p:]
    x = np.nan_to_num(variables[:, :p])
    if panel.interval is not None:  # A rate acts on the states all through the interval.
        x = (x + np.roll(x, -1, axis=0)) / 2
    u[:, panel.regressors.column] = panel.regressors.values(x.T, u).T
    z = np.nan_to_num(np.column_stack([np.ones(len(u)), np.roll(x, 1, axis=0), u]))
    J, kind = smoother.system.J, spec.dynamics.kinds.of_row
    J = np.broadcast_to(np.eye(p), (len(z), p, p)) if J is None else J[kind]
    return _by_parameter(spec, partial(_ClosedForm(smoother).of_regressors, z, J), ("coef",))
