"""What becomes of a zero under a log."""

from typing import Any

import numpy as np

from marstab._base import FloatArray, counted, is_number
from marstab._findings import Finding, Keyword, Refused, passing
from marstab.files.columns import Where, first

ZERO_CHOICES = ("raise", "missing", "half_min", "censored")


def check_zeros(zeros: Any) -> Any:
    """`zeros`, if it says what to do with a zero under a log."""
    if is_number(zeros) and 0 < zeros < np.inf:
        return float(zeros)
    if isinstance(zeros, str) and zeros in ZERO_CHOICES:
        return zeros
    raise ValueError(
        'zeros must be "raise", "missing", "half_min", "censored" or a positive number, '
        f"not {zeros!r}."
    )


def zero_filler(values: FloatArray, zeros: Any) -> float:
    """What takes the place of a zero in `values`."""
    positive = values[values > 0]
    if zeros == "half_min" and positive.size:
        return float(positive.min() / 2)
    return np.nan if isinstance(zeros, str) else zeros


class ZeroError(Refused):
    """Zeros under some logs, with no instruction on what to do about them."""

    def __init__(self, problems: list[str], are_counts: bool) -> None:
        self.problems, self.are_counts = problems, are_counts
        more = [f"The same holds for {len(problems) - 4:,} more."] * (len(problems) > 4)
        counts = f"If these are counts, leave the log out and pass {Keyword('family', 'negbin')}."
        finding = Finding(
            "zeros",
            "\n".join([*problems[:4], *more, *[counts] * are_counts]),
            [passing(zeros=x) for x in ("censored", "missing", "half_min")],
            "A censored zero lies below a limit of detection. To leave zeros out, or to replace "
            "them by half the least value or by a number, overstates stability if they are many.",
        )
        super().__init__(finding)

    @classmethod
    def joined(cls, errors: list["ZeroError"]) -> "ZeroError":
        problems = [problem for error in errors for problem in error.problems]
        return cls(problems, any(error.are_counts for error in errors))


def check_sign(values: FloatArray, label: str, where: Where) -> None:
    """Refuse negative values under a log."""
    negative = values < 0
    if negative.any():
        raise ValueError(
            f"{label} is undefined: {negative.sum()} of {np.isfinite(values).sum()} values are "
            f"negative (first {where(first(negative))}). If they are codes for missing, make "
            "them NaN; if the column is already logged, leave the log out."
        )


def loggable(
    values: FloatArray, label: str, zeros: Any, filler: float, where: Where
) -> tuple[FloatArray, list[str]]:
    """`values` with zeros replaced by `filler`, and a note if there were any."""
    check_sign(values, label, where)
    seen, zero = np.isfinite(values).sum(), values == 0
    if not zero.any():
        return values, []
    if zeros == "raise":
        problem = f"{zero.sum()} of {seen} values are zero (first {where(first(zero))})"
        raise ZeroError([f"{label} is undefined: {problem}."], not (values % 1 > 0).any())
    if zeros == "censored":
        raise Refused(
            Finding(
                "censored_covariate",
                f"{label} has zeros (first {where(first(zero))}), and "
                f"{Keyword('zeros', 'censored')} is only for a species written as log(name) in a "
                f"formula. Write it so, with any effort in {Keyword('exposure')}; for a "
                "covariate, replace the zeros yourself.",
                keywords=["zeros"],
            )
        )
    done = "treated as missing" if np.isnan(filler) else f"replaced by {filler:.4g}"
    note = f"{label}: {counted(zero.sum(), 'zero')} {done} ({Keyword('zeros', zeros)})."
    return np.where(zero, filler, values), [Finding("zeros", note, category=None)]
