"""A warm solve of a cycle with resets, beside libRoadRunner simulating until it is as near."""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from scipy.optimize import minimize_scalar

import lcjax
from benchmarks.measure import Row, Settings, once, side_by_side

_PARAMETER, _FACTOR = "ksb2_p", 1.01
# lcjax's default tolerance, as a share of each state's largest size. Then the peer's choices.
_ACCURACY, _MOST_CYCLES, _TOLERANCES = 1e-6, 24, (1e-7, 1e-8, 1e-9, 1e-10)


def _distance(cycle: lcjax.Cycle, state: np.ndarray) -> float:
    """From the nearest point of a cycle, in the state that is furthest for its size."""
    times = np.linspace(0, float(cycle.period), 2000)
    states = np.asarray(cycle.evaluate(times))
    sizes = np.abs(states).max(axis=0) + 1e-4
    nearest = times[np.linalg.norm((states - state) / sizes, axis=1).argmin()]

    def gaps(shift: float) -> np.ndarray:
        return (np.asarray(cycle.evaluate(np.array([nearest + shift])))[0] - state) / sizes

    settings = {"bounds": (-times[1], times[1]), "options": {"xatol": 1e-9}}
    shift = minimize_scalar(lambda shift: np.sum(gaps(shift) ** 2), **settings).x
    return float(np.abs(gaps(shift)).max())


class _Runner:
    """libRoadRunner, which goes from the cycle of one value to that of the other, and back."""

    def __init__(self, path: str, cycles: list[lcjax.Cycle]) -> None:
        import roadrunner

        self.simulator, self.cycles = roadrunner.RoadRunner(path), itertools.cycle(cycles)
        self.simulator.integrator.maximum_num_steps = 10**6
        self.simulator.timeCourseSelections = ["time"]

    def settle(self, count: int, rtol: float) -> lcjax.Cycle:
        cycle, integrator = next(self.cycles), self.simulator.integrator
        self.simulator[_PARAMETER] = float(cycle.model.parameters[_PARAMETER])
        integrator.relative_tolerance, integrator.absolute_tolerance = rtol, rtol / 1000
        now = self.simulator.model.getTime()
        self.simulator.simulate(now, now + count * float(cycle.period), 2)
        return cycle

    def error(self, count: int, rtol: float) -> float:
        self.settle(40, 1e-10)
        cycle = self.settle(count, rtol)
        return _distance(cycle, np.array([self.simulator[x] for x in cycle.model.state_names]))


def yeast(settings: Settings) -> Iterator[Row]:
    assert settings.models is not None
    path = str(settings.models.parent / "sbml" / "BIOMD0000000056.xml")
    model, found = lcjax.load_model(path), []
    first = once(lambda: found.append(lcjax.find_cycle(model)))
    changed = model.with_parameters({_PARAMETER: _FACTOR * model.parameters[_PARAMETER]})
    exact = [lcjax.find_cycle(each, found[0], lcjax.Collocation(1e-9)) for each in (model, changed)]
    runner, runs = _Runner(path, exact), {}
    for rtol in _TOLERANCES:
        counts = (
            count for count in range(1, _MOST_CYCLES) if runner.error(count, rtol) < _ACCURACY
        )
        if count := next(counts, 0):
            peer = functools.partial(runner.settle, count, rtol)
            runs[min(once(peer) for _ in range(5))] = peer, count, rtol
    peer, count, rtol = runs[min(runs)]
    solve = functools.partial(lcjax.find_cycle, throw=False)
    works = {
        "yeast, a 1% change": functools.partial(solve, changed, found[0]),
        "the same under jit": functools.partial(jax.jit(solve), changed, found[0]),
    }
    *timings, theirs = side_by_side(works | {"peer": peer}, 2 if settings.quick else 15).values()
    timings[0].first = first
    for (name, work), timing in zip(works.items(), timings, strict=True):
        error = _distance(exact[1], np.asarray(work().y0))
        note = f"lcjax is {error:.1g} away; the peer takes {count} cycles at rtol {rtol:g}"
        yield timing.row(name, "libRoadRunner", theirs.seconds, note)
