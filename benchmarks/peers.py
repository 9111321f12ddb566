"""marstab beside other methods, on pairs of species whose links are known.

    pip install tigramite pyEDM
    python benchmarks/peers.py real
    python benchmarks/peers.py run --sets 50      (simulated pairs; see study.py)

The real pairs are those of real_pairs.py. peer_methods.py has each method and its settings. A pair
is *right* if both links are found, with their true signs. Granger's test and cross mapping give no
sign, and need only to find them. Forecasts are one step ahead through the last quarter of a series,
from a fit to the rest. Their error is the root mean square in logs, over that of "no change".
"""

import sys
import time
import warnings
from functools import partial

import mechanistic
import numpy as np
import pandas as pd
import real_pairs
import study
from peer_methods import FORECASTS, LINKS, UNSIGNED
from threadpoolctl import threadpool_limits

# The signs of the first species' effect on the second, and of the second's on the first.
PREY_FIRST, COMPETITORS, UNLINKED = (1, -1), (-1, -1), (0, 0)


def judged(logs, signs, rng):
    """Each method's verdicts, forecasts and time on one pair, which has a row for each step."""
    row, signs = {}, np.array(signs)
    for name, method in LINKS.items():
        began = time.process_time()
        for label, found in method(logs, rng).items():
            label = f"{name}{label}"
            if signs.any():
                agrees = found != 0 if name in UNSIGNED else found == signs
                row[f"right: {label}"] = agrees.all()
                row[f"links: {label}"] = agrees.mean()
                row[f"wrong sign: {label}"] = np.nan if name in UNSIGNED else any(found == -signs)
            else:
                row[f"false: {label}"] = found.any()
        row[f"seconds: {name}"] = time.process_time() - began
    fitted_rows = int(0.75 * len(logs))
    later = logs.to_numpy()[fitted_rows:]
    no_change = logs.shift().to_numpy()[fitted_rows:]
    is_scored = np.isfinite(later - no_change)
    for name, method in FORECASTS.items() if signs.any() else ():
        errors = [(x - later)[is_scored] for x in (method(logs, fitted_rows), no_change)]
        row[f"forecast: {name}"] = np.linalg.norm(errors[0]) / np.linalg.norm(errors[1])
    return row


def consumer(rates, rng, rows):
    """The simulators have the predator first."""
    noise = rng.normal(0, 0.15, (rows + mechanistic.BURN_IN, 2))
    return mechanistic.course(rates(rng), noise)[-rows:, ::-1]


def seasonal(rng, rows):
    """Two unlinked species, each with its own month of bloom."""
    wave = np.cos(2 * np.pi * (np.arange(rows)[:, None] / 12 - rng.random(2)))
    return mechanistic.course(lambda n: -0.4 * np.log(n), rng.normal(0, 0.2, (rows, 2))) + wave / 3


WORLDS = {
    "predator and prey": (partial(consumer, mechanistic.predator_and_prey), PREY_FIRST),
    "saturating predator": (partial(consumer, mechanistic.saturating_predator), PREY_FIRST),
    "chaotic competitors": (partial(mechanistic.chaotic_pair, has_links=True), COMPETITORS),
    "unlinked, chaotic": (partial(mechanistic.chaotic_pair, has_links=False), UNLINKED),
    "unlinked, cycling": (lambda rng, n: mechanistic.prey_of_unseen_predators(rng, 2, n), UNLINKED),
    "unlinked, seasonal": (seasonal, UNLINKED),
}


def one(rng, world):
    simulate, signs = WORLDS[world]
    logs = pd.DataFrame(simulate(rng, rng.integers(40, 101)), columns=["first", "second"])
    return judged(logs, signs, rng)


def report(table):
    """Means, but medians of the forecasts' errors and of the times."""
    cells = table.astype(float).groupby(level=0, sort=False)
    found, of_medians = cells.mean(), table.columns.str.match("forecast|seconds")
    found.loc[:, of_medians] = cells.median().loc[:, of_medians]
    print(cells.size().to_string(), end="\n\n")
    for measure, columns in found.T.groupby(lambda name: name.partition(":")[0], sort=False):
        print(measure)
        study.show(columns.rename(lambda name: name.partition(": ")[2]).dropna(axis=1, how="all"))


def real():
    def logs(table):
        steps = range(table.index.min(), table.index.max() + 1)
        table = np.log(table.reindex(steps)).set_axis(["first", "second"], axis=1)
        return table.reset_index(drop=True)

    series, rng = real_pairs.pairs(), np.random.default_rng(1)
    pairs = [("real", x, PREY_FIRST) for x in series.values()]
    pairs += [("unrelated", x, UNLINKED) for x in real_pairs.unrelated(series)]
    rows = [judged(logs(table), signs, rng) for _, table, signs in pairs]
    report(pd.DataFrame(rows, [name for name, *_ in pairs]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["real"]:
        with threadpool_limits(1):
            real()
    else:
        study.main("peers", {world: partial(one, world=world) for world in WORLDS}, report)
