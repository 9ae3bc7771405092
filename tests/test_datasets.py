"""The public data sets: their tables, their descriptions, and how their files are found."""

import dataclasses
import functools
import hashlib
import pickle
import re
import shutil
import subprocess
import sys
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pooch
import pytest

from ctnpl_sm import datasets
from ctnpl_sm.datasets import loading, public_file

NAMES = ["buses", "clubs", "burgers", "cinemas", "farmers_markets", "dollar_towns", "walmart"]
CONTENTS = b"market,n\n1,2\n"
FILE = public_file.PublicFile(
    repository="owner/project",
    commit="abc123",
    path="data/shops.csv",
    sha256=hashlib.sha256(CONTENTS).hexdigest(),
    saved_as="raw/shops.csv",
)


@pytest.fixture(scope="module")
def load(data_folder):
    return functools.cache(datasets.load)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("clubs", "clubstore_county.csv"),
        ("cinemas", "cinemas.csv"),
        ("dollar_towns", "dollar_towns.csv"),
    ],
)
def test_a_panel_equals_one_that_was_made_separately(name, file, load, data_folder):
    pd.testing.assert_frame_equal(load(name).data, pd.read_csv(data_folder / file), rtol=1e-12, atol=0)


def test_the_burgers_equal_a_panel_that_was_made_separately(load, data_folder):
    expected = pd.read_csv(data_folder / "uk_burgers.csv")
    # One district's mean tax is exactly 0.46775. We round that tie to the even digit, and the other panel does not.
    tie = (expected["district"] == 95) & (expected["tax"] == 0.4677)
    expected.loc[tie, "tax"] = 0.4678
    pd.testing.assert_frame_equal(load("burgers").data, expected, rtol=1e-12, atol=0)


def test_the_buses_equal_a_panel_that_was_made_separately(load, data_folder):
    expected = pd.read_csv(data_folder / "bus.csv")
    expected["month"] = pd.PeriodIndex(expected["month"], freq="M")
    pd.testing.assert_frame_equal(load("buses").data, expected)


def test_the_farmers_markets_equal_tables_that_were_made_separately(load, data_folder):
    markets = load("farmers_markets")
    expected = pd.read_csv(data_folder / "farmers_markets.csv", dtype={"county": str}, parse_dates=["opened", "closed"])
    pd.testing.assert_frame_equal(markets.data, expected.sort_values(list(expected), ignore_index=True))
    counties = pd.read_csv(data_folder / "us_counties.csv", dtype={"county": str}).set_index("county")
    pd.testing.assert_frame_equal(markets.counties[list(counties)], counties)


def test_the_clubs_size_transitions(load, data_folder):
    counts = load("clubs").size_transitions
    np.testing.assert_array_equal(counts, np.loadtxt(data_folder / "clubstore_size_transitions.txt", skiprows=1)[:, 1:])
    assert list(counts.index) == list(counts.columns) == [1, 2, 3, 4, 5]


def test_walmart_enters_1713_of_3020_counties_from_1970(load):
    walmart = load("walmart")
    first_opening = walmart.data.groupby("county")["opened"].min()
    assert len(walmart.counties) == 3020
    assert first_opening.between("1970-01-01", "2006-02-01").sum() == 1713
    # The first store opened in Rogers, which is in Benton County, Arkansas.
    assert walmart.data.loc[0, ["store", "county", "opened"]].tolist() == [1, "05007", pd.Timestamp("1962-07-01")]


def test_walmarts_stores_lie_near_their_counties_centres(load):
    """The two files have coordinates of their own, so this checks both, and the codes that join them."""
    walmart = load("walmart")
    stores = walmart.data[["latitude", "longitude"]].to_numpy()
    centres = walmart.counties.loc[walmart.data["county"], ["latitude", "longitude"]].to_numpy()
    degrees_apart = np.abs(stores - centres).max(axis=1)
    assert np.median(degrees_apart) < 0.15
    assert degrees_apart.max() < 2


@pytest.mark.parametrize("name", NAMES)
def test_a_description_gives_each_tables_size_and_columns(name, load):
    dataset = load(name)
    for attribute, table in vars(dataset).items():
        if isinstance(table, pd.DataFrame):
            assert f"{attribute} has {len(table):,} rows" in dataset.description
            assert f"{attribute} ({len(table):,} rows)" in repr(dataset)
            for column in filter(lambda label: isinstance(label, str), table):
                assert re.search(rf"^    .*\b{column}\b", dataset.description, flags=re.MULTILINE)
    assert "left out" in dataset.description
    assert "licence" in dataset.source


def test_the_descriptions_count_what_was_left_out_and_added(load, data_folder):
    stores = pd.read_csv(data_folder / "raw" / "ua_counts_2022_03_15.csv")
    towns = load("dollar_towns")
    dropped = stores[~stores["fips_ua"].isin(towns.data["market"])]
    n_added = len(towns.data) - (len(stores) - len(dropped))
    assert f"{len(stores):,} rows, the {len(dropped):,} for {dropped['fips_ua'].nunique()} places" in towns.description
    assert f"{n_added:,} rows of zeros" in towns.description

    markets = load("farmers_markets")
    codes = markets.data["county"]
    n_unknown = (~codes.dropna().isin(markets.counties.index)).sum()
    assert f"{codes.isna().sum()} have no county, and {n_unknown} have a code" in markets.description
    assert f"{(markets.data['closed'] == '2019-09-20').sum():,} end on one day" in markets.description

    walmart = load("walmart")
    assert f"Their {len(markets.counties) - len(walmart.counties)} counties" in walmart.description
    assert f"in {walmart.counties['state'].nunique()} US states" in walmart.description


def test_the_sources_give_the_published_address_of_every_file(load, data_folder):
    published = pd.read_csv(data_folder / "raw" / "SOURCES.csv").query("path != 'mc1p/data/d309.asc'")
    sources = "\n".join(load(name).source for name in NAMES)
    for row in published.itertuples():
        assert f"/{row.repository}/{row.commit}/{row.path}" in sources


def test_each_call_returns_tables_of_its_own_which_pickle(data_folder):
    first = datasets.load("clubs")
    first.data["pop"] = 0
    second = pickle.loads(pickle.dumps(datasets.load("clubs")))
    assert isinstance(second, datasets.Dataset)
    assert second.data["pop"].min() == 1


@pytest.mark.parametrize("name", ["bus", "Clubs", "", None, ["clubs"]])
def test_an_unknown_name_lists_the_known_ones(name):
    with pytest.raises(ValueError, match=", ".join(map(repr, NAMES))):
        datasets.load(name)


@pytest.mark.slow
def test_importing_the_package_does_not_load_pooch():
    code = "import sys, ctnpl_sm; print(ctnpl_sm.datasets.load.__name__, 'pooch' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[1], text=True)
    assert printed.split() == ["load", "False"]


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A local server in place of GitHub, with an empty cache. It serves the files in `root`, and lists its requests."""
    root = tmp_path / "served"
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            if self.path.endswith("hangs_up.csv"):
                return
            super().do_GET()

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=root)) as http:
        address = f"http://127.0.0.1:{http.server_port}"
        monkeypatch.setattr(public_file, "HOST", address)
        monkeypatch.setattr(pooch, "os_cache", lambda project: tmp_path / "cache" / project)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("CTNPL_DATA", raising=False)
        thread = threading.Thread(target=http.serve_forever, kwargs={"poll_interval": 0.01})
        thread.start()
        yield SimpleNamespace(root=root, requests=requests, address=address, cache=tmp_path / "cache" / "ctnpl_sm")
        http.shutdown()
        thread.join()


def write(path, contents):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(contents)


def publish(server, file, contents):
    write(server.root / file.repository / file.commit / file.path, contents)


def assert_says_what_to_do(error, server, folder, file=FILE):
    assert f"{server.address}/owner/project/abc123/{file.path}" in str(error.value)
    assert f"save it as {folder / 'raw' / 'shops.csv'}" in str(error.value)


def test_a_file_is_downloaded_once(server):
    publish(server, FILE, CONTENTS)
    assert FILE.fetch() == FILE.fetch() == server.cache / "raw" / "shops.csv"
    assert FILE.fetch().read_bytes() == CONTENTS
    assert server.requests == ["/owner/project/abc123/data/shops.csv"]


def test_a_damaged_copy_in_the_cache_is_downloaded_again(server):
    publish(server, FILE, CONTENTS)
    FILE.fetch().write_bytes(CONTENTS[:5])
    assert FILE.fetch().read_bytes() == CONTENTS


@pytest.mark.parametrize(("path", "cause"), [("data/shops.csv", "404"), ("data/hangs_up.csv", "Connection aborted")])
def test_a_failed_download_says_what_to_do_and_that_works(path, cause, server):
    file = dataclasses.replace(FILE, path=path)
    with pytest.raises(OSError, match=f"Could not download raw/shops.csv.*{cause}") as error:
        file.fetch()
    assert_says_what_to_do(error, server, server.cache, file)
    write(server.cache / "raw" / "shops.csv", CONTENTS)
    assert file.fetch().read_bytes() == CONTENTS


def test_a_download_with_the_wrong_checksum_is_refused_and_not_kept(server):
    publish(server, FILE, b"<html>Please sign in</html>")
    with pytest.raises(OSError, match=f"Could not download raw/shops.csv.*SHA256.*{FILE.sha256}") as error:
        FILE.fetch()
    assert_says_what_to_do(error, server, server.cache)
    assert list((server.cache / "raw").iterdir()) == []


def test_a_cache_that_cannot_be_written_points_to_the_environment_variable(server):
    publish(server, FILE, CONTENTS)
    write(server.cache, b"a file where the folder should be")
    with pytest.raises(OSError, match="Could not download raw/shops.csv.*CTNPL_DATA"):
        FILE.fetch()


def test_the_users_folder_is_checked_and_nothing_is_downloaded(server, tmp_path, monkeypatch):
    publish(server, FILE, CONTENTS)
    folder = tmp_path / "mine"
    copy = folder / "raw" / "shops.csv"
    monkeypatch.setenv("CTNPL_DATA", str(folder))
    with pytest.raises(FileNotFoundError, match="raw/shops.csv is not in .*CTNPL_DATA") as error:
        FILE.fetch()
    assert_says_what_to_do(error, server, folder)

    write(copy, b"edited")
    with pytest.raises(OSError, match=f"raw/shops.csv .*not the published file.*should be {FILE.sha256}") as error:
        FILE.fetch()
    assert_says_what_to_do(error, server, folder)
    assert copy.read_bytes() == b"edited"

    write(copy, CONTENTS)
    assert FILE.fetch() == copy
    assert server.requests == []


def test_an_empty_environment_variable_names_no_folder(server, monkeypatch):
    publish(server, FILE, CONTENTS)
    monkeypatch.setenv("CTNPL_DATA", "")
    assert FILE.fetch() == server.cache / "raw" / "shops.csv"


@pytest.mark.parametrize("name", NAMES)
def test_a_data_set_downloads_and_a_copy_of_its_cache_serves_offline(name, data_folder, server, tmp_path, monkeypatch):
    files = loading.MODULES[name].FILES
    for file in files:
        publish(server, file, (data_folder / file.saved_as).read_bytes())
    downloaded = datasets.load(name)
    monkeypatch.setenv("CTNPL_DATA", str(shutil.move(server.cache, tmp_path / "copied")))
    pd.testing.assert_frame_equal(datasets.load(name).data, downloaded.data)
    assert sorted(server.address + path for path in server.requests) == sorted(file.url for file in files)
