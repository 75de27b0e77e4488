"""Downloading a place, from a stand-in for Nominatim and Overpass on this machine.

As on Overpass, a query without a free slot gets 429, one too large for the moment gets 504, and one that is
cut off gets 200 with a remark. As on Nominatim, a library's stock User-Agent gets 403.
"""

import json
import re
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlparse

import pytest
import shapely

from ems_features.errors import InputError
from ems_features.ingest.download import download_place
from ems_features.ingest.settings import PoiSettings, RoadSettings, SiteSettings
from ems_features.ingest.sources.pois import read_pois
from ems_features.ingest.sources.roads import read_roads
from ems_features.ingest.sources.sites import read_hospitals, read_stations


def node(number, lon, lat, **tags):
    return {"type": "node", "id": number, "lon": lon, "lat": lat} | ({"tags": tags} if tags else {})


ROADS = [
    node(2, 10.02, 50.01),
    node(1, 10.01, 50.01),
    {"type": "way", "id": 1, "nodes": [1, 2], "tags": {"highway": "primary", "oneway": "yes"}},
]
PLACES = [
    node(3, 10.01, 50.011, emergency="ambulance_station", name='Süd & <"Ost">'),
    *(node(4, 10.02, 50.011), node(5, 10.021, 50.011), node(6, 10.021, 50.012)),
    {"type": "way", "id": 2, "nodes": [4, 5, 6, 4]},
    {
        "type": "relation",
        "id": 1,
        "members": [{"type": "way", "ref": 2, "role": "outer"}],
        "tags": {"type": "multipolygon", "amenity": "hospital"},
    },
]
CUT_OFF = (200, {"elements": ROADS[:1], "remark": 'runtime error: Query timed out in "query" at line 1.'})


def match(shape):
    west, south, east, north = map(str, shape.bounds)
    place = {"display_name": "Town, Land", "importance": 0.5, "lon": west, "lat": south}
    return (200, [place | {"boundingbox": [south, north, west, east], "geojson": shape.__geo_interface__}])


class StandIn(BaseHTTPRequestHandler):
    def do_GET(self):
        page = urlparse(self.path).path.rpartition("/")[2]
        self.reply(page, match(shapely.box(10, 50, 10.03, 50.02)) if page == "search" else self.status())

    def do_POST(self):
        [query] = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())["data"]
        lat_lon = [float(number) for number in re.search(r"poly:'([^']+)'", query)[1].split()]
        area = shapely.Polygon(zip(lat_lon[1::2], lat_lon[::2], strict=True))
        elements = PLACES if "ambulance_station" in query else ROADS
        found = (200, {"elements": elements if area.contains(shapely.Point(10.01, 50.01)) else []})
        self.reply("interpreter", (429, "rate_limited") if self.wait_s() > 0 else found)

    def wait_s(self):
        return self.server.slot_at_s - sum(self.server.pauses)

    def status(self):
        taken = f"Slot available after: 2030-01-01T00:00:00Z, in {self.wait_s()} seconds."
        slots = taken if self.wait_s() > 0 else "2 slots available now."
        return 200, f"Connected as: 1\nRate limit: 2\n{slots}\nCurrently running queries (pid):\n"

    def reply(self, page, usual):
        self.server.requests.append(page)
        script = self.server.script.get(page)
        status, body, *headers = script.pop(0) or usual if script else usual
        if not self.headers["User-Agent"].startswith("ems-features/"):
            status, body = 403, "Access blocked"
        if status is None:
            self.rfile.read()  # silent until the client gives up
            return
        self.send_response(status)
        for header in headers:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    """`script` lists, by page, the replies that come before the usual ones; None is a usual one."""
    import osmnx

    server = HTTPServer(("127.0.0.1", 0), StandIn)
    server.script, server.requests, server.pauses, server.slot_at_s = {}, [], [], 0
    monkeypatch.setenv("EMS_NOMINATIM_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("EMS_OVERPASS_URL", f"http://127.0.0.1:{server.server_port}/api")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(time, "sleep", lambda seconds: seconds and server.pauses.append(seconds))
    monkeypatch.chdir(tmp_path)
    # Should the variables ever be ignored, the request fails here and goes nowhere.
    monkeypatch.setattr(osmnx.settings, "nominatim_url", "unset")
    monkeypatch.setattr(osmnx.settings, "overpass_url", "unset")
    shared = dict(vars(osmnx.settings)), socket.getaddrinfo
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()
    assert (vars(osmnx.settings), socket.getaddrinfo) == shared


def test_a_place_is_downloaded_once_into_one_file(server, tmp_path):
    file = download_place("../Town, Land", tmp_path)
    assert server.requests == ["search", "status", "interpreter", "status", "interpreter"]
    assert download_place("town land", tmp_path) == file
    assert len(server.requests) == 5
    assert [path.name for path in tmp_path.iterdir()] == ["town-land.osm.pbf"]
    assert read_roads(RoadSettings(path=file)).table[["is_oneway", "node_ids"]].to_numpy().tolist() == [
        [True, "1 2"]
    ]
    assert read_stations(SiteSettings(path=file)).table["name"].item() == 'Süd & <"Ost">'
    assert (
        len(read_hospitals(SiteSettings(path=file)).table)
        == len(read_pois(PoiSettings(path=file)).table)
        == 1
    )


def test_it_waits_for_a_slot_and_is_not_refused(server, tmp_path):
    server.slot_at_s = 41
    download_place("Town", tmp_path)
    assert server.pauses == [1, 41]
    assert server.requests.count("interpreter") == 2


def test_failures_that_pass_are_waited_out(server, tmp_path):
    server.script = {
        "search": [(429, "Too many requests", ("Retry-After", "100"))],
        "status": [(404, "Not found")],
        "interpreter": [(429, "rate_limited"), (504, "timeout"), CUT_OFF],
    }
    assert len(read_roads(RoadSettings(path=download_place("Town", tmp_path))).table) == 1
    assert server.pauses == [1, 100, 1, 15, 30, 60]


def test_a_silent_server_is_given_up_on(server, tmp_path, monkeypatch):
    monkeypatch.setattr("ems_features.ingest.download._TIMEOUT_S", 0.05)
    server.script = {"search": [(None, "")] * 4}
    with pytest.raises(InputError, match="no answer in"):
        download_place("Town", tmp_path)


def test_islands_are_fetched_without_the_sea_between(server, tmp_path):
    islands = shapely.MultiPolygon([shapely.box(10, 50, 10.03, 50.02), shapely.box(14, 54, 14.01, 54.01)])
    server.script = {"search": [match(islands)]}
    assert len(read_roads(RoadSettings(path=download_place("Town", tmp_path))).table) == 1
    assert server.requests.count("interpreter") == 4


@pytest.mark.parametrize(
    ("page", "replies", "message"),
    [
        ("search", [(200, [])], "knows no place 'Town'"),
        ("search", [match(shapely.Point(10, 50))], "no boundary"),
        ("search", [match(shapely.box(5, 45, 15, 55))], "limit is 25,000"),
        ("search", [(403, "Access blocked")], "Nominatim failed: status 403"),
        ("search", [(200, "<html>Log in to the Wi-Fi</html>")], "not the data asked for"),
        ("search", [(429, "", ("Retry-After", "86400"))], "wait of 86,400 s"),
        ("interpreter", [(429, "rate_limited")] * 4, "429.*4 attempts"),
        ("interpreter", [None, *[(504, "timeout")] * 4], "504.*4 attempts"),
        ("interpreter", [None, *[CUT_OFF] * 4], "Query timed out"),
        ("interpreter", [(200, '{"elements": [{"ty')], "not the data asked for"),
        ("interpreter", [(200, {"elements": []})], "no roads in Town, Land"),
    ],
)
def test_a_failure_is_explained_and_leaves_nothing(server, tmp_path, page, replies, message):
    server.script = {page: list(replies)}
    with pytest.raises(InputError, match=message):
        download_place("Town", tmp_path)
    assert not server.script[page]
    assert not list(tmp_path.iterdir())
