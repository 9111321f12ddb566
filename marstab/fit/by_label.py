"""Each site's own B under `random_B`, and its stability."""

from dataclasses import replace

import numpy as np
import pandas as pd

from marstab._base import FloatArray
from marstab.data.observation.clusters import Sites
from marstab.dynamics import measures
from marstab.estimation.pooling import PartialPooling
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg
from marstab.numerics.grouping import average


def _sites(fitted: Fitted, what: str) -> Sites:
    if fitted.panel.sites is None:
        raise ValueError(f'{what} needs a model with random_B, as in random_B="site".')
    return fitted.panel.sites


def _systems(fitted: Fitted, sites: Sites, deviations: FloatArray) -> list[measures.System]:
    """Each site's, with any moderators at the site's own means."""
    panel, found = fitted.panel, []
    at = average(panel.filled_u[:, panel.moderators], sites.number, len(sites.names))
    for g, deviation, z in zip(sites.group, deviations, at, strict=True):
        m = fitted.matrices.of_strata(np.array([g]))
        m.B[:] += deviation
        system = fitted.spec.dynamics.system(m, z)
        found.append(replace(system, no_measures=fitted.systems.no_measures))
    return found


def _by_site(fitted: Fitted, sites: Sites, parts: list[pd.DataFrame]) -> pd.DataFrame:
    def of_group(g: int) -> pd.DataFrame:
        own = np.flatnonzero(sites.group == g)
        labels = sites.labels[own]
        return pd.concat([parts[k] for k in own], keys=list(labels), names=labels.names)

    return fitted.by_stratum(of_group)


def _matrices(fitted: Fitted, sites: Sites, deviations: FloatArray) -> pd.DataFrame:
    p, axes = len(fitted.species), [fitted.species.rename(x) for x in ("affected", "cause")]
    parts = [pd.DataFrame(x.B[0, :p, :p], *axes) for x in _systems(fitted, sites, deviations)]
    return _by_site(fitted, sites, parts)


def interactions(fitted: Fitted) -> pd.DataFrame:
    if fitted.panel.sites is None:
        return pd.DataFrame(columns=fitted.species.rename("cause"), dtype=float)
    return _matrices(fitted, fitted.panel.sites, fitted.matrices.dB)


def spread(fitted: Fitted) -> pd.DataFrame:
    p, sites = len(fitted.species), fitted.panel.sites
    axes = [fitted.species.rename(x) for x in ("affected", "cause")]
    return pd.DataFrame(np.zeros((p, p)) if sites is None else sites.spread, *axes, copy=True)


def stability(fitted: Fitted) -> pd.DataFrame:
    sites, names = _sites(fitted, "stability_by_label"), pd.Index(measures.MEASURES, name="measure")
    systems = _systems(fitted, sites, fitted.matrices.dB)
    parts = [pd.DataFrame(measures.stability(system), columns=names) for system in systems]
    return _by_site(fitted, sites, parts).droplevel(-1)


def own_and_pooled(fitted: Fitted) -> pd.DataFrame:
    """For each site and entry that deviates: its B from its own rows alone, and after pooling."""
    sites, estimator = _sites(fitted, "plot_random_B"), fitted.estimator
    if not isinstance(estimator, PartialPooling):
        raise ValueError("No entry of B is free, so none differs between the labels.")
    model = estimator.mixed_model(fitted.params)
    alone = linalg.apply(
        np.linalg.pinv(model.information, 1e-6, True), model.shrunk().centred_score
    )
    both = {"own": estimator.effects.cells(alone), "pooled": fitted.matrices.dB}
    values = {
        name: _matrices(fitted, sites, x).stack(future_stack=True) for name, x in both.items()
    }
    return pd.DataFrame(values)[fitted.spec.deviating.ravel()]
