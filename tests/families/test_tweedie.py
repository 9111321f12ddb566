"""Biomass with exact zeros, against its definition. All data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from support import B2, series, sites

from marstab import MAR1
from marstab.cli import main
from marstab.families import FAMILIES
from marstab.families.family import Gaussian, Samples

FAMILY = FAMILIES["tweedie"]


def catches(mean, phi, power):
    return (
        mean ** (2 - power) / phi / (2 - power),
        (2 - power) / (power - 1),
        phi * (power - 1) * mean ** (power - 1),
    )


def mixture(kind, y, mean, phi, power, terms=400):
    """The density or the distribution function, as a Poisson mixture of gammas."""
    number, shape, scale = catches(np.asarray(mean, float), phi, power)
    j = np.arange(1, terms).reshape(-1, *[1] * number.ndim)
    parts = stats.poisson.pmf(j, number) * getattr(stats.gamma, kind)(y, j * shape, scale=scale)
    none = np.exp(-number)
    return none if y == 0 else parts.sum(axis=0) + none * (kind == "cdf")


def biomass(x, phi=1.2, power=1.4, seed=0):
    rng = np.random.default_rng(seed)
    effort = rng.integers(1, 4, len(x))
    number, shape, scale = catches(np.exp(x).mul(effort, axis=0), phi, power)
    return (rng.gamma(rng.poisson(number) * shape) * scale).assign(effort=effort)


@pytest.mark.parametrize("power", [1.05, 1.3, 1.7, 1.95])
@pytest.mark.parametrize(
    ("y", "mean", "phi"), [(0, 2, 3), (0.3, 2, 1.5), (40, 31, 0.7), (9, 9.1, 0.004)]
)
def test_the_density_and_the_distribution_are_those_of_a_poisson_sum_of_gammas(y, mean, phi, power):
    samples, z = (
        Samples(np.array([y * 1.0]), np.array([2.0]), np.array([[phi, power]])),
        np.log([mean / 2]),
    )
    found = FAMILY.kernel(samples, z) + FAMILY.constant(samples)
    assert_allclose(found, np.log(mixture("pdf", y, mean, phi, power, 9000)), atol=1e-6)
    assert_allclose(FAMILY.cdf(samples, z), mixture("cdf", y, mean, phi, power, 9000), atol=2e-3)


@pytest.mark.parametrize(("phi", "power"), [(1.2, 1.4), (3, 1.2), (0.8, 1.8)])
def test_one_species_against_quadrature(phi, power):
    table = biomass(0.8 * series([[0.7]], 30, seed=1) - 0.7, phi, power)
    model = MAR1.from_formula(
        "a", table, family="tweedie", exposure="effort", initialization="stationary"
    )
    A, B, Q, grid, total = -0.2, 0.7, 0.6, np.linspace(-10, 6, 401), 0
    step = stats.norm.pdf(grid[:, None], A + B * grid, np.sqrt(Q)) * (grid[1] - grid[0])
    belief = stats.norm.pdf(grid, A / (1 - B), np.sqrt(Q / (1 - B**2))) * (grid[1] - grid[0])
    for y, effort in table.to_numpy():
        belief = belief * mixture("pdf", y, effort * np.exp(grid), phi, power, 120)
        total += np.log(belief.sum())
        belief = step @ belief / belief.sum()
    assert (table["a"] == 0).any() or power > 1.7
    assert abs(model.loglike([A, B, Q, phi, power]) - total) < 0.05


def test_the_score_is_the_numerical_one_beside_other_families_and_in_groups():
    data = sites(rows=(25, 20))
    table = data.assign(**biomass(0.6 * data[["a"]])).assign(b=np.exp(0.5 * data["b"]).round())
    options = {"family": {"a": "tweedie", "b": "negbin"}, "groups": "site", "varying": list("AR")}
    model = MAR1.from_formula("a + b", table, time="t", exposure="effort", **options)
    params = model.start_params * np.random.default_rng(0).uniform(0.8, 1.1, len(model.param_names))
    expected = approx_fprime(params, model.loglike, 1e-5, centered=True)
    assert_allclose(model.score(params), expected, rtol=1e-3, atol=2e-3)


def test_b_and_the_power_are_recovered_in_any_units():
    table = biomass(0.6 * series(rows=800, seed=3) - 0.3)
    assert 0.15 < (table["a"] == 0).mean() < 0.5
    grams, kilograms = (
        MAR1.from_formula("a + b", x, family="tweedie", exposure="effort").fit(starts=1)
        for x in (table.eval("a = 1000 * a").eval("b = 1000 * b"), table)
    )
    assert_allclose(kilograms.B, B2, atol=0.12)
    assert_allclose(kilograms.params.filter(like="power"), 1.4, atol=0.06)
    assert_allclose(kilograms.params.filter(like="phi"), 1.2, atol=0.2)
    assert_allclose(grams.B, kilograms.B, atol=2e-3)
    assert_allclose(
        grams.params.filter(like="power"), kilograms.params.filter(like="power"), atol=2e-3
    )


def test_quantiles_and_draws_follow_the_distribution():
    prior, size, params = (
        Gaussian(np.array([[0.5]]), np.array([[0.4]])),
        np.array([2.0]),
        [[[1.2, 1.4]]],
    )
    means = 2 * np.exp(stats.norm.ppf((np.arange(400) + 0.5) / 400, 0.5, np.sqrt(0.4)))
    for level in (0.3, 0.975):
        (y,) = FAMILY.quantile(level, prior, size, np.array(params))
        assert_allclose(mixture("cdf", y, means, 1.2, 1.4).mean(), level, atol=0.006)
    assert FAMILY.quantile(0.01, prior, size, np.array(params)) == 0


def test_all_that_follows_a_fit(tmp_path, capsys):
    table = biomass(0.6 * series(rows=150, seed=4)).assign(year=range(1850, 2000))
    model = MAR1.from_formula("a + b", table, time="year", family="tweedie", exposure="effort")
    results = model.fit(starts=1)
    checks = results.diagnostics()
    assert_allclose(checks.residuals.std(), 1, atol=0.12)
    assert_allclose(checks.excess_zeros["observed"], checks.excess_zeros["expected"], rtol=0.35)
    assert "phi m^power" in str(results.summary())
    assert {"phi", "power"} < set(results.to_frame()["matrix"])
    assert pickle.loads(pickle.dumps(results)).llf == results.llf
    ratio = results.bootstrap(30, rng=0).draws().std() / results.bse
    assert 0.7 < ratio.median() < 1.4
    future = pd.DataFrame({"effort": [2, 3]})
    paths = results.simulate(2, anchor="end", exog=future, repetitions=4000, rng=0)
    assert_allclose(paths["a"].mean(axis=1), results.forecast(2, exog=future)["a"], rtol=0.08)
    assert model.cross_validate(folds=1).table.loc["model", "coverage"] > 0.85
    table.to_csv(tmp_path / "trawls.csv", index=False)
    flags = ["--family", "tweedie", "--exposure", "effort", "--starts", "1", "--full"]
    assert main([str(tmp_path / "trawls.csv"), *flags]) == 0
    assert "Tweedie (a, b)" in capsys.readouterr().out


def test_a_negative_value_is_refused_by_name():
    with pytest.raises(ValueError, match=r"a is negative in 1 row \(first -9 in row 3\)"):
        MAR1(pd.DataFrame({"a": [0.5, 0, 2, -9, 1, 3]}), family="tweedie")
