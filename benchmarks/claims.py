"""How often a claim is wrong, in the simulated worlds of worlds.py. See study.py for its use.

The cells "no links" count the data sets with any false link. The cells "web" have the power, the
interval for max_eigenvalue, and what the headline is. The cells "breaks" are of find_breaks.
"""

from functools import partial

import numpy as np
import pandas as pd
import study
from worlds import BURN_IN, DESIGNS, WORLDS, community, sampled, through

from marstab.checks.envelope import Envelope
from marstab.checks.sensitivity import kept_analysis
from marstab.resampling.bootstrap import quick_bootstrap

ONLY_WEBS = ("self-effects 0.95", "random walks", "0.9 with sampling error")
ONLY_LINKS = ("numbered season", "shares", "unseen predators", "stage structure")


def fitted(rng, world, design, has_links):
    """A fit that makes claims, and its truth. A study that is refused is drawn again."""
    for attempts in range(20):
        found = WORLDS[world][0](rng, design, has_links)
        try:
            results = found.model.fit(starts=1)
        except ValueError:
            continue
        if results.converged:
            return results, found, attempts
    raise RuntimeError(f"No study of {world}, {design} could be fitted.")


def no_links(rng, world, design):
    results, _, redrawn = fitted(rng, world, design, has_links=False)
    row = dict(results.links()[["supported", "robust"]].any())
    return {"as written": results.links(check=False)["supported"].any(), **row, "redrawn": redrawn}


def web(rng, world, design):
    results, truth, redrawn = fitted(rng, world, design, has_links=True)
    # robustness().stability has these same ends, but also resamples the models that do not count.
    analysis, radius = kept_analysis(results._fitted), truth.max_eigenvalue
    envelope, applied = Envelope(analysis), analysis.amendments.applied
    (low, high), (own_low, own_high) = envelope.ends(0.05)[0], own_interval(results)
    row = {
        "covered as written": own_low <= radius <= own_high,
        "covered": low <= radius <= high,
        "width as written": own_high - own_low,
        "width": high - low,
        "return shown": high < 1,
        "trend": "trend" in applied,
        "shift": "shift" in applied,
        "amended": bool(applied),
        **{name: envelope.leader == name for name in ("obs_error", "further_lags", "curvature")},
        "own headline": not applied and envelope.leader == "amended",
        "redrawn": redrawn,
    }
    if (is_real := truth.B[~np.eye(len(truth.B), dtype=bool)] != 0).any():
        row["as written"] = results.links(check=False).loc[is_real, "supported"].mean()
        row |= dict(results.links().loc[is_real, ["supported", "robust"]].mean())
    return row


def own_interval(results):
    try:
        return quick_bootstrap(results._fitted).radius_ends(0.05)[0]
    except ValueError:
        return np.nan, np.nan


def breaks(rng, truth, design):
    """A web whose intercepts step in the middle half, as much as in a shift; or one of WORLDS."""
    if truth != "a step":
        model = WORLDS[truth][0](rng, design, True).model
        return {"found": len(model.find_breaks(rng=rng, n=99, most=1).table) > 0}
    (B, Q), rows = community(rng, rng.integers(3, 7), True), rng.integers(*DESIGNS[design])
    noise = rng.multivariate_normal(np.zeros(len(B)), Q, rows + BURN_IN)
    date, share = int(rows * rng.uniform(0.25, 0.75)), rng.uniform(0.2, 0.5, len(B))
    step = 2 * through(B, noise).std(axis=0) * np.sqrt(share / (1 - share))
    noise[BURN_IN + date :] += (np.eye(len(B)) - B) @ (step * rng.choice([-1, 1], len(B)))
    table = sampled(rng, through(B, noise)[BURN_IN:], design).find_breaks(rng=rng, n=99).table
    months = pd.date_range("1990-01", periods=rows, freq="MS")[date:]
    first = months[months.month.isin(range(5, 10))][0] if design == "summers" else months[0]
    is_dated = ((table["lower"] <= first) & (table["upper"] >= first)).any()
    return {"found": len(table) > 0, "dated": is_dated if len(table) else np.nan}


CELLS = {
    f"{name}: {world}: {design}": partial(one, world=world, design=design)
    for name, one, others in (("no links", no_links, ONLY_WEBS), ("web", web, ONLY_LINKS))
    for world in WORLDS
    if world not in others
    for design in WORLDS[world][1]
} | {
    f"breaks: {truth}: {design}": partial(breaks, truth=truth, design=design)
    for truth in ("nothing", *ONLY_WEBS, "a step")
    for design in DESIGNS
}


def report(table):
    parts = table.index.str.split(": ", expand=True)
    for name, rows in table.set_axis(parts).groupby(level=0, sort=False):
        rows = rows.dropna(axis=1, how="all")
        worlds, cells = (rows.groupby(level=level, sort=False) for level in (1, [1, 2]))
        means = worlds.mean().assign(sets=worlds.size())
        if name == "web":
            means[["width as written", "width"]] = worlds[["width as written", "width"]].median()
            means["least covered cell"] = cells["covered"].mean().groupby(level=0).min()
        if name == "no links":
            means["worst cell, robust"] = cells["robust"].mean().groupby(level=0).max()
        print(name)
        study.show(means)


if __name__ == "__main__":
    study.main("claims", CELLS, report)
