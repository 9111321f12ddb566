"""The links between real predators and their prey, whose signs are known.

    python benchmarks/real_pairs.py

It reads 14 series from ../shared/data. The prey must raise the predator, and the predator lower the
prey. Pairs of one study's prey and another's predator, which cannot interact, give the false links.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
import study
from counts import DATA

from marstab import MAR1


def pairs():
    """Each series, as prey and predator by step. A value that is not positive is missing."""
    laboratory = pd.read_csv(DATA / "predator_prey_pairs.csv")
    found = {name: rows.set_index("step") for name, rows in laboratory.groupby("series")}
    hares, wolves, falcons = (
        pd.read_csv(DATA / f"{name}.csv")
        for name in ("hare_lynx", "isle_royale", "gyrfalcon_ptarmigan")
    )
    found["hares and lynx"] = hares.rename(columns={"hare": "prey", "lynx": "predator"})
    found["moose and wolves"] = wolves.rename(columns={"Moose": "prey", "Wolf": "predator"})
    found["ptarmigan and gyrfalcons"] = pd.DataFrame(
        {"prey": falcons["Ptarmigan"], "predator": falcons["Occupied"] / falcons["N"]}
    )
    return {name: rows[["prey", "predator"]].where(lambda x: x > 0) for name, rows in found.items()}


def verdicts(table):
    """The two links of one pair."""
    steps = table.rename_axis("step").reset_index()
    results = MAR1.from_formula("log(prey) + log(predator)", steps, time="step").fit()
    links = results.links().assign(alone=results.links(check=False)["supported"])
    is_right = np.sign(links["estimate"]) == [-1, 1]
    return pd.DataFrame(
        {
            "supported as written": links["alone"],
            "supported": links["supported"],
            "robust": links["robust"],
            "supported, of the wrong sign": links["supported"] & ~is_right,
        }
    )


def unrelated(series):
    """Each study's prey with the predators of the next three studies by other authors."""
    for name in series:
        order = [*series, *series][list(series).index(name) :]
        others = (other for other in order if other.split()[0] != name.split()[0])
        for other in itertools.islice(others, 3):
            prey, predator = series[name]["prey"], series[other]["predator"]
            yield pd.concat([prey, predator], axis=1, join="inner")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    series = pairs()
    counts = pd.DataFrame({name: verdicts(table).sum() for name, table in series.items()}).T
    study.show(pd.concat([counts, counts.sum().to_frame("all").T]))
    false = pd.DataFrame([verdicts(table).any() for table in unrelated(series)])
    print(f"Of {len(false)} unrelated pairs, so many have a link that is:")
    study.show(false.iloc[:, :3].sum())
