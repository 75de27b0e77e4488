"""`ems demo`: generate a city, and run the pipeline on it."""

import sys
from pathlib import Path

from pipelines.archive.source_files import SourceFiles
from pipelines.cli.run import run_and_summarise
from pipelines.config.file import ConfigFile
from pipelines.config.schema import Config
from pipelines.demo import generate_city
from pipelines.upkeep.erase import forget_file
from warehouse.store import Store


def run_demo(folder: Path, seed: int, config: Path | None, overrides: list[str] | None) -> None:
    """Generate the city in `folder`, and run its own config unless `config` names another."""
    generate_city(folder, seed=seed)
    print(f"Generated a city in {folder}; its results describe no real place.", file=sys.stderr)
    file = ConfigFile.locate(config or folder, overrides)
    if config is None and (loaded := file.load()).store.is_relative_to(folder.resolve()):
        _forget_earlier_city(loaded)
    run_and_summarise(file, ())


def _forget_earlier_city(config: Config) -> None:
    """Drop the earlier city's calls and fixes, which the store would keep as for any overwritten file."""
    files = SourceFiles(config)
    for source, settings in (("calls", config.calls), ("gps", config.gps)):
        for name, digest, _ in files.published(source):
            if settings and name == settings.path.name and digest != files.digests.of(settings.path):
                with Store(config.store).exclusive():
                    forget_file(config, source, name)
