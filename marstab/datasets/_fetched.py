"""Real series, fetched from their authors' repositories on first use. We ship none of them."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from marstab._base import require

_HOST = "https://raw.githubusercontent.com"
_MARSS = "atsa-es/MARSS/bf06ca8e4d2bbeb0655cfcb9a8562ae7963d3d53/data"
_PORTAL_CAPTURES = "weecology/PortalData/1c3aae83fb59c25bff6367ae61e4ed0be008a545/Rodents"
_PORTAL = "weecology/PortalData/e3307bf4cb42e7f3c550b0d9bcb747a837fc73b3/Rodents"
_BARBOUR = "mabarbour/genes-to-foodweb-stability/d574fb3d944dfc49729d0b413c287a9c0138c6b6/data"
# Each file's folder at a fixed commit, and its SHA-256.
_FILES = {
    "isleRoyal.rda": (_MARSS, "caed51c27cc1a362036af2c13fe25e73cd892d6af885fcaa01d73d539cdba50f"),
    "ivesDataLP.rda": (_MARSS, "8fcf4c18e7f11b9e81184389abfab2d04012a6e71d00945844b3fb42b6f9b1dd"),
    "lakeWAplankton.rda": (
        _MARSS,
        "24eb1c1395f8c8c5ccbb4d1a39df61be69f42ceff0b44f0b9ab468507cd68dfc",
    ),
    "Portal_rodent.csv": (
        _PORTAL_CAPTURES,
        "3ccc02fa71763a2a13ff186f5762e5d990cdb7d3dd2aa976b0f3b32dc1283392",
    ),
    "Portal_rodent_trapping.csv": (
        _PORTAL,
        "62686bf0817b08d83b24c6f5fc512ab6747867b366919cc591755c7bff8345f2",
    ),
    "moon_dates.csv": (_PORTAL, "a73ef1be4564c07d954bfe4a8ba8b0a344659a4bdb155141183177d4c56690eb"),
    "InsectAbundanceSurvival.csv": (
        _BARBOUR,
        "0b7d1f335fd35b4d06e0ae09d47075cd4737a8a8dd7122fc2e542356a9d37adb",
    ),
}
# The long-term plots, the species and the censuses that `portal_rodents` has.
_TREATMENTS = dict.fromkeys([4, 11, 14, 17], "control") | dict.fromkeys(
    [3, 15, 19, 21], "krat_exclosure"
)
_RODENTS = ["DM", "DO", "DS", "NA", "OL", "OT", "PB", "PE", "PP", "RM"]
_FIRST_CENSUS, _LAST_DAY = 4, "2000-12-31"


def _fetch(file: str, cache: Any) -> str:
    import pooch  # which is slow to import, and seldom needed

    path, checksum = _FILES[file]
    folder = Path(cache or os.environ.get("MARSTAB_DATA") or pooch.os_cache("marstab"))
    url = os.environ.get("MARSTAB_DATA_URL", f"{_HOST}/{path}").rstrip("/") + "/" + file
    try:
        download = pooch.HTTPDownloader(timeout=20)
        return str(pooch.retrieve(url, checksum, file, folder, downloader=download))
    except ValueError as error:
        raise OSError(
            f"What {url} sent is not the expected {file}: its checksum differs. Try "
            f"again, or put a good copy in {folder}."
        ) from error
    except OSError as error:
        raise OSError(
            f"Could not download {file} into {folder}. If you are offline, connect once, "
            f"or fetch {url} elsewhere and put it there. hare_lynx() needs no network."
        ) from error


def _load(file: str, name: str, cache: Any, credit: str, whole: list[str]) -> pd.DataFrame:
    rdata = require("rdata", "datasets")
    matrix = rdata.read_rda(_fetch(file, cache), default_encoding="ascii")[name]
    names = [str(label) for label in matrix.coords[matrix.dims[1]].to_numpy()]
    table = pd.DataFrame(matrix.to_numpy(), columns=names).astype(dict.fromkeys(whole, int))
    table.attrs["source"] = f"{credit} Distributed with the R package MARSS (GPL-2)."
    return table


def lake_washington(*, cache: Any = None) -> pd.DataFrame:
    """Monthly plankton counts in Lake Washington, 1962-1994, not logged.

    From W. T. Edmondson's records; see Hampton, Scheuerell and Schindler (2006).

    Parameters
    ----------
    cache : path, optional
        Where the file is kept: by default ``$MARSTAB_DATA``, or the user's cache.

    Returns
    -------
    DataFrame
        ``date``, ``Year``, ``Month``, ``Temp``, ``TP``, ``pH`` and 15 plankton groups.
    """
    credit = "W. T. Edmondson's records; Hampton, Scheuerell and Schindler (2006)."
    table = _load("lakeWAplankton.rda", "lakeWAplanktonRaw", cache, credit, ["Year", "Month"])
    table.insert(0, "date", pd.to_datetime(table[["Year", "Month"]].assign(day=1)))
    return table


def west_long_lake(*, cache: Any = None) -> pd.DataFrame:
    """Weekly plankton in West Long Lake in the summers of 1991-1996, not logged.

    The low-planktivory lake of Ives, Dennis, Cottingham and Carpenter (2003).

    Parameters
    ----------
    cache : path, optional
        As for `lake_washington`.

    Returns
    -------
    DataFrame
        ``date``, ``Year`` (two digits), ``Day``, ``LargePhyto``, ``SmallPhyto``,
        ``Daphnia``, ``nonDaph``, ``Phosph`` and ``FishBiomass``.
    """
    credit = "Ives, Dennis, Cottingham and Carpenter (2003)."
    table = _load("ivesDataLP.rda", "ivesDataLP", cache, credit, ["Year", "Day"])
    stamp = (1900 + table["Year"]) * 1000 + table["Day"]
    table.insert(0, "date", pd.to_datetime(stamp.astype(str), format="%Y%j"))
    return table


def isle_royale(*, cache: Any = None) -> pd.DataFrame:
    """Yearly wolves, moose and weather on Isle Royale, 1959-2011, not logged.

    From Peterson et al. (1998), Vucetich and Peterson (2010), and the Western
    Regional Climate Center.

    Parameters
    ----------
    cache : path, optional
        As for `lake_washington`.

    Returns
    -------
    DataFrame
        ``Year``, ``Wolf``, ``Moose`` and 12 columns of weather.
    """
    credit = (
        "Peterson et al. (1998); Vucetich and Peterson (2010); Western Regional Climate Center."
    )
    return _load("isleRoyal.rda", "isleRoyal", cache, credit, ["Year"])


def portal_rodents(*, cache: Any = None) -> pd.DataFrame:
    """Rodents caught at Portal, Arizona, each lunar month from 1977 to 2000.

    Kangaroo rats were fenced out of four plots, and four others were controls. The data are the
    Portal Project's, under CC0. Cite Ernest et al. (2018), bioRxiv 332783.

    Parameters
    ----------
    cache : path, optional
        As for `lake_washington`.

    Returns
    -------
    DataFrame
        A row for each census and ``treatment``, with the captures of ten species summed over the
        ``plots_trapped``. ``newmoon`` counts lunar months, and ``period`` the censuses. ``DM``,
        ``DO`` and ``DS`` are kangaroo rats, and ``PP`` and ``PB`` pocket mice.
    """
    # NA is the code of a woodrat, so only a blank is missing.
    captures = pd.read_csv(
        _fetch("Portal_rodent.csv", cache),
        usecols=["period", "plot", "species"],
        keep_default_na=False,
        na_values="",
    )
    trapping = pd.read_csv(_fetch("Portal_rodent_trapping.csv", cache))
    moons = pd.read_csv(_fetch("moon_dates.csv", cache), parse_dates=["censusdate"])
    moons = moons[(moons["period"] >= _FIRST_CENSUS) & (moons["censusdate"] <= _LAST_DAY)]
    censuses = moons.rename(columns={"newmoonnumber": "newmoon", "censusdate": "date"})
    keys = ["treatment", "period"]
    trapping["treatment"] = trapping["plot"].map(_TREATMENTS)
    captures["treatment"] = captures["plot"].map(_TREATMENTS)
    effort = trapping[trapping["sampled"] == 1].groupby(keys)["plot"].nunique()
    counts = captures.groupby([*keys, "species"]).size().unstack()[_RODENTS]
    table = effort.rename("plots_trapped").to_frame().join(counts).fillna(0).astype("int64")
    table = table.reset_index().merge(censuses.astype({"period": "int64"}), on="period")
    table = table[[*keys, "newmoon", "date", "plots_trapped", *_RODENTS]]
    table.attrs["source"] = "The Portal Project; Ernest et al. (2018). CC0."
    return table


def aphid_cages(*, cache: Any = None) -> pd.DataFrame:
    """Two aphids and a parasitoid in 60 cages, counted weekly for 17 weeks.

    The data are under CC0. Cite Barbour, Kliebenstein and Bascompte (2022), Science 376, 70-73.

    Parameters
    ----------
    cache : path, optional
        As for `lake_washington`.

    Returns
    -------
    DataFrame
        A row for each ``cage`` and ``week``, with its ``temperature`` in degrees Celsius and its
        ``richness`` of plant genotypes. The parasitoid was added after week 2. A species is NaN
        once it has died out. A count that ends in .5 is the mean of two, as in the authors' work.
    """
    counts = pd.read_csv(_fetch("InsectAbundanceSurvival.csv", cache), parse_dates=["Date"])
    species = {"BRBR": "brevicoryne", "LYER": "lipaphis", "Mummy_Ptoids": "parasitoid"}
    counts = counts.rename(columns=species).rename(columns=str.lower)
    counts["temperature"] = counts["temperature"].str.removesuffix(" C").astype("int64")
    keys = ["cage", "temperature", "richness", "composition", "week", "date"]
    table = counts.groupby(keys)[list(species.values())].mean().reset_index()
    table.attrs["source"] = "Barbour, Kliebenstein and Bascompte (2022). CC0."
    return table
