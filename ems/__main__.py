"""The entry point of the `ems` command."""

from ems._imports import prefer_our_packages


def main() -> None:
    prefer_our_packages()
    from pipelines.cli import app

    app.main()


if __name__ == "__main__":
    main()
