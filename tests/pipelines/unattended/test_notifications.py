"""Telling someone of a failed run."""

import json
import sys

import dagster as dg
import pytest

from pipelines.config.file import ConfigFile
from pipelines.engine.plan import Plan
from pipelines.notify import Notifier
from pipelines.orchestration.definitions import build_definitions
from pipelines.orchestration.history import COMMAND_TAGS, open_history
from tests.pipelines.unattended.processes import Command

PLACE = "-86.7731"


def add_to_config(region, text):
    with (region.folder / "ems.toml").open("a") as file:
        file.write(text)


def stored_bytes(region):
    return b"".join(path.read_bytes() for path in region.store.rglob("*") if path.is_file())


@pytest.fixture
def failing_stage(monkeypatch):
    def fail(*_):
        raise ValueError(f"the call at {PLACE}")

    return lambda: monkeypatch.setattr("warehouse.store.write_build", fail)


@pytest.mark.slow
def test_each_failure_is_told_once_in_both_ways_and_without_its_text(
    region, run_calls, webhook, failing_stage
):
    command = [sys.executable, "-c", "import sys; open('told', 'a').write(sys.stdin.read())", webhook.secret]
    add_to_config(region, f'[notify]\nwebhook = "{webhook.url}"\ncommand = {json.dumps(command)}\n')
    results = [run_calls()]
    assert (results[0].code, webhook.messages) == (0, [])
    assert "notify" not in region.query("SELECT config FROM runs")[0][0]

    region.export("bad.csv", *(f"x{n},M1,some day,{PLACE},36.1" for n in range(40)))
    results.append(run_calls())
    assert results[-1].code == 2
    (region.exports / "bad.csv").unlink()
    region.export_day(1)
    failing_stage()
    with pytest.raises(ValueError, match=PLACE):
        run_calls()

    blocked, crashed = webhook.messages
    assert (blocked["error"], blocked["launched_by"], blocked["job"]) == (
        "InputError",
        "command",
        "selection",
    )
    assert (crashed["error"], crashed["stage"]) == ("ValueError", "calls")
    told = (region.folder / "told").read_text()
    assert [json.loads(line) for line in told.splitlines()] == webhook.messages
    assert not any(text in told for text in (PLACE, "some day", "bad.csv", webhook.secret))
    assert webhook.secret not in str(results)
    assert webhook.secret.encode() not in stored_bytes(region)


@pytest.mark.parametrize(
    "mistake",
    [
        "[zones]\nresolution = 'many'",
        "[zones]\nnot toml",
        "timeout = 3",
        "timeout_s = 0",
        "[gps]\npath = 'x'",
    ],
)
def test_a_mistake_found_before_the_run_starts_is_told(region, ems, webhook, mistake):
    add_to_config(region, f'[notify]\nwebhook = "{webhook.url}"\n{mistake}\n')
    result = ems("run", "-c", region.folder)
    assert result.code == 2
    assert [message["error"] for message in webhook.messages] == ["InputError"]
    assert webhook.secret not in result.err


def test_the_variable_serves_even_without_a_config_and_nothing_is_sent_unasked(
    ems, webhook, tmp_path, monkeypatch
):
    assert not Notifier.of(ConfigFile.locate(tmp_path)).is_set
    monkeypatch.setenv("EMS_NOTIFY_WEBHOOK", webhook.url)
    assert ems("run", "-c", tmp_path, '--set=notify.webhook=""').code == 2
    assert not webhook.messages
    assert ems("run", "-c", tmp_path).code == 2
    assert len(webhook.messages) == 1


@pytest.mark.parametrize(
    "line",
    [
        "webhook = {url}",
        'webhook = "h{url}"',
        'webhook = ["{url}"]',
        'command = "curl \'{url}"',
        'url = "{url}"',
    ],
)
def test_a_miswritten_address_is_not_shown(region, ems, webhook, line, caplog):
    results = [ems("run", "-c", region.folder, f"--set=notify.webhook {webhook.url}")]
    add_to_config(region, f"[notify]\n{line.format(url=webhook.url)}\n")
    results.append(ems("run", "-c", region.folder))
    assert [result.code for result in results] == [2, 2]
    assert webhook.secret not in f"{results} {caplog.text}"


@pytest.mark.parametrize(
    ("status", "command", "faults"),
    [
        (500, "false", ["webhook answered with status 500", "command exited with 1"]),
        (None, "sh -c 'sleep 600; true'", ["webhook took over 2 s", "command took over 2 s"]),
        (200, "./missing", ["command failed with FileNotFoundError"]),
    ],
)
def test_a_notifier_that_fails_or_hangs_leaves_the_runs_own_error(
    run_calls, webhook, status, command, faults
):
    webhook.status = status
    notify = (f"notify.webhook={webhook.url}", f'notify.command="{command}"', "notify.timeout_s=2")
    result = run_calls(*notify, "calls.path=absent.csv")
    assert result.code == 2
    assert "absent.csv" in result.err.partition("Error: ")[2]
    assert all(fault in result.err for fault in faults), result.err
    assert webhook.secret not in result.err


@pytest.mark.slow
def test_a_killed_run_is_told_of_by_the_next(region, run_calls, webhook):
    Command("run", "-c", region.folder, "--select=calls", killed_after=["warehouse.store.write_build"]).wait()
    for day in (1, 2):
        region.export_day(day)
        assert run_calls(f"notify.webhook={webhook.url}").code == 0
    assert [(message["error"], message["launched_by"]) for message in webhook.messages] == [
        ("killed", "command")
    ]


@pytest.mark.slow
def test_the_sensor_tells_once_of_each_run_that_dagster_launched(region, webhook, failing_stage):
    file = ConfigFile.locate(region.folder, [f"notify.webhook={webhook.url}"])
    definitions = build_definitions(Plan(file.load()), notifier=Notifier.of(file))
    job = definitions.resolve_job_def("daily")
    failing_stage()
    with open_history(region.store) as history:
        for tags in ({}, {"dagster/schedule_name": "a"}, COMMAND_TAGS, {"dagster/sensor_name": "b"}):
            job.execute_in_process(instance=history, tags=tags, raise_on_error=False)
        for _ in range(5):
            definitions.resolve_sensor_def("failed_runs")(dg.build_sensor_context(history))
    assert [message["launched_by"] for message in webhook.messages] == ["ui", "schedule", "sensor"]
    assert {(sent["job"], sent["stage"], sent["error"]) for sent in webhook.messages} == {
        ("daily", "calls", "ValueError")
    }
    assert PLACE not in str(webhook.messages)
    assert webhook.secret.encode() not in stored_bytes(region)
