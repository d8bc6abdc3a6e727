"""Progress bars on stderr."""

import sys
from typing import Any

import jax
from tqdm import tqdm

#: Seconds before a bar appears, so that quick runs print nothing.
DELAY = 1.0


def progress_bar(show: bool, description: str, total: int | None, **options: Any) -> Any:
    """With a `total`, the bar gives the time left."""
    # A log file gets a line now and then, not ten a second.
    pause = 0.2 if sys.stderr is not None and sys.stderr.isatty() else 5.0
    return tqdm(
        desc=description,
        total=total,
        disable=not show or jax.process_index() > 0,
        **{"delay": DELAY, "mininterval": pause, "dynamic_ncols": True, **options},
    )
