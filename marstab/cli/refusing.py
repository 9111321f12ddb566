"""For the command: one refusal of all that stands in the way, and a command that runs."""

import shlex
import textwrap
from collections.abc import Sequence

from marstab._base import counted
from marstab._findings import Finding, Keyword, Remedy, passing
from marstab._obstacles import Obstacle
from marstab.cli.flags import FLAGS, as_words

_WIDTH = 100
_REPEATED = ("na_values",)  # The flag of any other keyword replaces an earlier one.
_LONG = ("formula", "species")  # Their values are shown only in the command.
# What each flag that may be offered assumes, by its keyword alone or with its value.
_ASSUMES: dict[Keyword, str] = {
    Keyword("formula"): "takes its columns as the logs of abundances, and leaves out the rest",
    Keyword("species"): "takes its columns as the species, and leaves out the rest",
    Keyword("time"): "takes that as the time",
    Keyword("time", "rows"): "takes the rows to be in order, one step apart, with none missing",
    Keyword("segments"): "takes each as a series of its own, with the same dynamics in all",
    Keyword("groups"): "takes each as a series of its own, with dynamics of its own",
    Keyword("names"): "takes each label there as a species",
    Keyword("values"): "takes those as their abundances",
    Keyword("across"): "takes the headers as the times",
    Keyword("absent", "zero"): "takes a species with no row as sought and not found",
    Keyword("absent", "missing"): "takes a species with no row as not counted",
    Keyword("step"): "is the length of one step, to which each interval is rounded",
    Keyword("continuous"): "fits the intervals as they are, so that none is rounded after all",
    Keyword("zeros", "censored"): "takes a zero as present, but under the least value seen",
    Keyword("zeros", "missing"): "takes a zero as not counted",
    Keyword("zeros", "half_min"): "takes a zero as half the least value seen",
    Keyword("duplicates", "mean"): "takes the rows of one step as samples of one population",
    Keyword("duplicates", "sum"): "takes the rows as parts of one sample, of a constant effort",
    Keyword("duplicates", "replicates"): "takes the rows of one step as samples of one population",
    Keyword("obs_error"): "takes the samples to have errors, whose size is estimated",
    Keyword("missing_exog", "interpolate"): "takes a covariate to run straight across its gaps",
    Keyword("missing_exog", "restart"): "leaves out the steps that lack a covariate",
    Keyword("process_cov"): "takes the species' random changes to be independent",
    Keyword("shrink"): "takes most links to be weak, and draws them all towards zero",
    Keyword("na_values"): "takes that as a value that was not recorded",
    Keyword("censored", "column"): "takes such a value as unknown, but under its limit",
    Keyword("censored", "half"): "takes such a value as half its limit",
    Keyword("censored", "limit"): "takes such a value as its limit",
    Keyword("dayfirst", True): "takes 01/02/2003 to be in February",
    Keyword("dayfirst", False): "takes 01/02/2003 to be in January",
    Keyword("decimal"): "takes that as the decimal mark, and the other as a mark of thousands",
    Keyword("sheet"): "reads that sheet, and no other",
}


def choices(finding: Finding) -> list[Remedy]:
    """The remedies that the command may offer for a finding, the best first."""
    is_too_short = finding.code in ("few_transitions", "few_values") and finding.remedies
    ridge = [passing(shrink="ridge")] if is_too_short else []
    return [*ridge, *finding.facts.get("choices", finding.remedies)]


def with_keywords(arguments: Sequence[str], file: str, keywords: Sequence[Keyword]) -> list[str]:
    """The command's arguments with the flags of some keywords, and any formula after the file."""
    words = list(arguments)
    for keyword in keywords:
        if keyword.name == "formula":
            words.insert(words.index(file) + 1, keyword.value)
            # The formula has the covariates now.
            words = _without(words, FLAGS["covariates"])
            continue
        if keyword.name not in _REPEATED and not isinstance(keyword.value, bool):
            words = _without(words, FLAGS[keyword.name])
        words += as_words(keyword)
    return words


def _without(words: list[str], flag: str) -> list[str]:
    """Some arguments without a flag and its value."""
    pairs = zip(["", *words], words, strict=False)
    return [word for before, word in pairs if flag not in (before, word.partition("=")[0])]


def _assumption(keyword: Keyword) -> str:
    shown = FLAGS.get(keyword.name, "The formula") if keyword.name in _LONG else str(keyword)
    is_by_value = not isinstance(keyword.value, list) and keyword in _ASSUMES
    return f"{shown} {_ASSUMES[keyword if is_by_value else Keyword(keyword.name)]}."


def _paragraph(text: str, first: str) -> str:
    return textwrap.fill(
        " ".join(text.split()),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=False,
        break_on_hyphens=False,
    )


def message(way: Sequence[Obstacle], arguments: Sequence[str], file: str) -> str:
    """The whole refusal. Its last line is a command that runs, if every obstacle has a remedy."""
    verb = "stands" if len(way) == 1 else "stand"
    lines, chosen = [f"marstab: {counted(len(way), 'thing')} {verb} in the way."], []
    for number, (finding, remedy) in enumerate(way, 1):
        lines.append(_paragraph(finding, f"{number}. "))
        for keyword in sorted(remedy.keywords if remedy else (), key=lambda x: x.value is True):
            lines.append(_paragraph(_assumption(keyword), "   - "))
            chosen.append(keyword)
    if way[-1].remedy is not None:
        lines.append("If what it assumes is true of your data, run this:")
        lines.append(shlex.join(["marstab", *with_keywords(arguments, file, chosen)]))
    return "\n".join(lines)
