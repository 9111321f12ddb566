"""The numbers behind each figure of a fit, handed to `report` to draw."""

from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, as_list, check_count
from marstab.data.panel import over_replicates
from marstab.inference import links
from marstab.inference.fitted import Fitted, variable_number
from marstab.inference.prediction import forecasts, rows
from marstab.report import community_figures, data_figures
from marstab.specification.names import matrix_letters

_CLOUD = 500  # draws; more only darken it


def _one_group(fitted: Fitted, group: Any) -> tuple[int, Any]:
    """A group's number and name; by default the reference's."""
    g = fitted.structure.reference if group is None else fitted.group_number(group)
    return g, fitted.groups[g] if fitted.groups else None


def chosen(names: pd.Index, species: Any) -> list[str]:
    """The names of `species`, or all of them."""
    return [names[variable_number(names, x)] for x in as_list(species) or names]


def fit(fitted: Fitted, species: Any, group: Any, alpha: float, fig: Any) -> Any:
    names, smooth = chosen(fitted.surveys, species), not fitted.spec.observation.is_exact
    shown = rows.between(fitted, None, None, rows.Scope(group=group))
    found = forecasts.predict(shown, "smoothed" if smooth else "predicted", signal_only=True)
    values = over_replicates(fitted.panel.y, axis=1)[shown.at]
    limits = found.conf_int(alpha)
    tables = [pd.DataFrame(values, shown.labels, fitted.surveys), found.predicted_mean]
    tables += [
        part.set_axis(fitted.surveys, axis=1)
        for part in (limits.iloc[:, : len(values.T)], limits.iloc[:, len(values.T) :])
    ]
    fig = data_figures.fit([table[names] for table in tables], fig)
    line = "smoothed states" if smooth else "one-step predictions"
    fig.suptitle(f"Data and {line}, with {100 * (1 - alpha):g}% bands", fontsize=11)
    return fig


def coefficients(fitted: Fitted, group: Any, ax: Any) -> Any:
    (g, name), covariates = _one_group(fitted, group), fitted.panel.covariates
    causes = [*fitted.species, *covariates]
    table = pd.DataFrame(fitted.matrices.coef[g, :, 1:], fitted.species, causes)
    title = " and ".join(dict.fromkeys(matrix_letters(fitted.panel)[1:]))
    return community_figures.heat_map(table, title, name, ax)


def sensitivity(fitted: Fitted, of: str, group: Any, ax: Any) -> Any:
    g, name = _one_group(fitted, group)
    table = fitted.community(g).sensitivity(of)
    return community_figures.heat_map(table, f"Sensitivity of {of}", name, ax)


def network(fitted: Fitted, group: Any, threshold: float, supported: bool, ax: Any) -> Any:
    (g, name), B, title = (
        _one_group(fitted, group),
        links.net_effects(fitted, fitted.matrices.coef),
        "Interactions",
    )
    if supported and fitted.is_estimated and fitted.cov_type != "none":
        B, title = links.supported_effects(fitted), "Supported links (5% false discoveries)"
    table = pd.DataFrame(B[g], fitted.species, fitted.species)
    return community_figures.network(table, threshold, title, name, ax)


def eigenvalues(fitted: Fitted, draws: FloatArray | None, ax: Any) -> Any:
    groups, clouds = fitted.groups or [None], {}
    if draws is not None:
        B = fitted.spec.systems(draws[:_CLOUD]).B
        clouds = dict(zip(groups, np.linalg.eigvals(B).swapaxes(0, 1), strict=True))
    values = dict(zip(groups, np.linalg.eigvals(fitted.systems.B), strict=True))
    return community_figures.eigenvalues(values, clouds, ax)


def ellipse(fitted: Fitted, species: Any, x0: Any, steps: int, group: Any, ax: Any) -> Any:
    g, name = _one_group(fitted, group)
    if len(fitted.species) < 2 or len(set(pair := chosen(fitted.species, species))) != 2:
        raise ValueError("An ellipse needs two different species.")
    if fitted.systems.no_measures:
        raise ValueError(fitted.systems.no_measures)
    if not fitted.systems.stationary[g]:
        raise ValueError("B is not stationary, so there is no ellipse to return to.")
    community = fitted.community(g)
    mean, cov = community.stationary_mean("mean"), community.stationary_cov().loc[pair, pair]
    if x0 is None:
        x0 = mean.copy()
        x0[pair] += np.array([3, -3]) * np.sqrt(np.diag(cov))
    path, covs = community.transition(x0, check_count("steps", steps), "mean")
    spreads = [covs.loc[step].loc[pair, pair] for step in path.index]
    return community_figures.ellipse(mean[pair], cov, path[pair].to_numpy(), spreads, name, ax)
