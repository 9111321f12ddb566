"""Results: the same parameters on more data, or on other data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from marstab._base import as_list, check_choice, check_count, listing
from marstab.data import source
from marstab.estimation.fit import Estimate
from marstab.front import rows
from marstab.front.news import News
from marstab.front.prediction import variable_number
from marstab.front.simulation import Simulating


class Updating(Simulating):
    """New rows are transformed as the first ones were: same means, levels and knots."""

    def _new_rows(self, endog: Any, exog: Any, keys: Mapping[str, Any]) -> source.Source:
        known = ("time", "segments", "groups", "copy_initialization")
        self.model._refuse_keywords(keys, known, self.append)
        given = {role: keys.get(key) for role, key in source.KEYWORDS.items()}
        return source.other_rows(self.model._source, endog, exog, given)

    def _on(self, data: source.Source, refit: bool, fit_kwargs: Any, since: int = 0) -> Any:
        """Results for `data`, reporting on those after the first `since`."""
        options = replace(self.model._options, step=self._fitted.labels.grid.step)
        model = self.model._build(data, options, check=refit)
        lacking = [name for name in model.param_names if name not in self._names]
        held = {k: v for k, v in self._held.items() if k in model.param_names}
        if refit:
            with model.fix_params(held):
                if self._fitted.estimate.method == "cls":
                    return model.fit_cls(**fit_kwargs or {})
                start = None if lacking else self.params[model.param_names]
                return model.fit(**{"start_params": start} | (fit_kwargs or {}))
        if lacking:
            raise ValueError(
                f"These data need parameters that the fit does not have ({listing(lacking, 4)}). "
                "Keep to the fit's groups and segments, or pass refit=True."
            )
        if fit_kwargs:
            raise ValueError("fit_kwargs has no effect without refit=True.")
        grid, shown = model._labels.grid, None
        if since:  # each segment's rows after the last old one
            last = np.full(grid.segment.max() + 1, -1)
            np.maximum.at(last, grid.segment[grid.slot[:since]], grid.slot[:since])
            shown = np.arange(len(grid.segment)) > last[grid.segment]
        params = self.params[[name for name in model.param_names if name not in held]]
        return model._results(
            Estimate(params.to_numpy(), "given"), None, None, held=held, shown=shown
        )

    def _continued(self, endog: Any, exog: Any, keys: Mapping[str, Any]) -> source.Source:
        new = self._new_rows(endog, exog, keys)
        return source.continued(self.model._source, new, self._fitted.labels.grid.step)

    def append(
        self, endog: Any, exog: Any = None, refit: bool = False, fit_kwargs: Any = None, **keys: Any
    ) -> Any:
        """Results for the data with later rows added.

        Parameters
        ----------
        endog : DataFrame or array_like
            The new rows. For a formula, a table like the first one.
        exog : DataFrame or array_like, optional
            Their covariates, if those are not in `endog`.
        refit : bool
            Estimate the parameters again, starting from the present ones.
        fit_kwargs : dict, optional
            Keywords of `MAR1.fit`.
        **keys
            `time`, `segments` and `groups` of the new rows, if they are not in
            the columns or the index that the model took them from.

        Returns
        -------
        MAR1Results
        """
        return self._on(self._continued(endog, exog, keys), refit, fit_kwargs)

    def extend(self, endog: Any, exog: Any = None, fit_kwargs: Any = None, **keys: Any) -> Any:
        """As `append` with no refit, but reporting on the new rows alone."""
        longer = self._continued(endog, exog, keys)
        return self._on(longer, False, fit_kwargs, len(self.model._source.table))

    def apply(
        self, endog: Any, exog: Any = None, refit: bool = False, fit_kwargs: Any = None, **keys: Any
    ) -> Any:
        """Results for other data in place of these. The arguments are as for `append`."""
        return self._on(self._new_rows(endog, exog, keys), refit, fit_kwargs)

    def news(
        self,
        comparison: Any,
        impact_date: Any = None,
        impacted_variable: Any = None,
        start: Any = None,
        end: Any = None,
        periods: int | None = None,
        exog: Any = None,
        comparison_type: str | None = None,
        *,
        group: Any = None,
    ) -> News:
        """How new and revised data changed the estimates of some rows.

        Parameters
        ----------
        comparison : MAR1Results or DataFrame
            Results with the same parameters on other data, or those data.
        impact_date : int or time, optional
            The one row to report on. By default, the step after the data.
        impacted_variable : str or list, optional
            The species to report on. By default all.
        start, end, periods : optional
            A range of rows instead: `start` with `end` or a number of `periods`.
        exog, group
            As for `get_prediction`.
        comparison_type : {"previous", "updated"}, optional
            What `comparison` is. By default, the one with more values is the later.

        Returns
        -------
        News
        """
        other = comparison if isinstance(comparison, Updating) else self.apply(comparison)
        if not other.params.equals(self.params):
            raise ValueError(
                "news compares data under the same parameters. Make the comparison with "
                "append or apply, without refit."
            )
        if comparison_type is None:
            mine, theirs = (np.isfinite(r._fitted.form.series).sum() for r in (self, other))
            if mine == theirs:
                raise ValueError(
                    'Say which data are the later: pass comparison_type="updated" or "previous".'
                )
            comparison_type = "updated" if theirs > mine else "previous"
        later = check_choice("comparison_type", comparison_type, ("previous", "updated"))
        old, new = (self, other) if later == "updated" else (other, self)
        if impact_date is not None:
            start = end = impact_date
        if start is None and end is None:
            chosen = rows.ahead(new.model, new._fitted, periods or 1, exog, group, None)
        elif periods is None:
            chosen = rows.between(new.model, new._fitted, start, end, exog, group, None)
        elif end is None:
            chosen = new._simulated_rows(check_count("periods", periods), start, exog, group, None)
        else:
            raise ValueError("Give periods with start, and not with end.")
        names = new._fitted.species
        species = [variable_number(names, x) for x in as_list(impacted_variable) or names]
        return News(old._fitted, chosen, species)
