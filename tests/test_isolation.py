"""Nothing that one caller does changes what another gets."""

import copy
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT, series, sites

from marstab import MAR1


def test_threads_on_one_model_get_what_they_would_in_turn():
    model = MAR1(series(error=0.2), obs_error=0.2)
    results = model.fit(starts=1)
    jobs = [
        lambda: model.fit(starts=1).bse,
        lambda: model.fit_constrained({"B[a,b]": 0}, starts=1).params,
        lambda: model.fit_constrained({"B[b,a]": 0}, starts=1).params,
        lambda: [model.loglike(results.params * k) for k in (0.5, 0.7, 0.9)],
        lambda: [model.loglike(results.params * k) for k in (1.1, 1.2, 1.3)],
        lambda: results.bootstrap(5, rng=0).draws(),
    ]
    expected, interval = [job() for job in jobs], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda job: job(), jobs * 8))
    finally:
        sys.setswitchinterval(interval)
    for one, other in zip(found, expected * 8, strict=True):
        assert_array_equal(one, other)
    assert model.fit(starts=1).fixed_params == []


def test_no_warning_filter_is_ever_changed():
    for path in (ROOT / "marstab").rglob("*.py"):
        text = path.read_text("utf-8")
        assert not any(word in text for word in ("catch_warnings", "simplefilter", "filterwarn")), (
            path
        )
    before, seen = list(warnings.filters), []
    boot = MAR1.from_formula("a + b", sites(), groups="site").fit().bootstrap(50, rng=0)
    boot.conf_int(of=lambda community: seen.append(list(warnings.filters)) or community.B)
    assert seen and all(filters == before for filters in seen)


def spoil(value):
    if isinstance(value, pd.Series | pd.DataFrame):
        value.iloc[:] = value.to_numpy()[::-1]
        value.index.names = [f"spoilt {level}" for level in range(value.index.nlevels)]
    elif isinstance(value, np.ndarray) and value.flags.writeable:
        value[...] = 0
    elif isinstance(value, list):
        value.clear()


def test_editing_what_is_returned_changes_no_result():
    data = series(rows=60, error=0.2)
    results = MAR1(data[:58], obs_error=0.2).fit(starts=1)
    selection = MAR1(data).select()
    makers = [results, results.diagnostics(), results.test_reactivity(10), results.get_forecast(3)]
    makers += [results.news(data), results.community(), selection, selection.bootstrap(5)]
    makers += [results.profile("B[a,b]")]
    for maker in makers:
        tables = {}
        for name in (name for name in dir(maker) if name[0] != "_"):
            if isinstance(value := getattr(maker, name), pd.Series | pd.DataFrame | np.ndarray):
                tables[name] = pickle.loads(pickle.dumps(value))
        assert tables
        for name in tables:
            spoil(getattr(maker, name))
        for name, before in tables.items():
            assert str(getattr(maker, name)) == str(before), (maker, name)
    before = results.states.smoothed.to_numpy().copy()
    for value in (
        results.states.smoothed,
        results.smoother_results.smoothed_state,
        results.model.endog,
    ):
        spoil(value)
    assert_array_equal(results.states.smoothed, before)
    assert_array_equal(results.predict(information_set="smoothed"), before)


def test_editing_what_a_formula_named_changes_no_result():
    scale, shifts = np.array([2.0]), {"by": [1.0]}
    model = MAR1.from_formula("a + b ~ I(u * scale[0] + shifts['by'][0])", series(effect=[1, 0]))
    results = model.fit()
    before = results.forecast(exog={"u": [3.0]})
    scale *= 50
    shifts["by"][0] = 9
    assert_array_equal(results.forecast(exog={"u": [3.0]}), before)


@pytest.mark.parametrize("start", ["conditional", "stationary"])
def test_appended_rows_change_no_earlier_prediction_even_after_saving(start):
    data = series(rows=60, effect=[1, 0])
    data.loc[0, ["b", "u"]] = np.nan
    data.loc[40:, ["b", "u"]] += 6
    results = MAR1.from_formula("a + b ~ u", data[:40], initialization=start).fit(starts=1)
    longer = results.append(data[40:50]).append(data[50:])
    for later in (longer, pickle.loads(pickle.dumps(longer))):
        assert_allclose(later.fittedvalues[:40], results.fittedvalues)
    assert_allclose(results.predict(0, 59, exog=data.loc[40:, ["u"]])[:40], results.fittedvalues)


def test_a_backend_that_gives_no_generator_gives_the_same_draws():
    results = MAR1(series()).fit()
    with joblib.parallel_config(backend="multiprocessing"):
        draws = results.bootstrap(100, rng=0, n_jobs=2).draws()
    assert_array_equal(draws, results.bootstrap(100, rng=0).draws())


class Counting(MAR1):
    calls = 0

    def loglike(self, params, *args, **kwargs):
        self.calls += 1
        return super().loglike(params, *args, **kwargs)


class Penalised(MAR1):
    def loglike(self, params, *args, **kwargs):
        return super().loglike(params, *args, **kwargs) - np.sum(np.square(params))


def test_a_subclass_is_fitted_unless_it_changes_the_likelihood():
    assert Counting(series()).fit().llf == MAR1(series()).fit().llf
    model = Penalised(series())
    for use in (model.fit, model.fit_cls, model.select, lambda: model.rolling(50)):
        with pytest.raises(NotImplementedError, match="Penalised changes the likelihood"):
            use()
    assert type(copy.copy(model)) is type(copy.deepcopy(model)) is Penalised
