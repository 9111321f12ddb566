"""From the flags to an analysis, its output and its exit status."""

import argparse
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import marstab
from marstab._base import check_count, listing, require, withheld_warnings
from marstab.cli import guessing
from marstab.cli.flags import FLAGS, parser
from marstab.data import syntax
from marstab.files.dates import calendar
from marstab.inference.selection import SelectionBootstrap
from marstab.report.page import page
from marstab.report.tables import Block, Summary
from marstab.specification import rules

_EXAMPLE = [
    "log(large) + log(small) + log(daphnia) + log(non_daphnia) ~ nutrient + log(fish)",
    *("--time=date", "--step=7D", "--segments=year", "--groups=lake", "--bootstrap=2000"),
    *("--guild=phyto=large,small", "--guild=zoo=daphnia,non_daphnia", "--seed=0"),
    *("--constraint=fish -> phyto = 0", "--constraint=nutrient -> zoo = 0"),
    "--constraint=daphnia <-> non_daphnia = 0",
]
_READING = ("sep", "encoding", "sheet", "header", "decimal", "dayfirst", "na_values", "censored")
_PLAIN = ("step", "reference", "varying", "duplicates", "trend", "covariates_in", "missing_exog")
_MOST_DRAWN = 12  # species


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


def _model(args: argparse.Namespace, table: pd.DataFrame, notes: list[str]) -> marstab.MAR1:
    """The model that the flags describe. What had to be guessed goes in `notes`."""
    headers = list(table.columns)

    def named(text: str) -> list[str]:
        whole = text.strip().casefold() in [name.casefold() for name in headers]
        return [guessing.header(name, headers) for name in ([text] if whole else text.split(","))]

    keys = {k: guessing.header(v, headers) for k in ("segments", "groups") if (v := vars(args)[k])}
    time = named(args.time) if args.time else guessing.time_columns(table, keys.values())
    if not args.time:
        notes.append(
            f"Took the time from {listing(time)}." if time else "Took the rows to be in order."
        )
    keywords: dict[str, Any] = dict(keys)
    if time:
        keywords["time"] = calendar(table, time) if time[1:] else time[0]
    covariates = named(args.covariates) if args.covariates else []
    if args.formula and covariates:
        raise ValueError("Put the covariates in the formula, or give no formula.")
    if args.formula:
        formula = guessing.respelled(args.formula, headers, syntax.quote)
    else:
        species = guessing.abundance_columns(table, {*time, *keys.values(), *covariates})
        left = [
            name for name in headers if name not in [*time, *keys.values(), *covariates, *species]
        ]
        notes.append(f"Took logs of every abundance column: {listing(species, 100)}.")
        notes += [f"Left out: {listing(left, 100)}."] * bool(left)
        logs = " + ".join(f"log({syntax.quote(name)})" for name in species)
        formula = f"{logs} ~ {' + '.join(map(syntax.quote, covariates)) or 1}"
    guilds = {name: named(members) for name, members in _pairs(args.guild, "--guild")}
    names = [*headers, *guilds]
    for name in ("obs_error", "process_cov"):
        given = vars(args)[name] or []
        if len(given) == 1 and "=" not in given[0]:
            keywords[name] = _value(given[0])
        elif given:
            pairs = _pairs(given, FLAGS[name])
            keywords[name] = {guessing.header(k, names, "species"): _value(v) for k, v in pairs}
    latent = {
        guessing.header(name, headers): marstab.LatentCovariate(obs_error=_value(error))
        for name, error in _pairs(args.latent, "--latent")
    }
    for name in (*_PLAIN, "obs_ratio", "initialization"):
        if vars(args)[name] is not None:
            keywords[name] = _value(vars(args)[name]) if name == "step" else vars(args)[name]
    return marstab.MAR1.from_formula(
        formula,
        table,
        zeros=_value(args.zeros),
        guilds=guilds,
        latent=latent,
        constraints=[guessing.respelled(rule, names, rules.quote) for rule in args.constraint],
        **keywords,
    )


def _figures(results: marstab.MAR1Results, boot: Any) -> Iterator[tuple[str, Any]]:
    every = results.model.endog_names
    species, groups = every[:_MOST_DRAWN], results._fitted.groups[:5] or [None]
    some = f" (the first {len(species)} species)" * (len(species) < len(every))
    for group in groups if len(results._fitted.groups) > 3 else [None]:
        whose = "" if group is None else f": {group}"
        yield f"Data and fit{whose}{some}", results.plot_fit(species, group)
    for group in groups:
        yield "Coefficients", results.plot_coefficients(group)
        yield "Interaction network", results.plot_network(group)
    after_selection = isinstance(boot, SelectionBootstrap)
    yield "Eigenvalues", results.plot_eigenvalues(None if after_selection else boot)
    yield "Stability", results.plot_stability() if boot is None else boot.plot()
    yield f"Residuals{some}", results.plot_diagnostics(species)


def _check_report(report: Path, file: str | None) -> None:
    require("matplotlib", "plot").use("Agg")
    if report.suffix.lower() not in (".html", ".htm") or not report.parent.is_dir():
        raise ValueError(f"--report must name an .html file in a folder that exists, not {report}.")
    if file and report.exists() and Path(file).exists() and report.samefile(file):
        raise ValueError("--report would overwrite the data. Name another file.")


def _run(args: argparse.Namespace) -> None:
    check_count("--seed", args.seed or 0, 0)
    check_count("--bootstrap", 1 if args.bootstrap is None else args.bootstrap)
    if args.report:
        _check_report(args.report, args.file)
    if args.file is None:
        table, title = marstab.datasets.simulated_lakes(), "Simulated lakes"
        notes = [table.attrs["source"], "For your own data, see marstab --help."]
    else:
        reading = {name: vars(args)[name] for name in _READING}
        table, title, notes = (marstab.read_table(args.file, **reading), Path(args.file).name, [])
    try:
        model = _model(args, table, notes)
    except ValueError as error:
        raise ValueError(" ".join([str(error), *notes * bool(args.file)])) from error
    summaries, boot = [Summary(title, [Block("", notes=notes)])], None
    work = {"rng": args.seed, "n_jobs": args.jobs}
    if args.select:
        selection = model.select(args.select, rng=args.seed)
        summaries.append(selection.summary())
        model = selection.best
    results = model.fit_cls() if args.cls else model.fit(starts=args.starts, rng=args.seed)
    summaries.append(results.summary())
    print(*summaries, sep="\n\n", flush=True)
    if args.bootstrap is not None:
        boot = (selection if args.select else results).bootstrap(args.bootstrap, **work)
        summaries.append(boot.summary())
        print("", summaries[-1], sep="\n")
    if args.report:
        summaries.append(results.diagnostics().summary())
        args.report.write_text(page(title, summaries, _figures(results, boot)), "utf-8")
        print(f"\nWrote {args.report}.")


def _in_flags(message: Any) -> str:
    """A library message on one line, with its keywords as this command's flags."""
    text = " ".join(str(message).split())
    text = text.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--monthfirst")
    keyword = rf"\b({'|'.join(FLAGS)})=(?:\"([^\"]*)\"|(\d[\w.]*))?"
    return re.sub(keyword, lambda m: f"{FLAGS[m[1]]} {m[2] or m[3] or ''}".strip(), text)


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
