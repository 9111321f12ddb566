"""What each term of the formula does to each species: in one step, and in the long run."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.multitest import multipletests

from marstab._base import FloatArray, IntArray
from marstab.checks import verdicts
from marstab.checks.envelope import Envelope
from marstab.checks.sensitivity import SensitivityAnalysis, can_be_checked, kept_analysis
from marstab.fit import terms
from marstab.fit.fitted import Fitted, kept_with_fit, with_level
from marstab.hypothesis import links, parameters
from marstab.hypothesis.parameters import Tested
from marstab.treatments import long_run, slow_terms
from marstab.treatments.whole_plots import whole_plots
from marstab.what_if.checked import about_amendments
from marstab.what_if.scales import are_taken_for_logs, units_of

TAKEN_FOR_LOGS = "Multiples and per cents hold if the columns that you made are natural logs."
_LONG_RUN = ("long_run", "long_run_lower", "long_run_upper")
_JOINT = np.nan  # the `per` of a term whose columns have no meaning one by one


class Cause(NamedTuple):
    """What has rows in the table: a number, a switch, a factor's level, or a set of columns."""

    label: str
    term: terms.Term
    columns: IntArray
    per: float  # the rise that the effect is of
    is_switch: bool


@kept_with_fit
def causes_of(fitted: Fitted) -> dict[str, Cause]:
    """By label. A moderator has none, since its effect depends on the species' abundances."""
    found = []
    for term in terms.terms_of(fitted):
        columns, is_switch = term.columns, terms.are_switches(fitted, term.columns)
        if np.isin(columns, fitted.panel.moderators).any():
            continue
        if len(columns) == 1:
            per = 1.0 if is_switch else terms.values_of(fitted, columns).std()
            name = fitted.panel.covariates[columns[0]]
            found.append(Cause(name if "[" in name else term.label, term, columns, per, is_switch))
        elif is_switch and not terms.is_calendar(fitted, term):
            found += [Cause(fitted.panel.covariates[j], term, j[None], 1.0, True) for j in columns]
        else:
            found.append(Cause(term.label, term, columns, _JOINT, False))
    return {cause.label: cause for cause in found}


def _by_plots(fitted: Fitted, column: int, own: Tested) -> Tested:
    """The test from the regression over whole plots, with what the error of B adds to it."""
    plots, draws = whole_plots(fitted)[column], long_run.draws_of(fitted)
    of_B = 0 if draws is None else long_run.effects_at(fitted, draws, column, True).var(axis=0)
    error = np.sqrt(plots.error**2 + of_B)
    if not fitted.spec.observation.is_exact:  # The smoothed states hide the samples' own error.
        error = np.maximum(error, own.error)
    return Tested(plots.estimate, np.where(own.error == 0, 0, error), plots.df.clip(1))


def tested(fitted: Fitted, column: int, inflation: float | None) -> Tested:
    """One covariate's effects, as (strata, species). A model as written has no `inflation`."""
    cell = fitted.panel.columns.covariates[column]
    own = Tested._make(part[..., cell] for part in parameters.cells_to_test(fitted, "effects"))
    # A ridge's own tests leave out some covariates, such as those that act on the samples.
    index, weight = (
        part.C[..., column] for part in (fitted.structure.index, fitted.structure.weight)
    )
    plain = np.append(parameters.pivots(fitted).error, 0)[index] * np.abs(weight)
    own = own._replace(error=np.where(own.error == 0, plain, own.error))
    if inflation is None:
        return own
    if column in whole_plots(fitted):
        return _by_plots(fitted, column, own)
    if column not in (kept := fitted.kept.setdefault(slow_terms, {})):
        kept[column] = slow_terms.inflation(fitted, column)
    return own._replace(error=own.error * np.sqrt(inflation * kept[column]))


class Joint(NamedTuple):
    """An F test."""

    statistic: float
    pvalue: float
    df_constraint: float
    df_denom: float


def joint_test(
    fitted: Fitted, columns: IntArray, cells: IntArray, inflation: float | None
) -> Joint:
    """Test that some covariates have no effect on some species.

    `cells` holds flat positions in (strata, species).
    """
    each = [tested(fitted, j, inflation) for j in columns]
    estimate, error, df = (
        np.stack(part, -1).reshape(-1, len(columns))[cells] for part in zip(*each, strict=True)
    )
    index = fitted.structure.index.C[..., columns].reshape(-1, len(columns))[cells]
    params, first = np.unique(index, return_index=True)
    params, first = params[params >= 0], first[params >= 0]
    t, df = estimate.ravel()[first] / error.ravel()[first], df.ravel()[first]
    if not t.size or np.isnan(t).any():
        return Joint(np.nan, np.nan, len(t), np.nan)
    if inflation is not None and any(j in whole_plots(fitted) for j in columns):
        # A few plots cannot show how their species are correlated. Simes' test does without that.
        pvalue = multipletests(2 * stats.t.sf(np.abs(t), df), method="fdr_bh")[1].min()
        return Joint((t**2).max(), pvalue, len(t), df.min())
    weights = (params[:, None] == np.arange(fitted.structure.size)) * 1.0
    t *= np.sign(
        fitted.structure.weight.C[..., columns].reshape(-1, len(columns))[cells].ravel()[first]
    )
    correlations = parameters.of_combinations(fitted, weights)[1]
    statistic = t @ np.linalg.pinv(correlations, hermitian=True) @ t / len(t)
    return Joint(statistic, stats.f.sf(statistic, len(t), df.min()), len(t), df.min())


def _rows(
    fitted: Fitted, cause: Cause, alpha: float, inflation: float | None
) -> dict[str, FloatArray]:
    """One cause's columns, as (strata, species). Equal numbers in `hypothesis` are one test."""
    index = fitted.structure.index.C[..., cause.columns].max(axis=-1)
    found = dict.fromkeys(("estimate", "lower", "upper", "pvalue"), index + np.nan)
    if len(cause.columns) > 1:
        _, first, which = np.unique(index, return_index=True, return_inverse=True)
        pvalues = [joint_test(fitted, cause.columns, at[None], inflation).pvalue for at in first]
        found["pvalue"] = np.array(pvalues)[which].reshape(index.shape)
    else:
        estimate, error, df = tested(fitted, cause.columns[0], inflation)
        test = Tested(estimate * cause.per, np.where(index < 0, np.nan, error) * cause.per, df)
        tests = links.tested(test, index, alpha, None) | {"estimate": test.estimate}
        found = {name: tests[name] for name in found}
    return found | {"hypothesis": index, "per": np.full(index.shape, cause.per)}


def _labelled(
    fitted: Fitted, labels: Sequence[str], parts: Sequence[dict[str, FloatArray]]
) -> pd.DataFrame:
    index = with_level(pd.Index(labels, name="term"), fitted.species)
    names = parts[0] if parts else ()
    return fitted.by_stratum(
        lambda g: pd.DataFrame(
            {x: np.concatenate([part[x][g] for part in parts]) for x in names}, index
        )
    )


def _direct(
    fitted: Fitted, labels: Sequence[str], alpha: float, inflation: float | None
) -> pd.DataFrame:
    """The tests of the causes that have these `labels`, with false discoveries controlled.

    The calendar's terms are judged apart, so that a clear season does not help a weak treatment.
    """
    causes = [causes_of(fitted)[label] for label in labels if label in causes_of(fitted)]
    parts = [_rows(fitted, cause, alpha, inflation) for cause in causes]
    for cause, part in zip(causes, parts, strict=True):
        part["family"] = np.full(part["per"].shape, not is_asked_about(fitted, cause))
    table = _labelled(fitted, [cause.label for cause in causes], parts)
    table["adjusted"] = np.nan
    for _, rows in table[table["hypothesis"] >= 0].groupby("family"):
        pvalues = rows.groupby("hypothesis")["pvalue"].first()
        adjusted = multipletests(pvalues.fillna(1), method="fdr_bh")[1] + 0 * pvalues
        table.loc[rows.index, "adjusted"] = rows["hypothesis"].map(adjusted)
    table["supported"] = table["adjusted"] <= alpha
    return table[["per", "estimate", "lower", "upper", "pvalue", "adjusted", "supported"]]


def is_asked_about(fitted: Fitted, cause: Cause) -> bool:
    """Whether a cause is a result of the study, and not only there to be allowed for."""
    return not (cause.term.is_of_labels or terms.is_calendar(fitted, cause.term))


def _long_run(
    models: Sequence[Fitted], cause: Cause, alpha: float, by_plots: bool
) -> dict[str, FloatArray]:
    """The multiple in the first model, and the envelope of its intervals in all of them."""
    fitted = models[0]
    if len(cause.columns) > 1 or fitted.systems.no_measures:
        return dict.fromkeys(_LONG_RUN, np.full(fitted.matrices.A.shape, np.nan))
    centre = lower = upper = long_run.change(fitted, fitted.params, cause.columns[0], by_plots)
    for model in (x for x in models if cause.label in causes_of(x)):
        column = causes_of(model)[cause.label].columns[0]
        ends = long_run.ends(model, column, by_plots, alpha)
        # A plausible model that never settles leaves no end in the direction of the change.
        never = ~model.systems.stationary[:, None] & model.panel.in_state[column]
        ends = np.where(never, np.copysign(np.inf, centre), ends)
        lower, upper = np.minimum(lower, ends[0]), np.maximum(upper, ends[1])
    with np.errstate(over="ignore"):
        multiples = np.exp(np.array([centre, lower, upper]) * cause.per * units_of(fitted))
    return dict(zip(_LONG_RUN, multiples, strict=True))


def _notes(fitted: Fitted, analysis: SensitivityAnalysis | None) -> Iterator[str]:
    yield from about_amendments(analysis)
    if are_taken_for_logs(fitted):
        yield TAKEN_FOR_LOGS


def of_causes(fitted: Fitted, labels: Sequence[str], alpha: float, check: bool) -> pd.DataFrame:
    """`effects`, for some of the causes."""
    analysis, model = kept_analysis(fitted) if check else None, parameters.full_model(fitted)
    if analysis is None:
        table = _direct(model, labels, alpha, None)
        table["supported"] &= can_be_checked(fitted)
    else:
        model = analysis.amended
        table = verdicts.supported(analysis, lambda x, k: _direct(x, labels, alpha, k)).table
    models = list(long_run.models_of(model, analysis))
    causes = [causes_of(model)[label] for label in labels if label in causes_of(model)]
    parts = [_long_run(models, cause, alpha, analysis is not None) for cause in causes]
    later = _labelled(model, [cause.label for cause in causes], parts)
    if analysis is not None:  # There is no long run where the answer claims no return.
        settles = Envelope(analysis).headline.system.stationary
        later[~settles.repeat(len(later) // len(settles))] = np.nan
    table = table.drop(columns="amended", errors="ignore").join(later)
    table.attrs = {"alpha": alpha, "notes": list(_notes(model, analysis))}
    return table


def effects(fitted: Fitted, alpha: float, check: bool) -> pd.DataFrame:
    """What `MAR1Results.effects` gives."""
    if not (labels := list(causes_of(parameters.full_model(fitted)))):
        raise ValueError(
            "The model has no covariate, and so no effect of one. Put it on the right of the "
            'formula, as in "log(a) ~ warmed". links() has the effects between species.'
        )
    return of_causes(fitted, labels, alpha, check)


def joint_tests(fitted: Fitted, skip_single: bool, check: bool) -> pd.DataFrame:
    """Each term's test over all the species, in the model that is least sure of it."""
    analysis, written = kept_analysis(fitted) if check else None, parameters.full_model(fitted)
    models = (
        [written]
        if analysis is None
        else [analysis.amended, *verdicts.alternatives(analysis).values()]
    )
    inflation, rows = None if analysis is None else analysis.inflation, {}
    for label in dict.fromkeys(cause.term.label for cause in causes_of(written).values()):
        tests = [
            joint_test(model, term.columns, np.arange(model.matrices.A.size), inflation)
            for model in models
            for term in terms.terms_of(model)
            if term.label == label
        ]
        if not (skip_single and tests[0].df_constraint == 1):
            rows[label] = max(tests, key=lambda test: np.nan_to_num(test.pvalue, nan=2))
    return pd.DataFrame.from_dict(rows, "index", columns=list(Joint._fields)).rename_axis("term")
