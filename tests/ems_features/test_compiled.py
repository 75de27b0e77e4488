"""Kernels and source digests, on a throwaway copy of the two modules with a few of its own beside them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ems_features

MODULES = {
    "__init__": "",
    "inner": "from ems_features.compiled import kernel\n@kernel\ndef rate():\n    return 2\n",
    "outer": (
        "from ems_features.compiled import kernel\nfrom ems_features.inner import rate\n"
        "@kernel\ndef cost(n):\n    return n * rate()\n"
    ),
    "lazy": "def load():\n    from ems_features import (\n        outer,\n    )\n",
    "unrelated": "",
}


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "ems_features"
    folder.mkdir()
    for name in ("compiled.py", "source_digest.py"):
        shutil.copy(Path(ems_features.__file__).with_name(name), folder)
    for name, source in MODULES.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def output(package, code):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(package.parent / "cache")}
    command = [sys.executable, "-B", "-c", code]
    return subprocess.check_output(command, cwd=package.parent, env=variables, text=True).split()


def test_a_kernel_is_cached_until_one_that_it_calls_changes(package):
    code = "from ems_features.outer import cost; print(cost(10), len(cost.stats.cache_hits))"
    assert output(package, code) == ["20", "0"]
    assert output(package, code) == ["20", "1"]
    (package / "inner.py").write_text(MODULES["inner"].replace("2", "3"))
    assert output(package, code) == ["30", "0"]


def test_a_digest_covers_what_a_module_reaches_and_no_more(package):
    code = (
        "from ems_features.source_digest import source_digest as digest\n"
        "print(digest('ems_features.lazy'))\n"
        "print(digest('ems_features.lazy', without=frozenset(['ems_features.outer'])))"
    )
    whole, cut = output(package, code)
    (package / "unrelated.py").write_text("changed = True")
    assert output(package, code) == [whole, cut]
    (package / "inner.py").write_text("changed = True")
    new_whole, new_cut = output(package, code)
    assert (new_whole != whole, new_cut) == (True, cut)
