"""One self-contained HTML page of summaries and figures."""

import base64
import html
import io
from collections.abc import Iterable
from typing import Any

from marstab._base import require
from marstab.report.tables import Summary

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; display: block; overflow-x: auto }
th, td { padding: 0.15em 0.7em; border-bottom: 1px solid #ddd; white-space: nowrap }
tbody th { font-weight: normal }
img { max-width: 100% }
figure { margin: 1.5em 0 }
"""


def _embedded(caption: str, drawn: Any) -> str:
    figure, image = getattr(drawn, "figure", drawn), io.BytesIO()
    figure.savefig(image, format="png", dpi=100, metadata={"Software": None})
    require("matplotlib.pyplot", "plot").close(figure)
    data, words = base64.b64encode(image.getvalue()).decode(), html.escape(caption)
    return (
        f'<figure><figcaption>{words}</figcaption><img alt="{words}" '
        f'src="data:image/png;base64,{data}"></figure>'
    )


def page(title: str, summaries: Iterable[Summary], figures: Iterable[tuple[str, Any]]) -> str:
    """The page. It asks the network for nothing, not even an icon."""
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">',
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head><body>",
        *(summary.as_html() for summary in summaries),
        "<h3>Figures</h3>",
        *(_embedded(*figure) for figure in figures),
        "</body></html>\n",
    ]
    return "\n".join(parts)
