"""Two real experiments, which are in the public domain. tables/LICENSE.md has their sources."""

from importlib.resources import files

import pandas as pd


def _table(name: str) -> pd.DataFrame:
    # NA is the code of a woodrat, so only a blank is missing.
    with (files("marstab.datasets") / "tables" / name).open(encoding="utf-8") as file:
        return pd.read_csv(file, keep_default_na=False, na_values="", parse_dates=["date"])


def portal_rodents() -> pd.DataFrame:
    """Rodents caught at Portal, Arizona, each lunar month from 1977 to 2000.

    Kangaroo rats were fenced out of four plots, and four others were controls. The data are the
    Portal Project's, under CC0. Cite Ernest et al. (2018), bioRxiv 332783.

    Returns
    -------
    DataFrame
        A row for each census and ``treatment``, with the captures of ten species summed over the
        ``plots_trapped``. ``newmoon`` counts lunar months, and ``period`` the censuses. ``DM``,
        ``DO`` and ``DS`` are kangaroo rats, and ``PP`` and ``PB`` pocket mice.

    Examples
    --------
    >>> portal_rodents().groupby("treatment")["DM"].sum().tolist()
    [3536, 133]
    """
    keys = ["treatment", "period", "newmoon", "date", "plots_trapped"]
    wide = _table("portal_rodents_long.csv").pivot(index=keys, columns="species", values="count")
    table = wide.reset_index().rename_axis(columns=None)
    table.attrs["source"] = "The Portal Project; Ernest et al. (2018). CC0."
    return table


def aphid_cages() -> pd.DataFrame:
    """Two aphids and a parasitoid in 60 cages, counted weekly for 17 weeks.

    The data are under CC0. Cite Barbour, Kliebenstein and Bascompte (2022), Science 376, 70-73.

    Returns
    -------
    DataFrame
        A row for each ``cage`` and ``week``, with its ``temperature`` in degrees Celsius and its
        ``richness`` of plant genotypes. The parasitoid was added after week 2. A species is NaN
        once it has died out, and a count that ends in .5 is the mean of two.
    """
    table = _table("barbour_aphids.csv")
    table.attrs["source"] = "Barbour, Kliebenstein and Bascompte (2022). CC0."
    return table
