"""Forecasts, risks and scenarios share their draws of the parameters. All data are simulated."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from support import may_warn, web

from marstab import MAR1
from marstab.prediction import futures
from marstab.resampling.runner import Runner
from marstab.what_if.scenarios import Scenario


@may_warn("not robust", "beyond all abundances", "may be unstable", "never seen as low")
def test_under_the_ridge_forecasts_risks_and_scenarios_draw_the_same_parameters(monkeypatch):
    logs = web(4, 60)[0]
    fit, first, drawn = MAR1(logs, shrink="ridge").fit(), logs.columns[0], []
    ahead, table = futures.ahead, Scenario.table

    def watched_ahead(chosen, params):
        drawn.append(params)
        return ahead(chosen, params)

    def watched_table(self, draws=None, alpha=0.05):
        drawn.append(draws)
        return table(self, draws, alpha)

    monkeypatch.setattr(futures, "ahead", watched_ahead)
    monkeypatch.setattr(Scenario, "table", watched_table)
    fit.get_forecast(2, bootstrap=300, rng=5)
    fit.risk({first: 1e-3}, 2, bootstrap=300, rng=5, log_base=np.e)
    fit.bootstrap(300, rng=5).scenario({first: 0.5}, log_base=np.e)
    assert len(drawn) == 3
    assert_array_equal(drawn[0], drawn[1])
    assert_array_equal(drawn[0], drawn[2])


def test_draws_of_links_vary_though_the_ridge_shrinks_every_refit_to_nothing():
    logs = web(4, 200)[0]
    fit = MAR1(logs, shrink=0.002).fit()
    links = fit._fitted.spec.effects.between
    drawn, _ = futures.plausible_parameters(fit._fitted, 500, 0, Runner.of(0, 1, False))
    plain = MAR1(logs, process_cov="diagonal").fit().bse.to_numpy()
    assert fit.bootstrap(200, rng=0).draws().to_numpy()[:, links].std(axis=0).max() < 0.001
    assert_allclose(drawn[:, links].std(axis=0), plain[links], rtol=0.5)
