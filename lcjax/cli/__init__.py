"""The command line: a thin layer over the library."""

from lcjax.cli.app import main

__all__ = ["main"]
