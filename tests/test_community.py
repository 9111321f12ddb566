import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa.api import VAR
from support import B2, B3, TABLE_1, may_warn, series

import marstab
from marstab import MAR1, Community

Q3 = np.array([[1, 0.3, 0], [0.3, 0.5, 0.1], [0, 0.1, 2]])
MEASURES = list(Community(B2, 1).stability().index)
AWKWARD = {
    "singular": [[0.5, 0.5], [0.25, 0.25]],
    "defective": [[0.5, 1], [0, 0.5]],
    "complex": [[0.5, -0.6], [0.6, 0.5]],
    "zero": [[0.0, 0], [0, 0]],
    "one species": [[-0.7]],
}


@pytest.mark.parametrize("B", [B3, *AWKWARD.values()], ids=["plain", *AWKWARD])
def test_measures_equal_their_textbook_formulas(B):
    B, p = np.array(B), len(B)
    V = np.linalg.solve(np.eye(p * p) - np.kron(B, B), Q3[:p, :p].ravel()).reshape(p, p)
    radius, stretch = np.abs(linalg.eigvals(B)).max(), linalg.svdvals(B)[0]
    with np.errstate(divide="ignore"):
        expected = [
            linalg.det(B) ** 2,
            abs(linalg.det(B)) ** (2 / p),
            radius,
            np.abs(linalg.eigvals(np.kron(B, B))).max(),
            -1 / np.log(radius),
            -np.trace(Q3[:p, :p]) / np.trace(V),
            stretch**2 - 1,
            np.log(stretch),
        ]
    community = Community(B, Q3[:p, :p])
    assert_allclose(community.stability(), expected, atol=1e-9)
    assert_allclose(community.stationary_cov(), V, atol=1e-12)


@pytest.mark.parametrize("of", MEASURES)
@pytest.mark.parametrize("B", [B3, B3.T + 0.2 * np.eye(3)[::-1], [[-0.7]]])
def test_sensitivities_match_finite_differences(B, of):
    B, Q = np.array(B), Q3[: len(B), : len(B)]
    steps = 1e-6 * np.eye(B.size).reshape(-1, *B.shape)
    change = Community(B + steps, Q).stability()[of] - Community(B - steps, Q).stability()[of]
    assert_allclose(
        Community(B, Q).sensitivity(of), change.to_numpy().reshape(B.shape) / 2e-6, atol=1e-6
    )


def test_sensitivity_of_a_singular_or_tied_matrix():
    assert_allclose(Community(AWKWARD["singular"]).sensitivity(), 0, atol=1e-12)
    with pytest.warns(marstab.MarstabWarning, match="no derivative"):
        assert Community(0.5 * np.eye(2)).sensitivity("max_eigenvalue").isna().all(axis=None)


def test_a_long_simulation_has_the_stationary_moments_and_the_long_term_change():
    community = Community(B3, Q3, A=[1, 0, -1], C=[0.5, 0, -0.3])
    calm = community.simulate(60_000, rng=0)
    pressed = community.simulate(60_000, covariates=[2.0], obs_error=0.5, rng=1)
    assert_allclose(calm.mean(), community.stationary_mean(), atol=0.04)
    assert_allclose(calm.cov(), community.stationary_cov(), atol=0.06)
    assert_allclose(pressed.cov(), community.stationary_cov() + 0.5 * np.eye(3), atol=0.06)
    assert_allclose(
        (pressed.mean() - calm.mean()) / 2, community.long_term_change()["x1"], atol=0.03
    )
    assert_allclose(
        community.press_response(200, "covariates").loc[200], community.long_term_change()
    )
    white = np.random.default_rng(2).normal(0, 2, (60_000, 1))
    driven = community.simulate(60_000, covariates=white, rng=3)
    assert_allclose(driven.cov(), community.stationary_cov(covariate_cov=4), atol=0.1)


def test_the_papers_figure_3():
    fast, slow = (Community([[b, c], [c, b]], 1) for b, c in ((0.6, -0.2), (0.85, -0.1)))
    assert_allclose([fast.modes()["modulus"], slow.modes()["modulus"]], [[0.8, 0.4], [0.95, 0.75]])
    assert_allclose(fast.modes()["variance"], [1 / (1 - 0.8**2), 1 / (1 - 0.4**2)])
    assert (fast.stability() < slow.stability()).all()
    assert Community([[0.3, -0.1], [-0.1, 0.3]], 1).reactivity() < fast.reactivity()
    for b in (0.6, 0.95):
        mean, cov = Community([[b]], 1).transition([-8], 50)
        assert_allclose(mean["y1"], -8 * b ** np.arange(51))
        assert_allclose(cov["y1"], (1 - b ** (2 * np.arange(51))) / (1 - b**2))


def test_table_1s_matrices_lie_inside_table_3s_intervals():
    names = ["max_eigenvalue", "det_per_species", "max_eigenvalue_kron", "reactivity_worst"]
    table_3 = {
        "Paul": [(0.64, 0.82), (0.27, 0.39), (0.42, 0.67), (-0.58, -0.25)],
        "Peter": [(0.88, 0.96), (0.31, 0.44), (0.78, 0.93), (-0.08, 0.30)],
        "West Long": [(0.64, 0.82), (0.03, 0.22), (0.41, 0.67), (-0.57, -0.25)],
    }
    for lake, limits in table_3.items():
        assert Community(TABLE_1[lake], 1).stability()[names].between(*np.array(limits).T).all()


def test_a_complex_pair_is_one_plane_with_a_period():
    turn = np.pi / 4
    B = 0.9 * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    community = Community(B, [1, 3])
    (mode,) = community.modes().itertuples()
    assert_allclose([mode.modulus, mode.period], [0.9, 8])
    assert_allclose(mode.variance, np.trace(community.stationary_cov()))
    with pytest.warns(marstab.MarstabWarning, match="defective"):
        assert Community(AWKWARD["defective"], 1).modes()["variance"].isna().all()


@pytest.mark.parametrize("b", [1.0, 1.2])
def test_what_needs_stationarity_is_nan_with_a_warning(b):
    community = Community([[b, 0], [0.1, 0.5]], 1, C=[1, 1])
    for method in (community.stationary_mean, community.stationary_cov, community.long_term_change):
        with pytest.warns(marstab.StationarityWarning):
            assert np.isnan(method().to_numpy()).all()
    with pytest.warns(marstab.StationarityWarning):
        found = community.stability()
    assert list(found.index[found.isna()]) == ["return_time", "reactivity_mean"]


@pytest.mark.parametrize(
    "method",
    ["stability", "stationary_mean", "stationary_cov", "sensitivity", "long_term_change", "modes"]
    + ["fevd", "variance_sources", "amplification", "worst_perturbation", "sensitivity_sums"],
)
@may_warn("B is not stationary")
def test_a_stack_of_draws_equals_one_at_a_time(method):
    draws = B3 + np.random.default_rng(0).normal(0, 0.3, (6, 3, 3))
    stacked = getattr(Community(draws, Q3, [1, 2, 3], [1, 0, 1]), method)()
    for i, B in enumerate(draws):
        assert_allclose(stacked.loc[i], getattr(Community(B, Q3, [1, 2, 3], [1, 0, 1]), method)())


def test_labelled_matrices_are_matched_by_name():
    B = pd.DataFrame(B2, list("ab"), list("ab"))
    expected = Community(B, {"a": 1, "b": 2}).stability()
    assert_allclose(Community(B[["b", "a"]], pd.Series({"b": 2, "a": 1})).stability(), expected)
    turned = B.T.rename_axis(index="cause", columns="affected")
    assert_allclose(Community(turned, [1, 2]).stability(), expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"B": [[1, 2, 3]]}, "shape"),
        ({"B": [[np.nan]]}, "missing"),
        ({"B": B2, "Q": [[1, 2], [2, 1]]}, "not a covariance"),
        ({"B": B2, "Q": {"y1": 1, "y3": 1}}, "Unknown name 'y3'"),
    ],
)
def test_bad_matrices_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        Community(**given)


def test_responses_and_the_variance_decomposition_equal_statsmodels_var():
    data = series(B3) @ np.linalg.cholesky(Q3)
    results, var = MAR1(data).fit(), VAR(data.to_numpy()).fit(1)
    assert_allclose(
        results.fevd(6).to_numpy().reshape(6, 3, 3), var.fevd(6).decomp.swapaxes(0, 1), atol=1e-12
    )
    assert_allclose(
        results.pulse_response(6).to_numpy().reshape(7, 3, 3), var.irf(6).irfs, atol=1e-12
    )
    assert_allclose(results.press_response(6).to_numpy().reshape(7, 3, 3), var.irf(6).cum_effects)
    shrink = np.sqrt(var.df_resid / var.nobs)
    found = results.impulse_responses(6, "y2", orthogonalized=True)
    assert_allclose(found, var.irf(6).orth_irfs[..., 1] * shrink, atol=1e-12)


def test_who_drives_what():
    community = Community([[0.5, 2, 0], [0, 0.5, 0], [0.3, 0, 0.2]], Q3, species=list("abc"))
    assert_allclose(community.variance_sources().sum(axis=1), np.diag(community.stationary_cov()))
    worst, B = community.worst_perturbation(2), community.B.to_numpy()
    assert_allclose(np.linalg.norm(B @ B @ worst), community.amplification(2)[2])
    others = np.random.default_rng(0).normal(size=(3, 200))
    assert (
        np.linalg.norm(B @ B @ others, axis=0)
        < community.amplification(2)[2] * np.linalg.norm(others, axis=0)
    ).all()
    sums = community.sensitivity_sums("reactivity_log", {"prey": ["a", "b"], "predator": "c"})
    size = community.sensitivity("reactivity_log").abs()
    assert_allclose(sums["top_down"], size.loc[["a", "b"], "c"].sum())
    assert_allclose(sums["bottom_up"], size.loc["c", ["a", "b"]].sum())
    assert_allclose(sums["between_species"], sums[["competition", "bottom_up", "top_down"]].sum())
