"""The manual: its generated pages are current, its links lead somewhere, and what it shows works."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import geopandas as gpd
import numpy as np
import osmium
import pandas as pd
import pytest
import shapely

from pipelines.config.file import ConfigFile
from pipelines.manual import pages

ROOT = Path(__file__).parents[2]
PAGES = {page: page.read_text() for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_the_generated_pages_are_current():
    for name, text in pages().items():
        assert PAGES[ROOT / "docs" / name] == text, "run `make docs`"


def test_every_link_leads_to_a_file_and_a_heading():
    for page, text in PAGES.items():
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), f"{page.name}: {path}"
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
            anchors = {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
            assert not anchor or anchor in anchors, f"{page.name}: {path}#{anchor}"


def test_every_config_shown_has_only_keys_that_exist(tmp_path):
    for page, text in PAGES.items():
        for block in blocks(text, "toml"):
            (tmp_path / "ems.toml").write_text(f'timezone = "UTC"\n{block}')
            paths = [
                f"{name}.path=file"
                for name in ("calls", "gps", "roads", "pois")
                if name in tomllib.loads(block)
            ]
            assert ConfigFile.locate(tmp_path, paths).load().timezone == "UTC", page


@pytest.fixture
def desk(store, city_folder, quick_training, published, tmp_path, monkeypatch):
    """A folder with the files that the manual names. Its config, and `demo`'s, are the small city's."""
    desk = shutil.copytree(city_folder, tmp_path / "desk", ignore=shutil.ignore_patterns("store"))
    (desk / "store").symlink_to(store)
    (desk / "demo").symlink_to(desk)
    locate = ConfigFile.locate
    monkeypatch.setattr(
        ConfigFile,
        "locate",
        lambda path=None, overrides=None: locate(path, [*quick_training, *(overrides or ())]),
    )
    monkeypatch.chdir(desk)

    stations = published("SELECT station_id, lon, lat, '2024-03-10 12:00' AS at FROM stations")
    stations.to_csv("rows.csv", index=False)
    trips = stations.rename(columns={"lon": "from_lon", "lat": "from_lat", "at": "depart_at"})
    trips.assign(to_lon=stations["lon"][0], to_lat=stations["lat"][0]).to_csv("trips.csv", index=False)
    pd.read_parquet("gps.parquet").head(2000).to_csv("fixes.csv", index=False)
    roads = gpd.read_file("roads.geojson")
    roads.to_file("roads.gpkg")
    _write_extract(roads, stations, "honolulu.osm.pbf")
    monkeypatch.setattr(
        "ems_features.ingest.download.download_place", lambda name, folder: desk / "honolulu.osm.pbf"
    )
    return desk


def _write_extract(roads, stations, path):
    points, road = shapely.get_coordinates(roads.geometry, return_index=True)
    places, node = np.unique(points, axis=0, return_inverse=True)
    with osmium.SimpleWriter(path) as writer:
        for number, place in enumerate(places, start=1):
            writer.add_node(osmium.osm.mutable.Node(id=number, location=tuple(place)))
        for number, place in enumerate(stations[["lon", "lat"]].to_numpy(), start=len(places) + 1):
            tags = {"emergency": "ambulance_station"}
            writer.add_node(osmium.osm.mutable.Node(id=number, location=tuple(place), tags=tags))
        for number in np.unique(road).tolist():
            nodes = (node[road == number] + 1).tolist()
            writer.add_way(osmium.osm.mutable.Way(id=number + 1, nodes=nodes, tags={"highway": "primary"}))


def test_the_commands_and_queries_shown_run(ems, desk):
    # The examples in architecture.md add source files, so test_extending.py runs them.
    texts = [text for page, text in PAGES.items() if page.name != "architecture.md"]
    scripts = [block.replace("\\\n", "") for text in texts for block in blocks(text, "sh")]
    lines = [line for script in scripts for line in script.splitlines()]
    # `ems ui` never ends, and has a test of its own.
    commands = [shlex.split(line, comments=True)[1:] for line in lines if re.match(r"ems (?!ui)", line)]
    assert len(commands) > 20
    for words in commands:
        arguments, target = (words[:-2], words[-1]) if ">" in words else (words, None)
        if arguments[0] == "init":
            shutil.rmtree("region", ignore_errors=True)
        if arguments[0] == "run" and "region" in arguments:
            arguments.append('--set=policies.names=["ertm", "gain_rule"]')
        if arguments == ["run", "-c", "city"]:
            # The tutorial's config has been written and checked. To spare a whole run, go on with the desk's.
            shutil.rmtree("city")
            Path("city").symlink_to(desk)
        if arguments[:2] == ["study", "scenarios"]:
            arguments.append('--set=studies.scenarios.policies=["gain_rule"]')
        done = ems(*arguments)
        assert done.code == 0, (words, done.err)
        if target:
            Path(target).write_text(done.out)
    for page, text in PAGES.items():
        for query in blocks(text, "sql") if page.name != "sql.md" else ():
            done = ems("sql", query)
            assert done.code == 0, (query, done.err)
    for name in ("features.md", "recommend.md", "warehouse.md"):
        for block in blocks(PAGES[ROOT / "docs" / name], "python"):
            # Numba caches a kernel only if it comes from a module.
            if "@hot_kernel" not in block:
                exec(block, {})
