"""No answer depends on units, on a covariate's zero, or on the order of rows, species or groups.

All data are simulated.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import may_warn, sweep, with_options

from marstab import MAR1

GROUPS = {"groups": "site", "reference": "north"}
CASES = {
    "plain": ([], {}),
    "moderators": (["moderators"], {}),
    "groups": (["moderators"], GROUPS),
    "fixed": (["moderators"], {"constraints": ["a -> b = 0.1", "u -> a = 0"]}),
    "bound": (["moderators"], {"constraints": ["a -> b >= 0", "b -> a <= 0"]}),
    "tie": (["moderators"], {"constraints": ["a -> a = b -> b"]}),
    "same": (["moderators"], GROUPS | {"constraints": ["a -> b same", "b -> a = 0 @ south"]}),
    "shared": (["moderators"], GROUPS | {"varying": ["A", "Q"]}),
    "ridge": (["moderators", "shrink"], GROUPS),
    "lags": (["moderators", "lags", "shrink"], {}),
    "present": (["moderators", "present"], {}),
    "random": (["moderators", "random"], {"constraints": ["b -> a >= 0"]}),
    "continuous": (["moderators", "continuous", "shrink"], {}),
    "latent": (["moderators", "latent"], {"obs_error": 0.02}),
}


def twins(name):
    """One model; and the same with other units and zeros, and with everything in another order."""
    names, more = CASES[name]
    data, options = with_options(names, n_cages=8, rows=16)
    data["site"] = np.where(data["cage"] < 4, "north", "south")
    other = data.eval("a = a + 7").eval("b = b - 4").eval("u = u + 273").eval("v = v - 5")
    return (
        MAR1.from_formula("a + b ~ u + v", data, **options, **more),
        MAR1.from_formula("b + a ~ v + u", other[::-1], **options, **more),
    )


def assert_same(one, other, tolerance=2e-3):
    one, other = (
        pd.DataFrame(x).sort_index().sort_index(axis=1).astype(float) for x in (one, other)
    )
    assert one.index.equals(other.index)
    assert_allclose(one, other, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("name", CASES)
@may_warn("no variance left")
def test_a_fit_and_all_that_is_read_from_it(name):
    one, other = (model.fit(starts=1) for model in twins(name))
    assert_allclose(one.llf, other.llf, atol=2e-3)
    for read in (
        lambda fit: fit.links().drop(columns="lost_to"),
        lambda fit: fit.stability() if name != "lags" else fit.eigenvalues().abs().round(6),
        lambda fit: fit.resid,
        lambda fit: pd.Series(fit.lyapunov_exponent()),
        lambda fit: fit.diagnostics().curvature[["statistic"]],
        lambda fit: fit.diagnostics().second_lag,
        lambda fit: np.sort(fit.diagnostics().shared_driver["memory"]),
    ):
        assert_same(read(one), read(other), 0.02)
    if "groups" in CASES[name][1]:
        assert_same(one.group_differences(), other.group_differences())
    if name not in ("plain", "lags"):
        assert_same(one.stability(at={"u": 2.5}), other.stability(at={"u": 275.5}))


@pytest.mark.parametrize("name", sweep(["moderators", "shared", "lags", "continuous"], 2))
def test_the_other_models(name):
    tables = (model.fit(starts=1).robustness().stability for model in twins(name))
    assert_same(*(table[["max_eigenvalue", "in_overall"]] for table in tables), 0.02)


@pytest.mark.parametrize("name", ["plain", "moderators", "groups", "bound"])
def test_selection_and_the_model_that_it_chooses(name):
    one, other = (model.select() for model in twins(name))
    assert_same(one.inclusion, other.inclusion)
    for selection in (one, other):
        assert_allclose(selection.best.fit_cls().aic, one.criterion, atol=1e-5)


@pytest.mark.parametrize("name", ["moderators", "bound", "ridge"])
def test_validation(name):
    one, other = (model.cross_validate(folds=2).table for model in twins(name))
    assert_same(one, other)


def test_a_likelihood_ratio_between_models_with_different_origins():
    (full, far_full), (small, far_small) = twins("moderators"), twins("tie")
    test = full.fit().compare_lr_test(small.fit())
    assert_allclose(test.statistic, 2 * (full.fit().llf - small.fit().llf))
    assert_allclose(test, far_full.fit().compare_lr_test(far_small.fit()), atol=1e-4)
