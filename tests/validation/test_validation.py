"""Cross-validation, and fits side by side. The series are simulated, but for REPHY's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import B3, cages, may_warn, measured, real, reference, series, sites

import marstab
from marstab import MAR1
from marstab._findings import withheld_warnings
from marstab.families import CENSORED, FAMILIES
from marstab.families.family import Gaussian, Samples
from marstab.validation.scores import standard_error


def crps(y, mean, spread, lowest=-np.inf):
    cdf = stats.norm(mean, spread).cdf
    grid = (
        np.linspace(max(lowest, mean - 12 * spread), y, 2001),
        np.linspace(y, mean + 12 * spread, 2001),
    )
    return integrate.simpson(cdf(grid[0]) ** 2, x=grid[0]) + integrate.simpson(
        (1 - cdf(grid[1])) ** 2, x=grid[1]
    )


@pytest.mark.parametrize(("horizon", "error"), [(1, None), (3, None), (2, 0.2)])
def test_scores_equal_those_of_a_plain_loop(horizon, error):
    data = series(rows=40, effect=[1, 0], error=0.2)
    models = {
        "model": ("a + b ~ u", {}),
        "no_interactions": ("a + b ~ u", {"B": "diagonal"}),
        "persistence": ("a + b ~ 0", {"B": np.eye(2), "process_cov": "diagonal"}),
        "mean": ("a + b", {"B": np.zeros((2, 2)), "process_cov": "diagonal"}),
    }
    found = MAR1.from_formula("a + b ~ u", data, obs_error=error).cross_validate(
        horizon, initial=30, folds=2
    )
    for name, (formula, options) in models.items():
        rows = []
        for origins in np.array_split(np.arange(29, 40 - horizon), 2):
            with withheld_warnings():
                fit = MAR1.from_formula(
                    formula, data[: origins[0] + 1], obs_error=error, **options
                ).fit(starts=1)
            for origin in origins:
                exog = data[["u"]][origin + 1 : origin + 1 + horizon] if "u" in formula else None
                ahead = fit.apply(data[: origin + 1]).get_forecast(horizon, exog=exog)
                last = ahead.predicted_mean.iloc[-1], ahead.se_mean.iloc[-1]
                rows += zip(data.loc[origin + horizon, ["a", "b"]], *last, strict=True)
        y, mean, spread = np.array(rows).T
        expected = [
            np.sqrt(np.mean((y - mean) ** 2)),
            np.mean([crps(*row) for row in rows]),
            -stats.norm(mean, spread).logpdf(y).mean(),
            np.mean(np.abs(y - mean) < stats.norm.isf(0.025) * spread),
        ]
        assert_allclose(found.table.loc[name].iloc[:4], expected, rtol=1e-6)
    assert_allclose(
        found.table["crps_diff"], found.table["crps"] - found.table.loc["model", "crps"]
    )
    assert_allclose(
        found.by_species["crps"].groupby("forecast", sort=False).mean(), found.table["crps"]
    )


def with_leaks():
    """Each of these models learns something from its rows that a careless validation would leak."""
    x = series(B3, 60, effect=[1, 0, 0]).assign(t=range(60))
    amounts = x.assign(**np.exp(x[["a", "b", "c"]]).mask(lambda y: y < 0.15, 0))
    gaps = sites(B3, (60, 60)).mask(lambda y: (y.index % 15 == 0)[:, None] & (y.columns == "b"))
    counts = measured(x[["a", "b"]] / 2, "poisson")[1].assign(t=x["t"])
    years = cages(6, 60).eval("part = cage + (t // 12).astype('str')", engine="python")
    return {
        "means": ("standardize(a) + center(b) ~ scale(u)", x, {}),
        "zeros": ("log(a) + log(b)", amounts, {"zeros": "half_min"}),
        "limits": ("log(a) + log(b)", amounts, {"zeros": "censored"}),
        "first rows": ("a + b", gaps, {"groups": "site", "segments": "part"}),
        "ridge": ("a + b + c", x, {"shrink": "ridge"}),
        "counts": (
            "a + b",
            counts,
            {"family": "poisson", "exposure": "effort", "process_cov": "diagonal"},
        ),
        "cages": ("a ~ (1|cage)", years, {"segments": "part"}),
    }


@pytest.mark.parametrize("name", with_leaks())
@pytest.mark.parametrize("horizon", [1, 2])
@may_warn("Many values of")
def test_changing_the_rows_after_an_origin_changes_no_forecast_made_there(name, horizon):
    formula, data, options = with_leaks()[name]
    changed, origin = data.copy(), 46
    changed.loc[data["t"] > origin, ["a", "b"][: 1 + ("b" in data)]] *= (
        3 if name == "counts" else 0.3
    )
    one, other = (
        MAR1.from_formula(formula, x, time="t", **options)
        .cross_validate(horizon, initial=40, folds=2)
        .forecasts
        for x in (data, changed)
    )
    early = one.index.get_level_values(-1) <= origin + horizon
    assert early.any()
    assert_allclose(one[early], other[early], rtol=1e-6, atol=1e-7)
    assert not np.allclose(one[~early], other[~early], equal_nan=True)


def test_held_out_cages_are_forecast_by_a_fit_to_the_others():
    data = cages(6, 12)
    found = MAR1.from_formula("a ~ (1|cage)", data, time="t").cross_validate(
        by="segments", n_jobs=2
    )
    with withheld_warnings():
        rest = MAR1.from_formula("a ~ (1|cage)", data.query("cage != 'c2'"), time="t").fit(starts=1)
    expected = rest.append(data.query("cage == 'c2'")).fittedvalues.loc["c2"].dropna()
    assert_allclose(found.forecasts.loc["c2"], expected)
    assert "6 folds by segments" in str(found.summary())


def test_scores_of_counts_and_of_censored_values_are_their_sums_and_integrals():
    rng, belief = np.random.default_rng(0), Gaussian(np.array([0.5]), np.array([0.8]))
    x = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 0.5, np.sqrt(0.8))
    samples, k = Samples(np.array([7.0]), np.array([2.0]), np.array([[0.3]])), np.arange(300)
    pmf = stats.nbinom(1 / 0.3, 1 / (1 + 0.6 * np.exp(x[:, None]))).pmf(k).mean(axis=0)
    assert_allclose(FAMILIES["negbin"].log_density(samples, belief), np.log(pmf[7]), atol=1e-3)
    assert_allclose(
        FAMILIES["negbin"].crps(samples, belief, rng),
        ((pmf.cumsum() - (k >= 7)) ** 2).sum(),
        rtol=0.04,
    )
    for y in (-0.7, 1.3):
        samples = Samples(np.array([y]), np.array([0.2]), np.zeros(1))
        assert_allclose(
            CENSORED.crps(samples, belief, rng),
            crps(max(y, 0.2), 0.5, np.sqrt(0.8), 0.2),
            rtol=1e-6,
        )


def test_errors_of_differences_allow_for_autocorrelation():
    means, errors = [], []
    for seed in range(200):
        differences = series([[0.7]], 300, seed)["a"].to_numpy()
        means.append(differences.mean())
        errors.append(standard_error(differences, np.arange(300), 0))
    # Taken as independent, they would be 0.42 of this.
    assert 0.8 < np.mean(errors) / np.std(means) < 1.15


def test_real_interactions_win_and_counts_are_covered():
    formula, table, options = measured(series([[0.5, 0.5], [-0.5, 0.5]], 300) / 2 + 1, "poisson")
    found = MAR1.from_formula(formula, table, **options).cross_validate(folds=2)
    assert (found.table["log_score_diff"] > 2 * found.table["log_score_se"]).tolist() == [
        False,
        True,
        True,
        True,
    ]
    assert abs(found.table.loc["model", "coverage"] - 0.95) < 0.03
    assert "forecasts better than" in str(found.summary())
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert len(found.plot().axes) == 3
    pyplot.close("all")


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        (
            "a + b",
            {"horizon": 60},
            "0 steps to score, too few for folds=10. Lower folds, the horizon",
        ),
        ("a + b", {"folds": 80}, "50 steps to score, too few for folds=80"),
        ("a + b", {"initial": 3}, "fit to the first 3 steps. Too few transitions.*raise initial"),
        ("a + b", {"horizon": 0}, "horizon must be a whole number"),
        ("a + b", {"by": "segments"}, "needs two or more segments"),
        ("a + b", {"by": "cage"}, "Unknown value 'cage' for by"),
        ("a ~ lag(a, 2)", {"horizon": 2}, "would show a forecast the values"),
        ("I(a - a.mean())", {}, "depends on the other rows"),
    ],
)
@may_warn("not the whole feedback")
def test_refusals(formula, keywords, message):
    with pytest.raises(ValueError, match=message):
        MAR1.from_formula(formula, series()).cross_validate(**keywords)


def test_compare_gives_criteria_weights_and_scores():
    x = series(B3)
    fits = {
        "free": MAR1(x).fit(),
        "none": MAR1(x[["c", "b", "a"]], B="diagonal").fit(),
        "ridge": MAR1(x, shrink="ridge").fit(),
    }
    table = marstab.compare(fits, validate={"folds": 3}, ic="bic")
    assert table["bic"].to_dict() == {name: fit.bic for name, fit in fits.items()}
    assert table["delta"].is_monotonic_increasing and table["delta"].iloc[0] == 0
    assert_allclose(
        table["weight"].iloc[1] / table["weight"].iloc[0], np.exp(-table["delta"].iloc[1] / 2)
    )
    own = fits["free"].model.cross_validate(folds=3).table
    assert_allclose(
        table.loc[["free", "none"], "crps"], own.loc[["model", "no_interactions"], "crps"]
    )


def test_fits_that_take_more_rows_as_given_are_met_on_the_rows_that_all_count():
    data = series(effect=[1, 0])
    fits = {
        "lagged": MAR1.from_formula("a + b ~ lag(u, 3)", data).fit(),
        "now": MAR1.from_formula("a + b ~ u", data).fit(),
        "stationary": MAR1.from_formula("a + b", data, initialization="stationary").fit(),
    }
    table = marstab.compare(fits)
    assert table.attrs["notes"] == ["Refitted on the 97 rows that all count: now, stationary."]
    assert table.loc["lagged", "llf"] == fits["lagged"].llf
    assert_allclose(table.loc["now", "llf"], MAR1.from_formula("a + b ~ u", data[2:]).fit().llf)
    assert_allclose(table.loc["stationary", "llf"], MAR1.from_formula("a + b", data[2:]).fit().llf)


def test_compare_takes_cages_in_any_role_and_refuses_other_data():
    data, keys = cages(), {"time": "t", "segments": "cage"}
    fits = {
        "pooled": MAR1.from_formula("a", data, **keys).fit(),
        "random": MAR1.from_formula("a ~ (1|cage)", data[::-1], **keys).fit(),
    }
    assert list(marstab.compare(fits).index) == ["random", "pooled"]
    counts = np.random.default_rng(0).poisson(100 * np.exp(series() / 2))
    logged = MAR1(np.log(counts)).fit()
    for other in (MAR1(counts, family="poisson"), MAR1(np.log10(counts)), MAR1(np.log(counts[1:]))):
        with pytest.raises(ValueError, match="logged and other are fits of different data"):
            marstab.compare({"logged": logged, "other": other.fit(starts=1)})
    with pytest.raises(TypeError, match="fitted results by name"):
        marstab.compare({"model": logged.model})


def test_the_authors_likelihoods_for_the_oleron_plankton_come_out():
    case, data = reference("peers")["rephy"], real("rephy_oleron.csv")
    taxa, fits = (
        list(data.columns[2:-2]),
        [x for x in case["fits"] if x["file"] == "rephy_oleron.csv"],
    )
    guild = {name: group for group, members in case["model"]["groups"].items() for name in members}
    apart = [f"{a} -> {b} = 0" for a in taxa for b in taxa if guild[a] != guild[b]]
    structures = {
        "unconstrained": {},
        "diagonal": {"B": "diagonal"},
        "pencen": {"constraints": apart},
    }
    assert len(fits) == 9
    for fit in fits:
        rows, formula = data[data["site"] == fit["site"]], f"{' + '.join(taxa)} ~ TEMP + SALI - 1"
        results = MAR1.from_formula(
            formula, rows, time="t", process_cov="diagonal", **structures[fit["model"]]
        ).fit()
        assert_allclose(
            results.llf + stats.norm.logpdf(rows[taxa].iloc[0]).sum(), fit["logLik"], atol=1e-3
        )
        assert results.df_model == fit["k"]
