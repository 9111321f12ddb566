"""Whatever has labels is matched by them, in any order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import B2, series, sites

from marstab import MAR1, Community

DATA = series(effect=[1, 0]).assign(v=np.cos(np.arange(100)), year=np.arange(1900, 2000))
PAIR = pd.Series({"a": 0.1, "b": 0.3})
COV = pd.DataFrame([[0.3, 0.1], [0.1, 0.2]], PAIR.index, PAIR.index)
HELD = pd.Series({"u": 1.0, "v": -2.0})


def model(rows=90, **options):
    return MAR1.from_formula("a + b ~ u + v", DATA[:rows], time="year", **options)


FIT = model().fit()
PARAMS, FUTURE = FIT.params, DATA[90:93].set_index("year")[["u", "v"]]
WEIGHTS = pd.DataFrame(np.eye(2, len(PARAMS), 3) + np.eye(2, len(PARAMS)), list("xy"), PARAMS.index)
SHOCKS = DATA[:5].set_index("year")[["a", "b"]]
COMMUNITY = FIT.community()
TAKE_PARAMS = """loglike loglikeobs score score_obs hessian information update predict
transform_params untransform_params transform_jacobian opg_information_matrix"""


def with_outside_table(other):
    return MAR1.from_formula("a ~ other.u", DATA).exog


USES = {
    "exog": (DATA[["u", "v"]], lambda x: MAR1(DATA[["a", "b"]], x).fit().C[["u", "v"]]),
    "time": (DATA["year"], lambda x: MAR1(DATA[["a", "b"]], time=x).fit().params),
    "groups": (DATA["year"] // 50, lambda x: MAR1(DATA[["a", "b"]], groups=x).fit().params),
    "outside table": (DATA, with_outside_table),
    "B": (COV, lambda x: model(B=x).fit().B),
    "C": (FIT.C, lambda x: model(C=x).fit().C),
    "process_cov": (COV, lambda x: model(process_cov=x).fit().Q),
    "obs_error": (PAIR, lambda x: model(obs_error=x).loglike(PARAMS)),
    "obs_ratio": (PAIR, lambda x: model(obs_ratio=x).loglike(PARAMS)),
    "initial mean": (PAIR, lambda x: model(initialization=(x, 1)).loglike(PARAMS)),
    "initial cov": (COV, lambda x: model(initialization=(0, x)).loglike(PARAMS)),
    "fit": (PARAMS, lambda x: model(obs_error=0.1).fit(x).params),
    "fit_constrained": (PARAMS[:3], lambda x: model().fit_constrained(x).params),
    **{name: (PARAMS, getattr(FIT.model, name)) for name in TAKE_PARAMS.split()},
    "cov_params": (WEIGHTS.iloc[:1], FIT.cov_params),
    "cov_params other": (WEIGHTS.iloc[:1], lambda x: FIT.cov_params(WEIGHTS, other=x)),
    "cov_p": (FIT.cov_params(), lambda x: FIT.t_test("B[a,b] = 0", cov_p=x).tvalue),
    "t_test": (WEIGHTS.iloc[0], lambda x: FIT.t_test(x).tvalue),
    "wald_test": (WEIGHTS, lambda x: FIT.wald_test((x, pd.Series({"x": 1, "y": 0}))).statistic),
    "f_test": (WEIGHTS, lambda x: FIT.f_test(x).fvalue),
    "forecast": (FUTURE, lambda x: FIT.forecast(3, exog=x)),
    "forecast, a column of times": (FUTURE.reset_index(), lambda x: FIT.forecast(3, exog=x)),
    "forecast, one row": (HELD, lambda x: FIT.forecast(exog=x)),
    "append": (DATA[90:], lambda x: FIT.append(x).llf),
    "append, one row": (DATA.loc[90], lambda x: FIT.append(x).llf),
    "append, records": (DATA[90:], lambda x: FIT.append(x.to_records(index=False)).llf),
    "state_shocks": (SHOCKS, lambda x: FIT.simulate(5, state_shocks=x)),
    "measurement_shocks": (SHOCKS, lambda x: FIT.simulate(5, x, rng=0)),
    "initial_state": (PAIR, lambda x: FIT.simulate(5, initial_state=x, rng=0)),
    "impulse": (PAIR, lambda x: FIT.impulse_responses(3, x)),
    "stationary_mean": (HELD, FIT.stationary_mean),
    "transition": (PAIR, lambda x: FIT.transition(x, 3).mean),
    "covariate_cov": (COV.set_axis(HELD.index).set_axis(HELD.index, axis=1), FIT.stationary_cov),
    "Community.simulate": (HELD, lambda x: COMMUNITY.simulate(2, covariates=x, rng=0)),
    "Community": (PAIR, lambda x: Community(B2, x, x, species=["a", "b"]).stationary_mean()),
}


@pytest.mark.parametrize("name", USES)
def test_the_order_of_labels_changes_nothing(name):
    value, use = USES[name]
    turned = value.iloc[::-1] if value.ndim == 1 else value.iloc[::-1, ::-1]
    assert_allclose(use(turned), use(value), atol=1e-12)


def test_future_covariates_of_other_times_are_refused():
    with pytest.raises(ValueError, match="dated 1991 where the forecast is at year 1990"):
        FIT.forecast(3, exog=DATA.loc[91:93, ["year", "u", "v"]])


def test_future_covariates_are_matched_by_group_and_time():
    data = sites(effect=[1, 0])
    results = MAR1.from_formula("a + b ~ u", data, time="t", groups="site").fit()
    future = pd.DataFrame(
        {"site": ["north"] * 2 + ["south"] * 2, "t": [60, 61, 45, 46], "u": range(4)}
    )
    assert_allclose(results.forecast(2, exog=future[::-1]), results.forecast(2, exog=future))
