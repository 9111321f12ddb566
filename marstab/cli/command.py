"""From the flags to an analysis, its output and its exit status."""

import argparse
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import marstab
from marstab._base import check_count, require, withheld_warnings
from marstab.cli import keywords, shaping
from marstab.cli.flags import FLAGS, parser
from marstab.files.reading import Choices, File, read_file
from marstab.inference.parallel import MAX_REPLICATES
from marstab.inference.selection import SelectionBootstrap
from marstab.report.page import page
from marstab.report.tables import Block, Summary, block
from marstab.storage.writing import check_writable, write_whole

_EXAMPLE = [
    "log(large) + log(small) + log(daphnia) + log(non_daphnia) ~ nutrient + log(fish)",
    *("--time=date", "--step=7D", "--segments=year", "--groups=lake", "--bootstrap=2000"),
    *("--guild=phyto=large,small", "--guild=zoo=daphnia,non_daphnia", "--seed=0"),
    *("--constraint=fish -> phyto = 0", "--constraint=nutrient -> zoo = 0"),
    "--constraint=daphnia <-> non_daphnia = 0",
]
_READING = ("sep", "encoding", "sheet", "header", "decimal", "dayfirst", "na_values", "censored")
_MOST_DRAWN = 12  # species


def _model(args: argparse.Namespace, file: File, notes: list[str]) -> marstab.MAR1:
    """The model that the flags describe. What had to be guessed goes in `notes`."""
    formula, table, keys = shaping.shape(args, file, notes)
    return marstab.MAR1.from_formula(formula, table, **keys, **keywords.of_model(args, list(table)))


def _figures(results: marstab.MAR1Results, boot: Any) -> Iterator[tuple[str, Any]]:
    every = results.model.endog_names
    species, groups = every[:_MOST_DRAWN], results._fitted.groups[:5] or [None]
    some = f" (the first {len(species)} species)" * (len(species) < len(every))
    for group in groups if len(results._fitted.groups) > 3 else [None]:
        whose = "" if group is None else f": {group}"
        yield f"Data and fit{whose}{some}", results.plot_fit(species, group)
    for group in groups:
        yield "Coefficients", results.plot_coefficients(group)
        yield (
            "Interaction network",
            results.plot_network(group, supported=not results.model._definition.options.selected),
        )
    after_selection = isinstance(boot, SelectionBootstrap)
    yield "Eigenvalues", results.plot_eigenvalues(None if after_selection else boot)
    yield "Stability", results.plot_stability() if boot is None else boot.plot()
    if results._fitted.panel.moderators.size:
        yield "Stability over time", results.plot_stability_over_time()
    yield f"Residuals{some}", results.plot_diagnostics(species)


def _check_report(report: Path, file: str | None) -> None:
    require("matplotlib", "plot").use("Agg")
    if report.suffix.lower() not in (".html", ".htm") or not report.parent.is_dir():
        raise ValueError(f"--report must name an .html file in a folder that exists, not {report}.")
    check_writable(report)
    if file and report.exists() and Path(file).exists() and report.samefile(file):
        raise ValueError("--report would overwrite the data. Name another file.")


def _run(args: argparse.Namespace) -> None:
    check_count("--seed", args.seed or 0, 0)
    check_count("--bootstrap", 1 if args.bootstrap is None else args.bootstrap, most=MAX_REPLICATES)
    if args.report:
        _check_report(args.report, args.file)
    if args.file is None:
        table, title = marstab.datasets.simulated_lakes(), "Simulated lakes"
        notes = [table.attrs["source"], "For your own data, see marstab --help."]
        file = File(table, {}, {}, [])
    else:
        file = read_file(args.file, Choices(**{name: vars(args)[name] for name in _READING}))
        title, notes = Path(args.file).name, []
    try:
        model = _model(args, file, notes)
    except ValueError as error:
        raise ValueError(" ".join([str(error), *notes * bool(args.file)])) from error
    summaries, boot = [Summary(title, [Block("", notes=notes)])], None
    work = {"rng": args.seed, "n_jobs": args.jobs}
    whole = model
    if args.select:
        selection = model.select(args.select, rng=args.seed)
        summaries.append(selection.summary())
        model = selection.best
    results = model.fit_cls() if args.cls else model.fit(starts=args.starts, rng=args.seed)
    summaries.append(results.summary())
    if not args.select and len(links := results.links()):
        supported = links[links["supported"]].drop(columns="supported")
        note = f"{len(supported)} of {len(links)} effects between species, at 5% false discoveries."
        summaries.append(Summary("Supported links", [block("", supported, note)]))
    if args.cross_validate is not None:
        summaries.append(whole.cross_validate(args.cross_validate, **work).summary())
    print(*summaries, sep="\n\n", flush=True)
    if args.bootstrap is not None:
        boot = (selection if args.select else results).bootstrap(args.bootstrap, **work)
        summaries.append(boot.summary())
        print("", summaries[-1], sep="\n")
    if args.report:
        summaries.append(results.diagnostics().summary())
        write_whole(args.report, page(title, summaries, _figures(results, boot)).encode())
        print(f"\nWrote {args.report}.")


def _in_flags(message: Any) -> str:
    """A library message on one line, with its keywords as this command's flags."""
    text = " ".join(str(message).split())
    text = text.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--monthfirst")
    keyword = rf"\b({'|'.join(FLAGS)})=(?:\"([^\"]*)\"|(-?\d(?:\.?\w)*))?"

    def as_flag(match: re.Match[str]) -> str:
        value = match[2] or match[3] or ""
        return f"{FLAGS[match[1]]} {shlex.quote(value)}" if value else FLAGS[match[1]]

    return re.sub(keyword, as_flag, text)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status: 2 for a mistake of the user's."""
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):  # a name need not fit the terminal's encoding
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    try:
        with withheld_warnings() as caught:
            args = parser(marstab.__version__).parse_intermixed_args(argv)
            if args.file is None:
                args = parser(marstab.__version__).parse_intermixed_args(["", *_EXAMPLE, *argv])
                args.file = None
            _run(args)
    except BrokenPipeError:
        sys.stdout = None  # the reader has gone, so do not flush at exit
        return 0
    except KeyboardInterrupt:
        return 130
    except (ValueError, TypeError, ImportError, OSError) as error:
        print(f"marstab: {_in_flags(error)}", file=sys.stderr)
        return 2
    for text in dict.fromkeys(finding.text for finding in caught):
        print(f"marstab: warning: {_in_flags(text)}", file=sys.stderr)
    return 0
