import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    B3,
    BIOLOGY,
    TABLE_1,
    TABLE_1_RULES,
    lakes_model,
    may_warn,
    real,
    reference,
    series,
    sites,
    sweep,
    warns,
)

import marstab
from marstab import MAR1


def enumerated(build, choices, ic):
    """The criterion of every model, best first, by fitting each."""
    every = ([rule for rule in rules if rule] for rules in itertools.product(*choices))
    return np.sort([getattr(build(rules).fit_cls(), ic) for rules in every])


@pytest.mark.parametrize("ic", sweep(["aicc", "aic", "bic"], 3))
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
    choices += [
        ("", f"{e} same", f"{e} = 0", f"{e} = 0 @ south", f"{e} = 0 @ north")
        for e in ("a -> b", "b -> a")
    ]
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
    found = lakes_model(lakes, constraints=BIOLOGY).select("bic", starts=50)
    truth = lakes_model(lakes, constraints=TABLE_1_RULES, varying=("A", "Q"))
    results = found.best.fit_cls()
    assert found.criterion <= truth.fit_cls().bic and results.df_model == len(truth.param_names)
    for lake, B in TABLE_1.items():
        # One lake may lack daphnia -> small, which at -0.019 is all but nothing.
        clear = np.array(B) != -0.019
        assert ((results.B.loc[lake] == 0) == (np.array(B) == 0)).to_numpy()[clear].all()


@pytest.mark.parametrize("error", [None, 0.1])
def test_the_bootstrap_simulates_from_the_full_model_and_selects_again(error):
    model = MAR1(series(B3, 200), obs_error=error)
    found, full = model.select(), model.fit()
    boot = found.bootstrap(60 if error else 400, rng=0)
    assert boot.inclusion.loc["a", "b"] == 1 and boot.n_failed == 0
    # AIC keeps a coefficient whose z passes the root of 2, and z varies by 1 about the fit's.
    for affected, cause in (("a", "c"), ("b", "c"), ("c", "a")):
        z = abs(full.zvalues[f"B[{affected},{cause}]"])
        expected = stats.norm.sf(2**0.5 - z) + stats.norm.sf(2**0.5 + z)
        assert_allclose(boot.inclusion.loc[affected, cause], expected, atol=0.15 if error else 0.08)
    assert "Share of replicates" in str(boot.summary(0.2, method="percentile" if error else "auto"))


def three_lakes(order="NSW", rows=40, **options):
    effects = {"N": 0.5, "S": 0, "W": 0.5}
    lakes = [series([[0.5, 0], [effects[x], 0.5]], rows, ord(x)).assign(lake=x) for x in order]
    return MAR1.from_formula("a + b", pd.concat(lakes, ignore_index=True), groups="lake", **options)


def test_any_group_can_lack_an_effect_share_it_or_have_its_own():
    def build(rules):
        fixed = ["a -> a same", "b -> b same", "b -> a = 0"]
        return three_lakes(constraints=fixed + [x for rule in rules for x in rule])

    choices = set()
    for states in itertools.product(("= 0", "same", "own"), repeat=3):
        lakes = {
            verb: [x for x, state in zip("NSW", states, strict=True) if state == verb]
            for verb in states
        }
        kept = {
            verb: xs
            for verb, xs in lakes.items()
            if len(xs) > {"= 0": 0, "same": 1, "own": 3}[verb]
        }
        choices.add(tuple(sorted(f"a -> b {verb} @ {', '.join(xs)}" for verb, xs in kept.items())))
    found = build([]).select(delta=1000)
    assert len(choices) == 15
    assert_allclose(found.table["aic"], enumerated(build, [choices], "aic"))


@pytest.mark.parametrize("process_cov", ["diagonal", "unstructured"])
def test_the_search_does_not_depend_on_the_reference_or_the_order_of_the_groups(process_cov):
    expected = three_lakes(rows=300, process_cov=process_cov).select("bic")
    assert expected.inclusion.loc[("S", "b"), "a"] < 0.2
    for order, first in (("NSW", "S"), ("WSN", None), ("SNW", "W")):
        found = three_lakes(order, 300, process_cov=process_cov, reference=first).select("bic")
        assert_allclose(found.table["bic"], expected.table["bic"])
        assert_allclose(found.best.fit().B.sort_index(), expected.best.fit().B.sort_index())


@may_warn("cut short")
def test_many_groups_are_searched_within_a_budget_that_the_summary_states(monkeypatch):
    monkeypatch.setattr("marstab.selection.search._BUDGET", 1e7)
    parts = [series([[0.5, 0], [0.6 * (k < 6), 0.5]], 300, k).assign(k=k) for k in range(12)]
    found = MAR1(pd.concat(parts, ignore_index=True), groups="k").select("bic")
    B = found.best.fit_cls().B.xs("b", level="affected")["a"]
    assert B[:6].nunique() == 1 and (B[6:] == 0).all()
    assert "the most for so many groups" in str(found.summary())


def test_with_gaps_the_search_goes_on_or_says_that_it_was_cut_short():
    data = series(0.5 * np.eye(4), 80)
    whole, data.loc[40, "a"] = MAR1(data).select(), np.nan
    assert len(whole.table) > 40
    assert_allclose(len(MAR1(data).select().table), len(whole.table), rtol=0.2)
    with pytest.warns(marstab.MarstabWarning, match="cut short"):
        found = MAR1(data).select(leaders=1, delta=20)
    assert len(found.table) == 25 and "cut short" in str(found.summary())


def test_a_bootstrap_of_the_chosen_model_says_so_on_every_table():
    best = three_lakes(rows=200).select("bic").best.fit()
    boot = pickle.loads(pickle.dumps(best)).bootstrap(99, rng=0)
    with warns("take that choice as given", "no p-value"):
        tables = [boot.draws(), boot.bias(), boot.conf_int(), boot.contrast("N", "W")]
    assert all("choice as given" in table.attrs["notes"][0] for table in tables)
    assert boot.summary().as_html().count("choice as given") == 5  # but for the claims
    # The two lakes share all of B, so only what depends on Q can differ.
    assert list(tables[-1]["pvalue"].dropna().index) == ["reactivity_mean"]
