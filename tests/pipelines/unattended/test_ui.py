"""`ems ui`, with its real daemon and a real browser."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from playwright.sync_api import expect


def wait_until(condition, log):
    deadline = time.monotonic() + 240
    while time.monotonic() < deadline:
        with suppress(OSError):
            if condition():
                return
        time.sleep(1)
    raise AssertionError(log.read_text())


@contextmanager
def serving(region, log):
    with socket.create_server(("127.0.0.1", 0)) as reserved:
        port = reserved.getsockname()[1]
    # Dagster starts processes of its own, and none may take the user's package for ours.
    (region.folder / "models").mkdir()
    (region.folder / "models" / "__init__.py").write_text("raise SystemExit('the package of the user')")
    command = [Path(sys.executable).with_name("ems"), "ui", f"--port={port}", "--set=schedule.settle_s=0"]
    command += ["--set=evaluation={train_days = 1, test_days = 1}"]
    command += ['--set=schedule.daily=""', '--set=schedule.retrain=""']
    with (
        log.open("w") as output,
        subprocess.Popen(
            command, cwd=region.folder, stdout=output, stderr=output, start_new_session=True
        ) as process,
    ):
        try:
            address = f"http://127.0.0.1:{port}"
            wait_until(lambda: build_opener(ProxyHandler({})).open(f"{address}/server_info", timeout=5), log)
            yield address
            process.terminate()
            process.wait(120)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_a_run_launched_in_the_browser_publishes_and_so_does_a_dropped_file(region, page, tmp_path):
    log = tmp_path / "ui.log"
    region.export_day(1)
    with serving(region, log) as address:
        page.goto(f"{address}/asset-groups")
        page.get_by_role("img", name="unfold_more").last.wait_for(timeout=120_000)
        page.keyboard.press("Alt+e")  # expands every group
        for asset in ("calls_files", "calls"):
            expect(page.get_by_text(asset, exact=True).first).to_be_visible(timeout=30_000)
        page.get_by_role("button", name="Materialize all").click()
        wait_until(region.link.exists, log)
        page.close()
        assert region.query("SELECT job FROM runs") == [("selection",)]

        region.export_day(2)
        wait_until(lambda: region.call_count() == 30, log)
        assert region.query("SELECT job FROM runs ORDER BY snapshot") == [("selection",), ("daily",)]
