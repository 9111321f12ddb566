import csv
import html
import io
import re
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import sites

from marstab import MAR1

NAMES = ["<b>", "a_b & c", "$x", "=1+1"]


@pytest.fixture(scope="module")
def results():
    data = sites(0.5 * np.eye(4), effect=[1, 0, 0, 0]).replace(
        {"north": "$\\frac$", "south": "_@x"}
    )
    y = data[list("abcd")].set_axis(NAMES, axis=1)
    return MAR1(
        y, data["u"].rename("$y^$"), groups=data["site"], constraints="`$x` -> `<b>` = 0"
    ).fit()


@pytest.fixture(scope="module")
def boot(results):
    return results.bootstrap(60, rng=0)


def test_names_stay_text_in_every_export(results):
    summary = results.summary()
    assert all(name in summary.as_text() for name in NAMES)
    assert "<b>" not in summary.as_html() and all(
        html.escape(n) in summary.as_html() for n in NAMES
    )
    latex = summary.as_latex()
    assert r"a\_b \& c" in latex and r"\$x" in latex and r"\textless{}b" in latex
    assert not re.search(r"(?<!\\)[$_^]", latex)
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert "'=1+1" in cells and "a_b & c" in cells
    assert all(np.isfinite(float(cell)) for cell in cells if cell[:1] in tuple("=+-@"))


def test_every_result_shows_in_a_notebook(results, boot):
    boot.conf_int()  # Until its intervals have been asked for, a bootstrap shows no table.
    shown = [
        results,
        boot,
        results.community("_@x"),
        results.diagnostics(),
        results.model.select(starts=5),
        results.get_forecast(1, exog=[0]),
        results.profile("C[<b>,$y^$]"),
    ]
    for item in shown:
        page = item._repr_html_()
        assert "<table" in page and "&lt;b&gt;" in page and "<b>" not in page
    assert "pvalue" in results.test_reactivity(20)._repr_html_()
    assert "bias" in str(boot.summary()) and "test inversion" in str(boot.summary())


def test_the_tidy_table_has_every_cell(results):
    table = results.to_frame()
    assert list(table)[:8] == [
        "group",
        "matrix",
        "affected",
        "cause",
        "estimate",
        "std_error",
        "lower",
        "upper",
    ]
    B = table[table["matrix"] == "B"].set_index(["group", "affected", "cause"])
    assert_allclose(B["estimate"], results.B.to_numpy().ravel())
    assert B.loc[("_@x", "<b>", "$x"), "status"] == "fixed"
    free = table[table["status"] == "free"]
    assert_allclose(free["std_error"], results.bse[free["parameter"]])
    assert_allclose(free[["lower", "upper"]], results.conf_int().loc[free["parameter"]])


FIGURES = {
    "fit": ("fig", lambda r, b: r.plot_fit),
    "diagnostics": ("fig", lambda r, b: r.plot_diagnostics),
    "stability": ("fig", lambda r, b: b.plot),
    "stability alone": ("fig", lambda r, b: r.plot_stability),
    "null": ("fig", lambda r, b: r.test_reactivity(50, rng=0).plot),
    "rolling": (
        "fig",
        lambda r, b: (
            lambda **k: r.model.plot_rolling(r.model.rolling(40, stride=5, bootstrap=40), **k)
        ),
    ),
    "observation error": (
        "fig",
        lambda r, b: lambda **k: r.plot_obs_error_sensitivity([0, 0.2], **k),
    ),
    "forecast": ("fig", lambda r, b: r.get_forecast(2, exog=[0, 1], group="_@x").plot),
    "pulse": ("fig", lambda r, b: r.plot_pulse_response),
    "press": ("fig", lambda r, b: partial(r.plot_press_response, on="covariates")),
    "pacf": ("fig", lambda r, b: r.diagnostics().plot_pacf),
    "causes": ("fig", lambda r, b: partial(r.diagnostics().plot_causes, "$x")),
    "slowest mode": ("fig", lambda r, b: r.diagnostics().plot_projection),
    "paths": (
        "fig",
        lambda r, b: partial(r.community("_@x").plot_trajectories, [1] * 4, covariates="mean"),
    ),
    "stationary": ("ax", lambda r, b: partial(r.community("_@x").plot_stationary, (2, 0))),
    "links": ("ax", lambda r, b: r.plot_links),
    "coefficients": ("ax", lambda r, b: r.plot_coefficients),
    "network": ("ax", lambda r, b: r.plot_network),
    "eigenvalues": ("ax", lambda r, b: lambda **k: r.plot_eigenvalues(b, **k)),
    "ellipse": ("ax", lambda r, b: r.plot_ellipse),
    "sensitivity": ("ax", lambda r, b: r.plot_sensitivity),
    "profile": ("ax", lambda r, b: r.profile("C[<b>,$y^$]").plot),
}


@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_draws_on_what_it_is_given(name, results, boot):
    fig = pytest.importorskip("matplotlib.figure").Figure()
    keyword, draw = FIGURES[name]
    target = fig if keyword == "fig" else fig.add_subplot()
    assert draw(results, boot)(**{keyword: target}) is target
    fig.savefig(io.BytesIO(), dpi=40)  # a name read as mathematics would fail here
    assert all(ax.has_data() for ax in fig.axes)


def test_the_figures_show_the_numbers(results):
    figure = pytest.importorskip("matplotlib.figure").Figure
    ax = results.plot_eigenvalues(ax=figure().add_subplot())
    drawn = ax.lines[-1].get_xydata()
    assert_allclose(np.hypot(*drawn.T).max(), results.stability()["_@x", "max_eigenvalue"])
    assert [label.get_text().strip() for label in ax.get_legend().get_texts()][1] == "_@x"
    pair = MAR1(sites()[["a", "b"]], constraints="a -> b = 0").fit()
    ax = pair.plot_network(supported=False, ax=figure().add_subplot())
    (arrow,) = (item for item in ax.texts if getattr(item, "arrow_patch", None))
    assert arrow.xy[1] > arrow.xyann[1]  # from b, at the bottom, to a, at the top
