"""Correct the conserved quantities by what a search has shown of the model."""

import dataclasses

import numpy as np

from lcjax.arrays import to_numpy
from lcjax.compiling.host import on_host
from lcjax.custom_types import AnyArray
from lcjax.flow import field
from lcjax.periodic.conserved.averaging import AveragedField, forced_states
from lcjax.periodic.conserved.dependencies import with_dependencies
from lcjax.periodic.conserved.discovery import search
from lcjax.periodic.conserved.quantities import Conserved, discovered
from lcjax.periodic.conserved.region import Region, SampledField

# A simulation has broken a quantity if that has changed by this share of its terms.
_BROKEN = 1e-2
# Rounding leaves a rate wrong by less than this share of the fluxes in it.
_ROUNDING = 1e-15


@on_host()
def with_restored(
    conserved: Conserved, theta: AnyArray, initial: AnyArray, times: AnyArray, states: AnyArray
) -> Conserved:
    """`conserved`, with any quantities that the forcing moves and restores round this orbit.

    That is a second search, and few models have them, so it waits for a multiplier of one.
    """
    equations = conserved.equations
    if not equations.paced or equations.conserved is not None:
        return conserved
    plain, path = SampledField(equations, np.asarray(theta)), np.vstack([initial, states])
    region, forced = Region(plain, path, np.append(0.0, times)), forced_states(plain, path[0])
    found = search(region.at(AveragedField(equations, plain.theta, path[0], forced)), forced)
    if found is None or len(found.layout.quantities) <= conserved.count:
        return conserved
    found = with_dependencies(region, found)
    # Those trials move no edge of the forcing, so they cannot tell what its mean depends on.
    layout = dataclasses.replace(found.layout, parameters=tuple(range(len(equations.shapes))))
    return discovered(plain, found._replace(layout=layout))


@on_host()
def without_leaking(
    conserved: Conserved, theta: AnyArray, initial: AnyArray, reached: AnyArray
) -> Conserved:
    """`conserved`, less the linear quantities that changed on the way to the state `reached`.

    Discovery misses a flux that is 1e12 times slower than those beside it, which a simulation to
    rest shows. Long steps also magnify rounding, so the rates must confirm the leak.
    """
    if (layout := conserved.layout) is None:
        return conserved
    slopes, ends = np.asarray(conserved.linear), np.stack([initial, reached], axis=1)
    broken = np.abs(slopes @ (reached - initial)) > _BROKEN * np.abs(slopes) @ np.abs(ends).max(1)
    broken &= [not each.curved for each in layout.quantities]
    if not broken.any():
        return conserved
    states = ends @ [[1.0, 0.5, 0.0], [0.0, 0.5, 1.0]]
    at = conserved.equations, theta, np.zeros(3), states
    rates = field.rates(*at)
    fluxes = np.abs(rates) + np.abs(field.jacobians(*at) * states).sum(axis=1)
    kept = ~(broken & (np.abs(slopes @ rates) > _ROUNDING * np.abs(slopes) @ fluxes).any(axis=1))
    if kept.all():
        return conserved
    if not kept.any():
        return Conserved(conserved.equations, 0)
    quantities = tuple(layout.quantities[index] for index in np.flatnonzero(kept))
    layout = dataclasses.replace(layout, quantities=quantities)
    return dataclasses.replace(conserved, count=len(quantities), layout=layout, linear=slopes[kept])


@on_host()
def unbalancing(conserved: Conserved, theta: AnyArray, states: AnyArray) -> np.ndarray:
    """The places in `theta` of the parameters that upset what the forcing restores in a period.

    Any change to one of them leaves no cycle, so nothing has a derivative by it.
    """
    if conserved.layout is None or not conserved.layout.forced:
        return np.zeros(0, int)
    conserved, theta, states = to_numpy((conserved, theta, states))
    broken = [
        k
        for k in range(len(conserved.equations.shapes))
        if not conserved.survives(theta, states, (k,))
    ]
    return conserved.equations.places(broken)
