"""Long tables, and times across the top, against the wide table. All data are simulated."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import changing, series, warns

from marstab import MAR1, prepare
from marstab.cli import main

LONG = {"names": "taxon", "values": "n"}


def hauls(seed):
    """Rows for each year, haul and species, some of them missing, and the wide table by hand."""
    rng, own_efforts = np.random.default_rng(seed), seed % 2
    states, rows = np.exp(0.5 * series(rows=24, seed=seed) + 1), []
    for year, state in states.iterrows():
        for haul in range(rng.integers(1, 4)):
            efforts = rng.integers(1, 6, 2 if own_efforts else 1) * np.ones(2)
            for taxon, effort in zip("ab", efforts, strict=True):
                n = (
                    rng.poisson(effort * state[taxon])
                    if rng.random() > 0.15 * (seed > 1)
                    else np.nan
                )
                rows.append((1990 + year, haul, taxon, n, effort))
    long = pd.DataFrame(rows, columns=["year", "haul", "taxon", "n", "effort"])
    sums = long.dropna().groupby(["year", "taxon"])[["n", "effort"]].sum().unstack()
    wide = sums["n"].join(sums["effort"].add_prefix("e")).reindex(range(1990, 2014))
    return long.sample(frac=1, random_state=seed), wide.reset_index()


def model_of(table, exposure, **keys):
    return MAR1.from_formula("a + b", table, family="poisson", exposure=exposure, **keys)


@pytest.mark.parametrize("seed", range(8))
def test_hauls_with_missing_values_and_efforts_by_species_give_the_wide_tables_fit(seed):
    long, wide = hauls(seed)
    how = {"samples": "haul", "summed": "effort", **LONG}
    summed = prepare(long, "year", duplicates="sum", **how)
    right = model_of(wide, {"a": "ea", "b": "eb"}, time="year")
    ours = model_of(summed, "effort", time="year")
    assert summed["year"].tolist() == wide["year"].tolist()
    assert_allclose(ours.loglike(right.start_params), right.loglike(right.start_params))

    # A mean, over hauls or over a coarser step, keeps each count over its own effort.
    means = prepare(long, "year", duplicates="mean", **how)
    steps = prepare(long, "year", duplicates="sum", step=3, **how)
    for table, expected in ((means, wide), (steps, wide.groupby(wide.index // 3).sum())):
        effort = table["a_effort" if "a_effort" in table else "effort"]
        assert_allclose(table["a"] / effort, expected["a"] / expected["ea"])


@pytest.mark.parametrize("flags", [[], ["--duplicates", "sum"]])
def test_the_command_fits_efforts_by_species_as_the_wide_table(flags, tmp_path, capsys):
    wide = hauls(1)[1]
    long = pd.concat(wide.assign(taxon=x, n=wide[x], effort=wide[f"e{x}"]) for x in "ab")
    long[["year", "taxon", "n", "effort"]].to_csv(tmp_path / "long.csv", index=False)
    flags += ["--names", "taxon", "--values", "n", "--family", "poisson", "--exposure", "effort"]
    assert main([str(tmp_path / "long.csv"), *flags, "--full"]) == 0
    right = model_of(wide, {"a": "ea", "b": "eb"}, time="year")
    assert f"{right.loglike(right.fit(return_params=True)):.2f}" in capsys.readouterr().out


def test_a_covariate_that_each_species_has_its_own_of_is_not_averaged():
    long = hauls(1)[0].query("haul == 0")
    with pytest.raises(ValueError, match="effort has several values.*summed="):
        prepare(long, "year", covariates="effort", duplicates="sum", **LONG)
    with pytest.raises(ValueError, match="that of a species with no row is not known"):
        prepare(long[1:], "year", summed="effort", absent="zero", **LONG)


@pytest.mark.parametrize("twin", ["Vole", "vóle"])
def test_a_name_in_two_spellings_is_refused_unless_both_are_listed(twin):
    long = pd.DataFrame({"year": [1, 2, 3], "taxon": ["vole", twin, "vole"], "n": [4, 5, 6]})
    for species in (None, ["vole"]):
        with pytest.raises(ValueError, match=f"'vole', '{twin}'"):
            prepare(long, "year", species, absent="zero", **LONG)
    assert prepare(long, "year", ["vole", twin], absent="zero", **LONG)[twin].tolist() == [0, 5, 0]


def test_no_zero_is_made_for_another_species_population_or_a_missed_visit():
    long = pd.DataFrame({"id": [1, 1, 2, 2, 3], "year": [1, 2, 1, 2, 5], "taxon": list("aabba")})
    table = prepare(long.assign(n=7), "year", ["a"], segments="id", absent="zero", **LONG)
    assert table["id"].tolist() == [1, 1, 3] and (table["a"] == 7).all()
    assert "Left out 1 other species: b." in table.attrs["notes"]
    missed = pd.DataFrame({"year": [1, 1, 2, 3], "taxon": list("abaa"), "n": [1, 2, np.nan, 3]})
    assert_allclose(prepare(missed, "year", absent="zero", **LONG)["b"], [2, np.nan, 0])


def test_times_across_the_top(tmp_path, capsys):
    wide = np.exp(series(rows=30)).set_axis(range(1990, 2020))
    across = wide.T.rename_axis("time").reset_index()
    table = prepare(across, "year", names="time", across=True)
    assert_allclose(table.set_index("year")[["a", "b"]], wide)
    across.to_csv(tmp_path / "once.csv", index=False)
    assert main([str(tmp_path / "once.csv"), "--across", "--names", "time"]) == 0
    assert not re.search(r"\d{4}\.0\b", capsys.readouterr().out)
    for twice in (
        pd.concat([across, across[[1990]]], axis=1),
        pd.read_csv(tmp_path / "once.csv").assign(**{"1990.1": 1}),
    ):
        with pytest.raises(ValueError, match="times across the top repeat"):
            prepare(twice, "year", names="time", across=True)


def test_the_library_and_the_command_find_the_same_time(tmp_path, capsys):
    months = pd.period_range("1990-01", periods=60, freq="M")
    data = np.exp(series(rows=60)).assign(Year=months.year, Month=months.month).drop([7, 8, 30])
    data.reset_index(drop=True).to_csv(tmp_path / "lake.csv", index=False)
    results = MAR1.from_formula("log(a) + log(b)", data.reset_index(drop=True)).fit()
    assert main([str(tmp_path / "lake.csv"), "--full"]) == 0
    assert len(results.fittedvalues) == 60 and f"{results.llf:.2f}" in capsys.readouterr().out
    with warns("year starts again"):
        MAR1.from_formula("a + b", series(rows=60).assign(year=np.tile(range(1990, 2020), 2)))


def test_the_command_gives_stability_at_a_moderators_value(tmp_path, capsys):
    data = changing(slope=0.3)
    data.to_csv(tmp_path / "lake.csv", index=False)
    assert main([str(tmp_path / "lake.csv"), "a + b", "--moderators", "~ u", "--at", "u=0.8"]) == 0
    value = MAR1.from_formula("a + b", data, moderators="~ u").fit().stability(at={"u": 0.8})
    shown = capsys.readouterr().out.partition("Stability at u = 0.8")[2]
    assert f"{value['max_eigenvalue']:.3f}" in shown
