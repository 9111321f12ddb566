"""The likelihood of counts and censored values, against SciPy's densities. Data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime
from support import B2, measured, series, sites, warns

from marstab import MAR1, LatentCovariate
from marstab.estimation import mle
from marstab.families import FAMILIES
from marstab.families.family import Gaussian, Samples
from marstab.statespace import ep

KINDS = ["poisson", "negbin", "binomial", "censored"]
ALPHA, ERROR, LIMIT = 0.3, 0.1, 0.7


def distribution(kind, x, effort, alpha=ALPHA):
    if kind == "binomial":
        return stats.binom(effort, special.expit(x))
    mean = effort * np.exp(x)
    return (
        stats.poisson(mean)
        if kind == "poisson"
        else stats.nbinom(1 / alpha, 1 / (1 + alpha * mean))
    )


def density(kind, y, x, effort):
    if np.isnan(y):
        return np.ones(np.shape(x))
    if kind != "censored":
        return distribution(kind, x, effort).pmf(y)
    logs = stats.norm(x + np.log(effort), np.sqrt(ERROR))
    return logs.pdf(np.log(y)) if y else logs.cdf(np.log(LIMIT))


def model_of(kind, x, seed, **options):
    formula, table, keywords = measured(x, kind, seed)
    table.loc[5, "a"] = np.nan
    if kind == "censored":
        keywords["obs_error"] = ERROR
    return MAR1.from_formula(formula, table, **keywords, **options), table


@pytest.mark.parametrize("start", ["conditional", "stationary"])
@pytest.mark.parametrize("kind", KINDS)
def test_one_species_against_quadrature(kind, start):
    x = 0.8 * series([[0.7]], 30, seed=1) - 0.7
    x.iloc[0] = -3  # so that the first sample is not normal
    model, table = model_of(kind, x, 1, initialization=start)
    A, B, Q = -0.2, 0.7, 0.6
    results, grid = (
        model.smooth([A, B, Q, *[ALPHA] * (kind == "negbin")]),
        np.linspace(-12, 8, 1001),
    )
    step = stats.norm.pdf(grid[:, None], A + B * grid, np.sqrt(Q)) * (grid[1] - grid[0])
    belief = stats.norm.pdf(grid, A / (1 - B), np.sqrt(Q / (1 - B**2)))
    if start == "conditional":
        y, effort = table["a"], table["effort"]
        rough = np.log((y + 0.5) / (effort - y + 0.5 if kind == "binomial" else effort))
        rough = np.log(y.replace(0, LIMIT / 2) / effort) if kind == "censored" else rough
        belief = stats.norm.pdf(grid, rough.mean(), rough.std(ddof=0))
    belief, terms, filtered = belief / belief.sum(), [], []
    for y, effort in zip(table["a"], table["effort"], strict=True):
        belief = belief * density(kind, y, grid, effort)
        terms.append(np.log(belief.sum()))
        filtered.append(belief @ grid / belief.sum())
        belief = step @ belief / belief.sum()
    assert abs(results.llf - sum(terms[start == "conditional" :])) < 0.05
    # Each row's term has the sites of all the rows, so only its running sum is close to a filter's.
    counted = np.array(terms) * ([start != "conditional"] + [1] * 29)
    assert_allclose(results.llf_obs.cumsum(), counted.cumsum(), atol=0.6)
    assert_allclose(results.states.filtered["a"], filtered, atol=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_two_species_against_a_particle_filter(kind):
    model, table = model_of(kind, 0.6 * series(rows=25, seed=2) - 0.3, 2, initialization=(0, 1))
    Q, rng, total = np.array([[0.4, 0.1], [0.1, 0.3]]), np.random.default_rng(0), 0
    x = rng.normal(size=(40_000, 2))
    for row in table.itertuples():
        weights = density(kind, row.a, x[:, 0], row.effort) * density(
            kind, row.b, x[:, 1], row.effort
        )
        total += np.log(weights.mean())
        x = x[rng.choice(len(x), len(x), p=weights / weights.sum())] @ B2.T
        x += rng.multivariate_normal([-0.1, 0], Q, len(x))
    params = [-0.1, 0, *B2.ravel(), 0.4, 0.1, 0.3, *[ALPHA] * 2 * (kind == "negbin")]
    assert abs(model.loglike(params) - total) < 0.3


@pytest.mark.parametrize("seed", range(16))
def test_the_score_is_the_numerical_one_with_any_other_option(seed):
    rng, true = np.random.default_rng(seed), sites(rows=(20, 16), seed=seed, effect=[0.5, 0])
    true = pd.concat([true, true.sample(10, random_state=seed)], ignore_index=True)
    kind = KINDS[seed % 4]
    formula, table, options = measured(
        0.5 * true[["a", "b"]].assign(c=true["a"] + rng.normal(size=len(true))), kind, seed
    )
    table = table.join(true.drop(columns=["a", "b"])).assign(w=rng.normal(size=len(true)))
    choices = {
        "initialization": ["conditional", "conditional", "stationary"],
        "states": [None, {"a": ["a", "c"]}],
        "obs_formula": [None, "~ w"],
        "segments": [None, "part"],
        "latent": [None, {"u": LatentCovariate(obs_error=0.1)}],
        "obs_error": [{"a": "a", "b": 0.1, "c": "c"}] + [None] * (kind != "censored"),
        "varying": [["A"], list("ADR")],
    }
    options |= {name: among[rng.integers(len(among))] for name, among in choices.items()}
    keys = {"time": "t", "groups": "site", "duplicates": "replicates"}
    model = MAR1.from_formula(f"{formula} ~ u", table, **keys, **options)
    params, direction = model.start_params, rng.normal(size=(len(model.param_names), 3))
    along = approx_fprime(
        np.zeros(3), lambda x: model.loglike(params + direction @ x), 1e-5, centered=True
    )
    assert_allclose(model.score(params) @ direction, along, rtol=1e-3, atol=2e-3)


def test_with_large_counts_the_fit_tends_to_the_normal_one():
    x, rng, gaps = series(), np.random.default_rng(0), []
    for level in (1e2, 1e4, 1e10):
        counts = rng.poisson(level * np.exp(0.5 * x))
        logged, counted = MAR1(np.log(counts)).fit(), MAR1(counts, family="poisson").fit(starts=1)
        gaps.append(np.abs(counted.B - logged.B).max().max())
    assert gaps[0] > gaps[1] and gaps[2] < 2e-4
    # The density of a count is that of its log, over the count.
    assert_allclose(counted.llf, logged.llf - np.log(counts[1:]).sum(), atol=0.01)
    assert_allclose(counted.bse, logged.bse, rtol=0.01)


@pytest.mark.parametrize("alpha", [0, 1e-6, 9e-4, 1.1e-3, 5])
def test_the_negative_binomial_is_smooth_down_to_the_poisson(alpha):
    y, family = np.array([0.0, 1, 7, 300]), FAMILIES["negbin"]
    belief = Gaussian(np.log(y + 1), np.full(4, 1e-7))

    def at(alpha):
        samples = Samples(y, np.ones(4), np.full((4, 1), alpha))
        tilted = family.tilt(samples, belief, belief)
        return tilted.log_total + family.constant(samples), family.score(samples, tilted)[:, 0]

    exact = distribution("negbin" if alpha else "poisson", belief.mean, 1, alpha).logpmf(y)
    assert_allclose(at(alpha)[0], exact, atol=1e-4)
    slope = (at(alpha + 4.1e-5)[0] - at(alpha + 1e-6)[0]) / 4e-5
    assert_allclose(at(alpha + 2.1e-5)[1], slope, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize(("mean", "variance"), [(-2, 4), (1, 0.01), (6, 1)])
def test_predicted_probabilities_and_quantiles_against_a_fine_grid(kind, mean, variance):
    family, size, alpha = FAMILIES[kind], np.array([30.0]), np.array([[ALPHA]])
    x = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, mean, np.sqrt(variance))
    belief = Gaussian(np.array([mean * 1.0]), np.array([variance * 1.0]))
    for level in (0.025, 0.5, 0.975):
        y = family.quantile(level, Gaussian(*(part[None] for part in belief)), size, alpha[None])
        below, up_to = (distribution(kind, x, 30).cdf(y - k).mean() for k in (1, 0))
        assert below - 1e-3 < level <= up_to + 1e-3
        found = family.cdf_bounds(Samples(y, size, alpha), belief)
        assert_allclose(np.ravel(found), [below, up_to], atol=1.5e-3)


def test_an_approximation_that_has_not_settled_is_said_aloud(monkeypatch):
    model, _ = model_of("poisson", 0.6 * series(), 0)
    monkeypatch.setattr(ep, "_MOST_SWEEPS", 1)
    monkeypatch.setattr(ep, "_MOST_SWEEPS_IN_A_SEARCH", 1)
    monkeypatch.setattr(mle, "EP_TOL_LOOSE", 0)
    with warns("has not settled", "did not converge"):
        assert not model.fit(starts=1, maxiter=2).converged


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "normal"])
def test_every_family_is_log_concave_as_it_says_and_has_its_own_derivatives(name):
    family, z, step = FAMILIES[name], np.linspace(-5, 5, 41)[:, None], 1e-3
    params = np.array([family.start_params(0.4, 3.0)] * 4)
    samples = Samples(np.array([0.0, 1, 4, 9]), np.full(4, 9.0), params)
    low, middle, high = (family.kernel(samples, z + x) for x in (-step, 0, step))
    slope, curvature = family.derivatives(samples, z)
    assert family.is_log_concave and (curvature > 0).all()
    assert_allclose(slope, (high - low) / (2 * step), rtol=1e-4, atol=1e-5)
    assert_allclose(curvature, (2 * middle - low - high) / step**2, rtol=1e-4, atol=1e-5)


def test_a_family_that_is_not_log_concave_is_refused(monkeypatch):
    monkeypatch.setattr(FAMILIES["poisson"], "is_log_concave", False)
    with pytest.raises(NotImplementedError, match="must be log-concave"):
        model_of("poisson", 0.6 * series(), 0)[0].fit()


def test_a_zero_is_certain_however_low_the_signal_of_a_negative_binomial():
    zero = Samples(np.zeros(1), np.ones(1), np.array([[0.3]]))
    with np.errstate(divide="ignore"):
        assert FAMILIES["negbin"].kernel(zero, np.array([-800.0])) == 0


def test_a_fit_that_fails_names_the_species_that_is_lost_in_a_run_of_zeros():
    left, table, options = measured(series(B2, 120) / 2, "poisson")
    table.loc[60:, "b"] = 0
    lost = r'cannot determine the abundance of b, in long runs of zeros. Pass present="span"'
    with warns("A long run of zeros", "did not converge", lost, "not stationary"):
        MAR1.from_formula(left, table, **options).fit(starts=1, maxiter=15)


def test_no_other_start_follows_one_that_crawls_to_a_singular_q(monkeypatch):
    x = series([[0.8]], 60)["a"] / 2
    left, table, options = measured(pd.DataFrame({"a": x, "b": x}), "poisson")
    model = MAR1.from_formula(left, table, constraints="a <-> b = 0", **options)
    monkeypatch.setattr(mle, "_CRAWLING", 5)
    with warns("cannot determine the dynamics of a, b"):
        assert len(model.fit(boundary="allow").peaks) == 1
        assert len(model.fit(starts=3, boundary="allow").peaks) == 3


@pytest.mark.parametrize("mean", [1.0, 7.0])
def test_a_quantile_of_a_mixture_of_counts_against_a_fine_grid(mean):
    means, spreads = mean + np.array([0, 0.9, -0.3]), np.array([0.3, 0.8, 0.5])
    alphas, scores = np.array([0.6, 0.05, 0.2]), stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    expected_counts = 2 * np.exp(means + spreads * scores[:, None])
    counts = stats.nbinom(1 / alphas, 1 / (1 + alphas * expected_counts))
    priors = Gaussian(means[:, None], spreads[:, None] ** 2)
    for level in (0.025, 0.5, 0.975):
        (y,) = FAMILIES["negbin"].quantile(level, priors, np.array([2.0]), alphas[:, None, None])
        slack = 3 * np.sqrt(level * (1 - level) / 40_000)
        assert y == round(y)
        assert counts.cdf(y - 1).mean() - slack < level < counts.cdf(y).mean() + slack
