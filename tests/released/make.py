"""Make `region.tar.xz` again: a project of generated data and its store, as the release wrote them.

`answers.json` gets what the release answered from that store.

    python tests/released/make.py [a checkout of the release]

It works in /srv/ems-region, since a store records where its files lay. That folder must not exist.
"""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pandas as pd

RELEASE = "4c2ebc7"
PROJECT = Path("/srv/ems-region")
ARCHIVE = Path(__file__).with_name("region.tar.xz")
CANARIES = {"Patient Name": "CANARY-NAME", "Phone": "CANARY-PHONE", "Narrative": "CANARY-NARRATIVE"}
_GENERATE = "import sys, pipelines.demo as demo; demo.generate_city(sys.argv[1], size=demo.SMALL)"
_LEARNER = "{ episodes = 4, transfer_episodes = 2, checkpoints = 2, checkpoint_calls = 1 }"
_POLICIES = f"""[policies]
tuning = {{ rounds = 1, pairs = 2, calls = 300 }}
score_network = {_LEARNER}
gain_network = {_LEARNER}

"""


def make(checkout: Path) -> None:
    def release(*arguments: str) -> None:
        variables = os.environ | {"PYTHONPATH": str(checkout)}
        subprocess.run([sys.executable, *arguments], cwd=checkout, env=variables, check=True)

    release("-c", _GENERATE, str(PROJECT))
    _shorten_config(PROJECT / "ems.toml")
    first, *middle, last = _split_calls(PROJECT / "calls.csv")
    (PROJECT / "calls").mkdir()
    _deliver(first, *middle)
    release("-m", "ems", "run", "-c", str(PROJECT), "--select=calls")
    (PROJECT / "calls" / first[0]).unlink()
    _deliver(last)
    release("-m", "ems", "run", "-c", str(PROJECT))
    _pack()
    release(str(Path(__file__).with_name("ask.py").resolve()), str(PROJECT))


def _shorten_config(path: Path) -> None:
    text = path.read_text().replace('path = "calls.csv"', 'path = "calls"')
    text = text[: text.index("[policies]")] + _POLICIES + text[text.index("[evaluation]") :]
    path.write_text(text.replace("\n\n[calls]", "\nkeep_snapshots = 1\n\n[calls]"))


def _split_calls(path: Path) -> list[tuple[str, pd.DataFrame]]:
    """Four exports of whole days, with columns that the config does not use."""
    rows = pd.read_csv(path, dtype=str, keep_default_na=False)
    path.unlink()
    for column, canary in CANARIES.items():
        rows[column] = [f"{canary}-{number}" for number in range(len(rows))]
    received = pd.to_datetime(rows["Received"], format="%Y-%m-%d %H:%M:%S", errors="coerce")
    day = received.ffill().bfill().dt.normalize().rank(method="dense") - 1
    parts = rows.groupby((4 * day // (day.max() + 1)).astype(int))
    return [(f"part{number + 1}.csv", part) for number, part in parts]


def _deliver(*exports: tuple[str, pd.DataFrame]) -> None:
    for name, rows in exports:
        rows.to_csv(PROJECT / "calls" / name, index=False)


def _pack() -> None:
    """The databases are alike, and xz stores the second for next to nothing if it sees them together."""

    def anonymous(entry: tarfile.TarInfo) -> tarfile.TarInfo:
        return entry.replace(uid=0, gid=0, uname="", gname="", deep=False)

    with tarfile.open(ARCHIVE, "w:xz", preset=9) as archive:
        archive.add(PROJECT, "region", filter=anonymous)


def _check_out(folder: Path) -> Path:
    source = subprocess.check_output(["git", "archive", RELEASE], cwd=Path(__file__).parents[2])
    with tarfile.open(fileobj=io.BytesIO(source)) as archive:
        archive.extractall(folder, filter="data")
    return folder


if __name__ == "__main__":
    PROJECT.mkdir()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            make(Path(sys.argv[1]) if sys.argv[1:] else _check_out(Path(scratch)))
    finally:
        shutil.rmtree(PROJECT)
