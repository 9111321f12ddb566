"""`prepare`: a field table made ready for a model, with a record of each step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import as_list, check_choice, check_count, counted, listing, unknown
from marstab._findings import Finding, Keyword, Refused, left_out, warn
from marstab.data import source
from marstab.data.formula.zeros import ZeroError, check_zeros, loggable, zero_filler
from marstab.data.gaps import exact_values
from marstab.data.observation.measurement import own_column
from marstab.data.quality import in_columns
from marstab.data.time import steps
from marstab.data.time.grid import Keys, make_grid
from marstab.data.time.keys import find_keys
from marstab.data.time.parse import as_dates, days, is_elapsed, months
from marstab.files import columns
from marstab.files.dates import calendar
from marstab.reshape.across import stacked
from marstab.reshape.aggregate import Merger
from marstab.reshape.long import LongTable


@dataclass
class _Table:
    """A table on its way, with the role of each column."""

    data: pd.DataFrame
    time: str
    roles: dict[str, str]  # the columns of groups and of segments
    species: list[str]
    covariates: list[str]
    summed: list[str]
    notes: list[str]

    @property
    def keys(self) -> list[str]:
        return [*self.roles.values(), self.time]

    @property
    def located(self) -> Keys:
        segment, group = (self.data.get(self.roles.get(role)) for role in ("segment", "group"))
        return Keys(self.data[self.time], segment, group, True)

    def pool(self, guilds: Mapping[str, Any]) -> None:
        members = {guild: as_list(taxa) for guild, taxa in guilds.items()}
        pooled = [name for taxa in members.values() for name in taxa]
        for name in pooled:
            if name not in self.species:
                raise ValueError(unknown("species", name, self.species, " in pool"))
            if pooled.count(name) > 1:
                raise ValueError(f"{name} is pooled twice. Put it in one guild.")
        for name in (name for name in self.summed if name not in self.data):
            raise ValueError(
                f"Each species has its own {name}, so their sum has none. Do not pool."
            )
        rest = self.data.drop(columns=pooled)
        for guild, taxa in members.items():
            if guild in rest or not taxa:
                raise ValueError(f"The guild {guild!r} is empty, or has another column's name.")
            rest[guild] = self.data[taxa].sum(axis=1, skipna=False)
            lost = (rest[guild].isna() & self.data[taxa].notna().any(axis=1)).sum()
            partly = f"; missing in {counted(lost, 'row')} that lack one of them" if lost else ""
            self.notes.append(f"{guild} is the sum of {listing(taxa)}{partly}.")
        self.data, self.species = (rest, [*members, *(s for s in self.species if s not in pooled)])

    def bin(self, step: steps.Step) -> None:
        times = pd.Index(self.data[self.time])
        if step.unit == "month":
            month = (months(times) // step.size * step.size).astype(int)
            begins = (month - 12 * 1970).astype("M8[M]").astype("M8[us]")
        else:
            origin = pd.Index([times.min()])
            if isinstance(origin, pd.DatetimeIndex) and step.unit == "day":
                origin = origin.normalize()
            count = step.count(origin.append(times))
            whole = np.floor(count[1:] - count[0] + (step.slack if step.unit == "year" else 1e-9))
            begins = step.after(origin.repeat(len(times)), whole)
        merger = Merger(self.keys, "mean", self.covariates, self.summed, self.notes, "step")
        samples, where = len(self.data), self.located.where
        self.data = merger.merged(self.data.assign(**{self.time: begins}), self.species, where)
        steps_made = counted(len(self.data), "step")
        self.notes.append(f"Averaged {counted(samples, 'sample')} into {steps_made} of {step}.")

    def combine(self, visits: Merger) -> None:
        """Sum or average the samples of each visit."""
        sizes = self.data.groupby(self.keys, observed=True).size()
        if sizes.max() > 1:
            number = " to ".join(map(str, sorted({sizes.min(), sizes.max()})))
            done = "Summed" if visits.how == "sum" else "Averaged"
            self.notes.append(f"{done} the {number} samples of each visit.")
            self.data = visits.merged(self.data, self.species, self.located.where)

    def sort(self) -> None:
        """Put each segment's rows in order of time."""
        ranks = [pd.factorize(self.data[self.time], sort=True)[0]]
        ranks += [pd.factorize(self.data[name])[0] for name in reversed(self.roles.values())]
        self.data = self.data.iloc[np.lexsort(ranks)].reset_index(drop=True)

    def fill(self, step: steps.Step | None, max_gap: int | None) -> None:
        """Give every step a row, and cut where too many in a row have no abundances."""
        try:
            grid = make_grid(self.located, step)
        except Refused as error:  # Only the first remedy is a keyword of prepare.
            raise Refused(error.finding.changed(remedies=error.finding.remedies[:1])) from None
        for row in np.flatnonzero(pd.Series(grid.slot).duplicated())[:1]:
            raise ValueError(
                f"Two rows fall at one step {self.located.where(row)}. Pass {Keyword('step')}."
            )
        data = self.data.set_axis(grid.slot).reindex(range(len(grid.group)))
        for role, key in grid.keys.roles().items():
            data[self.roles.get(role, self.time)] = key
        for name in self.covariates if grid.empty.any() else []:
            if exact := exact_values(self.data[name], grid):
                data.loc[grid.empty, name] = exact[0].to_numpy()
                self.notes.append(f"{name} {exact[1]}, and was filled in at the empty steps.")
        if max_gap is not None:
            if "segment" in data.columns.drop(self.roles.get("segment", [])):
                raise ValueError("max_gap makes a column 'segment', and there is one. Rename it.")
            seen = np.flatnonzero(data[self.species].notna().any(axis=1))
            cut = (np.diff(seen, prepend=-1) > max_gap + 1) | (
                np.diff(grid.segment[seen], prepend=-1) > 0
            )
            number = pd.Series(np.cumsum(cut), seen).reindex(data.index)
            data["segment"] = number.ffill().where(number.ffill() == number.bfill())
            data = data.dropna(subset="segment").astype({"segment": int})
            self.roles["segment"] = "segment"
            self.notes.append(
                f"Cut at gaps of over {counted(max_gap, 'step')}: {counted(cut.sum(), 'segment')}."
            )
        self.data = data.reset_index(drop=True)

    def log(self, zeros: Any) -> None:
        undefined: list[ZeroError] = []
        for name in self.species:
            values = self.data[name].to_numpy()
            filler = zero_filler(values, zeros)
            try:
                values, notes = loggable(values, f"log({name})", zeros, filler, self.located.where)
            except ZeroError as error:
                undefined.append(error)
                continue
            self.data[name] = np.log(values)
            self.notes += notes
        if undefined:
            finding = ZeroError.joined(undefined).finding
            raise Refused(finding.changed(remedies=finding.remedies[1:]))  # None is censored.
        self._note_scale("logged", "Took natural logs of the species.", self.species)

    def _note_scale(self, code: str, message: str, names: list[str]) -> None:
        """A what-if must know what was done to the columns' scale."""
        self.notes.append(Finding(code, message, category=None, columns=list(map(str, names))))

    @property
    def measured(self) -> list[str]:
        numeric = [name for name in self.covariates if types.is_numeric_dtype(self.data[name])]
        return self.species + numeric

    def deseason(self, season: Any) -> None:
        times = self.data[self.time]
        if columns.is_temporal(times):
            kind = "month" if season is True else season
            check_choice("deseason", kind, ("month", "week", "quarter"))
            dates = as_dates(times)
            label = dates.isocalendar().week.to_numpy() if kind == "week" else getattr(dates, kind)
        else:
            kind = (
                f"step of a cycle of {check_count('With numbers for times, deseason', season, 2)}"
            )
            label = (days(times) if is_elapsed(times) else times.to_numpy()) % season
        group = [self.data[self.roles["group"]]] if "group" in self.roles else []
        values = self.data[self.measured]
        seasons = values.groupby([*group, np.asarray(label)], observed=True)
        if (seasons.count().max() < 2).any():
            raise ValueError(f"No {kind} has two values, so removing its mean would leave nothing.")
        self.data[self.measured] = values - seasons.transform("mean")
        where = " in each group" if group else ""
        message = f"Removed the mean of each {kind}{where} from {listing(self.measured)}."
        self._note_scale("deseasoned", message, self.measured)

    def zscore(self) -> None:
        values = self.data[self.measured]
        for name in values.columns[~(values.std() > 0)][:1]:
            raise ValueError(f"{name} is constant or empty, so it has no z-scores. Leave it out.")
        self.data[self.measured] = (values - values.mean()) / values.std()
        message = f"Z-scored {listing(self.measured)}; reactivity depends on this scaling."
        self._note_scale("zscored", message, self.measured)


def prepare(
    data: pd.DataFrame,
    time: str | Sequence[str],
    species: Sequence[str] | None = None,
    *,
    covariates: Sequence[str] | None = None,
    groups: str | None = None,
    segments: str | None = None,
    names: str | None = None,
    values: str | None = None,
    absent: str | None = None,
    duplicates: str = "raise",
    samples: str | None = None,
    summed: Sequence[str] | None = None,
    pool: Mapping[str, Sequence[str]] | None = None,
    step: Any = None,
    max_gap: int | None = None,
    log: bool = False,
    zeros: Any = "raise",
    deseason: bool | str | int = False,
    zscore: bool = False,
    across: bool = False,
) -> pd.DataFrame:
    """Reshape and transform a field table, in the order of the parameters below.

    Parameters
    ----------
    data : DataFrame
        It is not changed.
    time : str or list
        The column of times; or those of year, month and perhaps day, which
        become ``date``. The second may be named like a quarter, a week or a day of the year.
    species : list, optional
        The species to keep. By default every numeric column with no other role,
        or in a long table every name.
    covariates : list, optional
        Other columns to keep.
    groups, segments : str, optional
        Columns whose labels are treated apart.
    names, values : str, optional
        For a long table, the columns of species' names and of their abundances.
    absent : {"zero", "missing"}, optional
        What it means that a long table has no row for a species in a sample.
    duplicates : {"raise", "sum", "mean"}
        What to do with several hauls or stages at one visit, before any log. A sum
        is missing if any of its terms is, unless `summed` keeps its effort. Covariates
        are averaged.
    samples : str, optional
        The column that tells the hauls of a visit apart. In a long table, the rows
        of a species in one haul are then summed, and `absent` holds for each haul.
    summed : list, optional
        Columns of a haul, such as its effort, to sum or average as the species are.
        They are kept, and never transformed. Where the species' values differ, as when
        one is missing in a haul, each gets a column such as ``vole_effort``, which a
        model with ``exposure="effort"`` finds.
    pool : mapping, optional
        Guilds that take the place of their taxa, by summing. A sum is missing if
        any of its taxa is.
    step : str or number, optional
        Average the samples in each step, such as ``"MS"`` or ``"14D"``, before
        any log. Steps with none become empty rows.
    max_gap : int, optional
        Begin a new ``segment`` after more than so many steps without abundances.
    log : bool
        Take natural logs of the species.
    zeros : {"raise", "missing", "half_min"} or number
        What the log does with a zero, as in `MAR1.from_formula`.
    deseason : bool, {"month", "week", "quarter"} or int
        Remove each season's mean in each group from species and covariates. True
        means months. With numbers for times, give the length of the cycle, and with
        elapsed times its length in days.
    zscore : bool
        Scale species and covariates to mean 0 and standard deviation 1. This
        leaves eigenvalues and determinants as they are, but changes reactivity,
        which depends on the species' scales.
    across : bool
        The times are the names of columns, and `names` has each row's species. `time`
        is then the name to give them. This is done first.

    Returns
    -------
    DataFrame
        A row for each sample or step, in order of time within each segment. ``attrs["notes"]``
        says what was done, and a model's summary repeats it.

    Examples
    --------
    >>> long = pd.DataFrame({"year": [1, 1, 2], "taxon": list("aba"), "n": [4, 5, 6]})
    >>> prepare(long, "year", names="taxon", values="n", absent="zero")
       year    a    b
    0     1  4.0  5.0
    1     2  6.0  0.0
    """
    if not isinstance(data, pd.DataFrame):
        raise TypeError("data must be a DataFrame. To read a file, use marstab.read_table.")
    if across:
        if not (isinstance(time, str) and names):
            raise ValueError("With across, time is one new column's name, and names is needed.")
        values = values or "abundance"
        data = stacked(data, time, values, None)
    if (names is None) != (values is None) or (absent is not None and names is None):
        raise ValueError(
            f"A long table needs both {Keyword('names')} and {Keyword('values')}; "
            f"{Keyword('absent')} is for those."
        )
    if absent is not None:
        check_choice("absent", absent, ("zero", "missing"))
    if check_choice("duplicates", duplicates, ("raise", "sum", "mean")) == "raise" and samples:
        raise ValueError(
            f"With {Keyword('samples')}, pass {Keyword('duplicates', 'sum')} or "
            f"{Keyword('duplicates', 'mean')}."
        )
    if check_zeros(zeros) != "raise" and not log:
        raise ValueError(
            "zeros says what a log does: pass log=True, or leave zeros to the formula."
        )
    parts, notes = as_list(time), as_list(data.attrs.get("notes"))
    roles = {role: name for role, name in (("group", groups), ("segment", segments)) if name}
    given = {"time": calendar(data, parts) if parts[1:] else parts[0], **roles}
    found = find_keys(data, given)
    keys, notes = found.keys.roles(), notes + found.notes
    if parts[1:]:
        notes.append(f"Made dates from {listing(parts)}.")
    covariates, species, summed = as_list(covariates), as_list(species), as_list(summed)
    carried = [*covariates, *summed, *as_list(samples)]
    used = [*parts, *roles.values(), *carried]
    if names is None and not species:
        species = [name for name in data.select_dtypes("number") if name not in used]
        notes.append(f"Took every other numeric column as a species: {listing(species, 30)}.")
    kept = [*carried, *(species if names is None else [names, values])]
    labels = [*roles.values(), keys["time"].name, *kept]
    if len(set(labels)) < len(labels):
        raise ValueError(f"A column has two roles among {listing(labels, 30)}. Give each one.")
    if left := [name for name in data if name not in [*used, *kept]]:
        notes.append(left_out(f"Left out the columns {listing(left)}."))
    frame = {key.name: key for key in keys.values()}
    frame |= {name: columns.column(data, name).reset_index(drop=True) for name in kept}
    table = _Table(
        pd.DataFrame(frame), keys["time"].name, roles, species, covariates, summed, notes
    )
    suspect = in_columns([frame[name] for name in kept], found.keys.where, notes)
    notes += suspect
    warn(*found.notes, *suspect)
    visits = Merger(table.keys, duplicates, covariates, summed, notes)
    if names is not None and values is not None:
        long = LongTable(names, values, absent, samples, visits)
        table.data, table.species = long.spread(table.data, species, table.located.where)
    table.sort()
    if duplicates != "raise":
        table.combine(visits)
    for name in table.species:
        table.data[name] = columns.numeric(table.data[name], name, table.located.where)
    if pool:
        table.pool(pool)
    source.check_species(len(table.species))
    length = None if step is None else steps.parse_step(step, pd.Index(table.data[table.time]))
    if length is not None:
        table.bin(length)
    if length is not None or max_gap is not None:
        table.fill(length, None if max_gap is None else check_count("max_gap", max_gap, 0))
    if log:
        table.log(zeros)
    if deseason is not False:
        table.deseason(deseason)
    if zscore:
        table.zscore()
    order = dict.fromkeys([*(name for name in (groups, segments) if name), *table.keys])
    own = [own_column(x, name) for name in summed if name not in table.data for x in table.species]
    shared = [name for name in summed if name in table.data]
    result = table.data[[*order, *table.species, *covariates, *shared, *own]].copy()
    if own:
        notes.append(f"The species have columns of their own: {listing(own, 4)}.")
    result.attrs = {"notes": table.notes}
    return result
