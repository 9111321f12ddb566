"""How often conf_int(), get_forecast() and t_test hold the truth, on simulated logs. See study.py.

The textbook figures are those of fit(use_t=False) and get_forecast(bootstrap=0).
"""

from functools import partial

import numpy as np
import study
from boundary import web
from systems import sparse_web

from marstab import MAR1, Community

AHEAD = 5


def covered(fit, B, later, label):
    own = np.eye(len(B), dtype=bool).ravel()
    lower, upper = fit.conf_int().filter(like="B[", axis=0).to_numpy().T
    holds = (lower <= B.ravel()) & (B.ravel() <= upper)
    bands = fit.get_forecast(AHEAD, bootstrap=None if fit.use_t else 0).conf_int().to_numpy()
    inside = (bands[:, : len(B)] <= later) & (later <= bands[:, len(B) :])
    real = holds[~own & (B.ravel() != 0)]
    return {
        f"self-effects{label}": holds[own].mean(),
        f"links{label}": holds[~own].mean() if len(B) > 1 else np.nan,
        f"real links{label}": real.mean() if real.size else np.nan,
        f"one step{label}": inside[0].mean(),
        f"five steps{label}": inside[-1].mean(),
    }


def intervals(system, rows, rng, **options):
    B, Q = system(rng)
    x = Community(B, Q).simulate(rows + AHEAD, rng=rng).to_numpy()
    model = MAR1(x[:rows], **options)
    default, textbook = (model.fit(use_t=use_t) for use_t in (True, False))
    return covered(default, B, x[rows:], "") | covered(textbook, B, x[rows:], ", textbook")


def random_walks(p, rows, rng, trend=False, error=0):
    x = rng.normal(size=(rows, p)).cumsum(axis=0) + error * rng.normal(size=(rows, p))
    model = MAR1(x, np.arange(rows) if trend else None, obs_error="diagonal" if error else None)
    nulls = ", ".join(f"B[y{i},y{i}] = 1" for i in range(1, p + 1))
    return {
        f"rejected{label}": np.mean(model.fit(use_t=use_t).t_test(nulls).pvalue < 0.05)
        for label, use_t in (("", True), (", textbook", False))
    }


def alike(p, b, rng):
    return b * np.eye(p), 0.2 * (0.7 * np.eye(p) + 0.3)


def sparse(p, rng):
    return sparse_web(p, rng), 0.2


CELLS = {
    **{
        f"{p} species at {b}, {rows} rows": partial(intervals, partial(alike, p, b), rows)
        for p, b, rows in [(1, 0.8, 20), (1, 0.95, 20), (3, 0.8, 20), (3, 0.95, 50)]
    },
    **{
        f"a web of {p}, {rows} rows": partial(intervals, partial(web, p), rows)
        for p, rows in [(2, 20), (3, 20), (5, 20), (5, 50), (5, 200)]
    },
    "the ridge, 8 species, 50 rows": partial(intervals, partial(sparse, 8), 50, shrink="ridge"),
    **{
        f"{p} random walks, {rows} rows": partial(random_walks, p, rows)
        for p, rows in [(1, 20), (1, 100), (3, 20), (3, 100), (5, 50)]
    },
    "2 random walks and a trend, 50 rows": partial(random_walks, 2, 50, trend=True),
    "1 random walk with error, 50 rows": partial(random_walks, 1, 50, error=0.7),
}


def report(table):
    is_walk = table.index.str.contains("random walk")
    for part in (table[~is_walk], table[is_walk]):
        study.show(study.means(part))


if __name__ == "__main__":
    study.main("defaults", CELLS, report)
