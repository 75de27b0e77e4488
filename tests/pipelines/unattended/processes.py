"""The command in a process of its own, into which a fault can be put. Forking spares each the imports."""

import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import time
from pathlib import Path
from pkgutil import resolve_name

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["pipelines.orchestration.definitions", "pipelines.cli.summary"])


class Command:
    def __init__(self, *arguments, killed_after=None, max_file_bytes=None):
        """`killed_after` names a function that the process does not outlive, and for a write the stage."""
        handle, self._log = tempfile.mkstemp()
        os.close(handle)
        self._process = _CONTEXT.Process(
            target=_run, args=(list(map(str, arguments)), self._log, killed_after, max_file_bytes)
        )
        self._process.start()

    def wait(self):
        self._process.join(600)
        self._process.kill()
        self.output = Path(self._log).read_text()
        Path(self._log).unlink()
        return self._process.exitcode


def _run(arguments, log, killed_after, max_file_bytes):
    from pipelines.cli.app import main

    with Path(log).open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    # No table may depend on the machine's zone.
    os.environ["TZ"] = "Asia/Kathmandu"
    time.tzset()
    if killed_after:
        _kill_after(*killed_after)
    if max_file_bytes:
        resource.setrlimit(resource.RLIMIT_FSIZE, (max_file_bytes, max_file_bytes))
    sys.argv = ["ems", *arguments]
    main()


def _kill_after(target, stage=None):
    owner, name = target.rsplit(".", 1)
    function = resolve_name(target)

    def fatal(*arguments, **options):
        result = function(*arguments, **options)
        if stage is None or arguments[-1].stage == stage:
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    setattr(resolve_name(owner), name, fatal)
