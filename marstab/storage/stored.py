"""The stored form of a model and its results.

A pickle holds one call, ``marstab._restore(text)``. The text is JSON with the
user's rows, the keywords and the estimates, from which all else is rebuilt.
Any change to it needs a new `FORMAT`, and a migration in `read`.
"""

import json
from dataclasses import fields, replace
from typing import Any

from marstab.data.design import Columns, Formula
from marstab.data.grid import Keys
from marstab.data.source import Source
from marstab.data.steps import Step
from marstab.specification.build import Options
from marstab.storage.codec import decode, encode

FORMAT = 1


def _record(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def write(source: Source, options: Options, step: Step, results: Any) -> str:
    """The text for a model, with the record of its `results` if there are any."""
    content = {
        "table": source.table,
        "keys": _record(source.keys),
        "notes": source.notes,
        "key_columns": source.key_columns,
        "formula" if isinstance(source.design, Formula) else "columns": _record(source.design),
        "options": _record(replace(options, step=step)),
        "results": results,
    }
    return json.dumps({"format": FORMAT} | {k: encode(v) for k, v in content.items()})


def read(text: str) -> tuple[Source, Options, Any]:
    """The model's rows and keywords, and the record of its results."""
    stored = json.loads(text)
    if stored["format"] > FORMAT:
        raise ValueError(
            f"This was saved in format {stored['format']}, and this marstab reads up to "
            f"format {FORMAT}. Upgrade marstab."
        )
    part = {key: decode(value) for key, value in stored.items()}
    design = Formula(**part["formula"]) if "formula" in part else Columns(**part["columns"])
    source = Source(part["table"], Keys(**part["keys"]), part["key_columns"], design, part["notes"])
    return source, Options(**part["options"]), part["results"]
