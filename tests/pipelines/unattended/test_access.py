"""Who can read a store: a new one, a shared one, and one that the last release wrote."""

import grp
import os
import shutil
import site
import stat
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

import warehouse
from warehouse.store import Store


@pytest.fixture(autouse=True)
def open_umask():
    usual = os.umask(0)
    yield
    assert os.umask(usual) == 0


@pytest.fixture
def group():
    """One to which this user may give files, other than their own where there is one."""
    mine = {os.getgid(), *os.getgroups()}
    found = [group for group in grp.getgrall() if os.getuid() == 0 or group.gr_gid in mine]
    if not found:
        pytest.skip("This user has no group with a name")
    return min(found, key=lambda group: group.gr_gid == os.getgid())


def open_paths(store):
    """The modes that give anyone but the owner anything, with the snapshots under one name."""
    paths = [path for path in (store, *store.rglob("*")) if not path.is_symlink()]
    return {
        ("snapshot" if path.name.startswith("ems_2") else str(path.relative_to(store)), mode)
        for path in paths
        if (mode := stat.S_IMODE(path.stat().st_mode)) & 0o077
    }


@pytest.mark.slow
def test_a_store_is_closed_until_it_is_shared_and_again_after(region, run_calls, ems, group):
    region.store.mkdir()
    assert run_calls().code == 0
    assert ems("report", "-c", region.folder).code == 0
    assert {"archive", "dagster", "snapshots", "report.html"} <= {
        path.name for path in region.store.iterdir()
    }
    assert open_paths(region.store) == set()

    region.export_day(1)
    assert run_calls(f"storage.group={group.gr_name}").code == 0
    assert ems("report", "-c", region.folder).code == 0
    shared = {(".", 0o750), ("snapshots", 0o750), ("snapshot", 0o640), ("report.html", 0o640)}
    assert open_paths(region.store) == shared
    snapshots = list((region.store / "snapshots").iterdir())
    assert [path.stat().st_gid for path in (region.store, *snapshots)] == [group.gr_gid] * 3

    assert run_calls().code == 0
    assert open_paths(region.store) == set()


def test_an_unknown_group_is_refused(region, run_calls, ems):
    for result in (
        run_calls("storage.group=no-such-group"),
        ems("check", "-c", region.folder, "--set=storage.group=no-such-group"),
    ):
        assert result.code == 2
        assert "storage.group is 'no-such-group', and this machine has no such group" in result.err
    assert not region.link.exists()


def test_duckdbs_log_is_closed_while_it_exists(tmp_path):
    store = Store(tmp_path / "store")
    store.prepare()
    with store._connection() as connection:
        connection.execute("CREATE TABLE t AS SELECT 1")
        assert (store.folder / "working.duckdb.wal").exists()
        assert open_paths(store.folder) == set()


@pytest.mark.slow
def test_a_folder_with_other_files_is_not_closed_for_a_store_that_is_put_in_it(region, run_calls):
    before = open_paths(region.folder)
    assert run_calls("store=.").code == 0
    assert open_paths(region.folder) == before


@pytest.mark.slow
def test_an_old_store_keeps_its_readers_and_loses_the_unused_values(released, ems, group, store_bytes):
    store = released / "store"
    for path in (store, *store.rglob("*")):
        path.chmod(0o755 if path.is_dir() else 0o644)
    [old] = (store / "snapshots").iterdir()
    os.chown(old, -1, group.gr_gid)
    (store / "cache" / "gps" / "parsed.json").write_text('{"rejected": [[2, "why", "CANARY-NAME"]]}')
    assert b"CANARY" in store_bytes(store / "working.duckdb")

    def run(*overrides):
        sets = (f"--set={override}" for override in ("keep_snapshots=3", *overrides))
        result = ems("run", "-c", released, "--select=stations", *sets)
        assert result.code == 0, result.err
        return result.out

    for said in (run(), run()):
        assert "Every user of this machine can read the calls" in said
        assert f"delete {old}" in said
        assert f"delete {store / 'dagster'}" in said
    for path in ("ems.duckdb", "working.duckdb", "cache"):
        assert b"CANARY" not in store_bytes(store / path)
    assert (store / "ems.duckdb").resolve() != old
    assert (store / "ems.duckdb").stat().st_gid == group.gr_gid
    assert open_paths(store) == {
        (".", 0o755),
        ("snapshots", 0o755),
        ("snapshot", 0o644),
    }

    old.unlink()
    (store / "dagster").rename(released / "history")
    said = run('storage.group=""')
    assert "earlier release" not in said
    assert open_paths(store) == set()


def python_of(user):
    """This interpreter may lie in a home that others cannot enter; the system's can use its packages."""
    for python in (sys.executable, f"/usr/bin/python3.{sys.version_info.minor}"):
        with suppress(OSError):
            if subprocess.run([python, "-c", "import duckdb"], check=False, **user).returncode == 0:
                return python
    pytest.skip("No other user can run this environment")


@pytest.mark.slow
@pytest.mark.skipif(os.getuid() != 0, reason="Only root can act as another user")
def test_a_member_reads_what_is_published_and_nothing_else(region, run_calls, group):
    # pytest's own folders are closed to other users.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "home").mkdir(mode=0o777)
        shutil.copy(region.folder / "ems.toml", folder)
        store = folder / "store"
        result = run_calls(f"store={store}", f"storage.group={group.gr_name}")
        assert (result.code, "may not reach" in result.out) == (0, False)
        variables = {"HOME": str(folder / "home")}
        variables["PYTHONPATH"] = os.pathsep.join(
            [str(Path(warehouse.__file__).parents[1]), *site.getsitepackages()]
        )
        user = {"user": 54321, "group": 54321, "env": variables, "cwd": folder / "home"}
        python = python_of(user | {"extra_groups": []})

        def run(*command, groups=(group.gr_gid,)):
            return subprocess.run(
                command, extra_groups=groups, capture_output=True, text=True, check=False, **user
            )

        count = (python, "-m", "ems", "sql", "-c", folder, "--format=csv", "SELECT count(*) AS n FROM calls")
        assert run(*count).stdout.split() == ["n", "10"]
        refused = run(*count, groups=())
        assert (refused.returncode, "You may not read the store" in refused.stderr) == (2, True)
        assert run(python, "-m", "ems", "report", "-c", folder).stdout.strip() == str(
            folder / "home/report.html"
        )
        readable = run("find", store, "-type", "f", "-readable").stdout.split()
        assert readable == [str((store / "ems.duckdb").resolve())]
        assert run("find", store, "-writable").stdout == ""
