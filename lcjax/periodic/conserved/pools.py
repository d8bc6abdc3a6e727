"""States that exchange matter, however slowly.

A drug may leave a channel a billion times more slowly than the channel opens. On ordinary samples
its flux is lost in the rounding of the others, and the free states alone seem to keep their total.
Emptying those states stops their fluxes, and leaves the slow one exact.
"""

import numpy as np

from lcjax.periodic.conserved.coefficients import Samples, finite_rows
from lcjax.periodic.conserved.region import Region

# Samples on which each question is put.
_ROWS = 8
# An inflow counts if it is this share of all that moves while the states are empty.
_INFLOW = 1e-6


def _emptied(region: Region, samples: Samples, empty: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """(cases, rows, shown) rates, with the states in each row of the mask `empty` at zero."""
    states = np.where(empty[:, None], 0.0, samples.states[:_ROWS])
    phases = np.broadcast_to(samples.phases[:_ROWS], states.shape[:2])
    rates = region.field(phases.ravel(), states.reshape(phases.size, -1))
    return rates.reshape(states.shape)[..., shown]


def pool_of(region: Region, samples: Samples, slopes: np.ndarray) -> np.ndarray | None:
    """If other states feed the sum with these `slopes`, a mask of all that its own are fed from."""
    pool, single = slopes != 0, np.eye(len(slopes), dtype=bool)
    if not region.positive[pool].all():
        return None
    terms = _emptied(region, samples, pool[None], pool)[0] * slopes[pool]
    if not (np.abs(terms.sum(axis=1)) > _INFLOW * np.abs(terms).sum(axis=1)).any():
        return None
    while True:
        others = np.flatnonzero(region.positive & ~pool)
        inflow, *without = _emptied(region, samples, np.vstack([pool, pool | single[others]]), pool)
        if not finite_rows(inflow).all():
            return None
        sources = others[[bool((np.abs(each - inflow) > 0).any()) for each in without]]
        if not len(sources):
            return pool
        pool = pool | single[sources].any(axis=0)


def separate_fluxes(region: Region, samples: Samples, pool: np.ndarray) -> np.ndarray:
    """Rates in the pool, with one of its states filled at a time. Each row has a size of one."""
    rates = _emptied(region, samples, pool & ~np.eye(len(pool), dtype=bool)[pool], pool)
    rates = rates.reshape(-1, pool.sum())
    rates = rates[finite_rows(rates) & rates.any(axis=1)]
    return rates / np.abs(rates).sum(axis=1, keepdims=True)
