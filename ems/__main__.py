"""The entry point of the `ems` command."""

from ems._imports import prefer_our_packages


def main() -> None:
    """Run the command line, with our packages ahead of any of the user's that have the same names."""
    prefer_our_packages()
    from pipelines.cli import app

    app.main()


if __name__ == "__main__":
    main()
