"""The methods that peers.py compares, each with the settings that its own documentation advises.

Each takes the logs of two species, `first` and `second`, with a row for each step. A method of
LINKS gives the signs of the first's effect on the second and of the second's on the first, with 0
where its test at 5% finds none. One that is UNSIGNED gives 1 for any link. Only marstab and the
Lotka-Volterra regression take gaps; for the others they are interpolated.
"""

import numpy as np
import pandas as pd
import pyEDM
import statsmodels.api as sm
from statsmodels.tsa.api import VAR
from tigramite.data_processing import DataFrame
from tigramite.independence_tests.parcorr import ParCorr
from tigramite.pcmci import PCMCI

from marstab import MAR1

LEVEL, MOST_LAGS, MOST_DIMENSIONS, SURROGATES = 0.05, 3, 5, 39
THETAS = (0, 0.1, 0.3, 0.5, 1, 2, 3, 4, 6, 8)
DIRECTIONS = (("first", "second"), ("second", "first"))


def _filled(logs):
    return logs.interpolate(limit_direction="both")


def _marstab(logs):
    return MAR1(logs.assign(step=range(len(logs))), time="step").fit()


def marstab_links(logs, rng):
    links = _marstab(logs).links().loc[[(affected, cause) for cause, affected in DIRECTIONS]]
    signs = np.sign(links["estimate"]).to_numpy()
    return {f", {word}": signs * links[word].to_numpy() for word in ("supported", "robust")}


def marstab_forecasts(logs, rows):
    later = logs.assign(step=range(len(logs)))[rows:]
    return _marstab(logs[:rows]).append(later).fittedvalues.to_numpy()[rows:]


def _var(logs):
    """With the number of lags that AIC chooses, and at least one."""
    model = VAR(logs)
    return model.fit(max(model.select_order(min(MOST_LAGS, len(logs) // 6)).aic, 1))


def granger(logs, rng):
    fit = _var(_filled(logs))
    pvalues = [fit.test_causality(affected, cause).pvalue for cause, affected in DIRECTIONS]
    return {"": 1.0 * (np.array(pvalues) < LEVEL)}


def var_forecasts(logs, rows):
    fit, x = _var(_filled(logs[:rows])), _filled(logs).to_numpy()
    return np.vstack([fit.forecast(x[:t], 1) for t in range(rows, len(x))])


def pcmci(logs, rng):
    """Partial correlations, with pc_alpha chosen by AIC, and false discoveries held over the lags.

    The sign is that of the lag with the least p-value.
    """
    search = PCMCI(DataFrame(_filled(logs).to_numpy()), ParCorr(), verbosity=0)
    found = search.run_pcmci(tau_min=1, tau_max=MOST_LAGS, pc_alpha=None, fdr_method="fdr_bh")
    signs = []
    for cell in ((0, 1), (1, 0)):
        pvalues, values = (found[name][cell][1:] for name in ("p_matrix", "val_matrix"))
        signs.append(np.sign(values[pvalues.argmin()]) * (pvalues.min() < LEVEL))
    return {"": np.array(signs)}


def _lotka_volterra(logs):
    """Each species' growth in logs, regressed on both abundances."""
    design, growth = sm.add_constant(np.exp(logs)), logs.diff().shift(-1)
    return {name: sm.OLS(growth[name], design, missing="drop").fit() for name in logs}


def lotka_volterra(logs, rng):
    fits = _lotka_volterra(logs)
    signs = [
        np.sign(fits[affected].params[cause]) * (fits[affected].pvalues[cause] < LEVEL)
        for cause, affected in DIRECTIONS
    ]
    return {"": np.array(signs)}


def lotka_volterra_forecasts(logs, rows):
    fits, before = _lotka_volterra(logs[:rows]), _filled(logs)[rows - 1 : -1]
    design = sm.add_constant(np.exp(before), has_constant="add")
    return np.column_stack([before[name] + fits[name].predict(design) for name in logs])


def _for_edm(logs, rows=None):
    """Standardised abundances after a column of times; and their mean and spread."""
    amounts = np.exp(_filled(logs))
    mean, spread = amounts[:rows].mean(), amounts[:rows].std()
    table = (amounts - mean) / spread
    table.insert(0, "time", np.arange(1, len(table) + 1))
    return table, mean, spread


def _skill(found):
    return found["Observations"].corr(found["Predictions"])


def cross_mapping(logs, rng):
    """Its skill must grow with the library, and beat that for surrogates with the same spectrum.

    The dimension is the one with which the species affected forecasts itself best.
    """
    table, found = _for_edm(logs)[0], []
    whole = [1, len(table)]
    for cause, affected in DIRECTIONS:

        def skill(target, E, Tp=0, data=table, library=whole, affected=affected):
            return _skill(pyEDM.Simplex(data, affected, target, library, whole, E, Tp, kdWorkers=1))

        dimension = max(range(2, MOST_DIMENSIONS + 1), key=lambda E: skill(affected, E, Tp=1))
        seen, size = skill(cause, dimension), 2 * dimension + 4
        starts = np.linspace(1, len(table) - size, 4).astype(int).tolist()
        small = [skill(cause, dimension, library=[at, at + size]) for at in starts]
        spectrum = np.fft.rfft(table[cause])
        beaten = 0
        for _ in range(SURROGATES):  # Ebisuzaki's, with random phases
            phases = np.exp(2j * np.pi * rng.random(len(spectrum)))
            surrogate = table.assign(**{cause: np.fft.irfft(spectrum * phases, len(table))})
            beaten += skill(cause, dimension, data=surrogate) >= seen
            if (beaten + 1) / (SURROGATES + 1) > LEVEL:
                break
        found.append(seen > np.nanmean(small) and (beaten + 1) / (SURROGATES + 1) <= LEVEL)
    return {"": np.array(found, dtype=float)}


def _s_map(table, target, rows, predicted):
    """The S-map of both species, with the theta that forecasts best within the first `rows`."""

    def run(theta, predicted):
        keywords = {"E": 2, "Tp": 1, "theta": theta, "embedded": True, "kdWorkers": 1}
        return pyEDM.SMap(table, ["first", "second"], target, [1, rows], predicted, **keywords)

    theta = max(THETAS, key=lambda theta: _skill(run(theta, [1, rows])["predictions"]))
    return run(theta, predicted)


def s_map_forecasts(logs, rows):
    """A forecast under the least abundance that was fitted is raised to that."""
    table, mean, spread = _for_edm(logs, rows)
    found = {}
    for name in logs:
        ahead = _s_map(table, name, rows, [rows, len(table)])["predictions"].set_index("Time")
        amounts = ahead["Predictions"].loc[rows + 1 : len(table)] * spread[name] + mean[name]
        found[name] = np.log(amounts.clip(np.exp(logs[name][:rows].min())))
    return pd.DataFrame(found).to_numpy()


LINKS = {
    "marstab": marstab_links,
    "Granger": granger,
    "PCMCI": pcmci,
    "cross mapping": cross_mapping,
    "Lotka-Volterra": lotka_volterra,
}
UNSIGNED = ("Granger", "cross mapping")
# The S-map has no test of a link, and so is judged by its forecasts alone.
FORECASTS = {
    "marstab": marstab_forecasts,
    "VAR": var_forecasts,
    "S-map": s_map_forecasts,
    "Lotka-Volterra": lotka_volterra_forecasts,
}
