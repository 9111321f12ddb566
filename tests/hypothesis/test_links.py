"""The table of links. All series are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import B3, regression, series, sites, web

from marstab import MAR1


def test_links_of_a_free_fit_are_the_t_tests_of_least_squares():
    x = web(5)[0]
    links, (X, Y, _) = MAR1(x).fit().links(0.1, check=False), regression(x)
    fits, between = [sm.OLS(y, X).fit() for y in Y.T], ~np.eye(5, dtype=bool)
    pvalues = np.array([fit.pvalues[1:] for fit in fits])[between]
    assert_allclose(links["pvalue"], pvalues)
    assert_allclose(
        links[["lower", "upper"]], np.array([fit.conf_int(0.1)[1:] for fit in fits])[between]
    )
    supported, adjusted = multipletests(pvalues, 0.1, "fdr_bh")[:2]
    assert_allclose(links["adjusted"], adjusted)
    assert links["supported"].tolist() == supported.tolist() and links.index.names == [
        "affected",
        "cause",
    ]


def test_a_shrunk_link_is_the_estimate_with_its_own_prior_left_out():
    x = web()[0]
    results, (X, Y, precision) = MAR1(x, shrink=0.05).fit(), regression(x)
    q, precision = results.Q.iloc[3, 3], precision[3] * (np.arange(9) != 3) / 0.05**2
    cov = np.linalg.inv(X.T @ X / q + np.diag(precision))
    link = results.links().loc[("y4", "y3")]
    assert_allclose(link["estimate"], (cov @ X.T @ Y[:, 3] / q)[3])
    assert_allclose(
        (link["upper"] - link["estimate"]) / np.sqrt(cov[3, 3]), stats.t.isf(0.025, 76), rtol=1e-3
    )


def test_a_shared_effect_is_one_hypothesis():
    data = sites(B3).drop(columns="part")
    pooled = MAR1(data, time="t", groups="site", varying=[]).fit().links(adjust="bonferroni")
    assert len(pooled) == 12
    assert_allclose(pooled["adjusted"], (6 * pooled["pvalue"]).clip(upper=1))


def test_links_after_selection_are_those_of_the_full_model():
    model = MAR1(series(B3))
    chosen, full = model.select().best.fit().links(), model.fit().links()
    assert len(model.select().best.param_names) < len(model.param_names)
    pd.testing.assert_frame_equal(chosen, full)


def test_the_network_draws_the_supported_links():
    pyplot, results = pytest.importorskip("matplotlib.pyplot"), MAR1(series(B3, 200)).fit()

    def arrows(**options):
        return sum(
            getattr(x, "arrow_patch", None) is not None
            for x in results.plot_network(**options).texts
        )

    assert arrows() == results.links()["supported"].sum() < arrows(supported=False) == 6
    pyplot.close("all")
