"""Small files that would be huge, read in a process whose memory and CPU time are capped."""

import gzip
import json
import subprocess
import sys
import zipfile

import openpyxl
import pytest

READER = """
import json, resource, sys
from pathlib import Path
import geopandas as gpd, psutil, shapely
from ems_features import limits
from ems_features.errors import InputError
from ems_features.ingest.parsing.places import RoadReach
from ems_features.ingest.settings import SiteSettings
from ems_features.ingest.sources.sites import read_stations
from ems_features.zones import ZoneSettings, build_zones

limits.ALWAYS_UNPACKED_BYTES = 10**7  # to keep the test's own files quick to write
resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().vms + 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

def refusal(work, *arguments):
    try:
        work(*arguments)
    except InputError as error:
        return str(error)

found = {file.name: refusal(read_stations, SiteSettings(path=file)) for file in Path(sys.argv[1]).iterdir()}
grid = gpd.GeoSeries([shapely.LineString([(0, y / 100), (5, y / 100)]) for y in range(500)])
ocean = gpd.GeoSeries([shapely.LineString([(-86, 36), (0, 0)])])
found["zones"] = refusal(build_zones, grid, [], [], ZoneSettings(resolution=11))
found["area"] = refusal(build_zones, ocean, [], [], ZoneSettings())
found["reach"] = refusal(RoadReach, ocean.to_numpy(), 1.0)
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    (folder / "packed.gz").write_bytes(gzip.compress(b"1,2\n" * 250_000) * 200)
    with zipfile.ZipFile(folder / "packed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"1,2\n" * 3_000_000)
    nested = b"lon,lat\n1,2\n"
    for _ in range(4):
        nested = gzip.compress(nested)
    (folder / "nested.gz").write_bytes(nested)
    with (folder / "line.csv").open("wb") as file:
        file.write(b"lon,lat\n")
        file.truncate(10**10)  # a hole, which takes no room
    (folder / "wide.csv").write_text("lon,lat" + ",a" * 6000 + "\n1,2\n")
    (folder / "keys.json").write_text(json.dumps([{f"key {n}": 1} for n in range(6000)]))
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "lon", 1
    book.save(folder / "corner.xlsx")
    done = subprocess.run([sys.executable, "-c", READER, folder], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_each_limit_is_named(refusals):
    expected = {
        "packed.gz": "The unpacked size",
        "packed.zip": "The unpacked size",
        "nested.gz": "limit of 3 nested archives",
        "line.csv": "limit of 4,000,000 bytes",
        "wide.csv": "limit of 5,000 columns",
        "keys.json": "limit of 5,000 columns",
        "corner.xlsx": "limit of 100,000,000 cells",
        "zones": "limit of 100,000 zones",
        "area": "limit of 2,500 km",
        "reach": "limit of 2,500 km",
    }
    assert {case: refusals[case] for case, text in expected.items() if text not in str(refusals[case])} == {}
