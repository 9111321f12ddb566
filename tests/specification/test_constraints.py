import numpy as np
import pandas as pd
import pytest
from support import B3, series, sites

from marstab import MAR1, LatentCovariate, MarstabWarning

GUILDS = {"prey": ["a", "b"]}


def model(*rules, **options):
    data = series(B3, effect=[1, 0, 0])
    return MAR1.from_formula("a + b + c ~ u", data, guilds=GUILDS, constraints=rules, **options)


def grouped(*rules, **options):
    data = pd.concat([sites(), sites(seed=1).query("site == 'north'").assign(site="east")])
    return MAR1.from_formula("a + b", data, time="t", groups="site", constraints=rules, **options)


@pytest.mark.parametrize(
    ("rule", "gone"),
    [
        ("a -> b = 0", ["B[b,a]"]),
        ("a <-> b = 0", ["B[a,b]", "B[b,a]"]),
        ("a -> a = 0.5", ["B[a,a]"]),
        ("* -> a = 0", ["B[a,b]", "B[a,c]"]),
        ("prey -> prey = 0", ["B[a,b]", "B[b,a]"]),
        ("a, b -> b = 0", ["B[b,a]"]),
        ("u->prey==0", ["C[a,u]", "C[b,u]"]),
        ("`a` -> b = c -> a", ["B[b,a]"]),
    ],
)
def test_each_rule_removes_the_parameters_it_names(rule, gone):
    assert sorted(set(model().param_names) - set(model(rule).param_names)) == gone


def test_the_row_is_the_affected_and_the_column_the_cause():
    results = model("a -> b = 0.25", "b -> c = c -> a", "u -> a <= -1").fit()
    assert results.B.loc["b", "a"] == 0.25 and results.C.loc["a", "u"] == -1
    assert results.B.loc["c", "b"] == results.B.loc["a", "c"]
    assert (results.B.index.name, results.B.columns.name) == ("affected", "cause")


@pytest.mark.parametrize(
    ("rules", "options", "names"),
    [
        ([], {}, ["north.", "south.", "east."]),
        ([], {"varying": "A"}, [""]),
        (["a -> b same"], {}, [""]),
        (["a -> b same @ east"], {"reference": "north"}, ["", "south."]),
        (["a -> b same @ east"], {"reference": "south"}, ["north.", ""]),
        (["a -> b same @ south, east"], {}, ["north.", ""]),
        (["a -> b varies @ south"], {"varying": ()}, ["", "south."]),
        (["a -> b = 0 @ south"], {"varying": ()}, [""]),
        (["a -> b = 0 @ north, east"], {"varying": ()}, ["south."]),
    ],
)
def test_groups_share_and_own_parameters(rules, options, names):
    found = [name for name in grouped(*rules, **options).param_names if "B[b,a]" in name]
    assert found == [f"{prefix}B[b,a]" for prefix in names]


def test_the_summary_shows_what_differs_between_groups():
    text = str(grouped("a -> b varies @ south", varying="Q").fit().summary())
    rows = text.partition("Differences from north")[2].splitlines()[2:4]
    assert [row.split()[:3] for row in rows] == [
        ["group", "affected", "cause"],
        ["south", "b", "a"],
    ]
    assert "What differs between groups: B, Q." in text


def test_a_table_is_matched_by_name_and_equals_its_rules():
    rows = {"c": [0, "w", ""], "a": [None, "w", " 0.5"], "b": [np.nan, None, 0]}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["c", "b", "a"])
    rules = ["c -> c = 0", "b -> c = b -> a", "a -> a = 0.5", "a -> b = 0"]
    expected = model(*rules).fit().params
    pd.testing.assert_series_equal(model(B=table).fit().params, expected)
    pd.testing.assert_series_equal(model(B=table.reset_index()).fit().params, expected)
    assert model(B="diagonal").param_names == model("* -> * = 0").param_names


def test_odd_names_go_in_backticks():
    data = series().set_axis(["a -> b", "x, y @ z"], axis=1)
    assert MAR1(data, constraints="`a -> b` -> `x, y @ z` = 0").fit().B.iloc[1, 0] == 0


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"process_cov": "scalar", "obs_error": "scalar"}, ["Q[all]", "R[all]"]),
        ({"process_cov": [["prey"]]}, ["Q[a,a]", "Q[a,b]", "Q[b,b]", "Q[c,c]"]),
        (
            {"process_cov": {"prey": "w", "c": 1}, "obs_error": {"prey": 0.1, "c": "c"}},
            ["Q[w]", "R[c]"],
        ),
        (
            {"process_cov": "scalar", "obs_ratio": 1, "latent": {"u": LatentCovariate()}},
            ["Q[all]", "Q[u,u]"],
        ),
    ],
)
def test_variances_are_named(options, names):
    assert [name for name in model(**options).param_names if name[0] in "QR"] == names


@pytest.mark.parametrize(
    ("rules", "options", "message"),
    [
        (["pray -> c = 0"], {}, "'pray' in the constraint 'pray -> c = 0'. Did you mean 'prey'"),
        (["a -> u = 0"], {}, "u is a covariate"),
        (["a -> b = 0", "a -> b = 1"], {}, "'a -> b = 0' and 'a -> b = 1' contradict"),
        (["prey -> c >= 1", "a -> c = c -> a", "c -> a <= 0"], {}, "contradict"),
        (["a -> b >= 0.1"], {"B": "diagonal"}, "diagonal.* contradict"),
        (["a -> b > 0"], {}, "use <= or >="),
        (["a b = 0"], {}, "Cannot read"),
        (["a -> b = x"], {}, "Cannot read"),
        (["a -> b same"], {}, "needs groups"),
        (["a -> b = 0 @ x"], {}, "Unknown group"),
        ([], {"B": [["+", 0, 0]] * 3}, r"B\[a,a\] is '\+'"),
        ([], {"B": np.zeros((2, 2))}, "3 rows"),
        ([], {"obs_error": {"prey": 0.1}}, "says nothing of c"),
        ([], {"obs_error": -1}, "not a covariance"),
        ([], {"obs_error": 0.1, "obs_ratio": 1}, "cannot be combined"),
        ([], {"process_cov": "diag"}, "Did you mean 'diagonal'"),
        (
            [],
            {"latent": {"u": LatentCovariate()}, "covariates_in": "observation"},
            "must act on the state",
        ),
        (
            [],
            {"latent": {"u": LatentCovariate((0, 1, 0))}, "initialization": "stationary"},
            "differenced",
        ),
    ],
)
def test_mistakes_are_quoted_back(rules, options, message):
    with pytest.raises(ValueError, match=message):
        model(*rules, **options)


def test_same_and_varies_contradict_each_other():
    with pytest.raises(ValueError, match="contradict"):
        grouped("a -> b same", "* -> b varies")


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        (["a -> b = -1 * b -> a", "b -> a = 0.2"], (-0.2, 0.2)),
        (["a -> b = - b -> a + 1", "a -> b = 0.25"], (0.25, 0.75)),
        (["2 * a -> b - 1 = b -> a", "a -> b = b -> a"], (1, 1)),
        (["a -> b = -0.5 * b -> a", "a -> b <= -0.1"], (-0.1, 0.2)),
    ],
)
def test_linear_relations_pass_on_values_and_bounds(rules, expected):
    built = model(*rules)
    B = built.smooth(built.start_params).B
    np.testing.assert_allclose([B.loc["b", "a"], B.loc["a", "b"]], expected)


def test_relations_that_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="cannot hold"):
        model("a -> b = b -> a + 1", "a -> b = b -> a")
    with pytest.raises(ValueError, match="contradict"):
        model("a -> b = -1 * b -> a", "a -> b >= 1", "b -> a >= 0")
    with pytest.raises(ValueError, match="not zero"):
        model("a -> b = 0 * b -> a")


def test_a_name_that_looks_like_arithmetic_is_still_a_name():
    data = series().set_axis(["sp-1", "-b"], axis=1)
    B = MAR1(data, constraints="-b -> sp-1 = sp-1 -> -b").fit().B
    assert B.iloc[0, 1] == B.iloc[1, 0]


def test_a_word_is_one_parameter_in_both_tables():
    results = model(B=[["k", 0, 0], [0, None, 0], [0, 0, None]], C=[[0], ["k"], [0]]).fit()
    assert results.B.loc["a", "a"] == results.C.loc["b", "u"] and results.df_model == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"process_cov": {"prey": "diagonal", "c": "diagonal"}},
            "'diagonal' in process_cov is only",
        ),
        ({"obs_error": {"prey": 0.1, "c": "zero"}}, "'zero' in obs_error is only a label"),
        ({"obs_error": {"prey": 0.1, "c": "u"}}, "the column of that name is not read"),
        ({"B": [[None, "free", 0], ["free", None, 0], [0, 0, None]]}, "'free' in B= or C="),
    ],
)
def test_a_label_that_reads_like_an_instruction_is_warned_of(options, message):
    with pytest.warns(MarstabWarning, match=message):
        built = model(**options)
    assert "only a label" in str(built.smooth(built.start_params, cov_type="none").summary())


def test_a_tie_to_whichever_group_comes_first_is_warned_of():
    with pytest.warns(MarstabWarning, match="ties that group to north"):
        grouped("a -> b same @ east")


def test_a_backtick_in_a_name_is_doubled():
    data = sites().rename(columns={"a": "a`b"})[["a`b", "b", "site"]]
    assert MAR1(data, groups="site", constraints="`a``b` -> b = 0").fit().B.iloc[1, 0] == 0
    found = MAR1(data, groups="site").select("bic")
    np.testing.assert_allclose(found.best.fit_cls().bic, found.criterion)
