"""Run the manual's code, and write what it prints and draws into its pages.

    python docs/refresh.py [PAGE.md ...]

A ```text block that follows a ```python block gets its output. If a link to an image in figures/
comes next, that file gets its last figure. Between the comments "notebook" and "end of notebook"
goes what a notebook shows of the one expression in the block before them. Some pages download
real series. tests/test_docs.py checks that the text is current.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from PIL import Image

from marstab.specification.capabilities import REFUSALS

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(
    r"(```python\n(?P<code>.*?)^```\n)(?P<text>\n```text\n.*?^```\n)?"
    r"(?P<shown>\n<!-- notebook -->\n.*?<!-- end of notebook -->\n)?"
    r"(?P<link>\n!\[[^\]]*\]\((?P<image>[^)]*figures/[^)]*)\))?",
    re.MULTILINE | re.DOTALL,
)
REFUSED = re.compile(r"(?P<head>\| This \| is refused with .*\n.*\n)(\|.*\n)*")


def save_figure(path: Path) -> None:
    drawn = io.BytesIO()
    plt.savefig(drawn, format="png", dpi=90)
    Image.open(drawn).convert("RGB").quantize(128).save(path, optimize=True)


def with_refusals(text: str) -> str:
    """`text` with its table of refused combinations, if it has one, written from the code's."""
    alike: dict[tuple[str, str], list[str]] = {}
    for rule in REFUSALS:
        alike.setdefault(("; ".join(rule.features), rule.reason), []).append(rule.what)
    rows = [f"| {', '.join(what)} | {' | '.join(why)} |\n" for why, what in alike.items()]
    return REFUSED.sub(lambda table: table["head"] + "".join(rows).replace("_", r"\_"), text)


def as_in_a_notebook(value: Any) -> str:
    html = f"<blockquote>\n{value._repr_html_()}\n</blockquote>"
    return f"<!-- notebook -->\n{html}\n<!-- end of notebook -->"


def refresh(page: Path) -> None:
    names: dict[str, object] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as out:
            exec(compile(example["code"], str(page), "exec"), names)
        if example["image"]:
            save_figure(page.parent / example["image"])
        plt.close("all")
        lines = "".join(f"{line.rstrip()}\n" for line in out.getvalue().splitlines())
        shown = f"\n```text\n{lines}```\n" if example["text"] else ""
        if example["shown"]:
            shown = f"\n{as_in_a_notebook(eval(example['code'], names))}\n"
        return example[1] + shown + (example["link"] or "")

    page.write_text(EXAMPLE.sub(run, with_refusals(page.read_text("utf-8"))), "utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    warnings.simplefilter("ignore")
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # some pages write files
        for page in pages or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
            refresh(page)
