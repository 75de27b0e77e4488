"""The file format of an excerpt: some of a file's batches, stored so that they read back the same.

It is a zip with an Arrow table and a JSON description for each batch.
"""

import json
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from ems_features.ingest.formats.batch import BadRow, Batch

EXCERPT_SUFFIX = ".excerpt"


def write_excerpt(path: Path, batches: Iterable[Batch]) -> None:
    """Write batches to an excerpt file. Equal batches give equal bytes."""
    with zipfile.ZipFile(path, "w") as archive:
        for number, batch in enumerate(batches):
            table = pa.BufferOutputStream()
            with pa.ipc.new_stream(table, batch.table.schema) as writer:
                writer.write_table(batch.table)
            described = vars(batch) | {"table": None, "lines": batch.lines.tolist()}
            for ending, content in (("arrow", table.getvalue()), ("json", json.dumps(described).encode())):
                archive.writestr(zipfile.ZipInfo(f"{number}.{ending}"), content, zipfile.ZIP_DEFLATED, 1)


def read_excerpt(path: Path) -> Iterator[Batch]:
    """Yield the batches that `write_excerpt` was given."""
    with zipfile.ZipFile(path) as archive:
        for number in range(len(archive.namelist()) // 2):
            described = json.loads(archive.read(f"{number}.json"))
            described["table"] = pa.ipc.open_stream(archive.read(f"{number}.arrow")).read_all()
            described["lines"] = np.array(described["lines"], dtype=np.int64)
            described["malformed"] = [BadRow(*row) for row in described["malformed"]]
            yield Batch(**described)
