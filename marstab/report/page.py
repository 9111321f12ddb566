"""One self-contained HTML page of summaries and figures, for a screen, a phone or paper."""

import base64
import html
import io
from collections.abc import Iterable
from typing import Any, NamedTuple

from marstab._base import require
from marstab.report.tables import Summary

_DPI = 120
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 54em; margin: 1.5em auto; padding: 0 1em;
       overflow-wrap: anywhere }
h1 { font-size: 1.6em }
h3 { font-size: 1.25em; margin: 1.8em 0 0.5em; border-bottom: 1px solid #888 }
h4 { margin: 1.2em 0 0.3em }
p { margin: 0.45em 0 }
table { border-collapse: collapse; display: block; overflow-x: auto; font-size: 0.875em;
        font-variant-numeric: tabular-nums }
th, td { padding: 0.15em 0.6em; border-bottom: 1px solid #ddd; white-space: nowrap }
tbody th { font-weight: normal; vertical-align: top }
.facts th + th { white-space: normal; width: 100% }
figure { margin: 1.5em 0 }
figure div { overflow-x: auto }
img { max-width: 100% }
figcaption { font-size: 0.875em; color: #333 }
summary { margin-top: 2em; font-weight: bold; cursor: pointer }
.narrow-only { display: none; font-style: italic }
@media screen and (max-width: 40em) {
  img.wide { min-width: 36em }
  table { font-size: 0.75em }
  th, td { white-space: normal; overflow-wrap: normal; padding: 0.15em 0.3em !important;
           vertical-align: top }
  .facts th + th { overflow-wrap: anywhere }
  .narrow-only { display: block }
}
@media print {
  body { font-size: 10pt; max-width: none; margin: 0 }
  table { display: table; font-size: 8pt }
  th, td { white-space: normal; overflow-wrap: normal; padding: 0.1em 0.35em !important }
  .facts th + th { overflow-wrap: anywhere }
  figure, table { break-inside: avoid }
  h3, h4 { break-after: avoid }
  img { max-height: 11.5cm; object-fit: contain; object-position: left }
  details:not([open]) { display: none }
}
"""


class Captioned(NamedTuple):
    """A figure or its axes, and how to read it."""

    drawn: Any
    caption: str


def _embedded(part: Captioned, number: int) -> str:
    figure, image = getattr(part.drawn, "figure", part.drawn), io.BytesIO()
    # savefig would draw it twice, and laying out many panels is most of a report's time.
    figure.set_dpi(_DPI)
    canvas = require("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(figure)
    canvas.print_png(image, metadata={"Software": None})
    require("matplotlib.pyplot", "plot").close(figure)
    data, words = base64.b64encode(image.getvalue()).decode(), html.escape(part.caption)
    inches = figure.get_figwidth()
    # On a phone, a wide figure scrolls, since its words would be too small to read.
    look = f'class="{"wide" if inches > 7.5 else "narrow"}" width="{96 * inches:.0f}"'
    return (
        f'<figure><div><img {look} alt="{words}" src="data:image/png;base64,{data}"></div>'
        f"<figcaption><strong>Figure {number}.</strong> {words}</figcaption></figure>"
    )


def page(title: str, parts: Iterable[Summary | Captioned], appendix: Iterable[Summary]) -> str:
    """The page, with its `appendix` folded away. It asks the network for nothing, even an icon."""
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,"><title>{html.escape(title)}</title>',
        f"<style>{_STYLE}</style></head><body><h1>{html.escape(title)}</h1>",
        '<p class="narrow-only">Wide tables and figures scroll sideways.</p>',
    ]
    figures = 0
    for part in parts:
        if isinstance(part, Captioned):
            figures += 1
            lines.append(_embedded(part, figures))
        else:
            lines.append(part.as_html())
    lines.append("<details><summary>Every table (printed only if you open it)</summary>")
    lines += [part.as_html() for part in appendix]
    return "\n".join([*lines, "</details></body></html>\n"])
