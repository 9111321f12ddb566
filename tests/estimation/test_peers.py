"""Real series, against what other packages and the papers found in them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import (
    BIOLOGY,
    TABLE_1_RULES,
    by_name,
    lake_washington,
    lakes_model,
    may_warn,
    portal,
    real,
    reference,
    warns,
)

from marstab import MAR1, LatentCovariate


def zscore(frame):
    return (frame - frame.mean()) / frame.std()


def pattern(matrix):
    return np.where(np.array(matrix) == 0, 0, np.nan)


def test_gyrfalcon():
    peer, data = reference("gyrfalcon_ptarmigan"), real("gyrfalcon_ptarmigan.csv")
    formula = "standardize(log(Ptarmigan), ddof=1) + standardize(log(Occupied / N), ddof=1) ~ 0"
    results = MAR1.from_formula(formula, data, time="Year", process_cov="diagonal").fit()
    assert_allclose(results.B, peer["B"], atol=6e-5)
    assert_allclose(np.diag(results.Q), peer["noise_variances"], atol=6e-5)


@pytest.mark.parametrize("name", ["unconstrained", "null", "pencen", "diatdin", "inverse"])
def test_arcachon(name):
    peers, data = reference("arcachon_teychan"), real("arcachon_teychan.csv")
    peer = peers["models"][name]
    y, u = data[peers["variates"]], data[peers["covariates"]]
    results = MAR1(y, u, B=pattern(peer["B"]), trend="n", process_cov="diagonal").fit()
    assert_allclose(results.B, peer["B"], atol=2e-3)
    assert_allclose(results.C, peer["C"], atol=2e-3)
    assert_allclose(np.diag(results.Q), peer["Q_diagonal"], atol=2e-3)


def test_mar1s_best_fit_to_l4_and_its_measures():
    peers, data = reference("mar1_run1_l4"), real("l4_mar.csv")
    peer = peers["bestfit"]
    y, u = data[peers["variates"]], data[peers["covariates"]].shift()  # as MAR1 does
    results = MAR1(
        y, u, segments=data["contin"], B=pattern(peer["B"]), C=pattern(peer["C"])
    ).fit_cls()
    for matrix in "ABC":
        assert_allclose(getattr(results, matrix), np.squeeze(peer[matrix]), atol=1e-8)
    assert_allclose(results.Q, peer["sigma"], atol=1e-8)
    assert_allclose(results.stationary_cov(), peer["stationary_covariance"], atol=1e-8)
    assert_allclose(results.llf, peer["log_likelihood"])
    assert_allclose(results.rsquared["total"], peer["R2"])
    # MAR1 does not centre the changes, whose means are all but zero here.
    assert_allclose(results.rsquared["conditional"], peer["R2_D"], atol=3e-4)
    theirs = peer["stability"]["resilience"] | peer["stability"]["reactivity"]
    names = {
        "det_per_species": "detB",
        "max_eigenvalue": "maxeigB",
        "max_eigenvalue_kron": "maxeigkrB",
        "reactivity_mean": "sigma.over.Vinf",
        "reactivity_worst": "maxeigBxB",
    }
    assert_allclose(
        results.stability()[list(names)], [theirs[n] for n in names.values()], atol=1e-8
    )


def test_lake_washington_at_the_published_values():
    peer = reference("lake_washington_notes")
    species, published = peer["species"], peer["published"]
    model = lake_washington("temp", species, initialization="estimated")
    matrices = {"B": peer["B"], "C": np.reshape(peer["C"], (7, 1)), "x0": peer["x0"]}
    matrices |= {"Q": np.diag(peer["Q_diagonal"]), "R": peer["R_diagonal"]}
    results = model.smooth(
        by_name(model, words={"phyto": species[0], "zoo": species[3]}, **matrices)
    )
    assert_allclose(results.llf, peer["log_likelihood_at_these_rounded_values"], atol=1e-6)
    assert_allclose([results.aic, results.aicc], [published["aic"], published["aicc"]], atol=0.1)
    names = ["det_per_species", "reactivity_mean", "reactivity_log"]
    assert_allclose(results.stability()[names], [published[name] for name in names], rtol=0.03)
    assert_allclose(results.reactivity("worst"), 89.56, rtol=0.01)
    old, right = results.long_term_change("determinant"), results.long_term_change()
    assert_allclose(old["temp"], np.ravel(published["B_inverse_C"]), rtol=0.06, atol=0.03)
    assert (old * right < 0).sum().sum() == 4


@pytest.mark.parametrize(("right", "peak"), [("temp", -452.65), ("harmonic(t, 12)", -440.59)])
@may_warn("reached from only one", "variance has gone to zero")
def test_lake_washington_reaches_its_best_known_peaks(right, peak):
    results = lake_washington(right, reference("lake_washington_notes")["species"]).fit(
        boundary="allow"
    )
    assert results.converged and results.llf > peak - 0.005
    assert results.peaks["llf"].round(1).nunique() > 1


def marss_model(name, case):
    data, years = (
        real(case["data"]),
        {"isle": (1960, 2011), "lake": (1981, 1985), "obse": (1974, 1983)},
    )
    rows = data["Year"].between(*years.get(name[:4], (0, 3000)))
    y = np.log(data.loc[rows, case["series"]].replace(0, np.nan)).reset_index(drop=True)
    y = {"isle": zscore(y), "reds": y}.get(name[:4], y - y.mean())
    assert_allclose((y**2).sum().sum(), case["y_sum_of_squares"])
    names = case["c_names"] + case["d_names"]
    if name.startswith("isle"):
        u = zscore(data.loc[data["Year"] < 2011, names])
    elif "covariate_data" in case:
        scaled = real(case["covariate_data"])[names]
        u = scaled[rows] if name.startswith("obs") else scaled[data["Year"].between(1980, 1984)]
    else:
        u = np.log(data[names]) - np.log(data[names]).mean()
    u = u.reset_index(drop=True)
    if case["tinitx"] == 0:
        y, u = (part.reindex(range(-1, len(part))) for part in (y, u))
    first, last = case["series"][0], case["series"][-1]
    pair = dict(zip(case["series"], ["first"] * (len(y.T) // 2) + ["last"] * 9, strict=False))
    known = np.array(case["R"])
    process_cov, obs_error = {
        "ives_model_0": (pair, pair),
        "ives_model_1": ("unstructured", pair),
        "ives_model_2": ("unstructured", pair),
        "ives_model_3": ("unstructured", known),
        "ives_model_4": ("unstructured", known),
        "ives_model_5": ([case["series"][:4]], known),
        "lake_washington_short": ("diagonal", pair),
    }.get(name, ("diagonal", "scalar" if known.any() else None))
    C = np.hstack([np.reshape(case[m] or [], (len(y.T), -1)) for m in "CD"]) if names else None
    model = MAR1(
        y,
        u if names else None,
        trend="c" if any(case["U"]) else "n",
        B=pattern(case["B"]),
        C=pattern(C) if names else None,
        covariates_in=dict.fromkeys(case["d_names"], "observation"),
        process_cov=process_cov,
        obs_error=obs_error,
        initialization="estimated" if case["x0_estimated"] else (case["x0"], case["V0"]),
    )
    words = {"first": first, "last": last, "all": first}
    matrices = {m: case[m] for m in ("B", "Q", "R", "x0")}
    return model, by_name(model, words=words, A=case["U"], C=C, **matrices)


UNBOUNDED = ["ives_model_0", "ives_model_1", "ives_model_2", "lake_washington_short"]
BOUNDED = ["isle_royale", "isle_royale_covariates", "redstart", "redstart_interior"]
BOUNDED += ["ives_model_3", "ives_model_4", "ives_model_5", "observation_covariates"]


def test_two_sites_that_see_the_same_two_states():
    cases = reference("marss")["cases"]
    assert set(cases) == {*UNBOUNDED, *BOUNDED, "two_sites"}
    case, data = cases["two_sites"], real(cases["two_sites"]["data"]).query("1972 <= Year <= 1981")
    y = np.log(data[case["series"]].replace(0, np.nan))
    states = {"phyto": ["Diatoms", "Other.algae"], "zoo": ["Daphnia", "Leptodora"]}
    options = {
        "obs_formula": "~ 0",
        "obs_error": "diagonal",
        "trend": "n",
        "initialization": (0, 1),
    }
    model = MAR1((y - y.mean()).reset_index(drop=True), states=states, **options)
    params = [*np.ravel(case["B"]), *np.array(case["Q"])[np.triu_indices(2)], *np.diag(case["R"])]
    results, rows = model.smooth(params), np.array(case["smoothed"]["times"]) - 1
    assert results.df_model == case["n_parameters"]
    assert_allclose(results.llf, case["logLik"], rtol=0, atol=1e-6)
    assert_allclose(results.states.smoothed.iloc[rows], case["smoothed"]["states"], atol=1e-6)
    assert_allclose(model.fit().llf, case["logLik"], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "fit", "options"),
    [
        ("harbor_seal_wa", "equal_R", {"obs_error": "scalar"}),
        ("harbor_seal_wa", "unequal_R", {"obs_error": "diagonal"}),
        ("okanagan_redds", "model1", {"obs_error": "scalar"}),
        ("okanagan_redds", "model2", {"obs_error": "diagonal"}),
    ],
)
def test_several_surveys_of_one_population_as_in_the_marss_guide(name, fit, options):
    case, data = reference("peers")[name]["fits"][fit], real(f"{name}.csv").set_index("Year")
    data = np.log(data) if name == "okanagan_redds" else data
    # Their first state lies one step before the first row.
    data = data.reindex(range(data.index[0] - 1, data.index[-1] + 1))
    options |= {"constraints": "all -> all = 1", "initialization": "estimated", "time": data.index}
    with warns("likelihood is unbounded"):
        results = MAR1(data, states={"all": list(data)}, **options).fit()
    assert results.aicc <= case["published"]["AICc"]
    assert_allclose(results.llf, case["our_check"]["logLik"], rtol=0, atol=1e-5)
    assert_allclose(results.D["offset"], [0, *case["our_check"]["a_free"]], atol=1e-3)


def test_polio_is_within_the_published_errors():
    published, terms = reference("peers")["polio"]["published"], list(real("polio.csv"))[4:]
    options = {"family": "poisson", "trend": "n", "initialization": "stationary", "time": "t"}
    results = MAR1.from_formula(
        "cases", real("polio.csv"), obs_formula="+".join(terms), **options
    ).fit()
    errors = published["se"]
    assert (
        np.abs(results.D.loc["cases", terms] - published["beta"]) < 0.1 * np.array(errors["beta"])
    ).all()
    assert abs(results.B.iloc[0, 0] - published["phi"]) < errors["phi"] / 2
    assert abs(results.Q.iloc[0, 0] ** 0.5 - np.exp(published["log_sigma"])) < errors["sigma"] / 2
    assert_allclose(results.bse.filter(like="D["), errors["beta"], rtol=0.08)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_four_portal_rodents_agree_with_tmb(family):
    case = reference("peers")["portal_tmb"]
    options = {"process_cov": "diagonal", "initialization": (case["first_mean"], 4)}
    model = MAR1.from_formula(
        "DM + DO + OT + PP",
        portal(),
        time="newmoon",
        family=family,
        exposure="plots_trapped",
        **options,
    )
    with warns(*(["overdispersion has gone to zero"] if family == "negbin" else [])):
        results = model.fit(starts=1, boundary="allow")
    assert_allclose(results.B, case["B"], atol=0.01)
    assert_allclose(results.llf, case["ep_maximum"], atol=0.01)
    assert abs(results.llf - np.mean(case["particle_filter_logLik_at_these_values"])) < 0.3


@pytest.mark.parametrize("name", BOUNDED + UNBOUNDED)
@may_warn("redstart .* small counts")
def test_marss(name):
    case = reference("marss")["cases"][name]
    model, params = marss_model(name, case)
    assert len(params) == case["n_parameters"]
    results = model.smooth(params)
    assert_allclose(results.llf, case["logLik"], rtol=0, atol=1e-6)
    if "smoothed" in case:
        rows, p = (np.array(case["smoothed"]["times"]) - case["tinitx"], len(case["series"]))
        assert_allclose(results.states.smoothed.iloc[rows], case["smoothed"]["states"], atol=1e-6)
        variances = np.einsum("tii->ti", results.states.smoothed_cov.to_numpy().reshape(-1, p, p))
        assert_allclose(np.sqrt(variances[rows]), case["smoothed"]["se"], atol=1e-6)
    if name in BOUNDED:
        degenerate = ["likelihood is unbounded", "variance has gone to zero"]
        with warns(*(degenerate if name.startswith("redstart") else [])):
            assert model.fit(boundary="allow").llf > case["logLik"] - 1e-6


def cascade_fit():
    names = {"large_phyto": "large", "small_phyto": "small"}
    lakes = real("cascade_three_lakes.csv").rename(columns=names)
    lakes["nutrient"] = lakes["nutrient"].fillna(lakes.groupby("year")["nutrient"].transform("max"))
    formula = "log(large) + log(small) + log(daphnia) + log(non_daphnia) ~ nutrient"
    rules = [rule for rule in TABLE_1_RULES if "fish" not in rule]
    return lakes_model(
        lakes, formula, zeros="half_min", constraints=rules, varying=("A", "Q")
    ).fit()


@may_warn("long run of zeros .* for daphnia")
@may_warn("Many values of daphnia")
def test_the_cascade_lakes_fit_under_table_1s_pattern():
    """Peter's missing nutrients are taken to be West Long's, which was fertilised too."""
    published = {
        "B[large,large]": (0.36, 0.58),
        "B[small,small]": (0.47, 0.68),
        "B[small,daphnia]": (-0.032, -0.004),
        "B[daphnia,daphnia]": (0.64, 0.82),
        "B[non_daphnia,small]": (0.014, 0.20),
        "B[non_daphnia,non_daphnia]": (0.43, 0.63),
        "Peter.B[small,large]": (-0.19, 0.04),
        "Peter.B[daphnia,small]": (0.15, 0.56),
        "Peter.B[daphnia,daphnia]": (0.91, 0.97),
        "West Long.B[large,small]": (-0.68, -0.05),
        "West Long.B[small,small]": (-0.13, 0.21),
        "West Long.B[small,non_daphnia]": (-0.27, -0.04),
        "C[large,nutrient]": (0.08, 0.33),
        "C[small,nutrient]": (0.25, 0.40),
    }
    results = cascade_fit()
    # Our table is a reconstruction, with rotifers missing from non_daphnia in one year.
    # So two coefficients may lie outside the paper's intervals, by one standard error.
    apart = ["B[non_daphnia,non_daphnia]", "West Long.B[small,small]"]
    for name, (low, high) in published.items():
        slack = results.bse[name] if name in apart else 0
        assert low - slack <= results.params[name] <= high + slack, name
    assert results.converged
    assert results.stability().xs("max_eigenvalue", level="measure").idxmax() == "Peter"


@may_warn("Many values of brevicoryne", "long run of zeros")
def test_the_aphid_cages_fit_as_segments_within_temperatures():
    formula = "log(brevicoryne) + log(lipaphis) + log(parasitoid) ~ richness"
    keys = {"time": "week", "segments": "cage", "groups": "temperature"}
    results = MAR1.from_formula(formula, real("barbour_aphids.csv"), zeros="missing", **keys).fit()
    assert results.converged and results.bse.notna().all()
    assert results.resid.index.get_level_values("segment").nunique() == 60
    assert all(results.B.loc[(degrees, "lipaphis"), "parasitoid"] < 0 for degrees in (20, 23))


def test_west_long_lake_with_fish_as_a_latent_covariate():
    columns = ["year", "day", "large", "small", "daphnia", "non_daphnia", "nutrient", "fish"]
    lake = real("ives_west_long_lp.csv").set_axis(columns, axis=1).assign(lake="West Long")
    lake["date"] = pd.to_datetime(
        (1900_000 + 1000 * lake["year"] + lake["day"]).astype(str), format="%Y%j"
    )
    results = lakes_model(
        lake,
        constraints=[
            *BIOLOGY,
            "zoo -> large = 0",
            "large -> small, zoo = 0",
            "small -> daphnia = 0",
        ],
        obs_error={"phyto": 0.04, "zoo": 0.16},
        latent={"fish": LatentCovariate((1, 0, 0), 0.36)},
    ).fit()
    # The paper's table 2 shares most effects between three lakes, so expect only likeness.
    assert results.converged and abs(results.params["ar1[fish]"] - 0.97) < 0.05
    assert_allclose(np.diag(results.B), [0.48, 0.25, 0.74, 0.6], atol=0.15)
