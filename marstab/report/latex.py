"""A summary as LaTeX that needs no package, and fits the standard article's page."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

from marstab.report.blocks import Block, column_pages

# Widths are in digits of \footnotesize, which are 4.25 pt. The article's line has 345 pt.
_LINE, _GAP, _DIGIT = 80, 2, 4.25
_WIDEST_LABELS, _WIDEST_VALUE = 52, 24
_LINES_IN_A_PIECE = 40  # a tabular cannot break across pages
_BEFORE_INTERVAL = re.compile(r"(?<=\d) (?=[\[(]-?\d)")

_GREEK = {
    char: unicodedata.name(char).split()[-1].replace("LAMDA", "LAMBDA").lower()
    for char in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {char: _GREEK[char.lower()].title() for char in "ΓΔΘΛΞΠΣΥΦΨΩ"} | {"ς": "varsigma"}
_SIGNS = {"µ": "mu", "×": "times", "±": "pm", "·": "cdot", "≤": "leq", "≥": "geq", "∞": "infty"}
_SIGNS |= {"→": "rightarrow", "↔": "leftrightarrow", "≈": "approx"}
_COMMANDS = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "|": r"\textbar{}"},
    **{"^": r"\textasciicircum{}", "<": r"\textless{}", ">": r"\textgreater{}"},
    **{char: rf"\ensuremath{{\{name}}}" for char, name in (_GREEK | _SIGNS).items()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **{
        char: rf"\textsuperscript{{{x}}}"
        for char, x in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)
    },
    **{char: rf"\textsubscript{{{k}}}" for k, char in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{char: char for char in "ßæÆœŒøØłŁ°‰†–—‘’“”"},  # LaTeX itself knows these
    "−": r"\ensuremath{-}",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=.\"rHvc",
        strict=True,
    )
)


def _character(char: str) -> str:
    if char in _COMMANDS:
        return _COMMANDS[char]
    if char.isascii() and char.isprintable():
        return char
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{base}}}"
    if marks and base in _COMMANDS:  # Greek, whose accents mathematics has no place for
        return _COMMANDS[base]
    code = f"{{[}}U+{ord(char):04X}{{]}}"
    return rf"\ifdefined\Umathchar {char}\else {code}\fi{{}}" if char.isprintable() else code


def _escaped(text: str, room: float = math.inf) -> str:
    """`text` as it is to be printed. A word that is wider than `room` may break anywhere."""
    text = re.sub(r"(?<![\w.-])-(?=\d|inf\b)", "−", unicodedata.normalize("NFC", text))
    words = []
    for word in text.replace(" <-> ", " ↔ ").replace(" -> ", " → ").split():
        pieces = re.findall(r"[!-~]{1,4}|.", word) if _width(word) > room else [word]
        words.append(r"\allowbreak{}".join("".join(map(_character, x)) for x in pieces))
    return re.sub("-(?=-)", "-{}", " ".join(words))  # two hyphens would become a dash


def _width(text: str) -> float:
    """About the width of `text`, and no less."""

    def of(char: str) -> float:
        if "U+" in _character(char):
            return 10
        if char in " .,:;[]'ijl":
            return 0.65
        if char in "_()ftrs":
            return 0.85
        if char.islower() and char not in "mwæœ":
            return 1.3 if char in _COMMANDS else 1.12
        return 1 if char.isdigit() else 1.6 if char in "+-" else 2.1

    return sum(map(of, text))


class _Layout:
    """The widths of a table's columns. If `stacked`, an interval goes under its estimate."""

    def __init__(self, table: Block, stacked: bool) -> None:
        self._table, self._stacked = table, stacked
        columns = zip(*filter(None, (table.header, *table.rows)), strict=True)
        self._needed = [
            max(_width(x) for cell in own for x in self._lines(cell)) for own in columns
        ]
        labels, values = self._needed[: table.stubs], self._needed[table.stubs :]
        if not table.header:
            limit = _LINE - sum(labels[:-1]) - _GAP * len(labels)
            labels[-1] = min(labels[-1], limit)
        elif sum(labels) + _GAP * len(labels) > _WIDEST_LABELS:
            labels = [min(width, _WIDEST_LABELS / len(labels) - _GAP) for width in labels]
        self._widths = labels + [min(width, _WIDEST_VALUE) for width in values]
        self.pages = column_pages([width + _GAP for width in self._widths], table.stubs, _LINE)

    def _lines(self, cell: str) -> list[str]:
        return _BEFORE_INTERVAL.split(cell) if self._stacked else [cell]

    def _column(self, j: int) -> str:
        if self._needed[j] > self._widths[j]:
            return f"p{{{self._widths[j] * _DIGIT:.0f}pt}}"
        return "l" if j < self._table.stubs else "r"

    def _cell(self, text: str, j: int) -> str:
        if self._needed[j] > self._widths[j]:
            return rf"\raggedright {_escaped(text, self._widths[j])}"
        if len(lines := [_escaped(line) for line in self._lines(text)]) > 1:
            return r"\begin{tabular}[t]{@{}r@{}}" + r"\\".join(lines) + r"\end{tabular}"
        return _escaped(text)

    def _row(self, row: Sequence[str], page: list[int]) -> str:
        return " & ".join(self._cell(row[j], j) for j in page) + r" \tabularnewline"

    def tabulars(self) -> Iterator[str]:
        """A wide table continues below with its labels, and a long one with its header."""
        table, pairs = self._table, zip(self._needed, self._widths, strict=True)
        height = max(1 + self._stacked, *(math.ceil(x / max(width, 1)) for x, width in pairs))
        length = max(_LINES_IN_A_PIECE // height, 1)
        for page in self.pages:
            for first in range(0, len(table.rows), length):
                columns = "".join(map(self._column, page))
                yield rf"\par\smallskip\begin{{tabular}}{{{columns}}}\hline"
                if table.header:
                    yield self._row(table.header, page) + r"\hline"
                yield from (self._row(row, page) for row in table.rows[first : first + length])
                yield r"\hline\end{tabular}\par"


def document(title: str, blocks: Sequence[Block]) -> str:
    """The blocks under a title, for the body of a document."""
    lines = [
        r"\par\begingroup\raggedright\setlength{\tabcolsep}{4pt}\renewcommand{\arraystretch}{1.1}",
        rf"\medskip\textbf{{{_escaped(title, _LINE / 2)}}}\par\nobreak\footnotesize",
    ]
    for part in blocks:
        if part.title:
            lines.append(rf"\medskip\textbf{{{_escaped(part.title, _LINE / 2)}}}\par\nobreak")
        if part.rows:
            layouts = _Layout(part, stacked=False), _Layout(part, stacked=True)
            lines += min(layouts, key=lambda layout: len(layout.pages)).tabulars()
        lines += [rf"\smallskip {_escaped(note, _LINE / 2)}\par" for note in part.notes]
    return "\n".join([*lines, r"\endgroup", ""])
