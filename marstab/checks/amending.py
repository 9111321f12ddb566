"""Remedies as further terms and keywords of a model, such as its user could have typed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, as_list, is_number
from marstab._findings import Keyword, Remedy, passing
from marstab.checks.omissions import Omissions
from marstab.data.formula.design import Formula
from marstab.data.formula.syntax import quote
from marstab.data.source import Source
from marstab.data.time import parse
from marstab.data.time.grid import show
from marstab.data.time_effects import alike_in_all_segments
from marstab.numerics.grouping import positions_by_label
from marstab.specification import remedies
from marstab.specification.constraints import rules
from marstab.specification.definition import Definition, define
from marstab.specification.options import Options

_LARGEST_PULSE = 10  # on the scale of the state; a count of 0 would otherwise have no bound


def _new_name(source: Source, name: Any) -> str:
    while name in source.table:
        name = f"{name}_"
    return str(name)


def _key(source: Source, role: str) -> pd.Series:
    """The rows' times, segments or groups, under the name by which a formula can call them."""
    key = source.keys.roles()[role]
    return key.rename(source.key_columns.get(role) or _new_name(source, key.name or role))


def _literal(time: Any) -> str:
    if isinstance(time, pd.Timedelta):
        return repr(time / pd.Timedelta(days=1))
    if isinstance(time, pd.Period):
        time = parse.as_dates(pd.Index([time]))[0]
    if isinstance(time, pd.Timestamp):
        return f'"{show(time.tz_localize(None))}"'
    return repr(np.asarray(time).item())


class Remedies:
    """The remedies for what was found in one model's residuals."""

    def __init__(self, definition: Definition) -> None:
        self._definition, self._panel = definition, definition.spec.panel
        self._source, self._grid = definition.source, definition.labels.grid
        self._time = _key(self._source, "time")

    def _call(self, function: str, *arguments: Any) -> str:
        return f"{function}({', '.join([quote(self._time.name), *map(str, arguments)])})"

    def _at(self, function: str, row: int) -> str:
        return self._call(function, _literal(self._grid.keys.time.iloc[row]))

    def _in_time(self, terms: list[str], constraints: list[str]) -> Remedy:
        return Remedy((), tuple(f"+ {term}" for term in terms), tuple(constraints), (self._time,))

    def _rules_of_pulse(self, term: str, rows: BoolArray) -> Iterator[str]:
        """A pulse has an effect on the species that its `rows` have a sample of, and no other."""
        panel, cause = self._panel, rules.quote(term)
        for i, name in enumerate(panel.species):
            if np.isnan(panel.mean[rows, i]).all():
                yield f"{cause} -> {rules.quote(name)} = 0"
            elif panel.only_zeros[rows, i].any():
                yield f"{cause} -> {rules.quote(name)} >= -{_LARGEST_PULSE}"
        if panel.spans[1:] and "C" in self._definition.options.varying:
            yield f"{cause} -> * same"

    def _shifts(self, rows: tuple[int, ...]) -> Remedy:
        times, terms, constraints = self._grid.keys.time, [], list[str]()
        for row in sorted(rows, key=lambda row: times.iloc[row]):
            terms += [self._at("press", row), self._at("pulse", row)]
            constraints += self._rules_of_pulse(terms[-1], (times == times.iloc[row]).to_numpy())
        return self._in_time(terms, constraints)

    def _outliers(self, rows: tuple[int, ...]) -> Remedy:
        panel, keys, terms, constraints = self._panel, self._grid.keys, [], list[str]()
        marked = np.isin(np.arange(len(panel.group)), rows)
        labels = {role: _key(self._source, role) for role in keys.roles() if role != "time"}
        for row in np.flatnonzero(
            (marked | np.roll(marked, 1)) & panel.has_step & panel.seen
        ).tolist():
            term = self._at("pulse", row)
            if (keys.time == keys.time.iloc[row]).sum() > 1:
                own = {labels[role].name: keys.roles()[role].tolist()[row] for role in labels}
                tests = [f"({quote(name)} == {_literal(label)})" for name, label in own.items()]
                term = f"I({' * '.join([term, *tests])})"
            terms.append(term)
            constraints += self._rules_of_pulse(term, np.arange(len(marked)) == row)
        return self._in_time(terms, constraints)._replace(columns=(self._time, *labels.values()))

    def _noise_scale(self, scale: FloatArray) -> Remedy:
        given, name = self._panel.noise_scale, _new_name(self._source, "noise_scale")
        column = pd.Series((scale if given is None else scale * given)[self._grid.slot], name=name)
        return Remedy(keywords=(Keyword("noise_scale", name),), columns=(column,))

    def of_omissions(self, found: Omissions) -> dict[str, Remedy]:
        """By the name of its check."""
        named = {}
        if found.season is not None:
            period, order, _ = found.season
            written = f'"{period}"' if not is_number(period) else repr(float(period))
            named["season"] = self._in_time([self._call("harmonic", written, order)], [])
        if found.trend:
            named["trend"] = self._in_time([self._call("standardize")], [])
        if found.shifts:
            named["shift"] = self._shifts(found.shifts)
        if found.scale is not None:
            named["changing_variance"] = self._noise_scale(found.scale)
        if found.outliers:
            named["outliers"] = self._outliers(found.outliers)
        return named

    def of_replicates(self, check: str) -> Remedy:
        """Time effects, in place of the terms that they absorb; random intercepts; or random B."""
        source, panel = self._source, self._panel
        if check == "shared_times":
            by_time = positions_by_label(self._grid.shared_steps(slice(None)))
            alike = {panel.covariates[j] for j in alike_in_all_segments(panel, by_time)}
            terms = [":".join(x.label for x in term) for term in _formula(source).terms.covariates]
            aliases = self._definition.labels.aliases
            absorbed = [
                term for term in terms if set(aliases.get(term, [term.strip("`")])) <= alike
            ]
            return passing(time_effects=True)._replace(terms=tuple(f"- {x}" for x in absorbed))
        segment, outer = _key(source, "segment"), source.measurement.random_levels
        if check == "segment_B":
            keyword = Keyword("random_B", [segment.name, *outer][-1])
        else:
            keyword = Keyword("random", [*outer, segment.name] if outer else segment.name)
        return Remedy(keywords=(keyword,), columns=(segment,))


def _formula(source: Source) -> Formula:
    """A model's formula, or one that takes its columns as they are."""
    design = source.design
    if isinstance(design, Formula):
        return design
    left, right = (" + ".join(map(quote, names)) for names in (design.left, design.right))
    return Formula(f"{left} ~ {right}" if right else left, design.columns, "raise", True, {})


def _without_tables(definition: Definition, options: Options) -> Options:
    """`options` with constraints in place of a table of C, which has no room for further terms."""
    if options.C is None:
        return options
    names, written = definition.names, []
    causes = [rules.quote(name) for name in (*names.species, *names.covariates)]
    for rule in rules.from_tables(options.B, options.C, names):
        effects = [f"{causes[j]} -> {causes[i]}" for i, j in rule.cells]
        if rule.kind == "=":
            written += [f"{effect} = {rule.value!r}" for effect in effects]
        elif effects[1:]:
            written.append(" = ".join(effects))
    return replace(options, B=None, C=None, constraints=[*as_list(options.constraints), *written])


def amended(definition: Definition, chosen: list[Remedy]) -> Definition:
    """A model with some remedies. It raises ValueError if they cannot go with the rest of it."""
    source, options = definition.source, definition.options_to_refit
    for remedy in chosen:
        keys = {role: _key(definition.source, role).name for role in source.keys.roles()}
        columns = {str(column.name): column for column in remedy.columns}
        named = {role: name for role, name in keys.items() if name in columns}
        table = source.table.assign(**columns)
        source = replace(source, table=table, key_columns=source.key_columns | named)
        if remedy.terms:
            formula, terms = _formula(source), " ".join(remedy.terms)
            text = f"{formula.text} {terms}"
            text = text if "~" in formula.text else f"{formula.text} ~ {terms.removeprefix('+ ')}"
            known, memory = list(dict.fromkeys([*formula.known, *columns])), dict(formula.memory)
            design = replace(formula, text=text, known=known, memory=memory)
            source, options = replace(source, design=design), _without_tables(definition, options)
        constraints = [*as_list(options.constraints), *remedy.constraints]
        options = replace(options, constraints=constraints)
        for keyword in remedy.keywords:
            source, options = remedies.with_keyword(source, options, keyword)
            if keyword.name == "random":  # The new level has a form of its own to find.
                options = replace(options, random_form=None)
    return define(source, options)
