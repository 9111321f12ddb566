"""The numbers behind each figure of a fit, handed to `report` to draw."""

from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, check_count
from marstab.checks import verdicts
from marstab.checks.sensitivity import kept_analysis
from marstab.community import Community
from marstab.dynamics.inputs import two_species
from marstab.fit import terms, wording
from marstab.fit.fitted import Fitted
from marstab.hypothesis import links
from marstab.hypothesis.parameters import full_model
from marstab.prediction import forecasts, rows
from marstab.report import community_figures, inference_figures
from marstab.report.canvas import titled
from marstab.specification.constraints.names import matrix_letters

_CLOUD = 500  # draws; more only darken it


def _one_group(fitted: Fitted, group: Any) -> tuple[int, Any]:
    """A group's number and name; by default the reference's."""
    g = fitted.structure.reference if group is None else fitted.stratum_number(group)
    return g, fitted.strata[g] if fitted.strata else None


def fit(fitted: Fitted, species: Any, group: Any, alpha: float, fig: Any) -> Any:
    shown = rows.between(fitted, None, None, rows.Scope(group=group))
    kind = "predicted" if fitted.spec.observation.is_exact else "smoothed"
    ahead = "one-step predictions"
    if fitted.panel.interval is not None:
        ahead = "predictions from the visit before"
    what = ahead if kind == "predicted" else "smoothed states"
    return forecasts.draw(
        forecasts.predict(shown, kind, signal_only=True), what, species, alpha, fig
    )


def coefficients(fitted: Fitted, group: Any, ax: Any) -> Any:
    """The colours are of standardised effects, so that no cause's units decide its shade."""
    (g, name), panel = _one_group(fitted, group), fitted.panel
    causes = panel.columns.causes
    table = pd.DataFrame(fitted.at_means.coef[g][:, causes], fitted.species, panel.cause_names)
    spread = np.sqrt(panel.centred().moments.variance[g, : len(causes)])
    of_affected = np.where(spread > 0, spread, np.nan)[: len(table), None]
    letters = np.array(matrix_letters(panel))[causes].tolist()
    title = titled(" and ".join(dict.fromkeys(letters)), name)
    key = "effect in standard deviations\nof the cause and of the affected"
    shades = table.to_numpy() * spread / of_affected
    # A season is often the largest effect, and would leave all the others pale.
    of_calendar = [
        j for x in terms.terms_of(fitted) if terms.is_calendar(fitted, x) for j in x.columns
    ]
    shades[:, np.isin(causes, panel.columns.covariates[np.array(of_calendar, dtype=np.intp)])] = (
        np.nan
    )
    return community_figures.heat_map(table, shades, key, title, ax)


def sensitivity(fitted: Fitted, of: str, group: Any, ax: Any) -> Any:
    g, name = _one_group(fitted, group)
    table, title = fitted.community(g).sensitivity(of), titled(f"Sensitivity of {of}", name)
    return community_figures.heat_map(table, table.to_numpy(), "derivative", title, ax)


def one_community(fitted: Fitted, group: Any) -> Community:
    return fitted.community(_one_group(fitted, group)[0])


def link_intervals(fitted: Fitted, table: pd.DataFrame, alpha: float, ax: Any) -> Any:
    """A link that all groups share is drawn once."""
    if table.empty:
        raise ValueError("The model estimates no effect between species, so there is none to draw.")
    if fitted.strata:
        table, analysis = table.reset_index(), kept_analysis(fitted)
        fitted = full_model(fitted) if analysis is None else analysis.amended
        index, cells = fitted.structure.index.coef, links.free_between(fitted)
        everywhere = np.broadcast_to((index == index[0]).all(axis=0), index.shape)[cells]
        names = np.array(fitted.strata, dtype=str)[np.nonzero(cells)[0]]
        table["group"] = np.where(everywhere, f"all {wording.word_for_strata(fitted)}s", names)
        table = table.set_index(["group", "affected", "cause"])
        table = table[~table.index.duplicated()]
    return inference_figures.links(table, alpha, ax)


def network(fitted: Fitted, group: Any, threshold: float, supported: bool, ax: Any) -> Any:
    (g, name), title = _one_group(fitted, group), "Interactions"
    analysis = kept_analysis(fitted) if supported and fitted.has_errors else None
    shown = fitted if analysis is None else analysis.amended
    coef, cells = shown.at_means.coef.copy(), links.free_between(shown)
    is_robust = ~cells if supported and fitted.has_errors else np.ones(cells.shape, dtype=bool)
    if supported and fitted.has_errors:
        table, title = verdicts.link_table(fitted, 0.05), "Supported links (5% false discoveries)"
        coef[cells], is_robust[cells] = table["estimate"] * table["supported"], table["robust"]
    B = pd.DataFrame(links.net_effects(shown, coef)[g], shown.species, shown.species)
    is_solid = links.net_effects(shown, np.abs(coef) * is_robust)[g] > 0
    return community_figures.network(B, is_solid, threshold, titled(title, name), ax)


def eigenvalues(fitted: Fitted, draws: FloatArray | None, ax: Any) -> Any:
    groups, clouds = fitted.strata or [None], {}
    if draws is not None:
        B = fitted.spec.systems(draws[:_CLOUD]).B
        clouds = dict(zip(groups, np.linalg.eigvals(B).swapaxes(0, 1), strict=True))
    values = dict(zip(groups, np.linalg.eigvals(fitted.systems.B), strict=True))
    return community_figures.eigenvalues(values, clouds, ax)


def ellipse(fitted: Fitted, species: Any, x0: Any, steps: int, group: Any, ax: Any) -> Any:
    g, name = _one_group(fitted, group)
    pair = list(fitted.species[two_species(fitted.species, species)])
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
