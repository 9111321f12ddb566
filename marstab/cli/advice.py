"""For the command: a keyword that a message offers, as its flag."""

import shlex

from marstab._advice import Keyword
from marstab.cli.flags import FLAGS


def as_flag(keyword: Keyword) -> str:
    if keyword == Keyword("dayfirst", False):
        return FLAGS["monthfirst"]
    if keyword.value is None or keyword.value is True:
        return FLAGS[keyword.name]
    value = ",".join(keyword.value) if isinstance(keyword.value, list) else keyword.written_value
    return f"{FLAGS[keyword.name]} {shlex.quote(value)}"
