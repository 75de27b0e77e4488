"""`ems report`: write the report on demand."""

import os
from pathlib import Path

from ems_features.errors import InputError
from pipelines.report import REPORT_FILE


def report_to_file(store_folder: Path, output: Path | None) -> None:
    """Write the report, by default in the store or else the working directory, and print its path."""
    if output and output.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"The report is a web page, so {output} must end in .html. For a PDF, print the page."
        )
    from pipelines.report.document import write_report

    # Those with whom a store is shared cannot write there.
    path = output or (store_folder if os.access(store_folder, os.W_OK) else Path.cwd()) / REPORT_FILE
    write_report(store_folder, path)
    print(path)
