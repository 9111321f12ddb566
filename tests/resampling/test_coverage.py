"""Quick, seeded versions of the coverage study, on the cases that once failed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import B3, may_warn, series, sites

from marstab import MAR1, Community

NEAR_UNIT_ROOT = "B is not stationary", "have values that are undefined"


def holds(table, truth):
    return np.ravel((table["lower"] <= truth) & (truth <= table["upper"]))


def sparse(p, share):
    rng = np.random.default_rng(p)
    return 0.5 * np.eye(p) + rng.normal(0, 0.15, (p, p)) * (rng.random((p, p)) < share) * (
        1 - np.eye(p)
    )


@may_warn(*NEAR_UNIT_ROOT)
@pytest.mark.thorough
def test_a_contrast_after_selection_covers():
    covered, found = [], []
    for seed in range(30):
        lakes = [
            series(np.diag([b, 0.2]), 60, [seed, k]).assign(lake=k)
            for k, b in enumerate([0.7, 0.85])
        ]
        model = MAR1(pd.concat(lakes, ignore_index=True), groups="lake", process_cov="diagonal")
        table = model.select().bootstrap(59, rng=seed).contrast(1, 0).loc["max_eigenvalue"]
        covered.append(holds(table, 0.15))
        found.append(table["pvalue"] < 0.2)
    assert np.mean(covered) >= 0.86 and np.mean(found) > 0.2


@pytest.mark.thorough
def test_a_users_function_covers_at_six_species():
    B, covered = sparse(6, 0.3), []
    truth = Community(B).amplification(3)[1:]
    for seed in range(30):
        boot = MAR1(series(B, 50, seed)).fit().bootstrap(79, rng=seed)
        covered.append(holds(boot.conf_int(of=lambda x: x.amplification(3))[1:], truth))
    assert np.mean(covered, axis=0).min() >= 0.86


@pytest.mark.thorough
def test_reactivity_covers_at_fifteen_species():
    B, covered = sparse(15, 0.25), []
    truth = Community(B, 1)
    for seed in range(30):
        boot = MAR1(truth.simulate(100, rng=seed)).fit().bootstrap(99, rng=seed)
        covered.append(holds(boot.conf_int(of="stability"), truth.stability()))
    assert np.mean(covered, axis=0).min() >= 0.86


@may_warn(*NEAR_UNIT_ROOT, "refits failed", "gone to zero", "leaves no process noise")
def test_with_observation_error_the_interval_covers_and_is_not_much_wider():
    tables = {"auto": [], "percentile": []}
    for seed in range(14):
        data = series(np.diag([0.9, 0.5]), 50, seed, error=1)
        boot = MAR1(data, obs_error=1).fit(starts=1).bootstrap(59, rng=seed)
        for method, rows in tables.items():
            rows.append(boot.conf_int(of="stability", method=method).loc["max_eigenvalue"])
    ours, percentile = (pd.DataFrame(rows) for rows in tables.values())
    assert holds(ours, 0.9).mean() >= 0.85 and ours["lower"].median() > 0.3
    assert (ours["upper"] - ours["lower"]).median() < 1.5 * (
        percentile["upper"] - percentile["lower"]
    ).median()


@may_warn(*NEAR_UNIT_ROOT)
def test_long_term_change_covers_and_its_ends_hold_still():
    B, C = np.array([[0.8, 0.05], [-0.2, 0.85]]), np.array([0.25, 0.3])
    truth, tables = np.linalg.solve(np.eye(2) - B, C)[0], []
    for seed in range(40):
        results = MAR1.from_formula("a + b ~ u", series(B, 53, seed, effect=C)).fit()
        boot, again = (results.bootstrap(300, rng=[seed, k]) for k in (0, 1))
        asked = (boot, "auto"), (again, "auto"), (boot, "percentile")
        tables.append([x.conf_int(of="long_term_change", method=m).iloc[0, 1:] for x, m in asked])
    ours, other_seed, percentile = np.moveaxis(np.array(tables), 0, -1)
    width = ours[1] - ours[0]
    assert ((ours[0] <= truth) & (truth <= ours[1])).mean() >= 0.88
    assert np.median(width) < 2.5 * np.median(percentile[1] - percentile[0])
    assert np.median(np.abs(ours - other_seed) / width) < 0.1


@may_warn(*NEAR_UNIT_ROOT)
def test_the_test_of_a_random_walk_warns_or_holds_its_size():
    pvalues = []
    for seed in range(100):
        walk = series([[0]], 40, seed).cumsum()
        free, restricted = MAR1(walk).fit(), MAR1(walk, constraints="a -> a = 1").fit()
        pvalues.append(free.compare_lr_test(restricted, 99, rng=seed).pvalue)
    assert 0.01 <= np.mean(np.array(pvalues) <= 0.05) <= 0.1
    normal = MAR1(walk).fit(use_t=False)
    for test in (normal.t_test, normal.wald_test, normal.f_test):
        with pytest.warns(match="unit root.*compare_lr_test"):
            test("B[a,a] = 1")
    with pytest.warns(match="unit root.*Pass n"):
        free.compare_lr_test(restricted)
    with pytest.warns(match="variance of zero.*compare_lr_test"):
        MAR1(series([[0.8]], 200, error=1), obs_error="scalar").fit().t_test("R[all] = 0")
    # Between two random walks, chi-squared is right.
    restricted.compare_lr_test(MAR1(walk, constraints="a -> a = 1", trend="n").fit())


@may_warn(*NEAR_UNIT_ROOT)
def test_forecasts_can_carry_the_uncertainty_of_the_parameters():
    covered = []
    for seed in range(100):
        data = series([[0.8]], 25, seed)
        results = MAR1(data[:20]).fit()
        known, unknown = (results.get_forecast(5, bootstrap=n, rng=seed) for n in (0, 40))
        assert_allclose(unknown.predicted_mean, known.predicted_mean)
        bands = np.array([forecast.conf_int().iloc[-1] for forecast in (known, unknown)])
        covered.append((bands[:, 0] <= data["a"][24]) & (data["a"][24] <= bands[:, 1]))
    with_known, with_unknown = np.mean(covered, axis=0)
    assert with_known < 0.88 and 0.91 <= with_unknown <= 0.99


def test_one_quantity_asked_for_in_two_ways_gets_one_interval():
    boot = MAR1(series(np.diag([0.95, 0.5]), 60)).fit().bootstrap(200, rng=0)
    named = boot.conf_int(of="stability")
    assert named.loc["return_time", "upper"] == np.inf
    assert_allclose(boot.conf_int(of=lambda x: x.stability()), named)
    stretch = boot.conf_int(of=lambda x: x.amplification(1).iloc[1])
    assert_allclose(np.log(stretch.iloc[0]), named.loc["reactivity_log"])
    falling = boot.conf_int(of=lambda x: 1 / x.eigenvalues().iloc[0])
    assert_allclose(1 / falling.iloc[0, [0, 2, 1]], named.loc["max_eigenvalue"])
    assert_allclose(
        -1 / np.log(named.loc["max_eigenvalue", "lower"]), named.loc["return_time", "lower"]
    )
    cells = boot.conf_int(method="calibrated").filter(like="B[", axis=0)
    assert_allclose(boot.conf_int(of=lambda x: x.B), cells)


def test_units_move_no_interval():
    data, rules = sites(B3, effect=[0.3, 0, 0]), ["b -> a <= 0", "a -> b = b -> c", "a <-> c = 0"]
    other = data.assign(a=data["a"] + 14, b=data["b"] - 3, u=1000 * data["u"] + 5)
    models = (
        MAR1.from_formula("a + b + c ~ u", x, groups="site", constraints=rules)
        for x in (data, other)
    )
    assert_allclose(
        *(model.fit().bootstrap(200, rng=0).conf_int(of="stability") for model in models), 1e-4
    )


def test_a_clear_effect_gets_much_the_interval_of_its_standard_error():
    results = MAR1.from_formula("a + b + c ~ u", series(B3, 1000, effect=[1, 0, 0])).fit()
    names = ["B[a,b]", "B[b,a]", "B[c,c]", "C[a,u]", "C[b,u]", "Q[a,a]", "Q[a,b]", "A[a]"]
    gap = results.bootstrap(1000, rng=0).conf_int()[["lower", "upper"]] - results.conf_int()
    assert gap.div(results.bse, axis=0).loc[names].abs().max(axis=None) < 0.6


@may_warn(*NEAR_UNIT_ROOT)
@pytest.mark.parametrize("p", [3, 10])
def test_reactivity_covers_when_all_singular_values_are_equal(p):
    B, covered = 0.75 * np.linalg.qr(np.random.default_rng(0).normal(size=(p, p)))[0], []
    for seed in range(40):
        boot = MAR1(Community(B, 1).simulate(100, rng=seed)).fit().bootstrap(99, rng=seed)
        table = boot.conf_int(of="stability")
        covered.append(holds(table.loc["reactivity_log"], np.log(0.75)))
    assert np.mean(covered) >= 0.85


def test_the_determinant_of_a_b_that_may_be_singular_has_a_lower_end_of_zero():
    lakes = [
        series(np.diag([0.7, b]), seed=1).assign(lake=name) for name, b in (("x", 0.6), ("y", 0.0))
    ]
    model = MAR1.from_formula("a + b", pd.concat(lakes, ignore_index=True), groups="lake")
    boot = model.fit().bootstrap(100, rng=0)
    lower = boot.conf_int(of="stability")["lower"]
    assert list(lower.index[lower == 0]) == [("y", "det_squared"), ("y", "det_per_species")]
    assert list(boot.conf_int(of="eigenvalues")["lower"] == 0) == [False, False, False, True]
