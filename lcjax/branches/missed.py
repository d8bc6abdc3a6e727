"""Where a branch's number of unstable modes changes, and no special point accounts for it."""

import numpy as np

# Rounding and the mesh decide on which side of the unit circle a multiplier this near it falls.
_UNDECIDED = 1e-6


def unexplained_changes(
    multipliers: np.ndarray, trusted: np.ndarray, special: set[int]
) -> list[tuple[int, int]]:
    """The rows on either side of each such change. `special` holds the special points' rows."""
    moduli = np.abs(multipliers)
    fewest, most = ((moduli > 1 + side * _UNDECIDED).sum(axis=-1) for side in (1, -1))
    changes: list[tuple[int, int]] = []
    last = None  # the last row that showed how many modes are unstable
    for row in range(len(moduli)):
        if row in special:
            last = None
        elif trusted[row]:
            changed = last is not None and (fewest[row] > most[last] or most[row] < fewest[last])
            if last is not None and changed:
                changes.append((last, row))
            if last is None or changed or most[row] - fewest[row] <= most[last] - fewest[last]:
                last = row
    return changes
