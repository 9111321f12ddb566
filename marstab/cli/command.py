"""From the flags to an analysis, its output and its exit status."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import marstab
from marstab._base import require
from marstab._findings import warn, withheld_warnings, worded_by
from marstab.analysis import screen
from marstab.analysis.analysis import analyse
from marstab.analysis.report import report
from marstab.analysis.request import Request
from marstab.cli import keywords, shaping
from marstab.cli.flags import as_flag, parser
from marstab.files.reading import Choices, File, read_file
from marstab.storage.writing import check_writable, write_whole

_EXAMPLE = ["log(hare) + log(lynx)", "--time=year"]
_ABOUT_EXAMPLE = "Pelts are no census: they follow trapping too. For your own data: marstab --help."
_MOST_CHARACTERS = 900
_READING = ("sep", "encoding", "sheet", "header", "decimal", "dayfirst", "na_values", "censored")


def _model(args: argparse.Namespace, file: File, notes: list[str]) -> marstab.MAR1:
    """The model that the flags describe. What had to be guessed goes in `notes`."""
    formula, table, keys, findings = shaping.shape(args, file, notes)
    warn(*findings)
    headers = list(dict.fromkeys([*table, *file.table]))  # Some may now be one for each species.
    return marstab.MAR1.from_formula(formula, table, **keys, **keywords.of_model(args, headers))


def _check_report(path: Path) -> None:
    require("matplotlib", "plot").use("Agg")
    if path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir():
        raise ValueError(f"--report must name an .html file in a folder that exists, not {path}.")
    check_writable(path)


def _run(args: argparse.Namespace, argv: Sequence[str]) -> None:
    request = Request._make(vars(args)[name] for name in Request._fields)
    request.check()
    if args.report:
        _check_report(args.report)
    if args.file is None:
        table, title = marstab.datasets.hare_lynx(), "Snowshoe hares and lynx, 1845 to 1935"
        notes = [f"{table.attrs['source']} {_ABOUT_EXAMPLE}"]
        file = File(table, {}, [])
    else:
        file = read_file(args.file, Choices(**{name: vars(args)[name] for name in _READING}))
        title, notes = Path(args.file).name, []
    try:
        model = _model(args, file, notes)
    except ValueError as error:
        text = str(error)
        for note in notes if args.file else []:  # A wrong guess may be the cause.
            text += f" {note}" if len(text) + len(note) < _MOST_CHARACTERS else ""
        raise ValueError(text) from error
    at = keywords.at(args, list(file.table))
    request = request._replace(at=at, **keywords.what_if(args, model.endog_names))
    analysis = analyse(request, model, title, notes)
    print((screen.full if args.full else screen.short)(analysis), flush=True)
    if args.report:
        write_whole(args.report, report(analysis, argv, args.file, args.seed).encode())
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
            args = parser(marstab.__version__).parse_intermixed_args(argv)
            if args.file is None:
                args = parser(marstab.__version__).parse_intermixed_args(["", *_EXAMPLE, *argv])
                args.file = None
            _run(args, argv)
    except BrokenPipeError:
        sys.stdout = None  # the reader has gone, so do not flush at exit
        return 0
    except KeyboardInterrupt:
        return 130
    except (ValueError, TypeError, ImportError, OSError) as error:
        print(f"marstab: {_one_line(error)}", file=sys.stderr)
        return 2
    for text in dict.fromkeys(caught):
        print(f"marstab: warning: {_one_line(text)}", file=sys.stderr)
    return 0
