"""Deliveries, corrections, removals, moves, kills, erasures and restores in any order, against a model."""

import copy
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from unittest import mock

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from pipelines.config.file import ConfigFile
from pipelines.engine.session import Reporter, open_session
from pipelines.orchestration.history import clear_history
from pipelines.serving.retention import prune_unserved
from pipelines.upkeep.backup import back_up, restore, verify_store
from pipelines.upkeep.erase import erase_calls
from tests.pipelines.unattended.conftest import Region

NAMES, DAYS = st.sampled_from(["mon.csv", "tue.csv", "today.csv"]), st.integers(2, 5)
BEFORE_PUBLISHING = [
    "pipelines.archive.copies.Copies.take",
    "warehouse.store.Store.write",
    "pipelines.archive.source_files.write_manifest",
    "warehouse.snapshots.copy_whole",
]
AFTER_PUBLISHING = ["warehouse.snapshots.repoint", "pipelines.archive.copies.Copies.prune"]


class Killed(BaseException):
    pass


class Service(RuleBasedStateMachine):
    """The model is `published`: for each file name, the calls of each day as last published under it."""

    @initialize(archive=st.sampled_from(["whole", "used_columns"]))
    def begin(self, archive):
        self.root = Path(tempfile.mkdtemp())
        self.region, self.path, self.archive = Region(self.root / "0"), "calls", archive
        self.files, self.published, self.erased, self.backup, self.count = {}, {}, set(), None, 0
        self.write("first.csv", 1, ["first"])
        self.run()

    def teardown(self):
        shutil.rmtree(getattr(self, "root", ""), ignore_errors=True)

    @property
    def config(self):
        overrides = [f"calls.path={self.path}", f"storage.archive={self.archive}"]
        return ConfigFile.locate(self.region.folder, overrides).load()

    @property
    def expected(self):
        return {
            call for days in self.published.values() for calls in days.values() for call in calls
        } - self.erased

    def fresh(self):
        self.count += 1
        return f"c{self.count}"

    def write(self, name, day, calls):
        self.files[name] = day, calls
        times = {call: sum(map(ord, call * 7)) * len(call) % 59 for call in calls}
        rows = (
            f"{call},M1,2024-03-{day:02} {8 + n}:{times[call]:02},-86.7,36.1" for n, call in enumerate(calls)
        )
        self.region.export(name, *rows)

    def publish(self):
        with open_session(self.config, Reporter(), "selection") as session:
            session.bring_up_to_date(next(stage for stage in session.plan.stages if stage.name == "calls"))
            session.publish("run")
            prune_unserved(session.plan)

    def take_in(self):
        for name, (day, calls) in self.files.items():
            self.published.setdefault(name, {})[day] = calls

    @rule()
    def run(self):
        self.publish()
        self.take_in()

    @rule(name=NAMES, day=DAYS, is_run=st.booleans())
    def deliver(self, name, day, is_run):
        self.write(name, day, [self.fresh() for _ in range(3)])
        if is_run:
            self.run()

    @rule(name=NAMES)
    def correct(self, name):
        if name in self.files:
            day, calls = self.files[name]
            self.write(name, day, [*calls[1:], self.fresh()])
            self.run()

    @rule(name=NAMES)
    def remove(self, name):
        if self.files.pop(name, None):
            (self.region.exports / name).unlink()

    @rule(path=st.sampled_from(["calls", "calls/*.csv", "./calls/**/*"]), is_copied=st.booleans())
    def move(self, path, is_copied):
        old, self.path = self.region.folder, path
        self.region = Region(self.root / self.fresh())
        shutil.copytree(old, self.region.folder, symlinks=True, dirs_exist_ok=True)
        if not is_copied:
            shutil.rmtree(old)

    @rule(step=st.sampled_from(BEFORE_PUBLISHING + AFTER_PUBLISHING))
    def kill_a_run(self, step):
        function = resolve_name(step)

        def fatal(*arguments, **options):
            function(*arguments, **options)
            raise Killed

        with mock.patch(step, fatal), suppress(Killed):
            self.publish()
            self.take_in()
        if step in AFTER_PUBLISHING:
            self.take_in()

    @precondition(lambda self: len(self.expected) > 1)
    @rule(choice=st.integers(0, 20))
    def erase(self, choice):
        calls = sorted(self.expected - {"first"})
        self.erased.add(call := calls[choice % len(calls)])
        assert erase_calls(self.config, [call], None, clear_history) == 1

    @rule()
    def back_up(self):
        back_up(self.region.store, folder := self.root / self.fresh())
        self.backup = folder, copy.deepcopy((self.published, self.erased))

    @precondition(lambda self: self.backup)
    @rule()
    def lose_the_store_and_restore(self):
        shutil.rmtree(self.region.store)
        restore(self.config, self.backup[0])
        self.published, self.erased = copy.deepcopy(self.backup[1])

    @invariant()
    def has_just_the_calls_that_it_must(self):
        assert sorted(call for (call,) in self.region.query("SELECT call_id FROM calls")) == sorted(
            self.expected
        )

    @rule()
    def verify(self):
        assert verify_store(self.region.store).faults == []


TestService = pytest.mark.slow(Service.TestCase)
TestService.settings = settings(
    max_examples=6, stateful_step_count=18, deadline=None, derandomize=True, database=None
)
