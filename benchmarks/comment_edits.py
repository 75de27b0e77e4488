"""The stages that an edit of the source makes stale: `python -m benchmarks.comment_edits CONFIG`.

A copy of the source fills a store. Each edit is then made to the copy, and `ems run` is timed again. Options
after the config, such as `--set`, are passed on.
"""

import ast
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

PACKAGES = ("ems", "ems_features", "models", "pipelines", "warehouse")


def add_comments(source: str) -> str:
    return f"# An edited comment.\n\n{source}# And another.\n"


def reword_docstrings(source: str) -> str:
    """Attributes' too. Writing the tree back also drops every comment and changes the whole layout."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        value = node.value if isinstance(node, ast.Expr) else None
        if isinstance(value, ast.Constant) and isinstance(value.value, str):
            value.value += " Reworded."
    return ast.unparse(tree) + "\n"


def add_statement(source: str) -> str:
    return f"{source}EDITED = True\n"


EDITS: dict[str, tuple[Callable[[str], str], str]] = {
    "Nothing": (str, "**/*.py"),
    "A comment in every file": (add_comments, "**/*.py"),
    "Every docstring, and the layout": (reword_docstrings, "**/*.py"),
    "Nothing again": (str, "**/*.py"),
    "A statement in pipelines/stages/results.py": (add_statement, "pipelines/stages/results.py"),
}


def run(source: Path, options: list[str]) -> str:
    def cpu_s() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    store, before_s = source.with_name("store"), cpu_s()
    command = [sys.executable, "-m", "ems", "run", *options, f"--set=store={store}"]
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    done = subprocess.run(command, cwd=source, env=variables, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    computed = re.findall(r"^(\w+) .* rows in ", done.stderr, re.MULTILINE)
    snapshot = (store / "ems.duckdb").resolve().name
    return f"{len(computed)} stages computed, {cpu_s() - before_s:.1f} CPU s, {snapshot} is published"


if __name__ == "__main__":
    options = ["-c", str(Path(sys.argv[1]).resolve()), *sys.argv[2:]]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source")
        for package in PACKAGES:
            shutil.copytree(Path(__file__).parent.parent / package, source / package)
        print(f"From scratch: {run(source, options)}", flush=True)
        for name, (edit, pattern) in EDITS.items():
            for file in source.glob(pattern):
                if (edited := edit(text := file.read_text(encoding="utf-8"))) != text:
                    file.write_text(edited, encoding="utf-8")
            print(f"{name}: {run(source, options)}", flush=True)
