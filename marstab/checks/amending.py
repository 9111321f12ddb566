"""The remedy of each check, as terms and keywords that the model's user could have typed."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import BoolArray, is_number
from marstab._findings import Remedy, passing
from marstab.checks.counts import are_all_poisson
from marstab.checks.omissions import Term
from marstab.checks.subject import Subject
from marstab.data.formula.syntax import quote
from marstab.data.time import parse
from marstab.data.time.grid import show
from marstab.fit.fitted import Fitted
from marstab.specification.constraints import rules
from marstab.specification.remedies import key_column, new_name

_LARGEST_PULSE = 10  # on the scale of the state; a count of 0 would otherwise have no bound
_FEW_SPECIES, _LONG_SEGMENT = 6, 20  # the latter in steps


def _literal(time: Any) -> str:
    if isinstance(time, pd.Timedelta):
        return repr(time / pd.Timedelta(days=1))
    if isinstance(time, pd.Period):
        time = parse.as_dates(pd.Index([time]))[0]
    if isinstance(time, pd.Timestamp):
        return f'"{show(time.tz_localize(None))}"'
    return repr(np.asarray(time).item())


def _call(fitted: Fitted, function: str, *arguments: Any) -> str:
    """A term that calls a function of the formula on the time."""
    time = key_column(fitted.definition.source, "time").name
    return f"{function}({', '.join([quote(time), *map(str, arguments)])})"


def _at(fitted: Fitted, function: str, row: int) -> str:
    return _call(fitted, function, _literal(fitted.labels.grid.keys.time.iloc[row]))


def _in_time(fitted: Fitted, terms: Sequence[str], constraints: Sequence[str] = ()) -> Remedy:
    time = key_column(fitted.definition.source, "time")
    return Remedy((), tuple(f"+ {term}" for term in terms), tuple(constraints), (time,))


def _rules_of_pulse(fitted: Fitted, term: str, rows: BoolArray) -> Iterator[str]:
    """A pulse has an effect on the species that its `rows` have a sample of, and no other."""
    panel, cause = fitted.panel, rules.quote(term)
    for i, name in enumerate(panel.species):
        if np.isnan(panel.mean[rows, i]).all():
            yield f"{cause} -> {rules.quote(name)} = 0"
        elif panel.only_zeros[rows, i].any():
            yield f"{cause} -> {rules.quote(name)} >= -{_LARGEST_PULSE}"
    if panel.group_rows[1:] and "C" in fitted.definition.options.varying:
        yield f"{cause} -> * same"


def season(subject: Subject) -> list[Remedy]:
    assert subject.omissions.season is not None
    fitted, (period, order, _) = subject.fitted, subject.omissions.season
    written = repr(float(period)) if is_number(period) else f'"{period}"'
    return [_in_time(fitted, [_call(fitted, "harmonic", written, order)])]


def trend(subject: Subject) -> list[Remedy]:
    return [_in_time(subject.fitted, [_call(subject.fitted, "standardize")])]


def _shifts(fitted: Fitted, shifts: Sequence[Term]) -> list[Remedy]:
    """A step at each shift, and the pulse that takes the species to their new level at once."""
    times, terms, constraints = fitted.labels.grid.keys.time, list[str](), list[str]()
    for row in sorted((shift.row for shift in shifts), key=lambda row: times.iloc[row]):
        terms += [_at(fitted, "press", row), _at(fitted, "pulse", row)]
        constraints += _rules_of_pulse(fitted, terms[-1], (times == times.iloc[row]).to_numpy())
    return [_in_time(fitted, terms, constraints)]


def established_shifts(subject: Subject) -> list[Remedy]:
    return _shifts(subject.fitted, subject.established("shift"))


def suggested_shifts(subject: Subject) -> list[Remedy]:
    return _shifts(subject.fitted, subject.suggested("shift").terms)


def _is_label(name: str, label: Any) -> str:
    """A test in a formula. A label such as a date has no literal there, so its text is compared."""
    if isinstance(label, str) or is_number(label):
        return f"({quote(name)} == {_literal(label)})"
    text = pd.Series([label]).astype("str")[0]
    return f'({quote(name)}.astype("str") == {text!r})'


def pulses(subject: Subject) -> list[Remedy]:
    """A pulse for the step into each outlier, and one for the step out of it."""
    fitted, terms, constraints = subject.fitted, list[str](), list[str]()
    panel, keys, source = fitted.panel, fitted.labels.grid.keys, fitted.definition.source
    marked = np.isin(np.arange(len(panel.stratum)), subject.omissions.pulses)
    labels = {role: key_column(source, role) for role in keys.roles() if role != "time"}
    for row in np.flatnonzero((marked | np.roll(marked, 1)) & panel.has_step & panel.seen).tolist():
        term = _at(fitted, "pulse", row)
        if (keys.time == keys.time.iloc[row]).sum() > 1:
            own = {labels[role].name: keys.roles()[role].tolist()[row] for role in labels}
            tests = [_is_label(name, label) for name, label in own.items()]
            term = f"I({' * '.join([term, *tests])})"
        terms.append(term)
        constraints += _rules_of_pulse(fitted, term, np.arange(len(marked)) == row)
    remedy = _in_time(fitted, terms, constraints)
    return [remedy._replace(columns=(*remedy.columns, *labels.values()))]


def noise_scale(subject: Subject) -> list[Remedy]:
    fitted, scale = subject.fitted, subject.omissions.scale
    assert scale is not None
    given, name = fitted.panel.noise_scale, new_name(fitted.definition.source, "noise_scale")
    column = pd.Series((scale if given is None else scale * given)[fitted.labels.grid.slot])
    return [passing(noise_scale=name)._replace(columns=(column.rename(name),))]


def time_effects(subject: Subject) -> list[Remedy]:
    return [passing(time_effects=True)]


def own_means(subject: Subject) -> list[Remedy]:
    """Random intercepts. For many species in long series, fixed ones do as well and are quick."""
    fitted, source = subject.fitted, subject.fitted.definition.source
    segment, outer = key_column(source, "segment"), source.measurement.random_levels
    remedy = passing(random=[*outer, segment.name] if outer else segment.name)
    if _can_be_fixed(fitted):
        return [
            Remedy((), (f"+ C({quote(segment.name)})",), (), (segment,)),
            remedy._replace(columns=(segment,)),
        ]
    return [remedy._replace(columns=(segment,))]


def _can_be_fixed(fitted: Fitted) -> bool:
    """A fixed intercept for each segment would take the place of a group's, or of a treatment."""
    panel, segment = fitted.panel, fitted.labels.grid.segment
    steps = np.bincount(segment, panel.has_step & panel.seen)
    covariates = pd.DataFrame(panel.u[:, panel.is_exog]).groupby(segment)
    has_treatment = (covariates.nunique() <= 1).all().any()
    is_plain = panel.clusters is None and panel.n_strata == 1 and not has_treatment
    return is_plain and len(panel.species) > _FEW_SPECIES and steps.min() >= _LONG_SEGMENT


def random_B(subject: Subject) -> list[Remedy]:
    source = subject.fitted.definition.source
    segment, outer = key_column(source, "segment"), source.measurement.random_levels
    return [passing(random_B=[segment.name, *outer][-1])._replace(columns=(segment,))]


def sampling_error(subject: Subject) -> list[Remedy]:
    """Observation error, for a model that takes its samples as exact."""
    return [passing(obs_error="diagonal")] if subject.fitted.spec.observation.is_exact else []


def further_lag(subject: Subject) -> list[Remedy]:
    return [passing(lags=subject.fitted.panel.regressors.order + 1), *sampling_error(subject)]


def negative_binomial(subject: Subject) -> list[Remedy]:
    return [passing(family="negbin")] if are_all_poisson(subject.fitted) else []
