"""Block-diagonal matrices with a border, against NumPy's dense routines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from marstab.numerics.solve import Bordered


@pytest.mark.parametrize("owner", [[2, -1, 0, 0, 2, 5, -1, 0, 5], [0, 1, 0], [-1, -1]])
def test_solutions_and_inverses_are_the_dense_ones(owner):
    rng, owner = np.random.default_rng(0), np.array(owner)
    joined = (owner == owner[:, None]) | (owner < 0) | (owner < 0)[:, None]
    half = rng.normal(size=(3, len(owner), len(owner))) * joined
    matrix, right = half + half.mT + 12 * np.eye(len(owner)), rng.normal(size=(3, len(owner)))
    dense = np.linalg.inv(matrix)
    assert_allclose(Bordered(owner).solve(matrix, right), (dense @ right[..., None])[..., 0])
    assert_allclose(Bordered(owner).inverse(matrix[0]), dense[0], atol=1e-11)
