"""The stored form of a model and its results.

A pickle holds one call, ``marstab._restore(text)``. The text is JSON with the
user's rows, the keywords and the estimates, from which all else is rebuilt.
Any change to it needs a new `FORMAT`, and a step in `migrations`.
"""

import json
from dataclasses import fields, replace
from typing import Any

import numpy as np

from marstab._version import __version__
from marstab.data.formula.design import Columns, Formula
from marstab.data.learnt import Learnt
from marstab.data.observation.measurement import FORMULAS, Measurement
from marstab.data.source import Source
from marstab.data.time.grid import Keys
from marstab.estimation.base import Estimate, Replaced, StartResult
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.specification.definition import Definition, define
from marstab.specification.options import Options
from marstab.storage import migrations, trust
from marstab.storage.codec import decode, encode, imports_in

FORMAT = 8


def _record(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def _estimate(fitted: Fitted) -> dict[str, Any]:
    return {
        "params": fitted.all_params.to_dict(),
        "method": fitted.estimate.method,
        "converged": fitted.estimate.converged,
        "peaks": fitted.estimate.peaks,
    }


def _results(fitted: Fitted) -> dict[str, Any]:
    replaced = fitted.estimate.replaced
    return _estimate(fitted) | {
        "replaced": replaced and _estimate(fitted.plain) | {"strata": replaced.strata},
        "held": fitted.fixed,
        "shown": fitted.only_rows,
        "notes": fitted.notes,
        "cov_type": fitted.chosen_cov_type,
        "use_t": fitted.use_t,
    }


def write(definition: Definition, fitted: Fitted | None = None) -> str:
    """The text for a model, and for its fit if there is one."""
    source = definition.source
    formulas = {name: _record(x) for name, x in source.measurement.formulas.items()}
    content = {
        "table": source.table,
        "keys": _record(source.keys),
        "notes": source.notes,
        "key_columns": source.key_columns,
        "learnt": _record(source.learnt),
        "fills_exactly": source.fills_exactly,
        "counts_extinctions": source.counts_extinctions,
        "censors_extinctions": source.censors_extinctions,
        "formula" if isinstance(source.design, Formula) else "columns": _record(source.design),
        "measurement": _record(source.measurement) | formulas,
        "options": _record(definition.options_on_grid),
        "results": None if fitted is None else _results(fitted),
    }
    header = {"format": FORMAT, "version": __version__}
    text = json.dumps(header | {key: encode(value) for key, value in content.items()})
    _check_loads(text, definition)
    return text


def _check_loads(text: str, definition: Definition) -> None:
    refusal = "This cannot be saved, since it would not load as it is: {}. Convert unusual types "
    refusal += "in the data to plain numbers, text or dates, and fit again."
    try:
        loaded = read(text)[0].spec
    except Exception as error:  # whatever would stop a later load
        raise ValueError(refusal.format(str(error).rstrip("."))) from error
    own = definition.spec
    same = list(loaded.structure.names) == list(own.structure.names) and all(
        one.shape == other.shape and np.allclose(one, other, rtol=1e-6, equal_nan=True)
        for one, other in ((loaded.panel.y, own.panel.y), (loaded.panel.u, own.panel.u))
    )
    if not same:
        raise ValueError(refusal.format("its data or its names would change"))


def _read_estimate(stored: dict[str, Any], free: list[str]) -> Estimate:
    plain = stored.get("replaced")
    return Estimate(
        np.array([stored["params"][name] for name in free]),
        stored["method"],
        stored["converged"],
        [StartResult(*peak) for peak in stored["peaks"]],
        replaced=plain and Replaced(_read_estimate(plain, free), plain["strata"]),
    )


def _fitted(definition: Definition, results: dict[str, Any]) -> Fitted:
    free = [name for name in definition.spec.structure.names if name not in results["held"]]
    estimate = _read_estimate(results, free)
    fitted = fitting.at(definition, estimate, results["held"], results["cov_type"])
    return replace(
        fitted, notes=tuple(results["notes"]), only_rows=results["shown"], use_t=results["use_t"]
    )


def read(text: str, trusted: bool = True) -> tuple[Definition, Fitted | None]:
    """What `write` was given. Unless it is `trusted`, only functions that we know are run."""
    stored = json.loads(text)
    if stored["format"] > FORMAT:
        raise ValueError(
            f"This was saved by marstab {stored.get('version')} in format {stored['format']}, and "
            f"marstab {__version__} reads up to format {FORMAT}. Upgrade marstab."
        )
    for path in () if trusted else imports_in(stored):
        trust.check_import(path)
    part = migrations.of_parts({key: decode(value) for key, value in stored.items()})
    measured = part["measurement"]
    measured |= {name: Formula(**measured[name]) for name in FORMULAS if measured.get(name)}
    source = Source(
        table=part["table"],
        keys=Keys(**part["keys"]),
        key_columns=part["key_columns"],
        design=Formula(**part["formula"]) if "formula" in part else Columns(**part["columns"]),
        notes=part["notes"],
        fills_exactly=part["fills_exactly"],
        counts_extinctions=part["counts_extinctions"],
        censors_extinctions=part["censors_extinctions"],
        measurement=Measurement(**measured),
        learnt=Learnt(**part["learnt"]),
    )
    for design in () if trusted else source.designs:
        if isinstance(design, Formula):
            trust.check_formula(design)
    options = Options(**part["options"])
    if options.moderator_origin == migrations.FORMAT_3_ORIGIN:
        source, options = migrations.with_moderators_at_zero(source, options)
    definition = define(source, options, for_fitting=False)
    return definition, None if part["results"] is None else _fitted(definition, part["results"])
