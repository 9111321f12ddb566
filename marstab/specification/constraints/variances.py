"""The keywords for Q and R, as patterns of known and estimated entries.

R has a row for each survey at each level of `obs_error_by`, and then for each latent covariate.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import FloatArray, IntArray, check_choice, is_number, listing
from marstab._findings import Finding, Keyword, Refused
from marstab.data.observation.surveys import Surveys
from marstab.dynamics.inputs import as_covariance
from marstab.specification.constraints.names import Names, about_words
from marstab.specification.options import LatentCovariate, Options


class Pattern(NamedTuple):
    """One symmetric matrix."""

    label: IntArray  # position in `names`, or -1 for a known entry
    value: FloatArray  # of the known entries
    names: list[str]


def _known(matrix: FloatArray) -> Pattern:
    return Pattern(np.full(matrix.shape, -1), matrix, [])


def diagonal(letter: str, entries: list[Any]) -> Pattern:
    """Numbers are known variances; equal words are one estimated variance."""
    words = list(dict.fromkeys(entry for entry in entries if isinstance(entry, str)))
    label, value, _ = _known(np.zeros((len(entries),) * 2))
    for i, entry in enumerate(entries):
        if isinstance(entry, str):
            label[i, i] = words.index(entry)
        else:
            value[i, i] = entry
    return Pattern(label, value, [f"{letter}[{word}]" for word in words])


def by_species(keyword: str, spec: Any, names: Names) -> list[Any]:
    """The entry for each species in a mapping by species and guild."""
    entries: dict[int, Any] = {}
    for name, entry in spec.items():
        is_word = isinstance(entry, str) and entry[:1].isalpha()
        if not (is_word or (is_number(entry) and 0 <= entry < np.inf)):
            raise ValueError(
                f"{keyword} for {name} must be a number, zero or more, or a word, not {entry!r}."
            )
        for i in names.affected(name, f" in {keyword}"):
            if entries.setdefault(i, entry) != entry:
                raise ValueError(f"{keyword} has two entries for {names.species[i]}.")
    absent = [name for i, name in enumerate(names.species) if i not in entries]
    if absent:
        raise ValueError(
            f"{keyword} says nothing of {listing(absent)}. Give every species an entry."
        )
    return [entries[i] for i in range(len(names.species))]


def about_mapping(keyword: str, spec: Any, names: Names) -> Iterator[Finding]:
    """The words in a mapping by species that were probably meant as instructions."""
    if isinstance(spec, Mapping | pd.Series):
        words = [(x, name) for name, x in spec.items() if isinstance(x, str)]
        uses = Counter(x for x, name in words for _ in names.affected(name, ""))
        yield from about_words(uses, keyword, "give each species a word of its own, or a number")


def _blocks(sets: Any, names: Names) -> Pattern:
    species = names.species
    block = -np.arange(1, len(species) + 1)
    for number, members in enumerate(sets):
        for i in names.affected(members, " in process_cov"):
            if block[i] >= 0:
                raise ValueError(f"{species[i]} is in two sets of process_cov.")
            block[i] = number
    rows, columns = np.nonzero(np.triu(block[:, None] == block))
    label, value, _ = _known(np.zeros((len(species),) * 2))
    label[rows, columns] = label[columns, rows] = np.arange(len(rows))
    pairs = zip(rows.tolist(), columns.tolist(), strict=True)
    return Pattern(label, value, [f"Q[{species[i]},{species[j]}]" for i, j in pairs])


def _is_numeric(spec: Any) -> bool:
    if isinstance(spec, list | tuple):
        return bool(spec) and all(_is_numeric(item) for item in spec)
    return is_number(spec) or isinstance(spec, np.ndarray | pd.DataFrame)


def process_pattern(spec: Any, names: Names) -> Pattern:
    """The pattern of Q."""
    if isinstance(spec, str):
        check_choice("process_cov", spec, ("unstructured", "diagonal", "scalar", "equal"))
        p = len(names.species)
        if spec == "equal" and p > 1:
            return Pattern(1 - np.eye(p, dtype=np.intp), np.zeros((p, p)), ["Q[all]", "Q[between]"])
        if spec in ("scalar", "equal"):
            return diagonal("Q", ["all"] * p)
        return _blocks(["*"] if spec == "unstructured" else [], names)
    if isinstance(spec, Mapping | pd.Series):
        return diagonal("Q", by_species("process_cov", spec, names))
    if _is_numeric(spec):
        return _known(as_covariance("process_cov", spec, names.species))
    if not isinstance(spec, list | tuple):
        raise TypeError(
            'process_cov must be "unstructured", "diagonal", "scalar", "equal", a mapping or a '
            f"list of sets of species, not {spec!r}."
        )
    return _blocks(spec, names)


def observation_pattern(spec: Any, names: Names) -> Pattern:
    """The pattern of R."""
    species = names.species
    if isinstance(spec, str):
        scalar = check_choice("obs_error", spec, ("diagonal", "scalar")) == "scalar"
        return diagonal("R", ["all"] * len(species) if scalar else list(species))
    if isinstance(spec, Mapping | pd.Series):
        return diagonal("R", by_species("obs_error", spec, names))
    if spec is not None and not _is_numeric(spec):
        raise TypeError(
            'obs_error must be a variance, a matrix, "diagonal", "scalar" or a mapping, '
            f"not {spec!r}."
        )
    matrix = as_covariance("obs_error", 0 if spec is None else spec, species)
    if matrix.ndim != 2:
        raise ValueError(f"obs_error must be one matrix, not of shape {matrix.shape}.")
    return _known(matrix)


def beside(*blocks: Pattern) -> Pattern:
    """Independent blocks as one pattern."""
    whole = _known(np.zeros((sum(len(block.label) for block in blocks),) * 2))
    start = 0
    for label, value, names in blocks:
        own = slice(start, start + len(label))
        whole.label[own, own] = np.where(label < 0, -1, label + len(whole.names))
        whole.value[own, own], start = value, own.stop
        whole.names.extend(names)
    return whole


def _all_raw(keyword: str, surveys: Surveys) -> Refused:
    problem = (
        f"{keyword} is for species on the log scale, and these are all counts or biomass, whose "
        "family gives their error. Leave it out."
    )
    has_dispersion = all(family.parameters or family.link != "log" for family in surveys.families)
    way = f"If they vary more than it allows, pass {Keyword('family', 'negbin')}."
    way = "" if has_dispersion else way
    return Refused(Finding("error_of_counts", problem, [], way, keywords=[keyword]))


def _with_counts_exact(
    given: Mapping[Any, Any], keyword: str, surveys: Surveys, names: Names
) -> Any:
    """A mapping in which the counts that it says nothing of have 0."""
    named = set(names.affected(list(given), f" in {keyword}"))
    rest = [name for j, name in enumerate(surveys.names) if surveys.are_raw[j] and j not in named]
    return {**given, **dict.fromkeys(rest, 0)}


def _by_survey(given: Any, surveys: Surveys, names: Names) -> Pattern:
    """Counts get a normal error too only where a mapping names them."""
    if isinstance(given, Mapping | pd.Series):
        given = _with_counts_exact(dict(given), "obs_error", surveys, names)
        return observation_pattern(given, names)
    logged = ~surveys.are_raw
    if given is None or logged.all():
        return observation_pattern(given, names)
    if not logged.any():
        raise _all_raw("obs_error", surveys)
    some = replace(names, species=list(compress(names.species, logged)), guilds={})
    part, whole = (observation_pattern(*x) for x in ((given, some), (None, names)))
    cells = np.ix_(logged, logged)
    whole.label[cells], whole.value[cells] = part.label, part.value
    return whole._replace(names=part.names)


def error_pattern(
    options: Options, surveys: Surveys, names: Names, latent: Mapping[str, LatentCovariate]
) -> Pattern:
    """The pattern of R. `names` are those of the surveys."""
    given, levels = options.obs_error, surveys.error_levels
    if levels and surveys.are_raw.all() and given is None:
        raise _all_raw("obs_error_by", surveys)
    parts = [_by_survey("diagonal" if levels and given is None else given, surveys, names)]
    if levels:
        if not parts[0].names:
            raise ValueError(
                "obs_error_by gives each level its own estimated variance, and obs_error "
                "estimates none. For known variances, pass a column of them as "
                f"{Keyword('obs_variance')}."
            )
        parts = [
            parts[0]._replace(names=[f"{name[:-1]},{level}]" for name in parts[0].names])
            for level in levels
        ]
    own = [name if x.obs_error == "estimated" else x.obs_error or 0.0 for name, x in latent.items()]
    return beside(*parts, diagonal("R", own))


def error_ratios(
    options: Options, surveys: Surveys, names: Names, latent: Mapping[str, LatentCovariate]
) -> FloatArray:
    """For `obs_ratio`: each error's variance over that of its variable's noise."""
    ratio = options.obs_ratio
    known = options.obs_error is not None or any(x.obs_error is not None for x in latent.values())
    if known or surveys.error_levels:
        raise Refused(
            Finding(
                "two_kinds_of_error",
                "obs_ratio sets the observation error of every species and latent covariate, so it "
                "cannot be combined with an obs_error or obs_error_by. Keep one.",
                keywords=["obs_error", "obs_ratio"],
            )
        )
    if isinstance(ratio, Mapping):
        own = {name: value for name, value in ratio.items() if name not in latent}
        own = _with_counts_exact(own, "obs_ratio", surveys, names)
        found: list[Any] = [*by_species("obs_ratio", own, names), *map(ratio.get, latent)]
    elif surveys.are_raw.all() and not latent:
        raise _all_raw("obs_ratio", surveys)
    else:
        found = [0 if is_raw else ratio for is_raw in surveys.are_raw] + [ratio] * len(latent)
    if not all(is_number(value) and 0 <= value < np.inf for value in found):
        raise ValueError(
            "obs_ratio must be a number, zero or more, or a mapping with one for each "
            f"species and latent covariate, not {ratio!r}."
        )
    return np.array(found, dtype=float)
