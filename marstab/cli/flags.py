"""The command's flags."""

import argparse
import re
import shlex
from pathlib import Path
from typing import Any, NoReturn

from marstab._findings import Keyword
from marstab.families import FAMILIES

# By section: the library's keyword, the flag's help, and what else argparse needs.
_SECTIONS: dict[str, list[tuple[str, str, dict[str, Any]]]] = {
    "the model": [
        ("time", "column of times, YEAR,MONTH or rows (default: the column of dates)", {}),
        ("step", "time between rows, such as 7D, MS, SMS, isoweek or 1", {}),
        ("segments", "column of stretches with no transition between them", {}),
        ("groups", "column of sites or treatments, or A,B for each combination", {}),
        (
            "random",
            "column of cages or plots, each with a random intercept; OUTER,INNER if nested",
            {},
        ),
        ("random_B", "column of sites, each with its own interactions", {}),
        (
            "time_effects",
            "an intercept at each time, shared by all plots",
            {"action": "store_true"},
        ),
        ("reference", "the group that the others are compared with", {}),
        (
            "varying",
            "matrices that differ between groups (default: ABQ)",
            {"type": lambda s: list(s.upper().replace(",", ""))},
        ),
        ("species", "A,B,...: with no formula, the species (default: a guess)", {}),
        ("covariates", "A,B,...: with no formula, the columns that are covariates", {}),
        ("zeros", "under a log: raise, missing, half_min, censored or a number", {}),
        ("duplicates", "two rows at one step: raise, sum, mean or replicates", {}),
        ("missing_exog", "a missing covariate: raise, interpolate or restart", {}),
        ("B", "diagonal for no links, or identity for random walks and their growth", {}),
        ("trend", "c, or n for no intercept", {}),
        ("covariates_in", "state or observation", {}),
        ("guild", "NAME=A,B,...; may be repeated", {"action": "append", "default": []}),
        (
            "constraint",
            "such as 'a -> b = 0'; may be repeated",
            {"action": "append", "default": []},
        ),
        (
            "process_cov",
            "unstructured, diagonal, scalar, or repeated NAME=VALUE",
            {"action": "append"},
        ),
        ("obs_error", "a variance, diagonal, scalar, or repeated NAME=VALUE", {"action": "append"}),
        ("obs_ratio", "observation variance over process variance", {"type": float}),
        (
            "latent",
            "NAME=VARIANCE: an AR(1) covariate seen with error",
            {"action": "append", "default": []},
        ),
        ("shrink", "ridge, or the prior's standard deviation for effects between species", {}),
        ("initialization", "conditional, stationary or estimated", {}),
    ],
    "the dynamics": [
        ("lags", "steps back at which species act, or repeated SPECIES=N", {"action": "append"}),
        ("present", "span, or repeated SPECIES=COLUMN of 1 and 0", {"action": "append"}),
        ("moderators", "what the interactions change with, such as '~ temp'", {}),
        ("noise_scale", "column that multiplies the process noise in each row", {}),
        ("factors", "so many hidden drivers of all species", {"type": int}),
        ("breaks", "DATE=AB: matrices that change then; may be repeated", {"action": "append"}),
        ("continuous", "fit the times as they are; --step is their unit", {"action": "store_true"}),
    ],
    "what was measured (each may be repeated as SPECIES=VALUE)": [
        (
            "family",
            f"{', '.join(FAMILIES)} (default: normal, or with no formula negbin for counts)",
            {"action": "append"},
        ),
        ("exposure", "column of effort, or of a binomial's trials", {"action": "append"}),
        (
            "relative",
            "yes or no: the data are shares of a total (default: a guess)",
            {"choices": ["yes", "no"]},
        ),
        ("detection_limit", "a number or a column, for --zeros censored", {"action": "append"}),
        ("obs_variance", "column of each sample's variance on the log scale", {"action": "append"}),
        ("obs_cv", "column of each sample's coefficient of variation", {"action": "append"}),
    ],
    "several surveys": [
        (
            "state",
            "NAME=A,B,...: columns that see one state; may be repeated",
            {"action": "append", "default": []},
        ),
        ("obs_formula", "what acts on each sample, such as '~ gear + wind'", {}),
        ("obs_error_by", "column whose levels each have their own observation error", {}),
    ],
    "long tables": [
        ("names", "column of the species' names", {}),
        ("values", "column of their abundances", {}),
        ("across", "in place of --values: times are across the top", {"action": "store_true"}),
        ("absent", "a species with no row in a sample: zero or missing", {}),
        ("samples", "column that tells the hauls of a visit apart", {}),
        ("summed", "A,B,...: columns, such as effort, to combine as the hauls are", {}),
    ],
    "the analysis": [
        (
            "bootstrap",
            "replicates for intervals (2000 if no number follows)",
            {"type": int, "nargs": "?", "const": 2000, "metavar": "N"},
        ),
        (
            "select",
            "choose the coefficients by aic (default), aicc or bic",
            {"nargs": "?", "const": "aic", "metavar": "IC"},
        ),
        (
            "cross_validate",
            "score forecasts so many steps ahead (1 if no number follows)",
            {"type": int, "nargs": "?", "const": 1, "metavar": "STEPS"},
        ),
        ("at", "NAME=VALUE of a moderator, for stability there", {"action": "append"}),
        (
            "period",
            "the season's length, for the checks, if the times are no dates",
            {"type": float},
        ),
        ("cls", "fit by conditional least squares", {"action": "store_true"}),
        ("boundary", "auto, or allow for a maximum with a variance of zero", {"default": "auto"}),
        ("starts", "starts of the optimiser", {"type": int}),
        ("seed", "seed of all random numbers (default: 0)", {"type": int, "default": 0}),
        ("jobs", "processes for the bootstrap", {"type": int, "default": 1}),
        ("full", "print every table, and not one screen", {"action": "store_true"}),
        (
            "report",
            "write one HTML page of tables and figures",
            {"type": Path, "metavar": "OUT.html"},
        ),
    ],
    "what if (each SPECIES=VALUE may be repeated)": [
        ("hold", "SPECIES=MULTIPLE of its usual abundance, to keep it at", {"action": "append"}),
        ("harvest", "SPECIES=SHARE to take each step", {"action": "append"}),
        ("risk", "SPECIES=ABUNDANCE: the chance of falling under it", {"action": "append"}),
        ("ahead", "steps for those (default: the long run, and 20 for --risk)", {"type": int}),
    ],
    "reading the file": [
        ("sep", "the separator: a character, tab or space", {}),
        ("encoding", "the text's encoding", {}),
        ("sheet", "the workbook's sheet", {}),
        ("header", "the line of the column names", {"type": int}),
        ("decimal", "the decimal mark: . or ,", {}),
        ("na_values", "another way of writing missing; may be repeated", {"action": "append"}),
        ("censored", "what to put for <0.5: missing, limit, half, zero or column", {}),
        ("dayfirst", "01/02/2003 is in February", {"action": "store_const", "const": True}),
        (
            "monthfirst",
            "it is in January",
            {"action": "store_const", "const": False, "dest": "dayfirst"},
        ),
    ],
}
FLAGS = {
    name: "--" + name.replace("_", "-") for section in _SECTIONS.values() for name, *_ in section
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See marstab --help.")


def parser(version: str) -> argparse.ArgumentParser:
    """The parser. It takes no abbreviations, which a new flag could break."""
    command = _Parser(
        prog="marstab",
        usage="marstab [FILE [FORMULA]] [flags]",
        description="Fit a MAR(1) model to time series of abundances. With no FILE, "
        "analyse the hares and lynx.",
        allow_abbrev=False,
    )
    command.add_argument("file", nargs="?", metavar="FILE", help="a CSV, text or Excel file")
    command.add_argument(
        "formula",
        nargs="?",
        metavar="FORMULA",
        help="such as 'log(a) + log(b) ~ temp' (default: every column of abundances)",
    )
    command.add_argument("--version", action="version", version=f"marstab {version}")
    for title, flags in _SECTIONS.items():
        section = command.add_argument_group(title)
        for name, words, settings in flags:
            section.add_argument(FLAGS[name], help=words, **settings)
    return command


def as_words(keyword: Keyword) -> list[str]:
    """The arguments that give a keyword its value."""
    if keyword == Keyword("dayfirst", False):
        return [FLAGS["monthfirst"]]
    if keyword.value is None or keyword.value is True:
        return [FLAGS[keyword.name]]
    value = ",".join(keyword.value) if isinstance(keyword.value, list) else keyword.written_value
    # Only a number may begin with a dash and stand apart from its flag.
    is_like_a_flag = re.match(r"-(?![\d.]+$)", value)
    return [f"{FLAGS[keyword.name]}={value}"] if is_like_a_flag else [FLAGS[keyword.name], value]


def as_flag(keyword: Keyword) -> str:
    return shlex.join(as_words(keyword))
