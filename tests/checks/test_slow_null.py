"""A slow community is not said to have a trend or a shift. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from support import may_warn, series

from marstab import MAR1

SETS = 8


def slow(design, seed):
    data, options = series(0.97 * np.eye(2), 120, seed, error=1.5), {}
    if design == "fixed":
        options = {"B": "diagonal"}
    if design == "gaps":
        data = data.mask(np.random.default_rng(seed).random(data.shape) < 0.1)
    if design == "counts":
        data = pd.DataFrame(np.random.default_rng(seed).poisson(30 * np.exp(data / 6)))
        options = {"family": "poisson"}
    if design == "plots":
        return MAR1(data, time=np.tile(np.arange(60), 2), segments=np.arange(120) // 60)
    return MAR1(data, time=np.arange(120), **options)


@may_warn("not stationary", "no variance left")
@pytest.mark.parametrize("design", ["plain", "fixed", "gaps", "counts"])
def test_what_the_tables_suggest_is_seldom_established(design):
    fits = [slow(design, seed).fit(starts=1) for seed in range(SETS)]
    checks = [x.robustness(rivals=False).checks.loc[["trend", "shift"]] for x in fits]
    assert sum((x["remedy"] != "").any() for x in checks) >= 3
    assert sum(x["flagged"].any() for x in checks) <= 1


@may_warn("not stationary", "no variance left")
@pytest.mark.parametrize("design", ["plain", "fixed", "gaps", "counts", "plots"])
def test_find_breaks_seldom_finds_one(design):
    tables = [slow(design, seed).find_breaks(n=99, rng=0, most=1).table for seed in range(SETS)]
    assert sum(map(len, tables)) <= 1
