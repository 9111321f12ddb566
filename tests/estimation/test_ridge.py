"""The ridge. All series are simulated."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import B3, measured, regression, sites, warns, web

from marstab import MAR1, Community
from marstab.estimation.ridge_solvers import SharedRidgeSolver


@pytest.mark.parametrize(("p", "rows"), [(8, 80), (25, 15)])
def test_at_a_given_strength_it_is_the_closed_form(p, rows):
    x = web(p, rows)[0]
    results, (X, Y, precision) = MAR1(x, shrink=0.05).fit(), regression(x)
    spent = 0
    for i, q in enumerate(np.diag(results.Q)):
        inverse = np.linalg.inv(X.T @ X + q * np.diag(precision[i]) / 0.05**2)
        coef, df = inverse @ X.T @ Y[:, i], np.trace(inverse @ X.T @ X)
        assert_allclose([results.A.iloc[i], *results.B.iloc[i]], coef, rtol=1e-8)
        assert_allclose(q, ((Y[:, i] - X @ coef) ** 2).sum() / (rows - 2 - df), rtol=1e-4)
        spent += df + 1
    assert_allclose(results.shrinkage, [0.05, spent])
    assert_allclose(results.aic, 2 * spent - 2 * results.llf)


def test_with_correlated_noise_it_is_the_penalised_gls():
    x = web(3)[0]
    results, (X, Y, precision) = (
        MAR1(x, shrink=0.1, process_cov="unstructured").fit(),
        regression(x),
    )
    weight = np.linalg.inv(results.Q)
    gram = np.kron(weight, X.T @ X) + np.diag(precision.ravel()) / 0.1**2
    coef = np.linalg.solve(gram, (weight @ Y.T @ X).ravel()).reshape(3, 4)
    assert_allclose(results.B, coef[:, 1:], rtol=1e-8)


def test_the_learnt_strength_lies_one_standard_error_under_the_peak_of_the_dense_evidence():
    x = web()[0]
    results, (X, Y, precision) = MAR1(x, shrink="ridge").fit(), regression(x)

    def evidence(strength):
        variances = np.where(precision > 0, strength**2 / precision.clip(1e-9), 1e5)
        covs = (
            X * own @ X.T + q * np.eye(len(X))
            for own, q in zip(variances, np.diag(results.Q), strict=True)
        )
        return sum(
            stats.multivariate_normal(cov=cov).logpdf(y) for cov, y in zip(covs, Y.T, strict=True)
        )

    best = optimize.minimize_scalar(lambda x: -evidence(x), bounds=(0.01, 1)).x
    expected = optimize.brentq(lambda x: evidence(x) - evidence(best) + 0.5, 0.01, best)
    assert_allclose(results.shrinkage["strength"], expected, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"process_cov": "unstructured"},
        {"constraints": ["y1 -> y2 = y3 -> y4", "y2 -> y1 >= 0", "y1 -> y4 = 0.1"]},
    ],
)
def test_the_filter_gives_what_least_squares_gives(options):
    x = web(5)[0]
    direct = MAR1(x, shrink="ridge", **options).fit()
    filtered = MAR1(x, shrink="ridge", obs_error=1e-10, **options).fit()
    assert_allclose(filtered.params, direct.params, atol=1e-3)
    assert_allclose(filtered.shrinkage, direct.shrinkage, rtol=0.01)
    assert_allclose(filtered.links()["lower"], direct.links()["lower"], atol=0.005)


@pytest.mark.parametrize("gaps", [False, True])
def test_rescaling_or_reordering_species_changes_no_measure_that_is_free_of_scale(gaps):
    x = web(6)[0]
    x.iloc[10, 2] = np.nan if gaps else 0
    one, other = (
        MAR1(y, shrink="ridge").fit() for y in (x, x.iloc[:, ::-1] * np.geomspace(0.01, 100, 6) + 3)
    )
    names = ["det_squared", "max_eigenvalue", "return_time"]
    assert_allclose(other.stability()[names], one.stability()[names], rtol=1e-3)
    assert_allclose(
        other.links()["pvalue"].sort_index(), one.links()["pvalue"].sort_index(), atol=1e-3
    )


def test_it_honours_constraints_and_groups_and_is_saved():
    rules = ["a -> c = 0", "b -> a same", "c -> b >= 0.2", "a -> b = 0.25 @ south"]
    model = MAR1(
        sites(B3).drop(columns="part"), time="t", groups="site", constraints=rules, shrink="ridge"
    )
    results = model.fit()
    B, links = results.B, results.links()
    assert B.loc[("north", "a"), "b"] == B.loc[("south", "a"), "b"] < 0
    assert (B.xs("c", level=1)["a"] == 0).all() and (B.xs("b", level=1)["c"] == 0.2).all()
    assert len(links) == 9 and links.xs(("b", "c"), level=(1, 2))["pvalue"].isna().all()
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())


def test_it_beats_a_free_b_on_counts():
    x, B = web(5, 70)
    formula, table, options = measured(0.5 * x + 1, "poisson")
    errors = [
        (
            (
                MAR1.from_formula(formula, table, process_cov="diagonal", shrink=shrink, **options)
                .fit(starts=1)
                .B
                - B
            )
            ** 2
        )
        .sum()
        .sum()
        for shrink in ("ridge", None)
    ]
    assert errors[0] < 0.8 * errors[1]


def test_few_rows_for_each_coefficient_are_said_and_the_remedy_is_named():
    x = web(12, 50)[0]
    with warns(
        r'few rows for each free coefficient: y1 has 49 for 13.*shrink="ridge".*cross_validate'
    ):
        MAR1(x).fit()
    with warns():
        MAR1(x, shrink="ridge").fit().summary()
        MAR1(x, B="diagonal").fit()


def test_calibrated_intervals_reach_a_truth_that_the_ridges_own_refits_miss():
    x, B = web(8, 60)
    boot, truth = MAR1(x, shrink=0.03).fit().bootstrap(150, rng=0), Community(B, 1).stability()
    calibrated = boot.conf_int(of="stability").loc["reactivity_log"]
    assert calibrated["lower"] < truth["reactivity_log"] < calibrated["upper"]
    effects = boot.conf_int().loc[[f"B[y{i + 1},y{i}]" for i in range(1, 8)]]
    assert (effects["upper"] > 0.3).mean() > 0.7
    assert (boot.conf_int(method="percentile").loc[effects.index, "upper"] < 0.1).all()


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda fit: fit.model.fit_cls(), "fit_cls cannot be combined with shrink"),
        (lambda fit: fit.model.select(), "select cannot be combined with shrink"),
        (lambda fit: fit.profile("B[y1,y2]"), "shrunk fit is not the likelihood's maximum"),
        (lambda fit: fit.compare_lr_test(fit), "shrunk fit is not the likelihood's maximum"),
        (lambda fit: fit.test_reactivity(), "shrunk B is too small"),
        (lambda fit: fit.model.fit(cov_type="opg"), "cov_type cannot be combined with shrink"),
        (lambda fit: fit.cov_params_robust, "cov_type cannot be combined with shrink"),
        (lambda fit: MAR1(web()[0], shrink="lasso"), 'shrink must be "ridge"'),
        (lambda fit: MAR1(web()[0], shrink=True), 'shrink must be "ridge"'),
        (
            lambda fit: MAR1(web(25, 15)[0], shrink=1, process_cov="unstructured").fit(),
            "Too few.*diagonal",
        ),
    ],
)
def test_refusals(job, message):
    with pytest.raises(ValueError, match=message):
        job(MAR1(web()[0], shrink="ridge").fit())


@pytest.mark.parametrize("options", [{}, {"shrink": 0.2}, {"process_cov": "scalar"}])
@pytest.mark.parametrize(("p", "rows"), [(4, 30), (8, 80), (15, 12)])
def test_the_quick_refit_of_the_usual_ridge_is_the_fit(p, rows, options):
    data = web(p, rows)[0] * np.linspace(0.5, 2, p) + 3
    u = np.random.default_rng(1).normal(size=rows)
    fitted = MAR1(data, u, **{"shrink": "ridge"} | options).fit()._fitted
    refitter = fitted.estimator.refitter(fitted.params)
    assert isinstance(refitter.solver, SharedRidgeSolver)
    found = refitter.params(fitted.panel.series[:, None], fitted.params)[0]
    assert_allclose(found, fitted.params, rtol=5e-3, atol=5e-3)
