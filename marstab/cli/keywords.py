"""For the command: flags as the keywords of a model, with names matched to the file's."""

import argparse
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import marstab
from marstab.cli import spelling
from marstab.cli.flags import FLAGS
from marstab.data.formula import syntax
from marstab.data.observation import measurement
from marstab.data.observation.measurement import SPAN
from marstab.data.observation.surveys import SurveyNames, join_into_states
from marstab.specification.constraints.rules import quote

_PLAIN = (
    *("reference", "varying", "duplicates", "trend", "covariates_in", "missing_exog"),
    *("obs_ratio", "initialization", "continuous", "time_effects", "factors", "B"),
)


def _pairs(items: Sequence[str], flag: str) -> Iterator[tuple[str, str]]:
    for item in items:
        name, sign, value = item.partition("=")
        if not sign:
            raise ValueError(f"{flag} takes NAME=VALUE, not {item!r}.")
        yield name.strip(), value.strip()


def _value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _by_species(args: argparse.Namespace, name: str) -> Any:
    """A flag that is one value, or is repeated as NAME=VALUE; None if it is not given."""
    given = vars(args)[name] or []
    if len(given) == 1 and "=" not in given[0]:
        return _value(given[0])
    return {key: _value(value) for key, value in _pairs(given, FLAGS[name])} or None


def _respelled(given: Any, names: Collection[str]) -> Any:
    if not isinstance(given, dict):
        return given
    return {spelling.header(key, names, "species"): value for key, value in given.items()}


def _sets(
    args: argparse.Namespace, columns: Collection[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The states, which are sets of columns, and the guilds, which are sets of species."""
    states = {name: spelling.names_in(x, columns) for name, x in _pairs(args.state, "--state")}
    species = list(dict.fromkeys([*columns, *states]))
    return states, {
        name: spelling.names_in(x, species) for name, x in _pairs(args.guild, "--guild")
    }


def of_samples(args: argparse.Namespace, headers: Collection[str]) -> dict[str, Any]:
    """The keywords that name columns of the samples' conditions."""

    def column(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: column(entry) for name, entry in value.items()}
        return spelling.header(value, headers) if isinstance(value, str) else value

    found = {name: column(_by_species(args, name)) for name in measurement.BY_SURVEY}
    for name in measurement.FORMULAS:
        found[name] = vars(args)[name] and spelling.respelled(
            vars(args)[name], headers, syntax.quote
        )
    present = _by_species(args, "present")
    if isinstance(present, dict):
        present = {name: how if how == SPAN else column(how) for name, how in present.items()}
    levels = spelling.names_in(args.random, headers) if args.random else []
    return found | {
        "obs_error_by": column(args.obs_error_by),
        "present": present,
        "random": levels if levels[1:] else next(iter(levels), None),
        "random_B": column(args.random_B),
        "noise_scale": column(args.noise_scale),
    }


def columns_of_samples(args: argparse.Namespace, headers: Collection[str]) -> dict[str, list[str]]:
    """By keyword, the columns that the keywords of `of_samples` name."""
    keywords = of_samples(args, headers)
    texts = {name: (keywords.pop(name) or "1").rpartition("~")[2] for name in measurement.FORMULAS}
    given = measurement.Measurement(**keywords)
    found = {name: given.columns_of(name) for name in keywords}
    for name, text in texts.items():
        found[name] = syntax.variables_of(
            syntax.parse(f"~ {text}", headers, needs_left=False).factors
        )
    return found


def _lags(args: argparse.Namespace) -> Any:
    def whole(value: Any) -> Any:
        return int(value) if isinstance(value, float) and value.is_integer() else value

    given = _by_species(args, "lags")
    return {k: whole(v) for k, v in given.items()} if isinstance(given, dict) else whole(given)


def counted(args: argparse.Namespace, columns: list[str]) -> list[bool]:
    """Which of `columns` the flags say are counts."""
    if not args.family:
        return [False] * len(columns)
    states, guilds = _sets(args, columns)
    species, seen = join_into_states(columns, states)
    family = _respelled(_by_species(args, "family"), [*columns, *states, *guilds])
    names = SurveyNames(columns, [species[i] for i in seen], guilds)
    return [name != "normal" for name in names.each("family", family, "normal")]


def at(args: argparse.Namespace, headers: Collection[str]) -> dict[str, Any] | None:
    """The moderators' values, if any are given."""
    pairs = _pairs(args.at or [], "--at")
    return {spelling.header(name, headers): _value(value) for name, value in pairs} or None


def what_if(args: argparse.Namespace, species: Collection[str]) -> dict[str, Any]:
    """The numbers by species of --hold, --harvest and --risk; None for one that is not given."""
    pairs = {
        name: _pairs(vars(args)[name] or [], FLAGS[name]) for name in ("hold", "harvest", "risk")
    }
    return {
        name: _respelled({key: _value(value) for key, value in given}, species) or None
        for name, given in pairs.items()
    }


def of_model(args: argparse.Namespace, headers: list[str]) -> dict[str, Any]:
    """All the keywords of `MAR1.from_formula` but the time, segments and groups."""
    states, guilds = _sets(args, headers)
    names, found = list(dict.fromkeys([*headers, *states, *guilds])), of_samples(args, headers)
    found |= {name: _by_species(args, name) for name in ("obs_error", "process_cov", "family")}
    found["lags"] = _lags(args)
    found = {name: _respelled(value, names) for name, value in found.items()}
    found |= {name: vars(args)[name] for name in _PLAIN}
    if args.duplicates == "sum":  # which is done; what is left would be two visits in one step
        del found["duplicates"]
    found |= {
        "step": args.step and _value(args.step),
        "shrink": args.shrink and _value(args.shrink),
        "zeros": _value(args.zeros or ("censored" if args.censored == "column" else "raise")),
        "breaks": dict(_pairs(args.breaks or [], "--breaks")) or None,
        "relative": args.relative and args.relative == "yes",
        "states": states,
        "guilds": guilds,
        "constraints": [spelling.respelled(rule, names, quote) for rule in args.constraint],
        "latent": {
            spelling.header(name, headers): marstab.LatentCovariate(obs_error=_value(error))
            for name, error in _pairs(args.latent, "--latent")
        },
    }
    return {name: value for name, value in found.items() if value is not None}
