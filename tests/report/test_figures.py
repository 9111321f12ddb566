"""What the figures show."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import B2, cages, lakes_model, measured, series

from marstab import MAR1, Community

Figure = pytest.importorskip("matplotlib.figure").Figure


def test_the_fit_skips_the_winters_and_names_its_scale():
    results = lakes_model().fit()
    (ax,) = results.plot_fit("daphnia", "Paul", fig=Figure()).axes
    (dots,) = (line for line in ax.lines if line.get_marker() == ".")
    assert len(dots.get_xdata()) == 91 and np.diff(dots.get_xdata()).min() > 0
    assert np.diff(dots.get_xdata()).max() == 21  # three weeks stand for each winter
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, range(1991, 1997)))
    assert ax.get_ylabel() == "log(daphnia)"


def test_many_cages_are_separate_thin_lines_with_no_band():
    results = MAR1.from_formula("a", cages(30), time="t", segments="cage").fit()
    (lines,) = results.plot_fit(fig=Figure()).axes[0].collections
    assert len(lines.get_segments()) == 30 and lines.get_linewidth()[0] < 1


def test_no_covariates_units_change_the_heat_maps_colours():
    def shades(scale):
        data = series(rows=300, effect=[1, 0]).assign(noise=series(rows=300, seed=1)["a"] * scale)
        ax = (
            MAR1.from_formula("a + b ~ u + noise", data)
            .fit()
            .plot_coefficients(ax=Figure().add_subplot())
        )
        assert ax.images[0].colorbar is not None
        return ax.images[0].get_array()

    assert_allclose(shades(1), shades(1e-3), atol=1e-9)
    assert np.abs(shades(1)[:, -1]).max() < 0.15 * np.abs(shades(1)).max()


def test_the_bootstraps_figure_has_the_measures_asked_for_with_their_landmarks():
    boot = MAR1(series()).fit().bootstrap(50, rng=0)
    axes = boot.plot(measures=["reactivity_log", "max_eigenvalue"], fig=Figure()).axes
    assert [ax.get_title() for ax in axes][1] == "Largest eigenvalue"
    marks = [[x.get_xdata()[0] for x in ax.lines if x.get_linestyle() == "--"] for ax in axes]
    assert marks == [[0], [0, 1]]
    with pytest.raises(ValueError, match="Did you mean 'max_eigenvalue'"):
        boot.plot(measures="max_eigen")


def test_a_forecast_follows_the_last_of_its_data():
    forecast = MAR1(series()).fit().get_forecast(4)
    ax = forecast.plot("b", fig=Figure()).axes[0]
    assert_allclose(ax.lines[0].get_ydata()[:30], series()["b"][-30:])
    (line,) = ax.collections[-1].get_segments()
    assert_allclose(line[-4:], np.column_stack([range(100, 104), forecast.predicted_mean["b"]]))


def test_a_response_has_a_panel_for_the_cause_and_a_line_for_the_affected():
    ax = Community(B2).plot_pulse_response(3, fig=Figure()).axes[1]
    assert_allclose(
        ax.lines[1].get_ydata(), [np.linalg.matrix_power(B2, t)[0, 1] for t in range(4)]
    )


def test_the_arrows_of_a_community_are_one_step_of_b():
    ax = Community(B2, Q=1).plot_stationary(rng=0, ax=Figure().add_subplot())
    assert len(ax.texts) == 10
    assert_allclose([x.xy for x in ax.texts], [B2 @ x.xyann for x in ax.texts])
    with pytest.raises(ValueError, match="one system"):
        Community([B2, B2], Q=1).plot_stationary()


def test_the_expected_counts_are_a_poissons_if_the_state_is_known():
    counts = pd.DataFrame({"a": np.random.default_rng(0).poisson(2, 201)})
    results = MAR1(counts, family="poisson").smooth([np.log(2), 0, 1e-10])
    ax = results.diagnostics().plot_counts(fig=Figure()).axes[0]
    expected = ax.lines[0].get_ydata()
    assert_allclose(expected[:3], 200 * stats.poisson.pmf([0, 1, 2], 2), rtol=1e-3)
    assert [bar.get_height() for bar in ax.patches][:3] == np.bincount(counts["a"][1:])[:3].tolist()
    assert_allclose([expected.sum(), sum(bar.get_height() for bar in ax.patches)], 200)


def test_counts_are_drawn_for_a_binomial_and_refused_for_logs():
    left, table, options = measured(series(), "binomial")
    checks = MAR1.from_formula(left, table, **options).fit(starts=1).diagnostics()
    assert_allclose(checks.plot_counts(fig=Figure()).axes[0].lines[0].get_ydata().sum(), 99)
    with pytest.raises(ValueError, match="family of counts"):
        MAR1(series()).fit().diagnostics().plot_counts()
