"""Each job beside its baseline, in one process.

    python benchmarks/speed.py [JOB ...]

It reads real series from ../shared/data. A job whose answer disagrees with its
baseline's stops the run.
"""

import io
import json
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov
from statsmodels.tsa.api import VAR, VARMAX
from threadpoolctl import threadpool_limits

import marstab
from marstab import MAR1

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
_PLAIN = {"starts": 1, "boundary": "allow"}  # the plain maximum, which the baselines find


def timed(job, repeat=1):
    """The least time of `repeat` runs, and the last result."""
    times = []
    for _ in range(repeat):
        start, result = time.perf_counter(), job()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak(job):
    """The most memory that Python and NumPy hold during `job`, in MB."""
    tracemalloc.start()
    job()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / 1e6


def row(job, ours, baseline, measured, target, met):
    print(
        f"| {job} | {ours} | {baseline} | {measured} | {target} | {'met' if met else 'MISSED'} |",
        flush=True,
    )


def faster(job, ours, baseline, target):
    ratio = baseline / ours
    row(
        job,
        f"{ours:.3g} s",
        f"{baseline:.3g} s",
        f"{ratio:.1f}x faster",
        f"{target}x",
        ratio >= target,
    )


def at_most(job, ours, baseline, target, unit="x"):
    ratio = ours / baseline
    row(
        job,
        f"{ours:.3g} s",
        f"{baseline:.3g} s",
        f"{ratio:.1f}{unit}",
        f"at most {target}",
        ratio <= target,
    )


def simulated(p, rows, error=None, seed=0):
    rng = np.random.default_rng(seed)
    B = np.diag(rng.uniform(0.4, 0.75, p)) + rng.normal(0, 0.15 / np.sqrt(p), (p, p))
    return marstab.Community(B, 1).simulate(rows, obs_error=error, rng=rng), B


def one_pass(results):
    """The time of statsmodels' filter alone, keeping nothing but the likelihood."""
    results.model.update(results.params)
    return timed(results.model.ssm.loglike, 200)[0]


def lake_washington():
    species = json.loads((DATA / "reference/lake_washington_notes.json").read_text())["species"]
    raw = pd.read_csv(DATA / "lake_washington_raw.csv").query("1981 <= Year <= 1985")
    y = np.log(raw[species].replace(0, np.nan)).reset_index(drop=True)
    y -= y.mean()
    u = (
        pd.read_csv(DATA / "lake_washington_trans.csv")
        .query("Year >= 1980")["Temp"]
        .to_numpy()[:60]
    )
    settings = {
        "order": (1, 0),
        "trend": "n",
        "error_cov_type": "diagonal",
        "measurement_error": True,
    }
    baseline, theirs = timed(lambda: VARMAX(y, u, **settings).fit(maxiter=1000, disp=False))
    # The same model as VARMAX's: a variance for each species, and a stationary start.
    options = {"trend": "n", "process_cov": "diagonal", "obs_error": "diagonal"}
    ours, same = timed(lambda: MAR1(y, u, initialization="stationary", **options).fit(**_PLAIN), 5)
    assert same.converged and same.llf > theirs.llf - 1e-3, (same.llf, theirs.llf)
    faster("VARMAX's own model (7 error variances, stationary start)", ours, baseline, 50)
    options["obs_error"] = dict(zip(species, ["phyto"] * 3 + ["zoo"] * 4, strict=True))
    ours, results = timed(lambda: MAR1(y, u, **options).fit(**_PLAIN), 5)
    assert results.converged and results.llf > -452.66
    faster("Lake Washington, one start, against VARMAX", ours, baseline, 50)
    at_most(
        "Lake Washington, one start, against one filter pass",
        ours,
        one_pass(results),
        500,
        " passes",
    )
    ours = timed(lambda: MAR1(y, u, **options).fit())[0]
    row("Lake Washington, all 30 starts", f"{ours:.3g} s", "", "", "3 s", ours < 3)


def west_long_refit():
    lake = pd.read_csv(DATA / "ives_west_long_lp.csv")
    results = MAR1.from_formula(
        "log(LargePhyto) + log(SmallPhyto) + log(Daphnia) + log(nonDaph)"
        " ~ Phosph + log(FishBiomass)",
        lake,
        time="Day",
        step=7,
        segments="Year",
        B=np.where([[1, 1, 0, 0], [0, 1, 1, 1], [0, 0, 1, 0], [0, 1, 0, 1]], None, 0),
        C=np.where([[1, 0], [1, 0], [0, 1], [0, 1]], None, 0),
        obs_error=np.diag([0.04, 0.04, 0.16, 0.16]),
    ).fit(boundary="allow")
    ours, boot = timed(lambda: results.bootstrap(300, refit="full", rng=0), 3)
    assert boot.n_failed == 0
    assert_allclose((boot.draws().std() / results.bse).median(), 1, atol=0.15)
    at_most(
        "West Long Lake, a bootstrap refit, against one filter pass",
        ours / 300,
        one_pass(results),
        40,
        " passes",
    )


def west_long_starts():
    """MARSS's fit `ives_model_3`, in which every start finds one peak."""
    case = json.loads((DATA / "reference/marss.json").read_text())["cases"]["ives_model_3"]
    y = np.log(pd.read_csv(DATA / case["data"])[case["series"]].replace(0, np.nan))
    y = (y - y.mean()).reindex(range(case["tinitx"] - 1, len(y)))
    model = MAR1(
        y,
        trend="n",
        B=np.where(np.array(case["B"]) == 0, 0, None),
        obs_error=np.array(case["R"]),
        initialization="estimated" if case["x0_estimated"] else (case["x0"], case["V0"]),
    )
    ours, results = timed(model.fit, 9)
    assert results.llf > case["logLik"] - 1e-3
    found = f"{results.mle_retvals['fcalls']} evaluations in {len(results.peaks)} starts"
    row("West Long Lake, a default fit", f"{ours:.3g} s", "", found, "0.1 s", ours < 0.1)


def var_path(intercept, B, start, noise):
    path = np.empty((len(noise) + 1, len(B)))
    path[0] = start
    for t, shock in enumerate(noise + intercept):
        path[t + 1] = B @ path[t] + shock
    return path


def least_squares_bootstrap():
    x, rng = simulated(4, 250)[0].to_numpy(), np.random.default_rng(0)

    def loop():
        fit, found = VAR(x).fit(1), []
        for _ in range(2000):
            noise = fit.resid[rng.integers(249, size=249)]
            refit = VAR(var_path(fit.intercept, fit.coefs[0], x[0], noise)).fit(1)
            B, Q = refit.coefs[0], refit.sigma_u_mle
            det, radius, norm = (
                np.linalg.det(B),
                np.abs(np.linalg.eigvals(B)).max(),
                np.linalg.norm(B, 2),
            )
            mean = -np.trace(Q) / np.trace(solve_discrete_lyapunov(B, Q))
            found.append(
                [
                    det**2,
                    abs(det) ** 0.5,
                    radius,
                    radius**2,
                    -1 / np.log(radius),
                    mean,
                    norm**2 - 1,
                    np.log(norm),
                ]
            )
        return np.array(found)

    baseline, theirs = timed(loop, 2)
    ours, draws = timed(lambda: MAR1(x).fit().bootstrap(2000, rng=0).draws("stability"), 7)
    assert (np.abs(draws.mean() - theirs.mean(axis=0)) < 0.15 * theirs.std(axis=0)).all()
    faster("2,000 least-squares replicates with all measures", ours, baseline, 30)


def reactivity_test():
    x, rng = simulated(3, 27)[0].to_numpy(), np.random.default_rng(0)

    def loop():
        fit = VAR(x).fit(1)
        left, values, right = np.linalg.svd(fit.coefs[0])
        null = left * [1, *values[1:].clip(0, 1)] @ right
        intercept, root = (np.eye(3) - null) @ fit.mean(), np.linalg.cholesky(fit.sigma_u_mle)
        paths = (
            var_path(intercept, null, x[0], rng.normal(size=(26, 3)) @ root.T)
            for _ in range(10_000)
        )
        return np.mean(
            [np.linalg.norm(VAR(path).fit(1).coefs[0], 2) >= values[0] for path in paths]
        )

    baseline, theirs = timed(loop)
    ours, test = timed(lambda: MAR1(x).fit().test_reactivity(10_000, rng=0), 7)
    assert abs(test.pvalue - theirs) < 0.025
    faster("Reactivity test, 10,000 draws", ours, baseline, 50)


def selection():
    names = json.loads((DATA / "reference/mar1_run1_l4.json").read_text())
    data = pd.read_csv(DATA / "l4_mar.csv")
    y, u, rng = data[names["variates"]], data[names["covariates"]].shift(), np.random.default_rng(0)
    linked = data["contin"].diff() == 0
    X, Y = np.column_stack([np.ones(len(y)), y.shift(), u])[linked], y[linked].to_numpy()

    def residual(i, on):
        return Y[:, i] - X[:, on] @ np.linalg.lstsq(X[:, on], Y[:, i])[0]

    def aic(errors, on):
        size = np.linalg.slogdet(errors.T @ errors / len(Y))[1]
        return len(Y) * (size + 8 * np.log(2 * np.pi * np.e)) + 2 * (on.sum() + 36)

    def descend():
        always = np.eye(8, 12, 1, dtype=bool) | (np.arange(12) == 0)
        on = always | (rng.random((8, 12)) < 0.5)
        errors = np.column_stack([residual(i, on[i]) for i in range(8)])
        best, changed = aic(errors, on), True
        while changed:
            changed = False
            for i, j in np.argwhere(~always):
                before, on[i, j] = errors[:, i].copy(), not on[i, j]
                errors[:, i] = residual(i, on[i])  # only this species is refitted
                if (score := aic(errors, on)) < best - 1e-9:
                    best, changed = score, True
                else:
                    errors[:, i], on[i, j] = before, not on[i, j]
        return best

    baseline, theirs = timed(lambda: min(descend() for _ in range(500)))
    ours, found = timed(lambda: MAR1(y, u, segments=data["contin"]).select(), 5)
    assert found.criterion < theirs + 1e-6
    faster("select on L4, 500 starts (ours also lists 500 near models)", ours, baseline, 30)


def arcachon_summary():
    names = json.loads((DATA / "reference/arcachon_teychan.json").read_text())
    data = pd.read_csv(DATA / "arcachon_teychan.csv")
    y, u = data[names["variates"]], data[names["covariates"]]
    formula = f"{' + '.join(y)} ~ {' + '.join(u)}"
    baseline = timed(lambda: str(VAR(y, u).fit(1).summary()), 20)[0]
    ours = timed(lambda: str(MAR1.from_formula(formula, data).fit().summary(check=False)), 20)[0]
    assert_allclose(MAR1.from_formula(formula, data).fit().B, VAR(y, u).fit(1).coefs[0])
    at_most("Arcachon, formula to summary, against VAR", ours, baseline, 3)


def tenfold(name, small, large):
    before, after = timed(small, 5)[0], timed(large, 3)[0]
    ratios = after / before, peak(large) / peak(small)
    found = "{:.1f}x the time, {:.1f}x the memory".format(*ratios)
    row(name, f"{after:.3g} s", f"{before:.3g} s", found, "at most 12", max(ratios) <= 12)


def scaling():
    def job(kind, factor, error):
        x = simulated(4, 300 * factor, error)[0]
        labels = np.arange(len(x)) // 30
        options = {
            "rows": {},
            "segments": {"segments": labels},
            "groups": {"groups": labels, "varying": ()},
        }
        return lambda: MAR1(x, obs_error=error, **options[kind]).fit(starts=1).llf

    for kind in ("rows", "segments", "groups"):
        for error in (None, 0.2):
            name = f"10x the {kind}, {'with' if error else 'no'} observation error"
            tenfold(name, job(kind, 1, error), job(kind, 10, error))


def own_groups():
    def job(groups, gaps, shared):
        x = simulated(3, 40 * groups)[0].assign(site=np.arange(40 * groups) // 40)
        x["u"] = np.random.default_rng(1).normal(size=len(x))
        if gaps:
            x.loc[5::10, "y1"] = np.nan
        formula = "y1 + y2 + y3 ~ u" if shared else "y1 + y2 + y3"
        options = {"groups": "site", "varying": ("A", "B", "Q")}
        return lambda: str(MAR1.from_formula(formula, x, **options).fit().summary(check=False))

    for gaps, groups, shared in ((0, 33, 0), (1, 10, 0), (0, 10, 1), (0, 20, 1), (1, 10, 1)):
        name = f"10x the groups ({groups} to {10 * groups}), each with its own A, B and Q"
        name += f", {'with' if gaps else 'no'} gaps{', sharing a covariate' * shared}"
        tenfold(name, job(groups, gaps, shared), job(10 * groups, gaps, shared))


def large(name, job, seconds, megabytes=2000):
    took, most = timed(job)[0], peak(job)
    target = f"{seconds} s, {megabytes} MB"
    row(name, f"{took:.3g} s", "", f"{most:.0f} MB", target, took < seconds and most < megabytes)


def thirty_species():
    x, B = simulated(30, 500, 0.2)

    def job():
        results = MAR1(x, obs_error=0.2).fit()
        assert results.converged and np.abs(results.B - B).mean(axis=None) < 0.06

    large("30 species x 500 rows, observation error", job, 60)


def hundred_species():
    x, B = simulated(100, 1000)

    def job():
        results = MAR1(x).fit()
        assert np.abs(results.B - B).mean(axis=None) < 0.03 and results.stability().notna().all()
        assert results.bootstrap(1000, rng=0).draws("stability").notna().all(axis=None)

    large("100 species x 1,000 rows: fit, stability, 1,000 replicates", job, 60)


def hundred_species_calibrated():
    x = simulated(100, 1000)[0]

    def job():
        table = MAR1(x).fit().bootstrap(1000, rng=0).conf_int(of="stability")
        assert table.notna().all(axis=None)

    large("The same with calibrated intervals", job, 30, 1000)


def three_lakes(**options):
    return MAR1.from_formula(
        "log(large) + log(small) + log(daphnia) + log(non_daphnia) ~ nutrient + log(fish)",
        marstab.datasets.simulated_lakes(),
        time="date",
        segments="year",
        groups="lake",
        guilds={"phyto": ["large", "small"], "zoo": ["daphnia", "non_daphnia"]},
        constraints=["fish -> phyto = 0", "nutrient -> zoo = 0", "daphnia <-> non_daphnia = 0"],
        **options,
    )


def many_replicates():
    results = three_lakes().fit()
    large(
        "100,000 replicates of the three lakes",
        lambda: results.bootstrap(100_000, rng=0).conf_int(of="stability"),
        600,
        1000,
    )


def selection_bootstrap():
    took = timed(lambda: three_lakes().select().bootstrap(500, rng=0, n_jobs=2))[0]
    row(
        "Three lakes, selecting in 500 replicates, 2 jobs",
        f"{took:.3g} s",
        "",
        "",
        "60 s",
        took < 60,
    )


def two_jobs():
    results = three_lakes(obs_error={"phyto": 0.04, "zoo": 0.16}).fit()
    n = 50 * round(20 / timed(lambda: results.bootstrap(50, refit="full", rng=0), 2)[0])
    (baseline, one), (ours, two) = (
        timed(lambda j=j: results.bootstrap(n, refit="full", rng=0, n_jobs=j)) for j in (1, 2)
    )
    assert one.draws().equals(two.draws())
    faster("A 20 s bootstrap with n_jobs=2, starting its workers", ours, baseline, 1.6)


def reading():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.lognormal(size=(50_000, 19)).round(3)).add_prefix("species ")
    table = table.mask(rng.random(table.shape) < 0.02)
    table.insert(0, "date", pd.date_range("1880", periods=len(table)))
    for name, style in [
        ("CSV", {}),
        ("semicolons, decimal commas", {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"}),
    ]:
        text = table.to_csv(index=False, **style)
        took, found = timed(lambda text=text: marstab.read_table(io.StringIO(text)), 3)
        pd.testing.assert_frame_equal(found, table, check_dtype=False)
        row(f"Reading a million cells: {name}", f"{took:.3g} s", "", "", "2 s", took < 2)


def standard_errors():
    def fit(x, error):
        return MAR1(x, obs_error=error).fit(starts=1)

    for p, rows in ((15, 200), (30, 500)):
        noisy, exact = simulated(p, rows, 0.2)[0], simulated(p, rows)[0]
        gaps = exact.mask(np.random.default_rng(0).random(exact.shape) < 0.05)
        for kind, x, error in (("observation error", noisy, 0.2), ("gaps", gaps, None)):
            name = f"{p} species x {rows} rows with {kind}: a fit with standard errors"
            ours = timed(lambda x=x, error=error: fit(x, error).bse, 2)[0]
            if p == 15:
                baseline = timed(lambda x=x, error=error: fit(x, error), 2)[0]
                at_most(f"{name}, against one without", ours, baseline, 5)
            else:
                row(name, f"{ours:.3g} s", "", "", "10 s", ours < 10)


def calibration():
    for kind, error, n in (("least squares", None, 1000), ("observation error", 0.2, 200)):
        results = MAR1(simulated(4, 200, error)[0], obs_error=error).fit(starts=1)

        def job(method, results=results, n=n):
            return results.bootstrap(n, rng=0).conf_int(of="stability", method=method)

        baseline, both = (timed(lambda m=m: job(m), 3)[0] for m in ("percentile", "auto"))
        at_most(f"Calibration, against its bootstrap ({kind})", both - baseline, baseline, 3)


JOBS = [lake_washington, west_long_refit, least_squares_bootstrap, reactivity_test, selection]
JOBS += [arcachon_summary, scaling, own_groups, thirty_species, hundred_species]
JOBS += [hundred_species_calibrated, many_replicates]
JOBS += [west_long_starts, standard_errors, calibration, two_jobs, selection_bootstrap, reading]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    by_name = {job.__name__: job for job in JOBS}
    print("| job | ours | baseline | measured | target | |\n|---|---|---|---|---|---|")
    with threadpool_limits(1):  # which also suits the baselines' small matrices
        for name in sys.argv[1:] or by_name:
            by_name[name]()
