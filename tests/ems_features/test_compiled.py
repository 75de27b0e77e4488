"""Kernels and source digests, on a throwaway copy of their modules with a few of its own beside them."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import ems_features
from ems_features.source_digest import file_digest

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
    for name in ("cache_folder.py", "compiled.py", "source_digest.py"):
        shutil.copy(Path(ems_features.__file__).with_name(name), folder)
    for name, source in MODULES.items():
        (folder / f"{name}.py").write_text(source)
    return folder


COST = "from ems_features.outer import cost; print(cost(10), len(cost.stats.cache_hits))"


def finished(package, code, **variables):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(package.parent / "cache")} | variables
    command = [sys.executable, "-B", "-c", code]
    return subprocess.run(command, cwd=package.parent, env=variables, text=True, capture_output=True)


def output(package, code):
    process = finished(package, code)
    assert (process.returncode, process.stderr) == (0, "")
    return process.stdout.split()


@pytest.mark.slow
def test_a_kernel_is_cached_until_one_that_it_calls_changes(package):
    assert output(package, COST) == ["20", "0"]
    for name in ("inner", "outer"):
        described = MODULES[name].replace("    return", '    """Said."""\n    return')
        (package / f"{name}.py").write_text(f"# A comment.\n\n{described}")
    assert output(package, COST) == ["20", "1"]
    (package / "inner.py").write_text(MODULES["inner"].replace("2", "3"))
    assert output(package, COST) == ["30", "0"]


@pytest.mark.slow
def test_a_users_own_kernels_are_told_apart_and_follow_ours(package):
    (package.parent / "mine").mkdir()
    (package.parent / "mine" / "own.py").write_text(
        "from ems_features.compiled import kernel\nfrom ems_features.inner import rate\n"
        "def adder(n):\n    return kernel(lambda: n + rate())\n"
    )
    code = "import sys; sys.path.append('mine'); from own import adder; print(adder(1)(), adder(10)())"
    assert output(package, code) == ["3", "12"]
    (package / "inner.py").write_text(MODULES["inner"].replace("2", "3"))
    assert output(package, code) == ["4", "13"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [lambda whole: b"", lambda whole: whole[: len(whole) // 2], lambda whole: whole[:-40] + bytes(40)],
    ids=["empty", "cut", "zeroed"],
)
def test_a_damaged_cache_is_rebuilt(package, damage):
    output(package, COST)
    for file in (package.parent / "cache").rglob("*"):
        if file.is_file():
            file.write_bytes(damage(file.read_bytes()))
    assert output(package, COST) == ["20", "0"]
    assert output(package, COST) == ["20", "1"]


@pytest.mark.slow
def test_with_nowhere_to_cache_it_says_so_once_and_leaves_nothing(package, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    # No folder can be made under a file, even by root.
    variables = {"NUMBA_CACHE_DIR": str(package / "inner.py"), "TMPDIR": str(scratch)}
    before = set(tmp_path.rglob("*"))
    killed = finished(package, f"{COST}; import os; os.kill(os.getpid(), 9)", **variables)
    assert killed.returncode == -signal.SIGKILL

    with_child = f"{COST}; import subprocess, sys; subprocess.run([sys.executable, '-B', '-c', {COST!r}])"
    process = finished(package, with_child, PYTHONUNBUFFERED="1", **variables)
    assert process.stdout.split() == ["20", "0", "20", "1"]
    [message] = process.stderr.splitlines()
    assert "Cannot write to" in message and "XDG_CACHE_HOME" in message
    assert set(tmp_path.rglob("*")) == before


PLAIN = (
    "class A:\n    size: int = 1\n    def f(self, x):\n        return [x, 'a', None]\nclass B:\n    pass\n"
)


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        ("class A:", '"""Module."""\n# Comment.\n\nclass A:\n    """Class."""', True),
        ("= 1\n", '= 0x1  # Why.\n    """Attribute."""\n', True),
        ("return [x, 'a', None]", '"""Method."""\n        return ([\n x,\n "a", None,\n])', True),
        ("pass", '"""Only this."""', True),
        ("= 1", "= 1.0", False),
        ("= 1", "= True", False),
        ("'a'", "'a '", False),
        ("'a'", "b'a'", False),
        (", None", "", False),
        ("int", "float", False),
        ("self, x", "self, *, x", False),
        ("    def f(self, x):\n    ", "def f(self, x):\n", False),
    ],
)
def test_a_digest_is_of_what_the_code_does(tmp_path, old, new, is_same):
    (tmp_path / "before.py").write_text(PLAIN)
    (tmp_path / "after.py").write_text(PLAIN.replace(old, new))
    assert old in PLAIN
    assert (file_digest(tmp_path / "before.py") == file_digest(tmp_path / "after.py")) == is_same


def test_only_the_manual_reads_docstrings():
    """An edited docstring makes nothing stale, so none may reach a table."""
    root = Path(ems_features.__file__).parent.parent
    packages = ("ems_features", "models", "pipelines", "warehouse")
    readers = {
        file.relative_to(root).as_posix()
        for name in packages
        for file in (root / name).rglob("*.py")
        if any(
            word in file.read_text() for word in ("__doc__", "getdoc", "json_schema(", "field.description")
        )
    }
    assert readers == {"pipelines/manual.py"}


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
