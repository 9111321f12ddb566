"""Least squares and iterated GLS on stacks of cross-products."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab._findings import Finding, Refused, passing
from marstab.estimation.moments import residual_products
from marstab.estimation.shrinkage import Quadratic
from marstab.numerics.grouping import components, positions_by_label
from marstab.numerics.linalg import apply, diagonal, outer
from marstab.numerics.solve import Bordered, inverse, solve, solve_bounded
from marstab.specification.structure import Structure

MAX_JOINT = 5000
_QUICK_TO_WEIGHT = 100  # free cells of [A, B, C]
_WORTH_BLOCKS = 60  # coefficients; fewer are solved for as quickly all at once


class StratumCells(NamedTuple):
    """The free cells of one stratum in one set of equations."""

    stratum: int
    rows: IntArray
    columns: IntArray
    local: IntArray  # the distinct parameters, numbered within the set
    merge: FloatArray | None  # each cell's weight on each of those, unless that is plain


class Equations(NamedTuple):
    """Parameters that must be solved for together."""

    params: IntArray
    parts: list[StratumCells]

    def gram(self, xx: FloatArray, weights: FloatArray) -> FloatArray:
        """The matrix of the normal equations."""
        gram = np.zeros(xx.shape[:-3] + (len(self.params),) * 2)
        for g, rows, columns, local, merge in self.parts:
            block = xx[..., g, columns[:, None], columns]
            block = block * weights[..., g, rows[:, None], rows]
            block = block if merge is None else merge.T @ block @ merge
            if len(self.parts) == 1:
                return block
            gram[..., local[:, None], local] += block
        return gram

    def right(self, products: FloatArray) -> FloatArray:
        """The equations' right side, from weighted products of responses and regressors."""
        right = np.zeros((*products.shape[:-3], len(self.params)))
        for g, rows, columns, local, merge in self.parts:
            cells = products[..., g, rows, columns]
            right[..., local] += cells if merge is None else cells @ merge
        return right


def split_equations(structure: Structure, correlated: bool) -> list[Equations]:
    """The smallest sets of coefficients that can be solved for apart."""
    index = structure.index.coef
    strata, p, _ = index.shape
    g, i, j = np.nonzero(index >= 0)
    param = index[g, i, j]
    edges = [np.stack([g * p + i, strata * p + param])]
    if correlated:
        h, a, b = np.nonzero(structure.nonzero.noise)
        edges.append(np.stack([h * p + a, h * p + b]))
    one, other = np.concatenate(edges, axis=1)
    owner = components(one, other, strata * p + structure.size)[g * p + i]
    order, sets = np.lexsort((param, g)), []
    for members in positions_by_label(owner[order]):
        cells = order[members]
        params = np.unique(param[cells])
        if len(params) > MAX_JOINT:
            raise Refused(
                Finding(
                    "many_ties",
                    f"The constraints tie {len(params):,} coefficients together; the limit "
                    f"is {MAX_JOINT:,}.",
                    [passing(process_cov="diagonal")],
                    "Fewer ties between species or groups would also do.",
                )
            )
        parts = []
        for in_stratum in positions_by_label(g[cells]):
            chosen = cells[in_stratum]
            stratum, rows, columns = int(g[chosen[0]]), i[chosen], j[chosen]
            at = np.searchsorted(params, param[chosen])
            local, weight = np.unique(at), structure.weight.coef[stratum, rows, columns]
            merge = None
            if len(local) < len(at) or (weight != 1).any():
                merge = (at[:, None] == local) * weight[:, None]
            parts.append(StratumCells(stratum, rows, columns, local, merge))
        sets.append(Equations(params, parts))
    return sets


class LeastSquares:
    """The estimators that need no filter, for one structure and any stack of data."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self._index = structure.index.coef
        self._free = self._index >= 0
        self._fixed, self._weight = structure.constant.coef, structure.weight.coef

    @cached_property
    def pooled(self) -> bool:
        """Whether every stratum has the same coefficients and the same Q."""
        return all(map(self.structure.same_in_all_strata, ("coef", "Q")))

    @cached_property
    def unweighted(self) -> bool:
        """Whether all species have the same regressors, so that weights do nothing."""
        structure = self.structure
        index = self._index[:1] if self.pooled else self._index
        params = index[index >= 0]
        return bool(
            (self._free == self._free[0, 0]).all()
            and len(np.unique(params)) == len(params)
            and (self._weight == self._free).all()
            and np.isinf([structure.lower[params], structure.upper[params]]).all()
        )

    @property
    def shares_regressors(self) -> bool:
        """Whether one small matrix serves all the equations, so that a fit takes little memory."""
        return self.unweighted

    @cached_property
    def separate(self) -> list[Equations]:
        return split_equations(self.structure, correlated=False)

    @cached_property
    def _joint(self) -> list[Equations]:
        return split_equations(self.structure, correlated=True)

    @property
    def is_slow_to_weight(self) -> bool:
        """Whether weights by Q join so many coefficients that a replicate would take long."""
        return not self.unweighted and int(self._free.sum()) > _QUICK_TO_WEIGHT

    def normal_equations(
        self, moments: FloatArray, weights: FloatArray | None
    ) -> Iterator[Quadratic]:
        """The normal equations of each set of coefficients that can be solved for apart."""
        p, c = self._index.shape[1:]
        xx, sets = moments[..., :c, :c], self.separate if weights is None else self._joint
        products = moments[..., c:, :c] - self._fixed @ xx
        if weights is None:
            weights = np.broadcast_to(np.eye(p), (len(self._index), p, p))
        products = weights @ products
        return (Quadratic(x.params, x.gram(xx, weights), x.right(products)) for x in sets)

    def solved(self, parts: Iterable[Quadratic], stack: tuple[int, ...]) -> FloatArray:
        """[A, B, C] at the optimum of `parts`, within the bounds."""
        structure = self.structure
        params = np.zeros((*stack, structure.size + 1))
        for at, gram, right in parts:
            bounds = structure.lower[at], structure.upper[at]
            if len(at) > _WORTH_BLOCKS and np.isinf(bounds).all():
                params[..., at] = Bordered(structure.owner[at]).solve(gram, right)
            else:
                params[..., at] = solve_bounded(gram, right, *bounds)
        return self._fixed + params[..., self._index] * self._weight

    def coefficients(self, moments: FloatArray, weights: FloatArray | None = None) -> FloatArray:
        """[A, B, C] within the constraints, minimising the sum of e' `weights` e over residuals."""
        if not self.unweighted:
            return self.solved(self.normal_equations(moments, weights), moments.shape[:-3])
        c, free = self._index.shape[2], np.flatnonzero(self._free[0, 0])
        xx, products = moments[..., :c, :c], moments[..., c:, :c]
        if self._fixed.any():
            products = products - self._fixed @ xx
        coef = np.broadcast_to(self._fixed, products.shape).copy()
        xx, products = xx[..., free[:, None], free], products[..., free]
        if self.pooled:
            xx, products = (x.sum(axis=-3, keepdims=True) for x in (xx, products))
        coef[..., free] += solve(xx, products.mT).mT
        return coef

    @cached_property
    def _noise_cells(self) -> tuple[BoolArray, IntArray, IntArray, IntArray]:
        """The free cells of Q, sorted into runs that share a parameter."""
        index = self.structure.index.noise
        free = index >= 0
        params, member = np.unique(index[free], return_inverse=True)
        order = np.argsort(member, kind="stable")
        return free, order, np.searchsorted(member[order], range(len(params))), member

    @cached_property
    def _unshared_noise(self) -> bool:
        """Whether no entry of Q is shared, and every variance is estimated."""
        index = self.structure.index.noise
        params = index[np.triu(index >= 0)]
        return len(np.unique(params)) == len(params) and bool((diagonal(index) >= 0).all())

    def noise(self, products: FloatArray, counts: FloatArray) -> FloatArray:
        """Q: residual cross-products over transitions, pooled where it is shared."""
        free, order, starts, member = self._noise_cells
        counts = counts - self.structure.absorbed
        if self._unshared_noise:
            return products * (free / counts.clip(1)[..., None, None])
        Q = np.broadcast_to(self.structure.constant.noise, products.shape).copy()
        if free.any():
            total, number = (
                np.add.reduceat(cells[..., order], starts, axis=-1)
                for cells in (products[..., free], counts[..., np.nonzero(free)[0]])
            )
            Q[..., free] = (total / number.clip(1))[..., member]
        return Q

    @np.errstate(divide="ignore", invalid="ignore")
    def deviance(self, products: FloatArray, counts: FloatArray) -> FloatArray:
        """-2 log L of residuals with these cross-products, at their own `noise`."""
        Q, p = self.noise(products, counts), products.shape[-1]
        if self.structure.diagonal_Q:
            size = np.log(diagonal(Q)).sum(axis=-1)
        else:
            size = np.linalg.slogdet(Q).logabsdet
        counts = counts - self.structure.absorbed
        misfit = p * counts
        if not self._unshared_noise:
            misfit = np.linalg.trace(solve(Q, products))
        return (counts * (size + p * np.log(2 * np.pi)) + misfit).sum(axis=-1)

    def log_likelihood(self, moments: FloatArray, params: FloatArray) -> FloatArray:
        """The log-likelihood of each fit in a stack, without the filter."""
        products = residual_products(moments, self.structure.matrices(params).coef)
        return -self.deviance(products, moments[..., 0, 0]) / 2

    def _noise_left(self, moments: FloatArray, coef: FloatArray) -> FloatArray:
        return self.noise(residual_products(moments, coef), moments[..., 0, 0])

    def pack(
        self, moments: FloatArray, coef: FloatArray, Q: FloatArray | None = None
    ) -> FloatArray:
        """The parameter vectors of a stack of coefficients, and by default the Q they leave."""
        params, free = np.zeros((len(coef), self.structure.size)), self._free
        params[:, self._index[free]] = (coef[:, free] - self._fixed[free]) / self._weight[free]
        index = self.structure.index.noise
        Q = self._noise_left(moments, coef) if Q is None else Q
        params[:, index[index >= 0]] = Q[:, index >= 0]
        return params.clip(self.structure.lower, self.structure.upper)

    def fit(
        self, moments: FloatArray, gls: bool, tolerance: float = 1e-11
    ) -> tuple[FloatArray, BoolArray]:
        """Parameters for each of a stack of `moments`, and whether they converged.

        With `gls`, coefficients and Q are updated in turn until Q stops moving,
        which maximises the likelihood.
        """
        coef = self.coefficients(moments)
        todo = np.arange(len(moments) if gls and not self.unweighted else 0)
        Q = self._noise_left(moments[todo], coef[todo])
        for _ in range(2000):
            if not todo.size:
                break
            active, before = moments[todo], Q[todo]
            coef[todo] = self.coefficients(active, inverse(before))
            Q[todo] = after = self._noise_left(active, coef[todo])
            spread = np.sqrt(np.abs(np.diagonal(before, axis1=-2, axis2=-1)))
            limit = tolerance * spread[..., None] * spread[..., None, :]
            moved = np.abs(after - before) > limit + self._rounding(active, coef[todo])
            todo = todo[moved.any(axis=(1, 2, 3))]
        params = self.pack(moments, coef)
        converged = np.isfinite(params.sum(axis=1))
        converged[todo] = False
        return params, converged

    def _rounding(self, moments: FloatArray, coef: FloatArray) -> FloatArray:
        """How well Q is known when it comes from subtracting cross-products."""
        sizes, c = np.sqrt(diagonal(moments) / moments[..., 0, :1].clip(1)), coef.shape[-1]
        terms = sizes[..., c:] + apply(np.abs(coef), sizes[..., :c])
        return 2e-14 * outer(terms, terms)
