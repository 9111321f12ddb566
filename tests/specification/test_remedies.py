"""Every remedy that a bad model draws is one that the model can take. All data are simulated."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import cages, changing, coming_and_going, measured, series, warns

from marstab import MAR1
from marstab.cli import main

KEYWORD = r"""\w+=(?:"[^"]*"|True|[\d.]*\d)"""
REMEDY = re.compile(rf"(?:[Pp]ass|Prefer|Use| or) ({KEYWORD}(?: with {KEYWORD})?)")
UNEVEN = np.random.default_rng(0).choice([0.75, 1, 2, 3.3], 200).cumsum()
COUNTS = measured(0.6 * series(rows=60), "negbin")[1].assign(t=range(60))
LOGS = "log(a) + log(b)"


def mice(**keywords):
    data = cages(6, 30, seed=1, spread=1).assign(t=np.tile(UNEVEN[:30], 6))
    data["a"] += np.random.default_rng(1).normal(0, 0.3, len(data))
    return "a", data, {"time": "t", "segments": "cage"} | keywords


def twice(data):
    return pd.concat([data, data.assign(a=data["a"] + 1, b=data["b"] + 2)])


BAD = {
    "uneven": mice(),
    "uneven, continuous": mice(continuous=True),
    "rounded": mice(step=2, duplicates="mean"),
    "rounded, with lags": mice(step=2, duplicates="mean", lags=2),
    "pooled, continuous": mice(continuous=True, step=1),
    "second lag": ("a + b", changing(second=0.35, B=0.3 * np.eye(2)), {}),
    "second lag, continuous": (
        "a + b",
        changing(second=0.35, B=0.3 * np.eye(2)),
        {"time": "t", "continuous": True},
    ),
    "duplicates": ("a + b", twice(changing(40)), {"time": "t"}),
    "duplicate counts": ("a + b", twice(COUNTS), {"time": "t", "family": "poisson"}),
    "replicates": ("a + b", twice(changing(40)), {"time": "t", "duplicates": "replicates"}),
    "many replicates": (
        "a + b",
        pd.concat([COUNTS] * 51),
        {"time": "t", "family": "poisson", "duplicates": "replicates"},
    ),
    "zeros": (LOGS, coming_and_going(60), {}),
    "zeros of a covariate": ("log(a) ~ log(b)", coming_and_going(60), {}),
    "extinct": (LOGS, coming_and_going(90), {"zeros": "half_min"}),
    "extinct, with lags": (LOGS, coming_and_going(90), {"zeros": "half_min", "lags": 2}),
    "short": ("a + b + c", series(np.eye(3) / 2, 6), {}),
    "short, diagonal": ("a + b + c", series(np.eye(3) / 2, 5), {"process_cov": "diagonal"}),
    "few rows": ("a + b + c + d + e", series(np.eye(5) / 2, 22), {}),
    "clumped": ("a + b", COUNTS.eval("a = a * t % 17"), {"family": "poisson"}),
    "gap": ("a + b ~ u", changing(40).drop(7), {"time": "t"}),
    "estimated start": ("a + b", changing(40), {"initialization": "estimated"}),
    "no noise": ("a + b", COUNTS.assign(b=np.resize([3, 4], 60)), {"family": "poisson"}),
}


def messages(formula, data, keywords):
    """A model's error, or else its warnings and doubts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            results = MAR1.from_formula(formula, data, **keywords).fit(starts=1)
            doubts = [*results.summary()._blocks[1].notes[:-1], *results.diagnostics().findings]
        except ValueError as error:
            return str(error), []
    return "", [*(str(x.message) for x in caught), *doubts]


def remedies_in(texts):
    found = {x for text in texts for x in REMEDY.findall(text)}
    pairs = ([part.split("=") for part in x.split(" with ")] for x in found)
    return [{name: ast.literal_eval(value) for name, value in remedy} for remedy in pairs]


@pytest.mark.parametrize("name", BAD)
def test_each_remedy_is_new_to_the_model_and_accepted(name):
    formula, data, keywords = BAD[name]
    error, doubts = messages(formula, data, keywords)
    assert error or doubts
    assert max(map(len, [error, *doubts])) < 1000
    # The later lines of an error are about what would stand in the way next.
    for remedy in remedies_in([error.partition("\n")[0], *doubts]):
        assert not any(keywords.get(key) == value for key, value in remedy.items())
        written = re.sub(r"log\((\w)\)", r"\1", formula) if "family" in remedy else formula
        then, _ = messages(written, data, keywords | remedy)
        assert not any(key in then for key in remedy), (remedy, then)
        assert not then or then[:40] != error[:40]


@pytest.mark.parametrize(
    ("name", "offered", "withheld"),
    [
        ("uneven", {"continuous": True, "step": 2}, "nothing"),
        ("uneven, continuous", {"step": 2}, "rounded"),
        ("rounded", {"continuous": True}, "nothing"),
        ("rounded, with lags", None, "continuous"),
        ("pooled, continuous", {"random": "cage"}, "lags"),
        ("second lag", {"lags": 2}, "nothing"),
        ("duplicates", {"duplicates": "replicates", "obs_error": "diagonal"}, "nothing"),
        ("duplicate counts", {"duplicates": "replicates"}, "mean"),
        ("many replicates", None, "mean"),
        ("zeros of a covariate", {"zeros": "half_min"}, 'zeros="censored"'),
        ("extinct", {"present": "span"}, "nothing"),
        ("extinct, with lags", None, "span"),
        ("short, diagonal", None, "process_cov"),
        ("few rows", {"shrink": "ridge"}, "nothing"),
        ("no noise", None, "known value"),
    ],
)
def test_what_is_offered_and_what_is_not(name, offered, withheld):
    error, doubts = messages(*BAD[name])
    assert offered is None or offered in remedies_in([error, *doubts])
    assert withheld not in " ".join([error, *doubts])


def test_an_offset_is_the_exposure_and_effort_as_a_covariate_draws_a_doubt(tmp_path, capsys):
    right = MAR1.from_formula("a + b", COUNTS, family="negbin", exposure="effort")
    offset = MAR1.from_formula("a + b ~ offset(log(effort))", COUNTS, family="negbin")
    assert_allclose(offset.loglike(right.start_params), right.loglike(right.start_params))
    with warns('effort is named like an effort.*exposure="effort"'):
        MAR1.from_formula("a + b ~ log(effort)", COUNTS, family="negbin")
    with pytest.raises(ValueError, match="only offset is .* the exposure"):
        MAR1.from_formula("a + b ~ offset(effort)", COUNTS, family="negbin")
    COUNTS.to_csv(tmp_path / "traps.csv", index=False)
    for formula, flags in (("a ~ offset(log(effort))", []), ("a", ["--exposure", "effort"])):
        assert main([str(tmp_path / "traps.csv"), formula, "--family", "poisson", *flags]) == 0
    one, other = re.findall(
        r"\noverall .+",
        capsys.readouterr().out,
    )
    assert one == other


def test_the_command_words_its_remedies_as_flags_and_leaves_the_users_text(tmp_path, capsys):
    data = twice(changing(40)).assign(site="time=noon")
    data.to_csv(tmp_path / "ponds.csv", index=False)
    assert main([str(tmp_path / "ponds.csv"), "a + b", "--groups", "site"]) == 2
    said = capsys.readouterr().err
    assert "--duplicates replicates with --obs-error diagonal" in said and "site time=noon" in said


def test_hundreds_of_species_with_zeros_get_a_short_error():
    data = pd.DataFrame(np.random.default_rng(0).poisson(2, (30, 250))).add_prefix("bird")
    with pytest.raises(ValueError, match="holds for 2.. more") as error:
        MAR1.from_formula(" + ".join(f"log({name})" for name in data), data)
    assert len(str(error.value)) < 1000
