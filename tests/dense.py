"""The likelihood as one big multivariate normal, with no filter and none of our forms.

Every variable is written out as a constant plus weights on independent normals.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg, stats

WIDTH = 3000


class Normals:
    def __init__(self):
        self.used = 1

    def draw(self, mean, cov):
        values, vectors = np.linalg.eigh(np.atleast_2d(cov))
        weights = np.zeros((len(values), WIDTH))
        weights[:, 0] = mean
        weights[:, self.used : self.used + len(values)] = vectors * np.sqrt(values.clip(0))
        self.used += len(values)
        return weights


def dense_loglike(results, data, species, options):
    """`data` has the columns site, part, t, the species, and the covariates u and v."""
    params, start = results.params, options.get("initialization", "conditional")
    order = options["latent"]["v"].order if options.get("latent") else None
    offset = options.get("covariates_in", {}).get("u") == "observation"
    if options.get("duplicates") == "mean":
        data = data.groupby(["site", "part", "t"], as_index=False).mean()
    total, p = 0.0, len(species)
    for site, rows in data.groupby("site"):
        A, B, C, Q, R = (getattr(results, m).loc[site].to_numpy() for m in "ABCQR")

        def own(name, default=0.0, site=site):
            return params.get(f"{site}.{name}", params.get(name, default))

        levels = rows.groupby(["part", "t"])[[*species, "v"]].mean()
        centre, spread = levels.mean(), levels.var(ddof=0)
        if order:
            ar = [1, *(-own(f"ar{k + 1}[v]") for k in range(order[0]))]
            phi = -polynomial.polymul(ar, polynomial.polypow([1, -1], order[1]))[1:]
            theta = [own(f"ma{k + 1}[v]") for k in range(order[2])]
            noise, known = own("Q[v,v]"), options["latent"]["v"].obs_error
            error = own("R[v]") if known == "estimated" else known or 0
            error = error or (options.get("obs_ratio") or 0) * noise
        for part, piece in rows.groupby("part"):
            normals, seen, values = Normals(), [], []
            one = normals.draw(1, 0)[0]
            steps = piece.groupby("t")[[*species, "u", "v"]].mean()
            head, first = steps.iloc[0], steps.index[0]
            times = list(range(first, steps.index[-1] + 1))
            if order:
                given = start == "conditional" and np.isfinite(head["v"])
                level = head["v"] if given else centre["v"]
                past = [normals.draw(level, error if given else spread["v"])[0]]
                past += [normals.draw(level, spread["v"])[0] for _ in phi[1:]]
                shocks = [0 * one] * len(theta)
            if start == "conditional":
                there = piece.loc[piece["t"] == first, species].notna().to_numpy() * 1.0
                count = there.sum(axis=0)
                cov = R * (there.T @ there) / np.outer(count, count).clip(1)
                mean = (
                    head[species].fillna(centre[species]).to_numpy() - offset * C[:, 0] * head["u"]
                )
                x = normals.draw(mean, cov + np.diag(spread[species] * (count == 0)))
            elif start == "estimated":
                x = normals.draw([own(f"x0[{s},{part}]") for s in species], 0 * Q)
            elif start == "stationary" and order:  # forget an arbitrary start
                x, times = normals.draw(0, 0 * Q), [first - 0.5] * 120 + times
            elif start == "stationary":
                drift = A + C @ [head["u"] * (not offset), head["v"]]
                mean = np.linalg.solve(np.eye(p) - B, drift)
                x = normals.draw(mean, linalg.solve_discrete_lyapunov(B, Q))
            else:
                x = normals.draw(*start)
            for number, t in enumerate(times):
                u, v = (np.interp(t, steps.index, steps[name]) for name in "uv")
                if order and number:
                    shock = normals.draw(0, noise)[0]
                    terms = [*zip(phi, past, strict=False), *zip(theta, shocks, strict=False)]
                    past.insert(0, own("A[v]") * one + shock + sum(w * z for w, z in terms))
                    shocks.insert(0, shock)
                if number:
                    x = normals.draw(A + C[:, 0] * u * (not offset), Q) + B @ x
                    x += np.outer(C[:, 1], past[0] if order else v * one)
                if t not in steps.index or (t == first and start == "conditional"):
                    continue
                for sample in piece.loc[piece["t"] == t, species].to_numpy():
                    seen += list(x + normals.draw(offset * C[:, 0] * u, R))
                    values += list(sample)
                if order:
                    seen.append(past[0] + normals.draw(0, error)[0])
                    values.append(steps.loc[t, "v"])
            there = np.isfinite(values)
            weights = np.array(seen)[there]
            cov = weights[:, 1:] @ weights[:, 1:].T
            total += stats.multivariate_normal(weights[:, 0], cov).logpdf(np.array(values)[there])
    return total


def dense_surveys(results, data, sees, options):
    """`sees` has the state of each column. `data` has site, t, wind, gear and var, and no gaps."""
    total, columns = 0.0, list(sees)
    for site, rows in data.groupby("site"):
        A, B, Q, D, R = (getattr(results, name).loc[site] for name in "ABQDR")
        normals, seen, values = Normals(), [], []
        state = [list(B.index).index(name) for name in sees.values()]
        A, B, Q = A.to_numpy(), B.to_numpy(), Q.to_numpy()

        def offsets(row, D=D):
            return D.to_numpy() @ [1 if cause == "offset" else row[cause] for cause in D]

        def errors(row, R=R):
            own = R.loc[row["gear"]] if options.get("obs_error_by") else R
            return np.diag(own) + (row["var"] if options.get("obs_variance") else 0)

        for number, (_, visits) in enumerate(rows.groupby("t")):
            visits = [row for _, row in visits.iterrows()]
            if number:
                x = normals.draw(A, Q) + B @ x  # noqa: F821 (the first row sets it)
            elif options["initialization"] == "stationary":
                mean = np.linalg.solve(np.eye(len(B)) - B, A)
                x = normals.draw(mean, linalg.solve_discrete_lyapunov(B, Q))
            else:  # the first samples, weighted by their precision
                precision = sum(np.bincount(state, 1 / errors(row)) for row in visits)
                centred = [
                    (row[columns].astype(float) - offsets(row)) / errors(row) for row in visits
                ]
                mean = np.bincount(state, np.sum(centred, axis=0)) / precision
                x = normals.draw(mean, np.diag(1 / precision))
                continue
            for row in visits:
                seen += list(x[state] + normals.draw(offsets(row), np.diag(errors(row))))
                values += list(row[columns])
        there = np.isfinite(values)
        weights = np.array(seen)[there]
        cov = weights[:, 1:] @ weights[:, 1:].T
        total += stats.multivariate_normal(weights[:, 0], cov).logpdf(np.array(values)[there])
    return total


def dense_random(results, data, species, start):
    """`data` has site, cage, part, t and the species, with no gap in any part's first row."""
    p, total = len(species), 0.0
    V, G = (
        np.array([[results.params.get(f"{m}[{i},{j}]", 0) for j in species] for i in species])
        for m in "VG"
    )
    V += np.triu(V, 1).T
    for site, rows in data.groupby("site"):
        A, B, Q, R = (getattr(results, m).loc[site].to_numpy() for m in "ABQR")
        firsts = rows.sort_values("t").groupby(["cage", "part"])[species].first()
        centre = firsts.groupby("cage").mean().mean().to_numpy()
        for cage, own in rows.groupby("cage"):
            normals, seen, values = Normals(), [], []
            one, a = normals.draw(1, 0)[0], normals.draw(0, V)
            for number, (_, piece) in enumerate(own.groupby("part")):
                y = piece[species].to_numpy()
                if start == "conditional":
                    x, y = normals.draw(y[0], R), y[1:]
                    if number == 0:  # the later parts enter by their values, and this by its state
                        later = np.outer(firsts.loc[cage].to_numpy()[1:].sum(axis=0), one)
                        a = a + G @ ((x + later) / len(firsts.loc[cage]) - np.outer(centre, one))
                else:
                    x = np.linalg.solve(np.eye(p) - B, a + np.outer(A, one))
                    x += normals.draw(0, linalg.solve_discrete_lyapunov(B, Q))
                for t, sample in enumerate(y):
                    if t or start == "conditional":
                        x = normals.draw(A, Q) + a + B @ x
                    seen += list(x + normals.draw(0, R))
                    values += list(sample)
            there = np.isfinite(values)
            weights = np.array(seen)[there]
            cov = weights[:, 1:] @ weights[:, 1:].T
            total += stats.multivariate_normal(weights[:, 0], cov).logpdf(np.array(values)[there])
    return total


def dense_dynamics(results, data, species, options):
    """Any options of the dynamics together, from first rows that are given.

    `data` has cage, t, the species, a covariate or moderator u, and v, which may be a latent AR(1).
    """
    p, params, lags, total = len(species), results.params, options.get("lags", 1), 0.0
    cells = results.to_frame().fillna({"cause": ""}).set_index(["matrix", "affected", "cause"])

    def matrix(letter, ending="", causes=species):
        keys = [[(letter, i, j + ending) for j in causes] for i in species]
        return np.array([[cells["estimate"].get(key, 0.0) for key in row] for row in keys])

    a, b, c, q = "aMcS" if options.get("continuous") else "ABCQ"
    A, C = matrix(a, causes=[""])[:, 0], matrix(c, causes=["u", "v"])
    B, slopes, Q, R = matrix(b), matrix(b, ":u"), matrix(q), results.R.to_numpy()
    means, spreads = data[species].mean().to_numpy(), data[species].var(ddof=0).to_numpy()
    x0, u0 = (means, data["u"].mean()) if "shrink" in options else (0 * means, 0)
    firsts = data.groupby("cage").head(lags).groupby("cage")[species].mean()
    for cage, rows in data.groupby("cage"):
        normals, seen, values, path = Normals(), [], [], []
        one, y = normals.draw(1, 0)[0], rows[species].to_numpy()
        there = np.column_stack([rows.get(f"has_{name}", np.ones(len(y))) for name in species]) > 0
        for t, (u, v, interval) in enumerate(
            rows[["u", "v"]].assign(h=rows["t"].diff()).to_numpy()
        ):
            if "latent" not in options:
                driver = v * one
            elif t < lags:
                driver = normals.draw(v, params["R[v]"])[0]
            else:
                driver = (
                    params["ar1[v]"] * driver + normals.draw(params["A[v]"], params["Q[v,v]"])[0]
                )
                seen.append(driver + normals.draw(0, params["R[v]"])[0])
                values.append(v)
            if t < lags:
                path.append(normals.draw(np.nan_to_num(y[t]), R) * there[t, :, None])
                continue
            if t == lags and "factors" in options:
                hidden = normals.draw(0, 1)[0]
            if t == lags:  # The first row enters by its state, and any others by their values.
                error = (path[0] - np.outer(np.nan_to_num(y[0]), one)) / lags
                start = np.outer((firsts.loc[cage] - firsts.mean()).fillna(0), one) + error
                intercepts = matrix("G") @ start + normals.draw(0, matrix("V"))
            shifts = matrix(c, " absent") + matrix(c, " absent:u") * (u - data["u"].mean())
            constant = A + C[:, 0] * u - slopes @ x0 * (u - u0) + shifts @ ~there[t - 1]
            drift = np.outer(constant, one) + np.outer(C[:, 1], driver) + intercepts
            T, W = B + slopes * (u - u0), Q * (u**2 if "noise_scale" in options else 1)
            if "factors" in options:
                drift += np.outer(results.loadings, hidden)
                memory = params["rho[factor1]"] ** interval
                hidden = memory * hidden + normals.draw(0, 1 - memory**2)[0]
            if options.get("continuous"):  # from the stationary distribution, with no integral
                M, T = T, linalg.expm(T * interval)
                V = linalg.solve_continuous_lyapunov(M, -W)
                drift, W = np.linalg.solve(M, (T - np.eye(p)) @ drift), V - T @ V @ T.T
            x = drift + T @ path[-1] + normals.draw(0, W)
            for lag in range(2, lags + 1):
                x += matrix(b, f"[t-{lag}]") @ path[-lag]
            counted = there[t] & there[t - 1]
            x *= counted[:, None]
            for i in np.flatnonzero(there[t] & ~there[t - 1]):  # a prior, and the first sample
                gain = spreads[i] / (spreads[i] + R[i, i])
                x[i] = normals.draw(means[i] + gain * (y[t, i] - means[i]), gain * R[i, i])[0]
            path.append(x)
            seen += list((x + normals.draw(0, R))[counted])
            values += list(y[t, counted])
        known = np.isfinite(values)
        weights = np.array(seen)[known]
        cov = weights[:, 1:] @ weights[:, 1:].T
        total += stats.multivariate_normal(weights[:, 0], cov).logpdf(np.array(values)[known])
    return total
