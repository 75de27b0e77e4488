"""A MkDocs hook that adds the README and CONTRIBUTING.md to the site, so that each is written once."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add both pages, with their links made relative to docs/."""
    for source, page in _PAGES.items():
        text = (Path(config.docs_dir).parent / source).read_text(encoding="utf-8").replace("](docs/", "](")
        for name, renamed in _PAGES.items():
            text = text.replace(f"]({name}", f"]({renamed}")
        files.append(File.generated(config, page, content=text))
    return files
