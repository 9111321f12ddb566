"""Several fits of the same data, side by side."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import BoolArray, IntArray, check_choice, counted, listing
from marstab._findings import ConvergenceWarning, Finding
from marstab.fit import fitting, goodness
from marstab.fit.fitted import Fitted
from marstab.resampling.runner import Runner
from marstab.specification import capabilities
from marstab.specification.nesting import check_same_times
from marstab.specification.specification import Specification
from marstab.validation import folds
from marstab.validation.cross_validation import validate
from marstab.validation.scores import Scores, score_table


def _in_common_order(fitted: Fitted) -> tuple[IntArray, IntArray]:
    """The rows with data and the surveys, in an order that does not depend on the model."""
    panel, surveys = fitted.panel, np.argsort(fitted.panel.surveys.names)
    rows = np.flatnonzero(panel.seen)
    return rows[np.lexsort(panel.y[rows][..., surveys].reshape(len(rows), -1).T)], surveys


def _aligned(fitted: Fitted, values: Any) -> Any:
    """`values`, which are shaped as the samples, in that order."""
    rows, surveys = _in_common_order(fitted)
    return values[rows][..., surveys]


def _check_same_data(fits: Mapping[str, Fitted]) -> None:
    def data(fitted: Fitted) -> tuple[Any, Any, Any]:
        panel = fitted.panel
        latent = np.sort(panel.u[:, panel.latent], axis=None)
        discrete = _aligned(fitted, panel.by_survey(panel.not_normal))
        return _aligned(fitted, panel.y), discrete, latent[np.isfinite(latent)]

    (first, one), *others = fits.items()
    for name, other in others:
        pairs = zip(data(one), data(other), strict=True)
        if not all(x.shape == y.shape and np.allclose(x, y, 1e-10, 0, True) for x, y in pairs):
            raise ValueError(
                f"{first} and {name} are fits of different data, so their likelihoods cannot be "
                "compared. They need the same samples, transforms and latent covariates; and "
                "counts cannot be set beside their logs, nor censored values beside replaced ones."
            )


def _on_rows(fitted: Fitted, dropped: IntArray) -> Fitted:
    """A refit that takes the rows `dropped` as given."""
    definition = fitted.definition.with_boundary("allow")
    if not definition.spec.first_state.takes_first_row:
        definition = definition.with_options(
            replace(definition.options, initialization="conditional")
        )
    given = np.isin(np.arange(len(fitted.panel.stratum)), dropped)

    def with_given_rows(spec: Specification) -> Specification:
        return spec.with_panel(spec.panel.with_links(spec.panel.contiguous, True, given))

    return fitting.refit(definition, fitted.fixed, variant=with_given_rows, starts=None)


def _on_common_rows(fits: Mapping[str, Fitted]) -> tuple[dict[str, Fitted], list[str]]:
    """The fits, all counting the same rows. One that counts a row too many is refitted."""
    rows = {name: _in_common_order(fitted)[0] for name, fitted in fits.items()}
    counts: dict[str, BoolArray] = {
        name: x.spec.counted_rows[rows[name]] for name, x in fits.items()
    }
    common = np.all(list(counts.values()), axis=0)
    refitted = [name for name in fits if (counts[name] != common).any()]
    found = {**fits, **{name: _on_rows(fits[name], rows[name][~common]) for name in refitted}}
    if not refitted:
        return found, []
    return found, [
        f"Refitted on the {counted(common.sum(), 'row')} that all count: {listing(refitted)}."
    ]


def _validated(
    fits: Mapping[str, Fitted], settings: Mapping[str, Any], run: Runner
) -> tuple[pd.DataFrame, list[Finding]]:
    """The scores of the samples that every model has forecast."""
    found, scores = [], []
    for fitted in fits.values():
        given = dict(settings)
        starts = given.pop("starts")
        plan = folds.plan(fitted.definition, **given)
        found.append(validate(fitted.definition, fitted.fixed, ("model",), plan, starts, run))
        scores.append(Scores._make(_aligned(fitted, x) for x in found[-1].scores["model"]))
    findings = [finding for one in found for finding in one.findings]
    cluster = _aligned(next(iter(fits.values())), found[0].cluster)
    return score_table(list(fits), scores, cluster, found[0].lags), findings


def _with_other_start(fits: Mapping[str, Fitted], ic: str) -> tuple[str, pd.Series] | None:
    """Structures of populations differ in how much the first row tells, so the start can decide.

    It gives the other start, and each fit's delta with it; None if the question does not arise.
    """
    starts = {fitted.definition.options.start for fitted in fits.values()}
    structures = {tuple(fitted.panel.surveys.species) for fitted in fits.values()}
    if len(structures) < 2 or starts not in ({"conditional"}, {"estimated"}):
        return None
    (start,), criteria = {"conditional", "estimated"} - starts, {}
    for name, fitted in fits.items():
        options = replace(
            fitted.definition.options_to_refit, initialization=start, boundary="allow"
        )
        try:
            refit = fitting.refit(fitted.definition.with_options(options), fitted.fixed)
        except ValueError:
            return None
        criteria[name] = goodness.criterion(refit, ic)
    return start, pd.Series(criteria) - min(criteria.values())


def compare(
    fits: Mapping[str, Fitted], ic: str, settings: Mapping[str, Any] | None, run: Runner
) -> pd.DataFrame:
    """A row for each fit, best first. `settings` are those of a validation, if one is wanted."""
    check_choice("ic", ic, ("aic", "aicc", "bic"))
    for name, fitted in fits.items():
        capabilities.require(fitted.spec, "compare")
        fitted.need_likelihood(f"Comparing {name}")
    check_same_times([fitted.panel for fitted in fits.values()])
    _check_same_data(fits)
    common, notes = _on_common_rows({name: fitted.plain for name, fitted in fits.items()})
    if failed := [name for name, fitted in common.items() if not fitted.estimate.converged]:
        message = f"The criteria of {listing(failed)} are too high: the fit did not converge."
        notes.append(Finding("not_converged", message, category=ConvergenceWarning))
    rows = {
        name: {"llf": fitted.llf, "n_params": fitted.n_parameters}
        | {kind: goodness.criterion(fitted, kind) for kind in ("aic", "aicc", "bic")}
        for name, fitted in common.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values(ic, kind="stable")
    table["delta"] = table[ic] - table[ic].min()
    table["weight"] = np.exp(-table["delta"] / 2) / np.exp(-table["delta"] / 2).sum()
    if (other := _with_other_start(common, ic)) is not None:
        start, delta = other
        if not delta[table.index].is_monotonic_increasing:
            table[f"delta_{start}"] = delta
            notes.append(
                Finding(
                    "ranking_depends_on_start",
                    f"The ranking depends on how the first row is treated. With "
                    f'initialization="{start}" it is {listing(delta.sort_values().index)}, as '
                    f"delta_{start} shows.",
                )
            )
    if settings is not None:
        scores, findings = _validated({name: fits[name] for name in table.index}, settings, run)
        table, notes = table.join(scores), notes + findings
    table.attrs["notes"] = notes
    return table.rename_axis("model")
