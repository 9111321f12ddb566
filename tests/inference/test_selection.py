import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    B3,
    BIOLOGY,
    TABLE_1,
    TABLE_1_RULES,
    lakes_model,
    real,
    reference,
    series,
    sites,
)

import marstab
from marstab import MAR1


def enumerated(build, choices, ic):
    """The criterion of every model, best first, by fitting each."""
    every = ([rule for rule in rules if rule] for rules in itertools.product(*choices))
    return np.sort([getattr(build(rules).fit_cls(), ic) for rules in every])


@pytest.mark.parametrize("ic", ["aic", "aicc", "bic"])
@pytest.mark.parametrize("process_cov", ["diagonal", "unstructured", "scalar"])
@pytest.mark.parametrize("signs", [[], ["b -> a >= 0", "a -> c <= 0"]])
def test_the_search_finds_the_enumerated_best(ic, process_cov, signs):
    data = series(B3, 30, seed=2)

    def build(rules):
        return MAR1(data, process_cov=process_cov, constraints=signs + rules)

    choices = [("", f"{a} -> {b} = 0") for a, b in itertools.permutations("abc", 2)]
    expected, found = enumerated(build, choices, ic), build([]).select(ic)
    assert found.exact == (process_cov == "diagonal")
    assert_allclose(found.table[ic], expected[expected <= expected[0] + 3])
    assert_allclose(getattr(found.best.fit_cls(), ic), found.criterion)
    assert_allclose(found.table["weight"].sum(), 1)


@pytest.mark.parametrize("process_cov", ["diagonal", "unstructured"])
@pytest.mark.parametrize("signs", [[], ["a -> b >= 0"]])
def test_the_search_over_differences_between_groups(process_cov, signs):
    data = sites(rows=(25, 25), seed=4)

    def build(rules):
        options = {"process_cov": process_cov, "constraints": signs + rules, "reference": "south"}
        return MAR1.from_formula("a + b", data, groups="site", **options)

    choices = [("", f"{s} -> {s} same") for s in "ab"]
    choices += [("", f"{e} same", f"{e} = 0", f"{e} = 0 @ south") for e in ("a -> b", "b -> a")]
    expected, found = enumerated(build, choices, "aic"), build([]).select()
    assert_allclose(found.table["aic"], expected[expected <= expected[0] + 3])
    assert_allclose(found.best.fit_cls().aic, found.criterion)


def test_weights_and_averages():
    model = MAR1(series(B3, 60), constraints=["c -> a, b = 0", "a <-> b = 0.1", "b -> c = 0.3"])
    found = model.select(delta=50)
    fits = [
        model.fit_cls(),
        MAR1(series(B3, 60), constraints=[*model.constraints, "a -> c = 0"]).fit_cls(),
    ]
    weight = 1 / (1 + np.exp((fits[0].aic - fits[1].aic) / 2))
    assert_allclose(found.inclusion, [[1, 1, 0], [1, 1, 0], [weight, 1, 1]])
    assert_allclose(found.B, weight * fits[0].B + (1 - weight) * fits[1].B)
    assert_allclose(
        found.table["max_eigenvalue"][0], found.best.fit_cls().stability()["max_eigenvalue"]
    )


def test_self_effects_stay_unless_asked():
    model = MAR1(series(np.zeros((2, 2)), 300))
    assert model.select("bic").best.fit().B.ne(0).sum().sum() == 2
    assert model.select("bic", self_effects=True).best.fit().B.eq(0).all(axis=None)


@pytest.mark.parametrize("options", [{"obs_error": 0.3}, {"constraints": "a -> b = b -> c"}])
def test_leaders_are_refitted_by_the_models_own_estimator(options):
    found = MAR1(series(B3, 400, error=0.3), **options).select("bic")
    results = found.best.fit() if found.estimator == "ml" else found.best.fit_cls()
    assert_allclose(results.bic, found.criterion)
    assert ((results.B == 0) == (B3 == 0)).all(axis=None)


def test_on_l4_we_do_no_worse_than_mar1():
    peers, data = reference("mar1_run1_l4"), real("l4_mar.csv")
    assert (np.array(peers["restrictions"]["values"]) == 0.5).all()  # everything is searched
    given = data[peers["variates"]], data[peers["covariates"]].shift()
    tables = {m: np.where(np.array(peers["bestfit"][m]) == 0, 0, np.nan) for m in "BC"}
    theirs = MAR1(*given, segments=data["contin"], **tables).fit_cls()
    assert MAR1(*given, segments=data["contin"]).select(self_effects=True).criterion <= theirs.aic


def test_bic_finds_table_1s_structure_in_long_series():
    lakes = marstab.datasets.simulated_lakes(years=250)
    best = lakes_model(lakes, constraints=BIOLOGY).select("bic", starts=50).best
    results = best.fit_cls()
    for lake, B in TABLE_1.items():
        assert ((results.B.loc[lake] == 0) == (np.array(B) == 0)).all(axis=None)
    assert (
        best.param_names
        == lakes_model(lakes, constraints=TABLE_1_RULES, varying=("A", "Q")).param_names
    )


@pytest.mark.parametrize("error", [None, 0.1])
def test_the_bootstrap_selects_again(error):
    found = MAR1(series(B3, 200), obs_error=error).select()
    boot = found.bootstrap(20 if error else 200, rng=0)
    chosen = found.best.fit().B != 0
    assert boot.inclusion.loc["a", "b"] == 1 and boot.n_failed == 0
    # AIC admits a needless coefficient about one time in six.
    assert 0.08 < boot.inclusion.to_numpy()[~chosen].mean() < 0.28
    assert "Share of replicates" in str(boot.summary(0.2, method="percentile" if error else "auto"))
