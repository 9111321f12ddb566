"""Real series from the repository of the R package MARSS. We ship none of them."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from marstab._base import require

_URL = (
    "https://raw.githubusercontent.com/atsa-es/MARSS/bf06ca8e4d2bbeb0655cfcb9a8562ae7963d3d53/data/"
)
_SHA256 = {
    "isleRoyal.rda": "caed51c27cc1a362036af2c13fe25e73cd892d6af885fcaa01d73d539cdba50f",
    "ivesDataLP.rda": "8fcf4c18e7f11b9e81184389abfab2d04012a6e71d00945844b3fb42b6f9b1dd",
    "lakeWAplankton.rda": "24eb1c1395f8c8c5ccbb4d1a39df61be69f42ceff0b44f0b9ab468507cd68dfc",
}


def _fetch(file: str, cache: Any) -> str:
    pooch = require("pooch", "datasets")
    folder = Path(cache or os.environ.get("MARSTAB_DATA") or pooch.os_cache("marstab"))
    url = os.environ.get("MARSTAB_DATA_URL", _URL).rstrip("/") + "/" + file
    try:
        download = pooch.HTTPDownloader(timeout=20)
        return str(pooch.retrieve(url, _SHA256[file], file, folder, downloader=download))
    except ValueError as error:
        raise OSError(
            f"What {url} sent is not the expected {file}: its checksum differs. Try "
            f"again, or put a good copy in {folder}."
        ) from error
    except OSError as error:
        raise OSError(
            f"Could not download {file} into {folder}. If you are offline, connect once, "
            f"or fetch {url} elsewhere and put it there. simulated_lakes() needs no network."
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
