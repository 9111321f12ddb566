"""Effects that change with a covariate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import changing, may_warn, series, warns

from marstab import MAR1

DATA = changing(slope=0.3)


def fit(data=DATA, moderators="~ u", **options):
    return MAR1.from_formula("a + b ~ 1", data, moderators=moderators, **options).fit()


def test_the_fit_is_least_squares_on_the_products():
    results, (x, u) = fit(), (DATA[["a", "b"]].to_numpy(), DATA[["u"]].to_numpy()[1:])
    coef = np.linalg.lstsq(np.hstack([u**0, x[:-1], u * x[:-1], u]), x[1:])[0].T
    assert list(results.B) == ["a", "b", "a:u", "b:u"]
    at_mean = coef.copy()
    at_mean[:, :3] += DATA["u"].mean() * coef[:, [5, 3, 4]]
    assert_allclose(pd.concat([results.A, results.B, results.C], axis=1), at_mean)
    assert_allclose(results.params[["A[a]", "B[a,a]", "B[a,b]"]], coef[0, :3])
    assert_allclose(results.community(at={"u": 0.5}).B, coef[:, 1:3] + 0.5 * coef[:, 3:5])
    assert_allclose(results.community(at={"u": 0.5}).A, coef[:, 0] + 0.5 * coef[:, 5])
    assert_allclose(results.stability(), results.stability(at={"u": DATA["u"].mean()}))
    assert "moderators are at their means (u = " in " ".join(str(results.summary()).split())


def test_a_moderator_of_two_levels_is_two_groups_that_share_q():
    data = DATA.assign(site=np.where(DATA["t"] < 90, "north", "south"))
    moderated = fit(data, "~ site", segments="site")
    grouped = MAR1.from_formula("a + b ~ 1", data, groups="site", varying=["A", "B"]).fit()
    assert_allclose(moderated.llf, grouped.llf)
    assert_allclose(moderated.stability(at={"site": ["north", "south"]}), grouped.stability())


def test_the_units_of_abundance_and_of_the_moderator_change_no_eigenvalue_or_interval():
    one, other = fit(), fit(DATA.assign(a=DATA["a"] + 7, b=DATA["b"] - 3, u=10 * DATA["u"] + 50))
    assert_allclose(one.stability_over_time(), other.stability_over_time())
    pairs = ((one, 0.5), (other, 55))
    tables = [x.bootstrap(100, rng=0).conf_int(of="eigenvalues", at={"u": u}) for x, u in pairs]
    # The plausible truths' intercepts differ a little, and so do the series drawn from them.
    assert_allclose(*tables, atol=0.03)


@may_warn("not stationary")
def test_intervals_and_contrasts_follow_the_moderator():
    results = fit(DATA.assign(u=DATA["u"].round(1)))
    boot, radius = results.bootstrap(200, rng=0), "max_eigenvalue"
    ends = boot.conf_int(of="stability", at={"u": [-0.8, 0.8]}).xs(radius, level="measure")
    truth = [
        np.abs(np.linalg.eigvals([[0.6 + z, 0.2], [-0.2, 0.4 + z]])).max() for z in (-0.24, 0.24)
    ]
    assert (ends["lower"] < truth).all() and (ends["upper"] > truth).all()
    contrast = boot.contrast({"u": 0.8}, {"u": -0.8}).loc[radius]
    assert_allclose(contrast["estimate"], ends["estimate"].diff().iloc[1])
    assert contrast["lower"] > 0 and contrast["pvalue"] < 0.05
    row = results.stability_over_time(boot)[DATA["u"].round(1) == 0.8].iloc[0]
    assert_allclose(row[[radius, f"{radius}_lower", f"{radius}_upper"]], ends.loc[0.8])
    line = results.plot_stability_over_time(against="u").axes[0].lines[0]
    assert_allclose(line.get_xdata(), np.sort(DATA["u"].round(1)))


def test_the_lyapunov_exponent_is_that_of_the_product_over_a_cycle():
    data = DATA[:101].assign(u=(-1.0) ** np.arange(101))
    results = fit(data)
    odd, even = (results.community(at={"u": u}).B.to_numpy() for u in (-1, 1))
    expected = np.log(np.abs(np.linalg.eigvals(even @ odd)).max()) / 2
    assert_allclose(results.lyapunov_exponent(), expected)
    estimate, lower, upper = results.bootstrap(100, rng=0).conf_int(of="lyapunov_exponent").iloc[0]
    assert lower < estimate < upper < 0 and np.isclose(estimate, expected)
    plain = MAR1(series()).fit()
    assert_allclose(plain.lyapunov_exponent(), np.log(plain.stability()["max_eigenvalue"]))


@may_warn("not stationary")
def test_a_season_is_given_as_a_date():
    data = DATA.assign(date=pd.date_range("2000-01-01", periods=200, freq="MS"))
    results = fit(data, "~ harmonic(date, 'year')", time="date")
    found = results.stability(at={"date": "2003-07-01"})
    assert_allclose(found, results.stability_over_time().loc["2003-07-01"], rtol=1e-6)


def test_links_do_not_depend_on_where_the_moderators_zero_lies():
    centred, far = (fit(DATA.assign(u=DATA["u"] - DATA["u"].mean() + shift)) for shift in (0, 50))
    pd.testing.assert_frame_equal(far.links(), centred.links(), rtol=1e-5)
    assert_allclose(far.links().loc[("a", "b"), "estimate"], centred.B.loc["a", "b"])


def test_constraints_name_the_products():
    results = fit(constraints=["a:u -> b = 0", "b:u -> a = 0"])
    assert (results.B[["a:u", "b:u"]] != 0).to_numpy().tolist() == [[True, False], [False, True]]


def test_bad_moderators_and_values_are_named():
    with pytest.raises(ValueError, match="moderator u is constant"):
        fit(DATA.assign(u=2.0))
    with pytest.raises(ValueError, match=r"\bu\b.*missing"):
        fit(DATA.assign(u=DATA["u"].mask(DATA["t"] == 9)))
    results = fit()
    with warns("outside the data, in which u runs from"):
        results.community(at={"u": 3})
    for at, message in [
        ({"v": 1}, "needs a value for u"),
        ({"u": np.nan}, "missing"),
        (1, "mapping"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.stability(at=at)
    with pytest.raises(ValueError, match="needs a model with moderators"):
        MAR1(series()).fit().stability(at={"u": 1})


@pytest.mark.parametrize("rule", ["b -> a = 0.05", "b -> a <= 0.05"])
def test_a_constraint_holds_at_the_means_as_the_matrices_do(rule):
    data = changing(slope=[[0, 0.3], [0.1, 0]]).eval("u = u + 12").eval("a = a + 3")
    results = MAR1.from_formula("a + b", data, moderators="~ u", constraints=rule).fit()
    assert_allclose(results.community().B.loc["a", "b"], 0.05)
    assert (results.B.loc["a", "b:u"] == 0) == ("<=" not in rule)
    x, u = data[["a", "b"]].shift().to_numpy(), data[["u"]].to_numpy() - data["u"].mean()
    by_hand = results.A.to_numpy() + np.hstack([x, x * u]) @ results.B.T + u @ results.C.T
    assert_allclose(by_hand[1:], results.fittedvalues[1:])


def test_a_slope_with_a_rule_of_its_own_outlives_its_fixed_effect():
    data, rules = changing(slope=[[0, 0.3], [0, 0]]), ["b -> a = 0", "b:u -> a >= 0"]
    results = MAR1.from_formula("a + b", data, moderators="~ u", constraints=rules).fit()
    assert results.B.loc["a", "b:u"] > 0.1
    assert_allclose(results.community().B.loc["a", "b"], 0, atol=1e-12)


def test_the_exponent_multiplies_the_steps_in_the_order_of_time():
    # Products of 2 x 2 matrices that are linear in one moderator have the same eigenvalues in
    # reverse, so this takes three seasons with a B each.
    data = changing(118, B=((0.6, 0.2), (0.3, 0.4))).assign(
        season=np.resize(["dry", "wet", "cold"], 118)
    )
    model = MAR1.from_formula("a + b", data, moderators="~ season")
    slopes = [name for name in model.param_names if ":" in name]
    results = model.fit_constrained(dict(zip(slopes, [0, 0.6, 0, 0, 0.3, 0, 0.7, 0], strict=True)))
    wet, cold, dry = (results.community(at={"season": x}).B.to_numpy() for x in data["season"][1:4])

    def exponent(product):
        return np.log(np.abs(np.linalg.eigvals(product)).max()) / 3

    assert_allclose(results.lyapunov_exponent(), exponent(dry @ cold @ wet))
    assert abs(exponent(wet @ cold @ dry) - exponent(dry @ cold @ wet)) > 0.005
