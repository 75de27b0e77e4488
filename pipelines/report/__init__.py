"""The report: one offline HTML file, made from the published snapshot alone.

Each topic's module turns tables into the blocks of `blocks.py`; `document.py` orders them and fills the
templates in `page/`. Nothing about a single call may leave a module except through `areas.py`.
"""

REPORT_ASSET = "report"
REPORT_FILE = "report.html"
"""Its name in the store."""
