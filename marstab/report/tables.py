"""`Summary`: tables and sentences, as text, HTML, LaTeX or CSV."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_WIDTH = 96
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "|": r"\textbar{}"},
    **{"^": r"\textasciicircum{}", "<": r"\textless{}", ">": r"\textgreater{}"},
}
_NUMBER = re.compile(r"[-+]?(\d[\d,]*\.?\d*|\.\d+)(e[-+]?\d+)?")


class Block(NamedTuple):
    """A titled table, sentences, or both. The first `stubs` columns are labels."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    stubs: int = 1


def number(value: Any) -> str:
    """A value with about three figures; text as it is."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return str(value).removesuffix(" 00:00:00")
    value = float(value)
    if value != 0 and not 1e-3 <= abs(value) < 1e6:
        return f"{value:.2g}"
    return f"{value + 0.0:.{3 if abs(value) < 100 else 2}f}"


def block(title: str, frame: Any, *notes: str, most: int = 400) -> Block:
    """A labelled table as a block, cut short after `most` rows."""
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    labels = [key if frame.index.nlevels > 1 else (key,) for key in frame.index[:most]]
    header = [str(name or "") for name in frame.index.names] + list(map(str, frame.columns))
    values = frame.iloc[:most].itertuples(index=False, name=None)
    rows = [
        [f"{x:g}" if isinstance(x, float) else number(x) for x in label] + [number(x) for x in row]
        for label, row in zip(labels, values, strict=True)
    ]
    cut = [f"The first {most} of {len(frame):,} rows."] * (len(frame) > most)
    return Block(title, header, rows, [*cut, *notes], frame.index.nlevels)


def _text_table(table: Block) -> list[str]:
    """Aligned lines; a wide table continues below with its labels repeated."""
    rows = [row for row in (table.header, *table.rows) if row]
    rows = [[" ".join(cell.split()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    margin, pages = sum(widths[: table.stubs]) + 2 * table.stubs, [list[int]()]
    for j in range(table.stubs, len(widths)):
        if pages[-1] and margin + sum(widths[i] + 2 for i in [*pages[-1], j]) > _WIDTH + 2:
            pages.append([])
        pages[-1].append(j)
    lines: list[str] = []
    for page in pages:
        lines += [""] * bool(lines)
        for row in rows:
            cells = [row[j].ljust(widths[j]) for j in range(table.stubs)]
            lines.append("  ".join(cells + [row[j].rjust(widths[j]) for j in page]).rstrip())
    return lines


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in " ".join(text.split()))


def _cell(text: str) -> str:
    """Text that no spreadsheet will take for a formula."""
    risky = text.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(text)
    return f"'{text}" if risky else text


class Summary:
    """A report that prints as text and shows as HTML in a notebook.

    Attributes
    ----------
    title : str
    """

    def __init__(self, title: str, blocks: Iterable[Block]) -> None:
        self.title = title
        self._blocks = [part for part in blocks if part.rows or part.notes]

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Each table as it is shown, in strings."""
        return [
            pd.DataFrame(part.rows, columns=part.header or None)
            for part in self._blocks
            if part.rows
        ]

    def as_text(self) -> str:
        """The summary as plain text."""
        lines = [self.title, "=" * min(len(self.title), _WIDTH)]
        for part in self._blocks:
            if part.title:
                lines += ["", part.title, "-" * min(len(part.title), _WIDTH)]
            lines += _text_table(part) if part.rows else []
            for note in part.notes:
                lines += textwrap.wrap(note, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_html(self) -> str:
        """The summary as a fragment of HTML."""

        def tag(name: str, text: str, side: str = "") -> str:
            style = f' style="text-align:{side}"' if side else ""
            return f"<{name}{style}>{html.escape(text)}</{name}>"

        def line(cells: Sequence[str], stubs: int, data: str) -> str:
            left = [tag("th", cell, "left") for cell in cells[:stubs]]
            right = [tag(data, cell, "right") for cell in cells[stubs:]]
            return f"<tr>{''.join(left + right)}</tr>"

        # The classes keep MathJax from reading a name like $x as mathematics.
        parts = ['<div class="marstab tex2jax_ignore mathjax_ignore">', tag("h3", self.title)]
        for part in self._blocks:
            parts += [tag("h4", part.title)] * bool(part.title)
            if part.rows:
                head = f"<thead>{line(part.header, part.stubs, 'th')}</thead>"
                body = "\n".join(line(row, part.stubs, "td") for row in part.rows)
                parts.append(f"<table>{head * bool(part.header)}<tbody>{body}</tbody></table>")
            parts += [tag("p", note) for note in part.notes]
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """The summary as LaTeX that needs no package."""
        parts = [rf"\section*{{{_latex(self.title)}}}"]
        for part in self._blocks:
            parts += [rf"\subsection*{{{_latex(part.title)}}}"] * bool(part.title)
            if part.rows:
                layout = ("l" * part.stubs).ljust(len(part.rows[0]), "r")
                head, *body = (
                    " & ".join(map(_latex, row)) + r" \\" for row in (part.header, *part.rows)
                )
                parts += [rf"\begin{{tabular}}{{{layout}}}", r"\hline"]
                parts += [head, r"\hline"] * bool(part.header)
                parts += [*body, r"\hline", r"\end{tabular}"]
            parts += [f"\n{_latex(note)}" for note in part.notes]
        return "\n".join(parts) + "\n"

    def as_csv(self) -> str:
        """The summary as CSV. Text that begins like a formula gets a leading quote."""
        rows: list[Sequence[str]] = [[self.title]]
        for part in self._blocks:
            rows += [[]] + [row for row in ([part.title], part.header) if any(row)]
            rows += [*part.rows, *([note] for note in part.notes)]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(map(_cell, row) for row in rows)
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Summarised:
    """A result that shows its summary wherever it is displayed."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
