"""What every example shares: double precision, two options, and where figures go."""

import argparse
from pathlib import Path
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path("output"), help="the folder for figures")
    options.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    return options


def save(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name)
    print(f"wrote {folder / name}")
