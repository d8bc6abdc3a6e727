"""Carrying on from a population that a stopped run saved."""

import dataclasses

import numpy as np

from lcjax.cycles.fingerprint import MODEL, REMEDY, require_same
from lcjax.cycles.rhythms import (
    NormalBeat,
    Shape,
    code_of,
    is_depolarised,
)
from lcjax.errors import InputError
from lcjax.measures.biomarkers import DERIVED
from lcjax.populations.solved import Population

# What the first releases stored for each dose, to name its rhythm by.
_FORMER_MEASURES = "hump", "highest_onset", "lowest_peak"


def _require_same_run(blank: Population, earlier: Population) -> None:
    what, size = "The population to resume", len(earlier.state_names)
    # All that the first releases recorded.
    recorded = {"states": str(earlier.state_names), "parameter values": list(earlier.base[:-size])}
    recorded["initial state"] = list(earlier.base[-size:])
    require_same(what, earlier.fingerprint or {MODEL: recorded}, blank.fingerprint)
    ours, theirs = blank.parameters, earlier.parameters
    for name in ours | theirs:
        if name not in ours.keys() & theirs.keys() or not np.array_equal(ours[name], theirs[name]):
            raise InputError(f"{what} has other members: the values of {name} changed. {REMEDY}")
    # A run of a release without the derived biomarkers goes on without them.
    if (earlier.biomarkers.keys() ^ blank.biomarkers.keys()) - {*_FORMER_MEASURES, *DERIVED}:
        raise InputError(f"{what} has other biomarkers. Give the same `levels` (`--keep`).")


def _name_rhythms(population: Population, earlier: Population, normal: NormalBeat | None) -> None:
    """The first releases stored no rhythms, so name them from the measures that they did store."""
    found = np.flatnonzero(earlier.results == "successful")
    stored, shape = earlier.select(found).biomarkers, None
    if normal is not None:
        first_beat = np.zeros(len(found)), stored["rest"], stored["peak"]
        hump, onset, peak = map(stored.get, _FORMER_MEASURES, first_beat)
        paced = "pacing.period" in population.fingerprint[MODEL]["parameter values"]
        depolarised = is_depolarised(onset if paced else stored["rest"], normal)
        shape = Shape(hump, depolarised, peak, escapes=np.False_)
    codes = code_of(np.int64(0), earlier.beats[found], shape, normal)
    population._name(found, earlier.results[found], codes)


def resumed(blank: Population, earlier: Population, normal: NormalBeat | None) -> Population:
    """`blank` with the members that `earlier` has solved. A run of anything else is refused."""
    _require_same_run(blank, earlier)
    own = {name: getattr(blank, name) for name in ("model_name", "labels", "fingerprint")}
    own["biomarkers"] = {n: x for n, x in earlier.biomarkers.items() if n in blank.biomarkers}
    population = dataclasses.replace(earlier, **own).select(np.arange(len(blank)))
    if not earlier.fingerprint:
        _name_rhythms(population, earlier, normal)
    return population
