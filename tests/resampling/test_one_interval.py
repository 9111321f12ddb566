"""One quantity has one default interval, wherever it is shown."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import B3, changing, may_warn, real, series, sites

from marstab import MAR1

ENDS = ["lower", "upper"]


def driven(rows=40):
    return series(B3, rows, effect=[0.5, 0, -0.3])


def test_an_effect_has_the_interval_of_its_regression_in_every_table():
    data = driven()
    results = MAR1.from_formula("a + b + c ~ u", data).fit()
    boot = results.bootstrap(99, rng=0)
    before = sm.add_constant(data[["a", "b", "c"]].shift().assign(u=data["u"]))
    expected = sm.OLS(data["b"], before, missing="drop").fit().conf_int(0.1)
    table = boot.conf_int(0.1)[ENDS]
    assert_allclose(table.loc[["B[b,a]", "B[b,c]", "C[b,u]"]], expected.loc[["a", "c", "u"]])
    assert_allclose(results.links(0.1).loc[("b", "c"), ENDS].astype(float), expected.loc["c"])
    for source in (results, boot):
        assert "[{:.3f}, {:.3f}]".format(*expected.loc["c"]) in str(
            source.coefficient_table(0.1, digits=3)
        )


def test_after_selection_every_default_interval_is_calibrated():
    boot = MAR1.from_formula("a + b + c ~ u", driven(200)).select(rng=0).bootstrap(60, rng=0)
    for of in ("params", "long_term_change"):
        assert boot.conf_int(of=of).equals(boot.conf_int(of=of, method="calibrated"))


def test_self_effects_and_joint_intervals_stay_calibrated():
    boot = MAR1(series(B3, 40)).fit().bootstrap(99, rng=0)
    same = (boot.conf_int() == boot.conf_int(method="calibrated")).all(axis=1)
    assert list(same.filter(like="B[")) == list(np.eye(3, dtype=bool).ravel())
    assert boot.conf_int(joint=True).equals(boot.conf_int(joint=True, method="calibrated"))


@pytest.mark.parametrize(
    "options", [{"constraints": ["a -> b = -2 * b -> a"]}, {"shrink": "ridge"}, {"obs_error": 0.05}]
)
def test_the_bootstrap_shows_the_links_intervals_under_any_estimator(options):
    results = MAR1(series(B3, 80), **options).fit()
    table, links = results.bootstrap(60, rng=0).conf_int(), results.links()
    names = {f"B[{i},{j}]": (i, j) for i, j in links.index if f"B[{i},{j}]" in table.index}
    assert len(names) >= 5
    assert_allclose(table.loc[list(names), ENDS], links.loc[list(names.values()), ENDS])


@may_warn("undefined")
def test_an_effect_at_a_moderators_zero_does_not_take_the_interval_at_its_mean():
    data = changing(slope=0.1)
    moderator = data.columns[-1]
    data[moderator] += 30
    boot = MAR1.from_formula("a + b", data, moderators=f"~ {moderator}").fit().bootstrap(99, rng=0)
    row = boot.conf_int().loc["B[a,b]"]
    assert row["lower"] < row["estimate"] < row["upper"]


def test_the_bias_corrected_interval_moves_by_the_known_bias_of_an_autoregression():
    # The estimate of b falls short by (1 + 3 b) / n (Kendall 1954).
    results = MAR1(series([[0.6]], 61)).fit()
    boot, b = results.bootstrap(4000, rng=0), results.params["B[a,a]"]
    corrected, plain = (
        boot.conf_int(0.9, method=method).loc["B[a,a]", ENDS].mean()
        for method in ("bias-corrected", "percentile")
    )
    assert corrected - plain == pytest.approx(2 * (1 + 3 * b) / 60, rel=0.2)


def test_long_term_change_is_bias_corrected_unless_a_ridge_made_the_bias():
    for options, method in (({}, "bias-corrected"), ({"shrink": "ridge"}, "calibrated")):
        results = MAR1.from_formula("a + b + c ~ u", driven(200), **options).fit()
        table = results.bootstrap(60, rng=0).conf_int(of="long_term_change")
        assert table.attrs["method"].startswith(method)


@may_warn("undefined")
def test_no_end_of_a_users_interval_lies_where_the_likelihood_firmly_rejects():
    data = real("isle_royale.csv")
    results = MAR1.from_formula("log(Wolf) + log(Moose)", data, time="Year").fit()
    table = results.bootstrap(400, rng=0).conf_int(of=lambda x: x.press_response(20).loc[20])
    x, best = np.log(data[["Wolf", "Moose"]].to_numpy()), results.B.to_numpy().ravel()
    before, after = x[:-1] - x[:-1].mean(axis=0), x[1:] - x[1:].mean(axis=0)

    def deviance(B):
        errors = after - before @ B.reshape(2, 2).T
        return len(errors) * np.log(np.linalg.det(errors.T @ errors))

    def miss(B, cell, end):
        return sum(np.linalg.matrix_power(B.reshape(2, 2), k) for k in range(20)).flat[cell] - end

    assert table["lower"].iloc[0] > 0
    for (cell, _), end in np.ndenumerate(table[["lower", "upper"]].to_numpy()):
        held = {"type": "eq", "fun": miss, "args": (cell, end)}
        profile = optimize.minimize(deviance, best, constraints=held)
        assert profile.success and profile.fun - deviance(best) < stats.chi2.isf(0.001, 1)


def test_a_contrast_of_effects_is_the_test_of_group_differences():
    results = MAR1.from_formula(
        "a + b ~ u", sites(effect=[1, 0]), groups="site", varying=("B", "C")
    ).fit()
    contrast = results.bootstrap(50, rng=0).contrast("north", "south", of="params")
    tested = results.group_differences().loc["south"]
    assert_allclose(contrast[["lower", "upper"]], -tested[["upper", "lower"]])
    assert_allclose(contrast["pvalue"], tested["pvalue"])
