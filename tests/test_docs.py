"""Every example in the README and the manual runs, and prints what its page shows."""

import re
import runpy
import shutil

import pytest
from support import ROOT, shared, warns

CODE = re.compile(r"^```(?:python|\{code-cell\})\n(.*?)^```", re.MULTILINE | re.DOTALL)
IN_A_NOTEBOOK = re.compile(r"```python\n(.*)\n```\n\n<!-- notebook -->((?s:.*?))<!-- end of")
PAGES = [page for page in sorted(ROOT.glob("docs/**/*.md")) if CODE.search(page.read_text("utf-8"))]

# The warnings that each page's examples give, and that its text explains.
WARNINGS = {
    "counts": ["look like small counts"],
    "many-species": ["few rows for each free coefficient"],
    "replicates": ["an intercept for each of 100 series", "random intercepts have no variance"],
    "aphid-cages": ["random intercepts have no variance", "at its limit"],
    "isle-royale": ["beyond all abundances", "not robust", "never seen as low"],
    "what-if": ["beyond all abundances", "not robust", "may be unstable"],
    "arrivals": ["long run of zeros"],
    "seasons": ["not stationary in 2 of 192 steps"],
    "choosing": ["B is not stationary"],
    "three-lakes": ["B is not stationary at the ratio"],
    "results": ["B is not stationary in group Peter"],
}


def run(page):
    code, names = "\n".join(CODE.findall(page.read_text("utf-8"))), {}
    exec(compile(code.replace("effort = 1 ", "effort = 0.05 "), str(page), "exec"), names)
    return names


def test_the_readme_shows_what_its_example_prints(capsys):
    run(ROOT / "README.md")
    printed = re.sub(r" +\n", "\n", capsys.readouterr().out)
    assert f"```text\n{printed}```" in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_manuals_code_runs_on_public_names_alone(page, tmp_path, monkeypatch, capsys):
    pyplot, text = pytest.importorskip("matplotlib.pyplot"), page.read_text("utf-8")
    if re.search(r"datasets\.(lake_w|west|isle|portal|aphid)", text):
        (tmp_path / "cache").mkdir()
        for file in [*shared("rda").iterdir(), *shared("origins").iterdir()]:
            shutil.copyfile(file, tmp_path / "cache" / file.name)
        assert "downloaded on first use" in " ".join(text.split())
    monkeypatch.setenv("MARSTAB_DATA", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    with warns(*WARNINGS.get(page.stem, [])):
        names = run(page)
        for code, shown in IN_A_NOTEBOOK.findall(text):
            assert eval(code, names)._repr_html_() in shown
    pyplot.close("all")
    printed = capsys.readouterr().out.split()
    for shown in re.findall(r"^```\n\n```text\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        assert " ".join(shown.split()) in " ".join(printed)
    assert not re.search(r"\._[a-z]|from marstab\.", "".join(CODE.findall(text)))


def test_every_figure_is_on_a_page_and_every_pages_figure_is_there():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    linked = {
        x for page in pages for x in re.findall(r"figures/(.+?\.png)", page.read_text("utf-8"))
    }
    assert linked == {path.name for path in (ROOT / "docs" / "figures").iterdir()}


def test_the_table_of_refusals_is_the_codes():
    text = (ROOT / "docs" / "limits.md").read_text("utf-8")
    written = runpy.run_path(str(ROOT / "docs" / "refresh.py"))["with_refusals"](text)
    assert written == text and "has just arrived has no past" in text


def test_the_readmes_figures_are_the_coverage_pages():
    readme = " ".join((ROOT / "README.md").read_text("utf-8").split())
    lines = (ROOT / "docs" / "coverage.md").read_text("utf-8").splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line]
    causes = [row for row in rows if row[0] in ("A season", "A trend", "A shift")][:3]
    before, after = ("{}, {} and {}".format(*(row[i] for row in causes)) for i in (1, 3))
    assert f"false link in {before} of" in readme and f"those rates are {after}." in readme
    worst = [float(row[3]) for row in rows if len(row) >= 8 and row[3].startswith("0.")]
    assert f"had a coverage of {min(worst):.0%}, where" in readme
