"""For the command: the library's advice, with flags in place of Python."""

import re
import shlex
from typing import Any

from marstab.cli.flags import FLAGS

_PHRASES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "continuous=True": "--continuous",
    "summary(full=True)": "--full",
    "the selection's own bootstrap()": "--select with --bootstrap",
    "the links() of the full model": "the links of a fit without --select",
    "Use links() for": "Read the supported links for",
    "Raise maxiter or starts": "Raise --starts",
    "See the results' peaks, and raise starts": "Raise --starts",
    "obs_error a known": "--obs-error a known",
    "obs_error a smaller": "--obs-error a smaller",
    "Raise n.": "Raise --bootstrap.",
    "cross_validate()": "--cross-validate",
    "bootstrap()": "--bootstrap",
    "fit_cls()": "--cls",
    "fit() uses": "a fit without --cls uses",
    "a pulse()": "a pulse term in the formula",
    ": see diagnostics()": "",
    "; to_frame() has all": "",
    "; stability(at=) takes others": "",
    "; community(present=) takes some": "",
    ", reactivity_mean and amplification()": " and reactivity_mean",
    " lyapunov_exponent() says whether the whole sequence is.": "",
}
_WITH_VALUE = re.compile(rf"\b({'|'.join(FLAGS)})=(?:\"([^\"]*)\"|'([^']*)'|(-?\d(?:\.?\w)*))?")


def _as_flag(match: re.Match[str]) -> str:
    value = "".join(part or "" for part in match.groups()[1:])
    return f"{FLAGS[match[1]]} {shlex.quote(value)}" if value else FLAGS[match[1]]


def in_flags(message: Any) -> str:
    """A message on one line, with its keywords and calls as this command's flags."""
    text = " ".join(str(message).split())
    for python, flags in _PHRASES.items():
        text = text.replace(python, flags)
    return _WITH_VALUE.sub(_as_flag, text)
