"""Dynamic restitution: the steady beats at shorter and shorter pacing periods."""

from typing import NamedTuple

import numpy as np

from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import solve
from lcjax.cycles.interface import view_of, without_solution
from lcjax.cycles.policy import MEMBER
from lcjax.cycles.rhythms import RHYTHMS, normal_beat, rhythm_code
from lcjax.measures.biomarkers import measure

# The periods close in on this share of the cycle's APD90, by equal factors of the distance from it.
_LIMIT, _NEAREST, _PERIODS = 0.5, 0.15, 16
_ONE_TO_ONE = "successful", "alternans"
# A rhythm that takes longer to settle has lost its beat for each stimulus.
_POLICY = MEMBER._replace(budget=200.0)


class SteadyBeat(NamedTuple):
    """One beat of the cycle at a pacing period. The durations are NaN unless each beat is whole."""

    period: float
    rhythm: str
    beat: int
    diastolic_interval: float
    apd90: float


def _apds(cycle: Cycle) -> np.ndarray:
    view, name = view_of(cycle), cycle.model.equations.observed
    beats = np.arange(int(cycle.beats))
    return np.array(
        [measure(view, cycle.beats, beat, (90.0,), name, None)["apd90"] for beat in beats]
    )


def dynamic_restitution(cycle: Cycle) -> list[SteadyBeat]:
    """From the cycle's period down, each paced from the last, until a stimulus gets no beat."""
    if "pacing.period" not in cycle.model.equations.parameter_names:
        return []
    normal, apd = normal_beat(cycle, is_cell=True), _apds(cycle).max()
    longest = float(cycle.model.parameters["pacing.period"])
    periods = _LIMIT * apd + np.geomspace(longest - _LIMIT * apd, _NEAREST * apd, _PERIODS)
    beats: list[SteadyBeat] = []
    for period in [longest, *map(float, periods[1:])]:
        if period <= float(cycle.model.parameters.get("pacing.duration", 0.0)):
            break
        if period != longest:
            model = cycle.model.with_parameters({"pacing.period": period})
            cycle = solve(model, without_solution(cycle, cycle.y0_vector), cycle.method, _POLICY)
        rhythm = RHYTHMS[int(rhythm_code(cycle, view_of(cycle), normal))]
        if rhythm not in _ONE_TO_ONE:
            return [*beats, SteadyBeat(period, rhythm, 1, np.nan, np.nan)]
        apds = _apds(cycle)
        pairs = zip((period - np.roll(apds, 1)).tolist(), apds.tolist(), strict=True)
        beats += [SteadyBeat(period, rhythm, beat, *pair) for beat, pair in enumerate(pairs, 1)]
    return beats
