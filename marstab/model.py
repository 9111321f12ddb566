"""`MAR1`, the model."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import BoolArray, as_list, listing
from marstab.data import source
from marstab.data.design import Formula
from marstab.data.panel import check_variation
from marstab.estimation.fit import Estimate
from marstab.front.exploring import Exploring
from marstab.front.setup import form_of, panel_of
from marstab.inference.fitted import Fitted
from marstab.results import MAR1Results
from marstab.specification.build import Options
from marstab.storage import stored as storage

_OPTIONS = [field.name for field in fields(Options)]


class MAR1(Exploring):
    """A first-order multivariate autoregressive model of log abundances.

    The state follows ``x[t] = A + B x[t-1] + C u[t] + w[t]`` and is seen as
    ``y[t] = x[t] + v[t]``, with normal noise of covariance Q and R. In every
    matrix the row is the species affected and the column the cause.

    Parameters
    ----------
    endog : DataFrame, Series or array_like
        Log abundances: a column for each species, NaN where missing.
    exog : DataFrame, Series or array_like, optional
        Covariates.
    time : str or array_like, optional
        Dates, periods or numbers. By default the index, if it is of dates or
        periods, and else the order of the rows. A skipped step is missing.
    step : str or number, optional
        Such as ``"7D"``, ``"MS"`` or ``1``; inferred if the times are regular.
        Each interval is rounded to whole steps.
    segments : str or array_like, optional
        Labels of stretches with no transition between them, such as years or
        cages. They share all parameters.
    groups : str or array_like, optional
        Labels of sites or treatments.
    reference : optional
        The group that the others are compared with. By default the first.
    varying : sequence of {"A", "B", "C", "Q", "R"}
        The matrices that differ between groups.
    duplicates : {"raise", "mean", "replicates"}
        What two rows at one step are: an error, to be averaged, or several
        observations of one state.
    trend : {"c", "n"}
        ``"n"`` drops A.
    covariates_in : {"state", "observation"} or mapping
        Where covariates act, for all or by name.
    missing_exog : {"raise", "interpolate", "restart"}
        What a missing covariate does: raise, get a straight line across the gap,
        or cut the segment there.
    guilds : mapping, optional
        Names for sets of species, usable wherever a species' name is.
    constraints : sequence of str, optional
        Such as ``"fish -> phyto = 0"``, ``"a -> b >= 0 @ Peter"``,
        ``"a -> b = c -> d"`` or ``"a -> b same"``.
    B, C : "diagonal" or DataFrame, optional
        In a table, a number is fixed, an empty cell is free, and equal words
        share a parameter.
    process_cov : str, mapping or list
        ``"unstructured"``, ``"diagonal"``, ``"scalar"``, a mapping as for
        `obs_error`, or a list of sets of species that are correlated within.
    obs_error : number, array_like, str or mapping, optional
        A known variance or matrix; ``"diagonal"`` or ``"scalar"`` to estimate it;
        or by species a number (known) or a word (shared among equal words).
    obs_ratio : number or mapping, optional
        Observation variance as a known multiple of process variance.
    latent : mapping of str to LatentCovariate, optional
        Covariates that are seen with error or with gaps.
    initialization : {"conditional", "stationary", "estimated"} or (mean, cov)
        The state in each segment's first row: given by the data, drawn from the
        stationary distribution, a parameter, or of known distribution.

    References
    ----------
    Ives, Dennis, Cottingham and Carpenter (2003). Estimating community stability
    and ecological interactions from time-series data. Ecological Monographs 73,
    301-330.

    Examples
    --------
    >>> from marstab import Community
    >>> pair = Community([[0.6, 0.2], [-0.1, 0.8]], Q=0.1, species=["wolf", "moose"])
    >>> MAR1(pair.simulate(5000, rng=0)).fit().B.round(1)
    cause     wolf  moose
    affected
    wolf       0.6    0.2
    moose     -0.1    0.8
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        time: Any = None,
        step: Any = None,
        segments: Any = None,
        groups: Any = None,
        reference: Any = None,
        varying: Any = ("A", "B", "Q"),
        duplicates: str = "raise",
        trend: str = "c",
        covariates_in: str | Mapping[str, str] = "state",
        missing_exog: str = "raise",
        guilds: Mapping[str, Any] | None = None,
        constraints: Any = None,
        B: Any = None,
        C: Any = None,
        process_cov: Any = "unstructured",
        obs_error: Any = None,
        obs_ratio: Any = None,
        latent: Mapping[str, Any] | None = None,
        initialization: Any = "conditional",
        **unknown: Any,
    ) -> None:
        given = locals()
        self._refuse_keywords(unknown, (), MAR1)
        options = _options({name: given[name] for name in _OPTIONS})
        keys = {"time": time, "segment": segments, "group": groups}
        self._set_up(source.from_arrays(endog, exog, keys), options, check=True)

    @classmethod
    def from_formula(
        cls, formula: str, data: pd.DataFrame, *, zeros: Any = "raise", **keywords: Any
    ) -> "MAR1":
        """A model from a formula and a table.

        Parameters
        ----------
        formula : str
            Species on the left and covariates on the right, as in
            ``"log(a) + log(b) ~ temp + harmonic(month, 12)"``. Beside patsy's
            language there are ``lag(x, k)``, ``harmonic(t, period, order)``,
            ``press(t, start)`` and ``pulse(t, start, end)``. Odd names go in
            backticks. A formula is code: take none from a source you distrust.
        data : DataFrame
            A row for each sample. It is not changed.
        zeros : {"raise", "missing", "half_min"} or number
            What ``log`` does with a zero: raise, take it as missing, or put half
            the column's smallest positive value, or this number, in its place.
        **keywords
            Those of `MAR1`. A column's name may stand for its values.

        Returns
        -------
        MAR1
        """
        cls._refuse_keywords(keywords, [*source.KEYWORDS.values(), *_OPTIONS], cls.from_formula)
        keys = {role: keywords.pop(name, None) for role, name in source.KEYWORDS.items()}
        options, frame = _options(keywords), inspect.currentframe()
        caller = frame.f_back if frame else None
        outside = {**caller.f_globals, **caller.f_locals} if caller else {}
        rows = source.from_formula(formula, data, keys, zeros, options.trend == "c", outside)
        assert isinstance(rows.design, Formula)
        if not rows.design.terms.intercept:
            options = replace(options, trend="n")
        return cls._build(rows, options)

    @classmethod
    def _build(cls, rows: source.Source, options: Options, check: bool = True) -> "MAR1":
        model = cls.__new__(cls)
        model._set_up(rows, options, check)
        return model

    def _set_up(self, rows: source.Source, options: Options, check: bool) -> None:
        panel, labels = panel_of(rows, options)
        if check:
            check_variation(panel)
        self._source, self._options, self._labels = rows, options, labels
        self._form = form_of(panel, labels, options)
        # The base class gets plain arrays; the labels go back on every output.
        super().__init__(self._form.series, self._form.k_states)
        self.k_exog = len(panel.covariates)
        self.exog = panel.u if self.k_exog else None
        self.data.param_names = self.param_names
        self.formula = getattr(rows.design, "text", None)

    @property
    def constraints(self) -> list[str]:
        """The constraints, with any that `select` added."""
        return as_list(self._options.constraints)

    def clone(self, endog: Any, exog: Any = None, **keywords: Any) -> "MAR1":
        """This model on other data, with any of its keywords changed.

        Parameters
        ----------
        endog, exog
            As for `MAR1Results.append`.
        **keywords
            Those of `MAR1`.

        Returns
        -------
        MAR1
        """
        self._refuse_keywords(keywords, [*source.KEYWORDS.values(), *_OPTIONS], self.clone)
        keys = {role: keywords.pop(name, None) for role, name in source.KEYWORDS.items()}
        rows = source.other_rows(self._source, endog, exog, keys)
        return self._build(rows, _options(vars(self._options) | keywords))

    def _results(
        self,
        estimate: Estimate,
        cov_type: str | None,
        cov_kwds: Any,
        *,
        held: Mapping[str, float] | None = None,
        shown: BoolArray | None = None,
        notes: list[str] | None = None,
    ) -> MAR1Results:
        self._refuse_keywords(cov_kwds or {}, ("approx_complex_step", "approx_centered"), self.fit)
        held = self._held if held is None else held
        shown = np.ones(self.nobs, dtype=bool) if shown is None else shown
        form, guilds = self._free_form(held)[0], self._options.guild_members
        fitted = Fitted(form, estimate, self._labels, guilds, shown)
        return MAR1Results(self, fitted, held, cov_type, notes or [])

    def _stored(self, results: Any) -> tuple[Any, tuple[str]]:
        step = self._labels.grid.step
        return restore, (storage.write(self._source, self._options, step, results),)

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return self._stored(None)

    def __repr__(self) -> str:
        size = self._form.structure.size
        return f"<MAR1 of {listing(self.endog_names, 6)}: {self.nobs} rows, {size} parameters>"


def _options(keywords: Mapping[str, Any]) -> Options:
    """The keywords, copied so that the caller's later edits change nothing."""
    listed = {
        name: as_list(keywords[name]) for name in ("constraints", "varying") if name in keywords
    }
    return Options(**copy.deepcopy({**keywords, **listed}))


def restore(text: str) -> MAR1 | MAR1Results:
    """Rebuild what was pickled."""
    rows, options, results = storage.read(text)
    model = MAR1._build(rows, options, check=False)
    if results is None:
        return model
    estimate = Estimate(
        np.array([results["params"][n] for n in model.param_names if n not in results["held"]]),
        *(results[key] for key in ("method", "converged", "peaks")),
    )
    kept = {key: results[key] for key in ("held", "shown", "notes")}
    return model._results(estimate, results["cov_type"], None, **kept)


# Pickles call it as marstab._restore, so that this module is free to move.
restore.__module__, restore.__qualname__ = "marstab", "_restore"
