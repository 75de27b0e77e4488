"""`ems ui`, with its real daemon and a real browser."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import pytest
from playwright.sync_api import expect

from pipelines.orchestration.history import clear_history
from pipelines.orchestration.pruning import prune_history
from warehouse.errors import StoreInUseError


def wait_until(condition, log):
    deadline = time.monotonic() + 240
    while time.monotonic() < deadline:
        with suppress(OSError):
            if condition():
                return
        time.sleep(1)
    raise AssertionError(log.read_text())


def ask(address, query):
    body, headers = json.dumps({"query": query}).encode(), {"Content-Type": "application/json"}
    with build_opener(ProxyHandler({})).open(
        Request(f"{address}/graphql", body, headers), timeout=60
    ) as reply:
        answer = json.load(reply)
    assert "errors" not in answer
    return answer["data"]


@contextmanager
def serving(region, log, webhook):
    with socket.create_server(("127.0.0.1", 0)) as reserved:
        port = reserved.getsockname()[1]
    # Dagster starts processes of its own, and none may take the user's package for ours.
    (region.folder / "models").mkdir()
    (region.folder / "models" / "__init__.py").write_text("raise SystemExit('the package of the user')")
    command = [Path(sys.executable).with_name("ems"), "ui", f"--port={port}", "--set=schedule.settle_s=0"]
    command += ["--set=evaluation={train_days = 1, test_days = 1}"]
    command += ['--set=schedule.daily=""', '--set=schedule.retrain=""']
    command += [f"--set=notify.webhook={webhook.url}"]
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


def test_a_run_launched_in_the_browser_publishes_and_so_does_a_dropped_file(region, page, webhook, tmp_path):
    log = tmp_path / "ui.log"
    region.export_day(1)
    with serving(region, log, webhook) as address:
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

        region.export("bad.csv", *(f"x{n},M1,some day,-86.7,36.1" for n in range(40)))
        wait_until(lambda: webhook.messages, log)
        assert [(sent["launched_by"], sent["job"]) for sent in webhook.messages] == [("sensor", "daily")]
        assert webhook.messages[0]["error"] in ("InputError", "DagsterAssetCheckFailedError")

        prune_history(region.store, 30, max_runs=1)
        shown = ask(
            address,
            """{runsOrError {... on Runs {results {status}}}
            assetNodes(assetKeys: [{path: ["demand_history"]}]) {
                staleStatus assetMaterializations {runId}}}""",
        )
        assert shown["runsOrError"]["results"] == [{"status": "FAILURE"}]
        assert len(shown["assetNodes"][0]["assetMaterializations"]) == 1
        with pytest.raises(StoreInUseError):
            clear_history(region.store)
    assert webhook.secret not in log.read_text()
    assert not [
        path
        for path in region.store.rglob("*")
        if path.is_file() and webhook.secret.encode() in path.read_bytes()
    ]
    clear_history(region.store)
