"""The same model on more rows, or on other rows.

New rows are transformed as the first ones were: with the same means, levels and knots.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from marstab._base import listing
from marstab.data import more_rows
from marstab.data.learnt import Learnt
from marstab.estimation.base import Estimate
from marstab.estimation.dispatch import choose
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.specification.definition import Definition, define


def on_rows(
    fitted: Fitted, endog: Any, exog: Any, keys: Mapping[str, Any], *, keep: bool, refit: bool
) -> Definition:
    """The model on new rows. With `keep`, they follow the old rows."""
    old = fitted.definition
    rows = more_rows.other_rows(old.source, endog, exog, keys)
    if not refit:
        old.source.check_new_rows(rows.table, replacing=not keep)
    if keep:
        rows = more_rows.continued(old.source, rows, old.labels.grid.step)
    if refit:
        return define(replace(rows, learnt=Learnt()), old.options_to_refit)
    return define(old.keeping_learnt(rows, appended=keep), old.options_on_grid, for_fitting=False)


def lacking(fitted: Fitted, definition: Definition) -> list[str]:
    """The parameters of `definition` that the fit has no value for."""
    known = set(fitted.parameter_names)
    return [name for name in definition.spec.structure.names if name not in known]


def same_parameters(fitted: Fitted, definition: Definition) -> Fitted:
    if names := lacking(fitted, definition):
        raise ValueError(
            f"These data need parameters that the fit does not have ({listing(names, 4)}). "
            "Keep to the fit's groups and segments, or pass refit=True."
        )
    free = [name for name in definition.spec.structure.names if name not in fitted.fixed]
    params = fitted.all_params[free].to_numpy()
    return fitting.given(definition, params, fitted.fixed, fitted.chosen_cov_type)


def new_rows_only(old: Fitted, longer: Fitted) -> Fitted:
    """`longer`, reporting on each segment's rows after the last of `old`."""
    grid = longer.labels.grid
    earlier = grid.slot[: len(old.definition.source.table)]
    last = np.full(grid.segment.max() + 1, -1)
    np.maximum.at(last, grid.segment[earlier], earlier)
    return replace(longer, only_rows=np.arange(len(grid.segment)) > last[grid.segment])


def before_appending(fitted: Fitted) -> Fitted | None:
    """The fit whose parameters `append` carried on to these rows; None if there was none."""
    source = fitted.definition.source
    if not source.learnt.fitted_rows:
        return None
    rows = np.arange(source.learnt.fitted_rows)
    learnt = replace(source.learnt, fitted_rows=None, appended_at=())
    first = replace(
        source, table=source.table.iloc[rows], keys=source.keys.take(rows), learnt=learnt
    )
    definition = define(first, fitted.definition.options, for_fitting=False)
    if definition.spec.structure.names != fitted.definition.spec.structure.names:
        return None
    estimate = Estimate(fitted.params, choose(definition.spec).name)
    return fitting.at(definition, estimate, fitted.fixed, fitted.chosen_cov_type)
