"""The command line: a thin layer over the library."""

from lcjax.cli.app import main, run

__all__ = ["main", "run"]
