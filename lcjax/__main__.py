"""`python -m lcjax`."""

from lcjax.cli import run

run()
