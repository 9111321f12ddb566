"""For the command: a file's table as one row for each sample, and the formula for it."""

import argparse
from collections.abc import Collection, Sequence
from itertools import chain, compress
from typing import Any, NamedTuple

import pandas as pd

from marstab._base import as_list, listing
from marstab._findings import Finding, Keyword, left_out
from marstab.cli import keywords, layouts, spelling, times
from marstab.cli.species import Guess, are_counts, ask_which, species_columns, too_rare
from marstab.data.formula import syntax
from marstab.data.observation.measurement import with_ratios
from marstab.data.time.keys import with_crossed
from marstab.files import dates
from marstab.files.reading import File, check_columns, findings_about
from marstab.files.values import LIMIT_SUFFIX
from marstab.reshape.across import stacked, time_in
from marstab.reshape.prepare import prepare

# The family of whole counts. benchmarks/bare_command.py compares it with the Poisson and with logs.
_OF_COUNTS = "negbin"
# Each of these flags says that the user means the logs to be fitted.
_OF_LOGS = (
    *("censored", "detection_limit", "obs_error", "obs_ratio", "obs_error_by"),
    *("obs_variance", "obs_cv", "cls"),
)


class Shaped(NamedTuple):
    """What `MAR1.from_formula` needs. `keys` are its time, segments, groups and any family."""

    formula: str
    table: pd.DataFrame
    keys: dict[str, Any]
    findings: Sequence[Finding] = ()  # about the file, and the columns of it that are used


def _stacked(file: File, dayfirst: bool | None) -> File:
    """A table with times across the top, as a long one whose last two columns are the new ones."""
    time, values = (name + "_" * (name in file.table) for name in ("time", "abundance"))
    return file._replace(table=stacked(file.table, time, values, dayfirst))


class _Shaper:
    """What had to be guessed goes in `notes`."""

    def __init__(self, args: argparse.Namespace, file: File, notes: list[str]) -> None:
        self._args, self._file, self._notes = args, file, notes
        self._table, self._headers = file.table, list(file.table.columns)
        segments = self._named(args.segments or args.random or args.random_B)
        labels = {"segments": segments, "groups": self._named(args.groups)}
        self._keys: dict[str, Any] = {}
        self.used: list[str] = []  # the file's columns that the model reads
        for role, names in labels.items():
            if names:
                self._table, self._keys[role] = with_crossed(self._table, names, role[:-1])
        self._time = self._time_columns()
        self._key_columns = list(dict.fromkeys([*self._keys.values(), *self._time]))
        self._covariates = self._named(args.covariates)
        self._of_samples = keywords.columns_of_samples(args, self._headers)
        limits = [name + LIMIT_SUFFIX for name in self._headers if args.censored == "column"]
        self._of_samples["detection_limit"] += [name for name in limits if name in self._headers]
        self._conditions = list(dict.fromkeys(chain(*self._of_samples.values())))
        self._use(self._conditions)
        crossed = [name for names in labels.values() if names[1:] for name in names]
        self._conditions = list(dict.fromkeys(self._conditions + crossed))
        if args.formula and (args.covariates or args.species):
            raise ValueError("Put the species and covariates in the formula, or give no formula.")

    def _use(self, names: list[str]) -> None:
        check_columns(self._file, names)
        self.used += names

    def _named(self, text: str | None) -> list[str]:
        return spelling.names_in(text, self._headers) if text else []

    def _time_columns(self) -> list[str]:
        if self._args.across:
            return self._headers[-2:-1]
        if self._args.time == times.ROWS and times.ROWS not in self._headers:
            self._notes.append("Took the rows to be in order, and one step apart.")
            return []
        if self._args.time:
            return self._named(self._args.time)
        time = times.time_columns(self._file._replace(table=self._table), self._keys.values())
        self._notes.append(f"Took the time from {listing(time)}.")
        return time

    def _typed_formula(self, known: Collection[str]) -> tuple[str, list[str], list[str]]:
        """The user's formula, and the names on its left and on its right."""
        formula = spelling.respelled(self._args.formula, known, syntax.quote)
        terms = syntax.parse(formula, list(known))
        return formula, syntax.variables_of(terms.species), syntax.variables_of(terms.factors)

    def _counts_among(self, table: pd.DataFrame) -> list[str]:
        """The species of `table` that are whole counts, unless the flags say what they are."""
        args = self._args
        if args.family or args.duplicates == "mean" or any(vars(args)[name] for name in _OF_LOGS):
            return []
        counts = [name for name, values in table.items() if are_counts(values)]
        # If no other species could need --zeros, it too asks for the logs.
        return [] if args.zeros and len(counts) == table.shape[1] else counts

    def _formula_of(self, table: pd.DataFrame) -> str:
        """The formula for a table of the species. Whole counts get their family."""
        species = list(table)
        counts = self._counts_among(table)
        raw = counts + [*compress(species, keywords.counted(self._args, species))]
        logged = [name for name in species if name not in raw]
        if counts:
            self._keys["family"] = dict.fromkeys(counts, _OF_COUNTS) if logged else _OF_COUNTS
            self._notes.append(
                f"Took {listing(counts, 100)} as negative binomial counts. For their logs, pass "
                f"{Keyword('family', 'normal')}."
            )
        elif raw:
            self._notes.append(f"Took {listing(raw, 100)} with no log.")
        if logged:
            self._notes.append(f"Took the logs of {listing(logged, 100)}.")
        left = (syntax.quote(x) if x in raw else f"log({syntax.quote(x)})" for x in species)
        return f"{' + '.join(left)} ~ {' + '.join(map(syntax.quote, self._covariates)) or 1}"

    def _check_one_series(self, names: list[str], taken: list[str]) -> None:
        """Stop at plots that no flag names. `names` is a long table's column of species."""
        args = self._args
        if self._time and not (args.duplicates or args.samples or "segments" in self._keys):
            is_bare = not (args.formula or args.species or args.groups)
            keys, taken = [*self._keys.values(), *names], [*self._time, *taken]
            times.check_one_series(self._table, self._times(), keys, taken, is_bare)

    def _times(self) -> Any:
        if self._time[1:]:
            return dates.calendar(self._table, self._time)
        return self._table[self._time[0]] if self._time else pd.Series(self._table.index)

    def _guess(self) -> Guess:
        taken = [*self._key_columns, *self._covariates]
        roles = [
            *self._conditions,
            *self._named(self._args.summed),
            *self._named(self._args.samples),
        ]
        others = self._table.drop(columns=[x for x in roles if x not in taken])
        file = self._file._replace(table=others)
        return species_columns(file, taken, self._times(), self._covariates)

    def _by_visit(self, species: list[str], carried: list[str], **long: Any) -> pd.DataFrame:
        args, summed = self._args, self._named(self._args.summed)
        if not self._time:
            raise ValueError(
                f"Which rows are from one visit? Name the column of times in {Keyword('time')}."
            )
        if args.duplicates == "replicates" and long:
            raise ValueError(
                f"In a long table, rows are not replicates: pass {Keyword('duplicates', 'mean')}."
            )
        if long and args.censored == "column":
            raise ValueError(
                f"{Keyword('censored', 'column')} needs a column for each species. For a long "
                f"table, pass {Keyword('censored', 'zero')} and {Keyword('zeros', 'censored')}, "
                f"with {Keyword('detection_limit')} for each species."
            )
        of_one_sample = ("detection_limit", "obs_variance", "obs_cv")
        for keyword in of_one_sample if args.duplicates else ():
            if self._of_samples[keyword]:
                raise ValueError(
                    f"{Keyword(keyword)} is of single samples, and does not hold for their sum or "
                    f"mean. Pass {Keyword('duplicates', 'replicates')}, or combine the samples "
                    "beforehand."
                )
        # These go with each species' own samples. The effort of a sum is the sum of theirs.
        own = (self._of_samples[keyword] for keyword in ("exposure", *of_one_sample))
        summed = list(dict.fromkeys(chain(summed, *own)))
        carried = list(dict.fromkeys(carried + self._conditions))
        self._use([*summed, *self._named(args.samples)])
        table = self._table
        time = self._time[0]
        if self._time[1:]:
            time = "-".join(self._time)
            table = table.assign(**{time: self._times()})
        table = prepare(
            table,
            time,
            species,
            covariates=[x for x in carried if x not in [time, *self._keys.values(), *summed]],
            duplicates=args.duplicates or "raise",
            samples=next(iter(self._named(args.samples)), None),
            summed=summed,
            **self._keys,
            **long,
        )
        self._keys["time"] = time
        return table

    def wide(self) -> Shaped:
        args = self._args
        self._use(self._key_columns)
        formula, left, right = "", self._named(args.species), self._covariates
        if args.formula:
            formula, left, right = self._typed_formula(self._headers)
        if not left:
            layouts.check_not_long(self._table, self._key_columns, bool(args.duplicates))
        self._check_one_series([], left)
        left, reasons = (left, {}) if formula or left else self._guess()
        self._use([*left, *right])
        formula = formula or self._formula_of(self._table[left])
        if reasons:
            self._notes.append(left_out(f"Left out: {listing(reasons, 100)}."))
            why = [f"{name} {reason}" for name, reason in reasons.items()]
            self._notes.append(f"Why: {'; '.join(why[:100])}.")
        if args.duplicates == "sum" or args.samples:
            species = [name for name in left if name not in self._named(args.summed)]
            table = self._by_visit(species, [name for name in right if name not in left])
            return Shaped(formula, table, self._keys)
        time = self._times() if self._time[1:] else next(iter(self._time), None)
        if args.time and not self._time:  # The rows are in order, whatever else looks like a time.
            time = self._table.groupby([*self._keys.values(), [0] * len(self._table)]).cumcount()
        return Shaped(formula, self._table, self._keys | {"time": time})

    def long(self) -> Shaped:
        args = self._args
        names = spelling.header(args.names, self._headers)
        values = self._headers[-1] if args.across else spelling.header(args.values, self._headers)
        self._use([*self._key_columns, names, values])
        labels = list(self._table[names].dropna().astype(str).unique())
        columns = [name for name in self._headers if name not in (names, values)]
        self._check_one_series([names], [values])
        formula, right = "", self._covariates
        left = spelling.names_in(args.species, labels) if args.species else labels
        if args.formula:
            formula, left, right = self._typed_formula([*columns, *labels])
        used = list(dict.fromkeys(left + right))
        carried = [name for name in used if name not in labels]
        self._use(carried)
        # Two spellings of a name are two species only if the user lists both.
        species = [name for name in used if name in labels and (args.formula or args.species)]
        table = self._by_visit(species, carried, names=names, values=values, absent=args.absent)
        if not species and (rare := too_rare(table[left])):
            ask_which(table[left], rare)
        return Shaped(formula or self._formula_of(table[left]), table, self._keys)


def shape(args: argparse.Namespace, file: File, notes: list[str]) -> Shaped:
    """The table, formula and keys that the flags describe. Guesses go in `notes`."""
    if bool(args.names) != bool(args.values or args.across) or (args.absent and not args.names):
        raise ValueError("A long table needs --names, with --values or --across.")
    args.formula, terms = syntax.keyword_terms(args.formula)
    for name, column in terms.items():
        if vars(args)[name]:
            raise ValueError(
                f"The formula gives {Keyword(name, column)}, which is passed too. Keep one."
            )
        vars(args)[name] = [column] if name == "exposure" else ",".join(as_list(column))
    file = file._replace(table=with_ratios(file.table, args.exposure or []))
    across = [name for name in file.table if args.across and time_in(name) is not None]
    check_columns(file, across)
    shaper = _Shaper(args, _stacked(file, args.dayfirst) if args.across else file, notes)
    shaped = shaper.long() if args.names else shaper.wide()
    return shaped._replace(findings=findings_about(file, [*across, *shaper.used]))
