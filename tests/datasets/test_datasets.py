import functools
import http.server
import shutil
import threading

import pandas as pd
import pytest
from support import real, shared

from marstab import datasets

COPIES = {
    "lake_washington": "lake_washington_raw.csv",
    "west_long_lake": "ives_west_long_lp.csv",
    "isle_royale": "isle_royale.csv",
}


@pytest.fixture
def server(tmp_path, monkeypatch):
    """An empty folder served on loopback, in place of the authors' repositories."""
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


def test_the_two_experiments_are_made_from_their_authors_files(tmp_path, server):
    shutil.copytree(shared("origins"), tmp_path / "served", dirs_exist_ok=True)
    rodents, cages = datasets.portal_rodents(), datasets.aphid_cages()
    how = {"keep_default_na": False, "na_values": "", "parse_dates": ["date"]}
    long = pd.read_csv(shared("portal_rodents_long.csv"), **how)
    wide = long.pivot(index=list(rodents.columns[:5]), columns="species", values="count")
    pd.testing.assert_frame_equal(rodents, wide.reset_index().rename_axis(columns=None))
    pd.testing.assert_frame_equal(cages, pd.read_csv(shared("barbour_aphids.csv"), **how))
    assert rodents["NA"].sum() == 353
    assert all("CC0" in table.attrs["source"] for table in (rodents, cages))


def test_the_pelts_need_no_network_and_are_credited(server):
    pelts = datasets.hare_lynx()
    assert pelts["year"].tolist() == list(range(1845, 1936))
    assert "Hudson's Bay Company" in pelts.attrs["source"]


def test_the_pelts_agree_with_another_copy():
    pd.testing.assert_frame_equal(datasets.hare_lynx(), real("hare_lynx.csv"))
