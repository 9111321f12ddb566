"""For the command: a keyword that a message offers, as its flag."""

import shlex

from marstab._advice import Keyword
from marstab.cli.flags import FLAGS


def as_flag(keyword: Keyword) -> str:
    if keyword == Keyword("dayfirst", False):
        return FLAGS["monthfirst"]
    if keyword.value is None or keyword.value is True:
        return FLAGS[keyword.name]
    return f"{FLAGS[keyword.name]} {shlex.quote(keyword.written_value)}"
