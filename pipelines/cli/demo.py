"""`ems demo`: writing the generated city, without writing over anyone's own files."""

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from ems_features.errors import InputError
from pipelines.demo import generate_city

_MARKER = ".ems-demo"


def write_city(folder: Path, *, seed: int) -> None:
    with TemporaryDirectory() as scratch:
        generate_city(Path(scratch), seed=seed)
        taken = [path.name for path in sorted(Path(scratch).iterdir()) if (folder / path.name).exists()]
        if taken and not (folder / _MARKER).exists():
            raise InputError(
                f"The demo would overwrite {', '.join(taken)} in {folder}. Give it another folder."
            )
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / _MARKER).write_text("`ems demo` made the files in this folder, and may replace them.\n")
            shutil.copytree(scratch, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
        except OSError as error:
            raise InputError(
                f"Cannot write the demo to {folder}: {error.strerror}. Give it another folder."
            ) from None
    print(f"Generated a city in {folder}; its results describe no real place.", file=sys.stderr)
