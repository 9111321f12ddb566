"""A summary as LaTeX that needs no package, and fits the standard article's page."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from marstab.report.blocks import Block, column_pages

# Widths are in digits of \footnotesize, which are 4.25 pt. The article's line has 345 pt.
_LINE, _GAP, _DIGIT = 80, 2, 4.25
_WIDEST_LABELS, _WIDEST_VALUE = 36, 22
_LINES_IN_A_PIECE = 40  # a tabular cannot break across pages
_LONGEST_WORD = 8  # a word of twice as many letters may break after so many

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


def escaped(text: str, may_break: bool = False) -> str:
    """`text` as it is to be printed. With `may_break`, no word is too long for a line."""
    text = re.sub(r"(?<![\w.-])-(?=\d|inf\b)", "−", unicodedata.normalize("NFC", text))
    words = []
    for word in text.replace(" <-> ", " ↔ ").replace(" -> ", " → ").split():
        pieces = [word]
        if may_break and _width(word) > 2 * _LONGEST_WORD:
            pieces = re.findall(rf"[!-~]{{1,{_LONGEST_WORD}}}|.", word)
        words.append(r"\allowbreak{}".join("".join(map(_character, x)) for x in pieces))
    return re.sub("-(?=-)", "-{}", " ".join(words))  # two hyphens would become a dash


def _width(text: str) -> float:
    """An upper bound on the width of `text`."""

    def of(char: str) -> float:
        if "U+" in _character(char):
            return 9
        if char in " .,:;[]()'ijlft":
            return 0.8
        if char.islower() and char not in "mwæœ":
            return 1.3 if char in _COMMANDS else 1.12
        return 1 if char.isdigit() else 1.6 if char in "+-" else 2.1

    return sum(map(of, text))


def _tables(table: Block) -> Iterator[str]:
    """A wide table continues below with its labels, and a long one with its header."""
    needed = [
        max(map(_width, column))
        for column in zip(*filter(None, (table.header, *table.rows)), strict=True)
    ]
    limits = [
        _WIDEST_LABELS / min(table.stubs, 3) if j < table.stubs else _WIDEST_VALUE
        for j in range(len(needed))
    ]
    if not table.header:
        limits[-1] = _LINE - sum(map(min, needed[:-1], limits)) - _GAP * len(needed)
    widths = list(map(min, needed, limits))

    def layout(j: int) -> str:
        if needed[j] > widths[j]:
            return f"p{{{widths[j] * _DIGIT:.0f}pt}}"
        return "l" if j < table.stubs else "r"

    def line(row: Sequence[str], page: list[int]) -> str:
        cells = (
            rf"\raggedright {escaped(row[j], True)}" if needed[j] > widths[j] else escaped(row[j])
            for j in page
        )
        return " & ".join(cells) + r" \tabularnewline"

    tallest = max(need // max(width, 1) for need, width in zip(needed, widths, strict=True))
    length = max(int(_LINES_IN_A_PIECE // max(tallest, 1)), 1) if table.header else len(table.rows)
    for page in column_pages([width + _GAP for width in widths], table.stubs, _LINE):
        for first in range(0, len(table.rows), length):
            yield rf"\par\smallskip\begin{{tabular}}{{{''.join(map(layout, page))}}}\hline"
            if table.header:
                yield line(table.header, page) + r"\hline"
            yield from (line(row, page) for row in table.rows[first : first + length])
            yield r"\hline\end{tabular}\par"


def document(title: str, blocks: Sequence[Block]) -> str:
    """The blocks under a title, for the body of a document."""
    lines = [
        r"\par\begingroup\raggedright\setlength{\tabcolsep}{4pt}",
        rf"\medskip\textbf{{{escaped(title, True)}}}\par\nobreak\footnotesize",
    ]
    for part in blocks:
        if part.title:
            lines.append(rf"\medskip\textbf{{{escaped(part.title, True)}}}\par\nobreak")
        if part.rows:
            lines += _tables(part)
        lines += [rf"\smallskip {escaped(note, True)}\par" for note in part.notes]
    return "\n".join([*lines, r"\endgroup", ""])
