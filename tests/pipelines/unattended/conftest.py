import json
import threading
import zipfile
from datetime import date, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pyarrow.parquet as pq
import pytest

from pipelines.serving.retention import prune_unserved
from warehouse.connection import connect
from warehouse.snapshots import open_published

FIRST_DAY = date(2024, 3, 1)


class Region:
    """A service with nothing but a folder of daily exports."""

    def __init__(self, folder):
        self.folder, self.store, self.exports = folder, folder / "store", folder / "calls"
        self.link = self.store / "ems.duckdb"
        self.exports.mkdir(parents=True)
        (folder / "ems.toml").write_text(
            'timezone = "America/Chicago"\n[calls]\npath = "calls"\n[checks]\nmax_age_h = 0\n'
        )

    def export(self, name, *rows):
        (self.exports / name).write_text("\n".join(["call_id,unit_id,received_at,lon,lat", *rows, ""]))

    def export_day(self, number):
        """Ten calls."""
        day = FIRST_DAY + timedelta(days=number)
        self.export(f"{day}.csv", *(f"{number}-{n},M1,{day} {8 + n}:15,-86.7{n},36.1{n}" for n in range(10)))

    def query(self, sql):
        with open_published(self.store) as connection:
            return connection.execute(sql).fetchall()

    def stored_bytes(self):
        """Every byte of the store, and all that its compressed files hold."""
        found = []
        for path in (path for path in self.store.rglob("*") if path.is_file() and not path.is_symlink()):
            found.append(path.read_bytes())
            if zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    found += map(archive.read, archive.namelist())
            elif path.suffix == ".parquet":
                found.append(str(pq.read_table(path).to_pydict()).encode())
            elif path.suffix == ".duckdb":
                with connect(path, read_only=True) as connection:
                    for (name,) in connection.execute("SELECT table_name FROM duckdb_tables()").fetchall():
                        found.append(
                            str(connection.execute(f"SELECT t::VARCHAR FROM {name} t").fetchall()).encode()
                        )
        return b"\0".join(found)

    def call_count(self):
        return self.query("SELECT count(*) FROM calls")[0][0]


@pytest.fixture
def region(tmp_path):
    region = Region(tmp_path / "region")
    region.export_day(0)
    return region


@pytest.fixture
def without_dagster(monkeypatch):
    """For tests of many runs, most of whose time would go on recording them."""

    def execute(session, stages, *_):
        for stage in stages:
            session.bring_up_to_date(stage)
        session.publish("test")
        prune_unserved(session.plan)

    monkeypatch.setattr("pipelines.orchestration.runner._execute", execute)


@pytest.fixture
def run_calls(ems, region):
    """`ems run --select calls` on the region, with these overrides."""
    return lambda *overrides: ems(
        "run", "-c", region.folder, "--select=calls", *(f"--set={override}" for override in overrides)
    )


class Webhook(ThreadingHTTPServer):
    """Keeps what is posted to it."""

    secret = "T0-secret-token"

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Receiver)
        self.url = f"http://127.0.0.1:{self.server_port}/hooks/{self.secret}"
        self.messages, self.status, self.closing = [], 200, threading.Event()


class _Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.messages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        if self.server.status:
            self.send_response(self.server.status)
            self.end_headers()
        # Else an answer that never ends, and never pauses for long.
        while not self.server.status and not self.server.closing.wait(0.05):
            self.wfile.write(b"H")

    def log_message(self, *_):
        pass


@pytest.fixture
def webhook(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Webhook() as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()
