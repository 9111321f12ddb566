"""The ridge by least squares, on a stack of data sets."""

from collections.abc import Callable

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.moments import residual_products
from marstab.estimation.shrinkage import Quadratic, df_by_equation, quick_strength, shrinkage_of
from marstab.numerics.linalg import apply, diagonal
from marstab.numerics.solve import inverse, solve
from marstab.specification.parts.penalties import Ridge

_MOST_UPDATES = 300

# From which data sets of a stack and their Q, to their coefficients and effective numbers of them.
Shrink = Callable[[IntArray, FloatArray], tuple[FloatArray, FloatArray]]


class RidgeSolver(LeastSquares):
    """The strength, the coefficients and Q, each updated in turn."""

    def __init__(self, ridge: Ridge) -> None:
        super().__init__(ridge.structure)
        self._ridge, self.unweighted = ridge, False
        self._unpenalised = LeastSquares(self.structure.without(ridge.shrunk))

    def _shrinking(self, moments: FloatArray) -> Shrink:
        def shrink(at: IntArray, Q: FloatArray) -> tuple[FloatArray, FloatArray]:
            parts = list(self.normal_equations(moments[at], inverse(Q)))
            strength, df_by_parameter, _ = shrinkage_of(parts, self._ridge)
            precision = self._ridge.scale / strength[:, None] ** 2
            penalised = (
                Quadratic(own, gram + precision[:, own, None] * np.eye(len(own)), right)
                for own, gram, right in parts
            )
            coef = self.solved(penalised, strength.shape)
            return coef, df_by_equation(self.structure, df_by_parameter)

        return shrink

    def _better_noise(
        self, moments: FloatArray, coef: FloatArray, df: FloatArray, Q: FloatArray
    ) -> FloatArray:
        products, identity = residual_products(moments, coef), np.eye(Q.shape[-1])
        df_correction = self._ridge.df_correction(df)
        for _ in range(8):  # towards the optimum of `Ridge.term` with the likelihood
            own = diagonal(Q) if self.structure.diagonal_Q else 1 / diagonal(inverse(Q))
            Q = self.noise(
                products + (df_correction * own)[..., None] * identity, moments[..., 0, 0]
            )
        return Q

    def fit(
        self, moments: FloatArray, gls: bool, tolerance: float = 1e-11
    ) -> tuple[FloatArray, BoolArray]:
        coef, shrink = self._unpenalised.coefficients(moments), self._shrinking(moments)
        Q, todo = self._noise_left(moments, coef), np.arange(len(moments))
        for _ in range(_MOST_UPDATES):
            coef[todo], df = shrink(todo, Q[todo])
            better = self._better_noise(moments[todo], coef[todo], df, Q[todo])
            # The coefficients are exact for the Q that is kept, so that need not be so exact.
            moved = np.abs(diagonal(better) / diagonal(Q[todo]) - 1) > np.sqrt(tolerance)
            going = moved.any(axis=(1, 2))
            Q[todo[going]], todo = better[going], todo[going]
            if not todo.size:
                break
        params = self.pack(moments, coef, Q)
        converged = np.isfinite(params.sum(axis=1))
        converged[todo] = False
        return params, converged


class SharedRidgeSolver(RidgeSolver):
    """The ridge's solver for the usual model, in which every species has the same regressors.

    The equations then differ only in their penalty k, and in that a species' own column e has
    none. So one decomposition V diag(g) V' of the standardised species' cross-products serves
    every equation at every strength, by the formula of Sherman and Morrison. With w = 1 / (g + k)
    and n = sum(e^2 g w), the inverse is diag(w) + k (w e)(w e)' / n in the terms of V.
    """

    shares_regressors = True

    @staticmethod
    def applies(ridge: Ridge) -> bool:
        structure = ridge.structure
        shrunk = np.append(ridge.shrunk, False)[structure.index.coef]
        p = shrunk.shape[1]
        is_plain = len(shrunk) == 1 and structure.diagonal_Q and not structure.constant.coef.any()
        only_B = shrunk.sum() == shrunk[..., 1 : 1 + p].sum() == p * (p - 1)
        is_whole = (structure.index.B >= 0).all() and LeastSquares(structure).unweighted
        return bool(is_plain and only_B and is_whole)

    def _shrinking(self, moments: FloatArray) -> Shrink:
        index, given = self.structure.index.coef[0], self._ridge.given
        (p, c), products = index.shape, np.nan_to_num(moments[:, 0])
        species = np.arange(1, 1 + p)
        others = np.setdiff1d(np.flatnonzero(index[0] >= 0), species)
        both = np.append(species, np.arange(c, c + p))
        on_others = solve(products[:, others[:, None], others], products[:, others[:, None], both])
        left = products[:, both[:, None], both] - products[:, both[:, None], others] @ on_others
        # The scale of a cell is its cause's variance over that of the species affected.
        variances = np.append(1, self._ridge.scale[index[0, species[1:]]])
        spread = np.sqrt(variances)
        g, e = np.linalg.eigh(np.nan_to_num(left[:, :p, :p]) / np.outer(spread, spread))
        g, right = g.clip(0)[:, None], left[:, p:, :p] / spread @ e
        sums = np.stack([e**2 * g, e * right, right**2], axis=-2)

        def shrink(at: IntArray, Q: FloatArray) -> tuple[FloatArray, FloatArray]:
            noise, values, own, its_sums = diagonal(Q)[:, 0], g[at], e[at], sums[at]

            def terms(variance: FloatArray) -> tuple[FloatArray, ...]:
                k = noise / variances / variance[:, None]
                w = 1 / (values + k[..., None])
                return k, w, *np.moveaxis(apply(its_sums, w), -1, 0)

            def height(variance: FloatArray) -> FloatArray:
                k, w, n, u, explained = terms(variance)
                size = np.log(w).sum(axis=-1) + (p - 1) * np.log(k) - np.log(n)
                return ((explained + k * u**2 / n) / noise + size).sum(axis=-1) / 2

            strength = quick_strength(height, len(at)) if given is None else np.full(len(at), given)
            k, w, n, u, _ = terms(strength**2)
            B = (w * (right[at] + own * (k * u / n)[..., None])) @ own.mT / spread
            coef = np.zeros((len(at), 1, p, c))
            coef[:, 0, :, 1 : 1 + p] = B
            coef[:, 0][..., others] = on_others[at, :, p:].mT - B @ on_others[at, :, :p].mT
            unsure = w.sum(axis=-1) + (own**2 * w * (k[..., None] * w - 1)).sum(axis=-1) / n
            absorbed = np.isin(others, self.structure.time_columns).sum()
            return coef, (len(others) - absorbed + p - k * unsure)[:, None]

        return shrink
