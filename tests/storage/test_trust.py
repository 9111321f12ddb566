"""Loading runs no code from a file, and saving destroys no one else's."""

import io
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd  # noqa: F401 (a formula names it)
import pytest
from support import series

import marstab
from marstab import MAR1, MAR1Results
from marstab.cli import main

DATA = series(effect=[1, 0], rows=40).assign(t=range(40))


class Calls:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def edited(change):
    """The bytes of a saved fit whose text has been changed."""
    text = MAR1.from_formula("a + b ~ I(u * 2)", DATA).fit().__reduce__()[1][0]
    return pickle.dumps(Calls(marstab._restore, change(text)))


def test_a_pickle_that_calls_anything_else_is_refused_unless_trusted(tmp_path):
    content = pickle.dumps(Calls(os.mkdir, str(tmp_path / "ran")))
    with pytest.raises(ValueError, match="not a fit that marstab saved.*trusted=True"):
        MAR1Results.load(io.BytesIO(content))
    assert not (tmp_path / "ran").exists()
    MAR1Results.load(io.BytesIO(content), trusted=True)
    assert (tmp_path / "ran").exists()


@pytest.mark.parametrize("content", [b"", b"a,b\n1,2\n", pickle.dumps([1]), pickle.dumps("text")])
def test_another_kind_of_file_is_named_for_what_it_is_not(content):
    with pytest.raises(ValueError, match="that marstab saved"):
        MAR1Results.load(io.BytesIO(content))


@pytest.mark.parametrize(
    "term",
    [
        "I(u + len(open(PATH, 'w').name))",
        "I(u + (__import__('os').mkdir(PATH) is None))",
        "I(u + (u.to_csv(PATH) is None))",
        "I(u + (np.save(PATH, u) is None))",
        "I(u + [open(PATH, 'w') is None for u in [1]][0])",
    ],
)
def test_a_formula_may_call_only_the_functions_that_we_know(term, tmp_path):
    term = json.dumps(term.replace("PATH", repr(str(tmp_path / "ran"))))[1:-1]
    with pytest.raises(ValueError, match="would run.*trusted=True"):
        MAR1Results.load(io.BytesIO(edited(lambda text: text.replace("I(u * 2)", term))))
    assert not list(tmp_path.iterdir())


def test_a_file_may_import_only_what_we_know():
    scope = '"scope", {"dict": [["exp", {"import": ["os", "getcwd"]}]]}'
    with pytest.raises(ValueError, match="import and run os.getcwd"):
        MAR1Results.load(io.BytesIO(edited(lambda x: x.replace('"scope", {"dict": []}', scope))))


def test_usual_formulas_need_no_trust_and_a_function_of_ones_own_does():
    formula = "a + b ~ I(u - u.mean()) + np.where(u > 0, np.tanh(u), 0) + bs(t, df=4) + C(t > 9)"
    fit = MAR1.from_formula(formula + " + I(pd.notna(u) * t ** 4)", DATA).fit()
    assert MAR1Results.load(io.BytesIO(pickle.dumps(fit))).llf == fit.llf
    flip = np.flip  # noqa: F841 (the formula names it)
    own = MAR1.from_formula("a + b ~ flip(u.values)", DATA).fit()
    with pytest.raises(ValueError, match="numpy.flip"):
        MAR1Results.load(io.BytesIO(pickle.dumps(own)))
    assert MAR1Results.load(io.BytesIO(pickle.dumps(own)), trusted=True).llf == own.llf


def test_saving_replaces_only_an_empty_file_or_one_that_a_release_wrote(tmp_path):
    fit, path = MAR1(DATA[["a", "b"]]).fit(), tmp_path / "fit.pickle"
    released = Path(__file__).parents[1] / "released/format_1.pickle"
    for content in (b"", released.read_bytes()):
        path.write_bytes(content)
        fit.save(path)
        assert MAR1Results.load(path).llf == fit.llf
    for content in (b"marstab,b\n1,2\n", pickle.dumps([fit, fit]), pickle.dumps({"a": 1})):
        path.write_bytes(content)
        with pytest.raises(FileExistsError, match="marstab did not write it"):
            fit.save(path)
        assert path.read_bytes() == content


def test_a_report_replaces_only_a_report(tmp_path, capsys):
    DATA.to_csv(data := tmp_path / "x.csv", index=False)
    (path := tmp_path / "x.html").write_text("<!DOCTYPE html><p>My notes on marstab</p>")
    assert main([str(data), "a", "--time", "t", "--report", str(path)]) != 0
    assert "did not write it" in capsys.readouterr().err and "My notes" in path.read_text()
    # This is how the first release's reports began.
    path.write_text(
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">\n<meta name="viewport" '
        'content="width=device-width"><link rel="icon" href="data:,"><div class="marstab ">'
    )
    for _ in range(2):
        assert main([str(data), "a", "--time", "t", "--report", str(path)]) == 0
