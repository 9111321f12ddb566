"""The opening sentences, held to systems whose truth is known."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import changing, may_warn, measured, series, sites, warns

from marstab import MAR1, Community, datasets
from marstab.checks.sensitivity import kept_analysis
from marstab.narrative.answer import answer as blocks_of
from marstab.narrative.evidence import gather

PREDATION = [[0.6, 0.3], [-0.25, 0.5]]
HALF_LIFE = r"fades in (\S+) steps .95% interval (\S+) to (\S+)\)"


def words(summary):
    return " ".join(str(summary).split())


def found(pattern, summary):
    return [float(x) for x in re.search(pattern, words(summary)).groups()]


def wolves_and_moose(left, rows=400):
    data = np.exp(series(PREDATION, rows) / 3).set_axis(["wolf", "moose"], axis=1)
    return MAR1.from_formula(left, data.assign(Year=range(rows)), time="Year").fit()


@pytest.mark.parametrize(
    "left",
    ["log(wolf) + log(moose)", "log10(wolf) + center(log2(moose))", "log(moose) + log(wolf)"],
)
def test_a_true_link_is_named_with_its_sign_in_per_cent_whatever_the_log(left):
    answer = wolves_and_moose(left).answer()
    link = wolves_and_moose("log(wolf) + log(moose)").links().loc["moose", "wolf"]
    pattern = r"Doubling wolf predicts that moose is (\S+)% lower one year later"
    pattern += r" .95% interval (\S+)% to (\S+)%"
    expected = 100 * (1 - 2 ** link[["estimate", "upper", "lower"]].to_numpy(float))
    assert_allclose(found(pattern, answer), expected, atol=0.5)
    assert expected[1] < 100 * (1 - 2**-0.25) < expected[2]
    assert re.search(r"Doubling moose predicts that wolf is \d+% higher", words(answer))
    assert "need not be causal" in words(answer)


def test_no_per_cent_is_given_of_what_is_not_a_plain_log():
    scaled = words(wolves_and_moose("standardize(log(wolf)) + log(moose)").answer())
    assert "oubling" not in scaled and "on the model's scale" in scaled
    given = words(MAR1(series(PREDATION, 400)).fit().answer())
    assert "Doubling" not in given and "If the columns are logs and not scaled, doubling" in given


@pytest.mark.parametrize(
    ("kind", "change"), [("poisson", "Doubling a"), ("binomial", "A rise of 1 in a,")]
)
def test_a_count_doubles_and_a_share_does_not(kind, change):
    left, table, options = measured(series(PREDATION, 300), kind)
    assert change in words(MAR1.from_formula(left, table, **options).fit(starts=1).summary())


def test_a_delay_and_a_moderator_are_named_as_such():
    delayed = MAR1(changing(600, second=[[0, 0], [0.3, 0]])[["a", "b"]], lags=2).fit()
    assert re.search(r"in a predicts that b is \S+ higher 2 steps later", words(delayed.summary()))
    data = changing(600, slope=[[0, 0], [-0.4, 0]])
    text = words(MAR1.from_formula("a + b", data, moderators="~ u").fit().summary())
    assert re.search(r"The effect of a on b is 0.\d+ lower for each unit of u", text)


@pytest.mark.thorough
def test_independent_species_seldom_get_a_link_or_a_cycle():
    fits = (MAR1(series(0.5 * np.eye(4), seed=k)).fit() for k in range(40))
    texts = [words(results.answer(intervals=False)) for results in fits]
    assert sum("predicts" in text for text in texts) <= 4
    assert sum("o link between species is supported, of 12" in text for text in texts) >= 36
    assert sum("a cycle" in text for text in texts) <= 1


def test_the_half_life_and_its_interval_are_those_of_the_largest_eigenvalue():
    boot = MAR1(series([[0.7]], 300)).fit().bootstrap(200, rng=0)
    ends = boot.conf_int(of="stability").loc["max_eigenvalue"]
    said = found(HALF_LIFE, boot.answer())
    assert_allclose(ends ** np.array(said), 0.5, atol=0.015)


def test_the_answer_gives_the_half_lifes_interval_unasked():
    gappy = series([[0.7]], 300).mask(np.arange(300)[:, None] % 7 == 3)
    results = MAR1(gappy).fit()
    unasked, refined = results.answer(), results.bootstrap(1000, rng=0).answer()
    assert_allclose(found(HALF_LIFE, unasked), found(HALF_LIFE, refined), rtol=0.1)
    on_a_bound = MAR1(gappy, constraints=["a -> a <= 0.3"]).fit()
    assert "95% interval" in words(on_a_bound.answer())


def test_the_interval_is_that_of_the_amended_model_in_a_long_series_too():
    data = series([[0.7]], 6000)
    data[3000:] += 2
    results = MAR1(data).fit()
    for answer in (results.answer(), results.bootstrap(100, rng=0).answer()):
        _, low, high = found(f"Allowing for a shift at step .*{HALF_LIFE}", answer)
        assert low <= np.log(0.5) / np.log(0.7) <= high < np.log(0.5) / np.log(results.B.iloc[0, 0])


def test_a_half_life_of_one_step_is_singular():
    results = MAR1(series([[0.5]]), constraints="a -> a = 0.5").fit()
    assert "fades in about 1 step." in words(results.answer(intervals=False))
    assert "fades in 1 step (" in words(results.answer())


def test_no_return_is_claimed_where_the_interval_reaches_one():
    results = MAR1(series([[0.97]], 40, seed=2)).fit()
    assert "estimate alone" in words(results.answer(intervals=False))
    text = words(results.bootstrap(200, rng=0).answer())
    assert "do not show a return" in text and "fades" not in text


@may_warn("not stationary")
def test_a_fit_that_is_not_stationary_gets_no_claim_of_stability():
    results = MAR1(series([[1.05]], 60)).fit()
    for summary in (results.summary(), results.answer(), results.bootstrap(50, rng=0).answer()):
        assert "No return can be claimed" in words(summary) and "fades in" not in words(summary)


def test_a_fit_that_did_not_converge_gets_no_claim_at_all():
    with warns("did not converge"):
        results = MAR1(series(PREDATION, error=0.3), obs_error=0.3).fit(starts=1, maxiter=1)
    text = words(results.summary())
    assert "supports no link and no claim" in text and "not to be reported" in text
    assert not any(claim in text for claim in ("fades", "predicts", "cycle", "A star"))


def test_a_chosen_model_and_its_selection_test_the_links_of_the_full_model():
    selection = MAR1(series(PREDATION, 200)).select()
    assert "predicts" in words(selection.best.fit().summary())
    assert "predicts" in words(selection.bootstrap(50, rng=0).answer())


@pytest.mark.parametrize(("turn", "period"), [(2 * np.pi / 10, 10), (np.pi, 2)])
def test_a_cycle_is_named_with_its_period(turn, period):
    B = 0.85 * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    boot = MAR1(series(B, 400).assign(year=range(400)), time="year").fit().bootstrap(100, rng=0)
    estimate, low, high = found(
        r"cycle of (\S+) years .95% interval (\S+) to (\S+)\)", boot.answer()
    )
    assert_allclose([estimate, low, high], period, rtol=0.15)


def test_groups_are_said_to_differ_only_where_they_do():
    def answer(other, **options):
        parts = {"quick": series([[0.2]], 200), "other": series([[other]], 200, seed=1)}
        data = pd.concat(parts, names=["site"]).reset_index(level="site")
        results = MAR1.from_formula("a", data, groups="site", **options).fit()
        return words(results.bootstrap(200, rng=0).answer())

    assert "other is slower to return than quick" in answer(0.8) and "a -> a is 0." in answer(0.8)
    assert "do not differ clearly" in answer(0.2) and "No effect differs" in answer(0.2)
    assert "cannot show that their returns differ" in answer(0.8, varying="A")


def test_a_shared_link_is_one_sentence():
    results = MAR1.from_formula(
        "a + b", sites(PREDATION, (200, 200)), groups="site", varying="A"
    ).fit()
    text = words(results.answer())
    assert "Of 2 possible links, 2 are" in text and text.count("In every group, a rise") == 2


def test_what_no_other_model_allows_for_is_among_the_doubts():
    results = MAR1(changing(400, second=[[0, -0.3], [0, 0]])[["a", "b"]]).fit()
    assert "two steps back help" in words(results.answer()).partition("casts doubt")[2]


def test_a_longer_memory_that_is_clear_gives_the_return_and_the_cycle():
    text = MAR1(changing(600, second=-0.6, B=0.9)[["a", "b"]]).fit().answer()
    root = np.roots([1, -0.9, 0.6])[0]
    _, low, high = found(f"Allowing for a longer memory, .*{HALF_LIFE}", text)
    assert low < np.log(0.5) / np.log(abs(root)) < high and "two steps back" not in words(text)
    assert_allclose(found(r"cycle of (\S+) steps", text), 2 * np.pi / np.angle(root), rtol=0.1)


def test_hares_and_lynx_have_their_cycle_of_about_ten_years():
    results = MAR1.from_formula("log(hare) + log(lynx)", datasets.hare_lynx(), time="year").fit()
    assert 9 <= found(r"There is a cycle of (\S+) years", results.answer())[0] <= 10.5


def test_the_summary_of_15_species_fits_two_screens_and_full_has_the_rest():
    B = 0.4 * np.eye(15) + 0.4 * np.eye(15, k=-1)
    results = MAR1(Community(B, Q=1).simulate(300, rng=0)).fit()
    assert len(str(results.summary()).splitlines()) <= 100
    assert f"{results.B.iloc[14, 13]:.2f} [" in str(results.summary(full=True))


def test_at_most_three_doubts_are_shown_and_the_rest_are_counted():
    fitted = MAR1(series()).fit()._fitted
    evidence = gather(fitted, kept_analysis(fitted), 0.05)
    doubts = blocks_of(evidence._replace(doubts=list("abcde")))[-1].notes
    assert doubts == [*"abc", "summary() and diagnostics() have 2 more."]
