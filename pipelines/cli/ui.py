"""`ems ui`: this process becomes Dagster's web server and daemon."""

import json
import os
import signal
import socket
import sys
from pathlib import Path

import pipelines
from ems_features.errors import InputError
from pipelines.config.file import CONFIG_VARIABLE, OVERRIDES_VARIABLE, ConfigFile
from pipelines.orchestration.history import dagster_home, hold_history
from pipelines.support import atomic
from warehouse import access
from warehouse.leftovers import leftover_warnings
from warehouse.store import Store

_HOST = "127.0.0.1"


def serve(file: ConfigFile, port: int) -> None:
    """Replace this process with `dagster dev` on localhost. Raises `InputError` if the port is taken."""
    config = file.load()
    store = config.store
    Store(store).create_folder()
    access.set_readers(store, config.storage.group)
    for warning in (*access.access_warnings(store, config.storage.group), *leftover_warnings(store)):
        print(f"Warning: {warning}", file=sys.stderr)
    # Dagster's processes inherit it, and so do the runs that they launch.
    os.umask(access.PRIVATE_UMASK)
    holder = hold_history(store)
    # The hold then lasts as long as Dagster's process does, however that ends.
    os.set_inheritable(holder.fileno(), True)
    home = dagster_home(store)
    _require_free(port)
    environment = os.environ | {
        "DAGSTER_HOME": str(home),
        CONFIG_VARIABLE: str(file.path),
        OVERRIDES_VARIABLE: json.dumps(file.overrides),
    }
    # Dagster imports from its working directory first, where a user's own `models` would hide ours.
    location = {
        "module_name": "pipelines.workspace",
        "location_name": "ems",
        "working_directory": str(Path(pipelines.__file__).parent.parent),
    }
    workspace = home / "workspace.yaml"
    atomic.write_text(workspace, json.dumps({"load_from": [{"python_module": location}]}))
    os.chdir(home)
    print(f"http://{_HOST}:{port}/asset-groups", flush=True)
    options = ["--host", _HOST, "--port", str(port), "--workspace", str(workspace)]
    # A shell's background job ignores interrupts, and Dagster would then ignore a request to stop as well.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.execve(sys.executable, [sys.executable, "-m", "dagster", "dev", *options], environment)


def _require_free(port: int) -> None:
    try:
        socket.create_server((_HOST, port)).close()
    except OSError as error:
        raise InputError(
            f"Cannot serve on port {port}: {error.strerror}. Choose another with --port."
        ) from None
