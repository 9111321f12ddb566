import functools
import http.server
import shutil
import threading

import pandas as pd
import pytest
from support import real, shared

from marstab import datasets

pytest.importorskip("pooch")
COPIES = {
    "lake_washington": "lake_washington_raw.csv",
    "west_long_lake": "ives_west_long_lp.csv",
    "isle_royale": "isle_royale.csv",
}


@pytest.fixture
def server(tmp_path, monkeypatch):
    """An empty folder served on loopback, in place of the MARSS repository."""
    (tmp_path / "served").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=[0.02], daemon=True).start()
        monkeypatch.setenv("MARSTAB_DATA_URL", f"http://127.0.0.1:{running.server_port}")
        monkeypatch.setenv("MARSTAB_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield running
        running.shutdown()


@pytest.mark.parametrize("name", COPIES)
def test_a_filled_cache_gives_the_published_table(name, tmp_path, server):
    shutil.copytree(shared("rda"), tmp_path / "cache")
    table = getattr(datasets, name)()
    pd.testing.assert_frame_equal(
        table.drop(columns="date", errors="ignore"), real(COPIES[name]), check_dtype=False
    )
    assert "MARSS" in table.attrs["source"]


def test_a_file_is_fetched_once_and_checked(tmp_path, server):
    (tmp_path / "served" / "ivesDataLP.rda").write_bytes(b"something else")
    with pytest.raises(OSError, match="checksum"):
        datasets.west_long_lake()
    shutil.copy(shared("rda/ivesDataLP.rda"), tmp_path / "served")
    first = datasets.west_long_lake()
    assert first["date"][0] == pd.Timestamp("1991-07-11")
    server.shutdown()
    server.server_close()
    pd.testing.assert_frame_equal(datasets.west_long_lake(), first)
    with pytest.raises(OSError, match="If you are offline"):
        datasets.isle_royale()


def test_the_simulated_lakes_say_so_and_follow_the_studys_calendar():
    lakes = datasets.simulated_lakes()
    assert "Simulated" in lakes.attrs["source"]
    assert lakes[lakes["lake"] == "Peter"].groupby("year").size().tolist() == [
        9,
        17,
        17,
        17,
        16,
        15,
    ]
    assert lakes.equals(datasets.simulated_lakes()) and not lakes.equals(
        datasets.simulated_lakes(rng=1)
    )


def test_the_shipped_tables_are_whole_and_credited():
    rodents, cages = datasets.portal_rodents(), datasets.aphid_cages()
    assert rodents.shape == (536, 15) and rodents["NA"].sum() == 353
    assert (rodents.iloc[:, 5:] == 0).sum().sum() == 3189
    assert cages.shape == (1020, 9) and cages.isna().sum().sum() == 1175
    assert all("CC0" in x.attrs["source"] and x["date"].dtype.kind == "M" for x in (rodents, cages))
