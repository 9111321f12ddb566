"""From the flags to an analysis, its output and its exit status."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import marstab
from marstab._base import require
from marstab._findings import Keyword, Refused, warn, withheld_warnings, worded_by
from marstab._obstacles import obstacles
from marstab.analysis import screen
from marstab.analysis.analysis import Analysis, analyse, check_determined
from marstab.analysis.report import report
from marstab.analysis.request import Request
from marstab.cli import keywords, refusing, shaping
from marstab.cli.flags import as_flag, parser
from marstab.files.reading import Choices, File, read_file
from marstab.storage.writing import check_writable, write_whole

_EXAMPLE = ["log(hare) + log(lynx)", "--time=year"]
_EXAMPLE_TITLE = "Snowshoe hares and lynx, 1845 to 1935"
_ABOUT_EXAMPLE = "Pelts are no census: they follow trapping too. For your own data: marstab --help."
_MOST_CHARACTERS = 900
_READING = ("sep", "encoding", "sheet", "header", "decimal", "dayfirst", "na_values", "censored")


class _Prepared(NamedTuple):
    """A model that can be fitted, and what the analysis needs beside it."""

    model: marstab.MAR1
    columns: list[str]  # of the file
    notes: list[str]  # where the data came from, and what was guessed


class Obstructed(Exception):
    """A refusal of several lines, which is printed as it is."""


def _parsed(arguments: Sequence[str]) -> argparse.Namespace:
    args = parser(marstab.__version__).parse_intermixed_args(arguments)
    if args.file is None:
        args = parser(marstab.__version__).parse_intermixed_args(["", *_EXAMPLE, *arguments])
        args.file = None
    return args


def _prepare(args: argparse.Namespace, files: dict[str, File]) -> _Prepared:
    """The model that the flags describe. `files` keeps the file as each set of flags reads it."""
    if args.file is None:
        file = File(marstab.datasets.hare_lynx(), {}, [])
        notes = [f"{file.table.attrs['source']} {_ABOUT_EXAMPLE}"]
    else:
        choices = Choices(**{name: vars(args)[name] for name in _READING})
        if repr(choices) not in files:
            files[repr(choices)] = read_file(args.file, choices)
        file, notes = files[repr(choices)], []
    try:
        formula, table, keys, findings = shaping.shape(args, file, notes)
        warn(*findings)
        # Some of the file's columns may now be one for each species.
        headers = list(dict.fromkeys([*table, *file.table]))
        model = marstab.MAR1.from_formula(
            formula, table, **keys, **keywords.of_model(args, headers)
        )
        if not args.cls:
            check_determined(model)
    except ValueError as error:
        if isinstance(error, Refused) and refusing.choices(error.finding):
            raise
        text = str(error)
        for note in notes if args.file else []:  # A wrong guess may be the cause.
            text += f" {note}" if len(text) + len(note) < _MOST_CHARACTERS else ""
        raise ValueError(text) from error
    return _Prepared(model, list(file.table), notes)


def _prepare_or_refuse_once(arguments: Sequence[str]) -> _Prepared:
    args, files = _parsed(arguments), dict[str, File]()

    def attempt(more: list[Keyword]) -> None:
        _prepare(_parsed(refusing.with_keywords(arguments, args.file, more)), files)

    try:
        return _prepare(args, files)
    except Refused as error:
        way = obstacles(error, attempt, refusing.choices)
        raise Obstructed(refusing.message(way, arguments, args.file)) from None


def _check_report(path: Path) -> None:
    require("matplotlib", "plot").use("Agg")
    if path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir():
        raise ValueError(f"--report must name an .html file in a folder that exists, not {path}.")
    check_writable(path)


def analysis_of(arguments: Sequence[str]) -> Analysis:
    """Everything that the command's arguments ask for, before any of it is printed."""
    args = _parsed(arguments)
    request = Request._make(vars(args)[name] for name in Request._fields)
    request.check()
    if args.report:
        _check_report(args.report)
    model, columns, notes = _prepare_or_refuse_once(arguments)
    at = keywords.at(args, columns)
    request = request._replace(at=at, **keywords.what_if(args, model.endog_names))
    return analyse(request, model, Path(args.file).name if args.file else _EXAMPLE_TITLE, notes)


def _run(arguments: Sequence[str]) -> None:
    args, analysis = _parsed(arguments), analysis_of(arguments)
    print((screen.full if args.full else screen.short)(analysis), flush=True)
    if args.report:
        write_whole(args.report, report(analysis, arguments, args.file, args.seed).encode())
        print(f"Wrote {args.report}.")


def _one_line(message: object) -> str:
    with worded_by(as_flag):
        return " ".join(str(message).split())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status: 2 for a mistake of the user's."""
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):  # a name need not fit the terminal's encoding
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    try:
        with withheld_warnings() as caught, worded_by(as_flag):
            _run(argv)
    except BrokenPipeError:
        sys.stdout = None  # the reader has gone, so do not flush at exit
        return 0
    except KeyboardInterrupt:
        return 130
    except Obstructed as refusal:
        print(refusal, file=sys.stderr)
        return 2
    except (ValueError, TypeError, ImportError, OSError) as error:
        print(f"marstab: {_one_line(error)}", file=sys.stderr)
        return 2
    for text in dict.fromkeys(caught):
        print(f"marstab: warning: {_one_line(text)}", file=sys.stderr)
    return 0
