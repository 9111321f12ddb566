"""`Summary`: tables and sentences, as text, HTML, LaTeX or CSV."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd

from marstab.report import latex
from marstab.report.blocks import Block, column_pages

_WIDTH = 96
_NUMBER = re.compile(r"[-+]?(\d[\d,]*\.?\d*|\.\d+)(e[-+]?\d+)?")


def _wrapped(text: str, indent: int) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _text_table(table: Block) -> list[str]:
    """Aligned lines; a wide table continues below with its labels repeated."""
    rows = [[" ".join(cell.split()) for cell in row] for row in (table.header, *table.rows) if row]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines: list[str] = []
    if not table.header:
        for label, *fact in rows:
            lines += _wrapped("  ".join([label.ljust(widths[0]), *fact]), widths[0] + 2)
        return lines
    for page in column_pages([width + 2 for width in widths], table.stubs, _WIDTH + 2):
        if lines:
            lines.append("")
        for row in rows:
            cells = ((str.ljust if j < table.stubs else str.rjust)(row[j], widths[j]) for j in page)
            lines.append("  ".join(cells).rstrip())
    return lines


def _tag(name: str, text: str, style: str = "") -> str:
    attribute = f' style="{style}"' if style else ""
    return f"<{name}{attribute}>{html.escape(text)}</{name}>"


def _html_table(table: Block) -> str:
    def line(cells: Sequence[str], data: str) -> str:
        # A notebook leaves so little room that a star could belong to either of two cells.
        tags = []
        for at, cell in enumerate(cells):
            is_stub = at < table.stubs
            style = f"text-align:{'left' if is_stub else 'right'}" + ";padding-left:1.5em" * (
                at > 0
            )
            style += ";font-weight:normal" * (at > 0 and is_stub and data == "td")
            tags.append(_tag("th" if is_stub else data, cell, style))
        return f"<tr>{''.join(tags)}</tr>"

    body = "\n".join(line(row, "td") for row in table.rows)
    if not table.header:
        return f'<table class="facts"><tbody>{body}</tbody></table>'
    return f"<table><thead>{line(table.header, 'th')}</thead><tbody>{body}</tbody></table>"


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
            if part.rows:
                lines += _text_table(part)
            for note in part.notes:
                lines += _wrapped(note, 2)
        return "\n".join(lines)

    def as_html(self) -> str:
        """The summary as a fragment of HTML."""
        # The classes keep MathJax from reading a name like $x as mathematics.
        parts = ['<div class="marstab tex2jax_ignore mathjax_ignore">', _tag("h3", self.title)]
        for part in self._blocks:
            if part.title:
                parts.append(_tag("h4", part.title))
            if part.rows:
                parts.append(_html_table(part))
            parts += [_tag("p", note) for note in part.notes]
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """The summary as LaTeX that needs no package, and fits the standard article's page.

        Greek letters, accents and common signs become commands. Other scripts need XeLaTeX
        or LuaLaTeX and a font that has them; pdfLaTeX prints their code points.
        """
        return latex.document(self.title, self._blocks)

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


def blocks_of(summary: Summary) -> list[Block]:
    return summary._blocks


class Summarised:
    """A result that shows its summary wherever it is displayed."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
