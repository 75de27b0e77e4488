"""What `ems run` prints at its end, read from the warehouse that it published."""

from pipelines.config import Config


def print_summary(config: Config) -> None:
    print(config.store)
