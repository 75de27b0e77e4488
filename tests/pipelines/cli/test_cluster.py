"""Runs on a real Dask scheduler and workers, each a process of its own on 127.0.0.1."""

import importlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing
from itertools import count
from pathlib import Path

import duckdb
import pytest

import pipelines
from ems_features.errors import InputError
from models.evaluation.replay import floor_s
from pipelines.cluster.workers import ClusterWorkers
from pipelines.config.file import ConfigFile
from pipelines.config.sections import DaskSettings
from pipelines.engine.plan import Plan, declared_stages
from warehouse.store import Store

distributed = pytest.importorskip("distributed")

LOCAL = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
JOBS = """
import os, time, uuid

def new_stamp():
    return uuid.uuid4().hex

class Stamp:
    '''Arrives as a different text each time it is unpickled.'''
    def __reduce__(self):
        return new_stamp, ()

def echo(shared, item):
    time.sleep(0.03 * (item % 3))
    return item, shared, os.getpid()

def sleep(shared, item):
    time.sleep(item)
    return item

def divide(shared, item):
    return shared / item
"""


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        (folder / "cluster_jobs.py").write_text(JOBS)

    def start(self):
        self.scheduler = self._start("scheduler", "--port=0", "--scheduler-file=scheduler.json")
        file = self.folder / "scheduler.json"
        until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = distributed.Client(self.address, set_as_default=False)

    def add_workers(self, number, *, code=""):
        expected = len(self.client.nthreads()) + number
        options = [self.address, "--nthreads=1", "--no-nanny", f"--local-directory={self.folder}"]
        added = [self._start("worker", *options, code=code) for _ in range(number)]
        until(lambda: len(self.client.nthreads()) == expected)
        return added

    def kill(self, worker):
        expected = len(self.client.nthreads()) - 1
        worker.kill()
        until(lambda: len(self.client.nthreads()) == expected)

    def workers(self, timeout_s=30):
        return closing(ClusterWorkers(DaskSettings(scheduler=self.address, timeout_s=timeout_s)))

    def close(self):
        if hasattr(self, "client"):
            self.client.close()
        for process in self.processes:
            process.kill()
            process.wait()

    def _start(self, *arguments, code=""):
        path = os.pathsep.join(
            map(str, filter(None, [code, self.folder, Path(pipelines.__file__).parents[1]]))
        )
        command = [sys.executable, "-m", "dask", *arguments, *LOCAL]
        with (self.folder / "log").open("a") as log:
            environment = os.environ | {"PYTHONPATH": path}
            self.processes.append(subprocess.Popen(command, cwd=self.folder, env=environment, stderr=log))
        return self.processes[-1]


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def cluster(tmp_path):
    (tmp_path / "cluster").mkdir()
    with closing(Cluster(tmp_path / "cluster")) as cluster:
        cluster.start()
        yield cluster


@pytest.fixture
def jobs(cluster, monkeypatch):
    monkeypatch.syspath_prepend(cluster.folder)
    yield importlib.import_module("cluster_jobs")
    del sys.modules["cluster_jobs"]


@pytest.fixture
def closed_address():
    """A port that is ours, and on which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{reserved.getsockname()[1]}"


def test_two_workers_of_which_one_is_killed_give_the_same_tables(cluster, run, store, city_store):
    victim, _ = cluster.add_workers(2)
    [address] = [name for name, pid in cluster.client.run(os.getpid).items() if pid == victim.pid]
    stages = ["matched_traces", "policies", "simulated_calls"]
    tables = [table.name for stage in declared_stages() if stage.name in stages for table in stage.writes]
    with duckdb.connect(Store(store).working_file) as connection:
        connection.execute(";".join(f"DELETE FROM {table}" for table in tables))
        connection.execute(
            "UPDATE table_versions SET fingerprint = '' WHERE list_contains(?, stage)", [stages]
        )

    def kill_at_work():
        until(lambda: any("run_item" in key for key in cluster.client.processing()[address]))
        victim.kill()

    killer = threading.Thread(target=kill_at_work, daemon=True)
    killer.start()
    result = run(f"dask.scheduler={cluster.address}")
    assert result.code == 0, result.err
    assert victim.poll() == -9
    assert result.computed == set(stages)
    for table in tables:
        assert Store(store).query(f"FROM {table}").equals(city_store.query(f"FROM {table}")), table


@pytest.mark.slow
def test_map_keeps_order_and_bounds_and_outlives_its_workers(cluster, jobs):
    started = {worker.pid: worker for worker in cluster.add_workers(2)}
    with cluster.workers(timeout_s=3) as workers:
        with pytest.raises(ZeroDivisionError):
            list(workers.map(jobs.divide, [1, 0], 1))
        until(lambda: not cluster.client.who_has())

        drawn = []
        results = workers.map(jobs.echo, (drawn.append(item) or item for item in count()), jobs.Stamp())
        items, stamps, pids = zip(*(next(results) for _ in range(30)), strict=True)
        assert items == tuple(range(30))
        assert set(pids) == set(started)
        assert len(set(stamps)) == 2
        assert len(drawn) <= 30 + 9

        holder = next(held[0] for key, held in cluster.client.who_has().items() if "SharedTask" in key)
        cluster.kill(started.pop(cluster.client.run(os.getpid)[holder]))
        assert [next(results)[0] for _ in range(20)] == list(range(30, 50))

        cluster.kill(started.popitem()[1])
        with pytest.raises(InputError, match="has had no worker for 3 s"):
            list(results)


@pytest.mark.slow
def test_other_code_is_refused_and_a_lost_scheduler_explained(cluster, jobs, tmp_path):
    with cluster.workers(timeout_s=2) as workers:
        with pytest.raises(InputError, match="dask worker tcp://"):
            list(workers.map(jobs.divide, [1], 1))

        for package in ("ems_features", "models", "pipelines"):
            source = Path(pipelines.__file__).parents[1] / package
            shutil.copytree(source, tmp_path / "other" / package, ignore=shutil.ignore_patterns("*.pyc"))
        with (tmp_path / "other/models/simulator/engine.py").open("a") as file:
            file.write("CHANGED = True\n")
        [other] = cluster.add_workers(1, code=tmp_path / "other")
        with pytest.raises(InputError, match=r"The worker tcp://\S+ of .* has ems-features code"):
            list(workers.map(floor_s, [None], None))
        cluster.kill(other)

        (tmp_path / "other/pipelines/cluster/tasks.py").unlink()
        [other] = cluster.add_workers(1, code=tmp_path / "other")
        with pytest.raises(InputError, match="cannot load ems-features"):
            list(workers.map(floor_s, [None], None))
        cluster.kill(other)

        cluster.add_workers(1)
        results = workers.map(jobs.echo, count(), None)
        next(results)
        cluster.client.close()
        cluster.scheduler.kill()
        with pytest.raises(InputError, match="stopped answering"):
            list(results)


@pytest.mark.slow
def test_a_long_task_is_waited_for_and_a_frozen_scheduler_is_not(cluster, jobs):
    cluster.add_workers(1)
    cluster.client.close()
    script = f"""
import os, signal, time
from contextlib import closing
import cluster_jobs
from pipelines.config.sections import DaskSettings
from pipelines.cluster.workers import ClusterWorkers

with closing(ClusterWorkers(DaskSettings(scheduler="{cluster.address}", timeout_s=2))) as workers:
    results = workers.map(cluster_jobs.sleep, [8, 1, 1], None)
    print(next(results), flush=True)
    os.kill({cluster.scheduler.pid}, signal.SIGSTOP)
    list(results)
"""
    path = os.pathsep.join([str(Path(pipelines.__file__).parents[1]), str(cluster.folder)])
    # In a process of its own, which Dask's threads must not keep from exiting.
    ended = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert ended.stdout == "8\n", ended.stderr
    assert f"InputError: The Dask scheduler at {cluster.address} stopped answering for 6 s" in ended.stderr

    with cluster.workers(timeout_s=0.5) as workers, pytest.raises(InputError, match="it stays silent"):
        list(workers.map(jobs.sleep, [0], None))
    cluster.scheduler.send_signal(signal.SIGCONT)
    with cluster.workers() as workers:
        assert list(workers.map(jobs.sleep, [0], None)) == [0]
        # A run that has all its results must end too.
        cluster.scheduler.send_signal(signal.SIGSTOP)


def test_an_address_that_does_not_answer_matters_only_when_there_is_work(run, store, closed_address):
    dask = (f"dask.scheduler={closed_address}", "dask.timeout_s=0.3")
    published = (store / "ems.duckdb").resolve()
    result = run(*dask, "matching.method=geometric", select=["matched_fixes"])
    assert result.code == 2
    assert f"No Dask scheduler answers at {closed_address}" in result.err
    assert "Traceback" not in result.err
    assert (store / "ems.duckdb").resolve() == published
    assert list(ClusterWorkers(DaskSettings(scheduler=closed_address)).map(max, [], 0)) == []


def test_a_port_that_stays_silent_is_given_up_on():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        settings = DaskSettings(scheduler=f"127.0.0.1:{silent.getsockname()[1]}", timeout_s=0.1)
        with pytest.raises(InputError, match="it stays silent"):
            list(ClusterWorkers(settings).map(max, [1], 0))


def test_the_setting_changes_no_recipe(city, city_folder, closed_address):
    alone, sent = (
        Plan(ConfigFile.locate(city_folder, [f"dask.scheduler={address}"]).load())
        for address in ("", closed_address)
    )
    assert [alone.recipe(stage) for stage in alone.stages] == [sent.recipe(stage) for stage in sent.stages]


def test_a_missing_extra_is_named(monkeypatch, closed_address):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"ems-features\[dask\]"):
        list(ClusterWorkers(DaskSettings(scheduler=closed_address)).map(max, [1], 0))


@pytest.mark.parametrize("address", ["localhost", "http://localhost:8787", "localhost:99999"])
def test_what_is_no_address_is_refused(address):
    with pytest.raises(ValueError, match="not an address"):
        DaskSettings(scheduler=address)
