"""All sensitivities at once beside finite differences, and a curve of folds beside AUTO-07p."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

import lcjax
from benchmarks import peer_auto
from benchmarks.accelerated import FROM_STEADY
from benchmarks.cardiac import ACCELERATED, path_of
from benchmarks.measure import Row, Settings, once, side_by_side
from benchmarks.peer_myokit import Peer

# The largest error in any sensitivity that libRoadRunner's quickest run may have, and its choices
# of returns to settle for, relative step, tolerance, and whether to use BDF or Adams formulas.
_ACCURACY = 1e-3
_RUNNER_SETTINGS = (8, 9), (3e-4, 1e-4), (1e-8, 1e-9, 1e-10), (True, False)
_AUTO_SETTINGS = (20, 30, 40, 60, 80), (0.5, 1.0, 3.0)


class _Runner:
    """libRoadRunner on the same file, with its local parameters made global."""

    def __init__(self, path: str, cycle: lcjax.Cycle) -> None:
        import libsbml
        import roadrunner

        document, promotion = libsbml.readSBMLFromFile(path), libsbml.ConversionProperties()
        promotion.addOption("promoteLocalParameters", True)
        document.convert(promotion)
        self.simulator = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
        self.simulator.timeCourseSelections = [f"[{cycle.model.state_names[0]}]"]
        self.y0, self.period = np.array(cycle.y0), float(cycle.period)

    def _period(self, returns: int) -> float:
        self.simulator.model.setFloatingSpeciesConcentrations(self.y0)
        times = self.period * (np.arange(-3, 4) / 100 + np.array([[returns], [returns + 1]]))
        values = self.simulator.simulate(times=[0.0, *times.ravel()])[1:, 0] - self.y0[0]
        first, second = (spline(0) for spline in map(CubicSpline, values.reshape(2, -1), times))
        return float(second - first)

    def sensitivities(
        self, names: list[str], returns: int, step: float, rtol: float, stiff: bool
    ) -> np.ndarray:
        """By one-sided differences, each from the cycle."""
        self.simulator.integrator.stiff = stiff
        self.simulator.integrator.maximum_num_steps = 10**6
        self.simulator.integrator.relative_tolerance = rtol
        self.simulator.integrator.absolute_tolerance = rtol / 100
        base, found = self._period(returns), []
        for name in (name.replace(".", "_") for name in names):
            value = self.simulator[name]
            self.simulator[name] = value * np.exp(step)
            found.append(np.log(self._period(returns) / base) / step)
            self.simulator[name] = value
        return np.array(found)


def clock(settings: Settings) -> Iterator[Row]:
    assert settings.models is not None
    path = str(settings.models.parent / "sbml" / "BIOMD0000000073.xml")
    cycle = lcjax.find_cycle(lcjax.load_model(path))
    ours = functools.partial(lcjax.sensitivities, cycle, "period")
    first, runner = once(ours), _Runner(path, cycle)
    tight = lcjax.find_cycle(cycle.model, cycle, lcjax.Collocation(1e-9))
    exact = lcjax.sensitivities(tight, "period")["period"]
    names = [name for name in exact if name != "cell"]

    def error(found: Any) -> float:
        return float(np.abs(np.subtract(found, [exact[name] for name in names])).max())

    runs = {}
    for choice in itertools.product(*_RUNNER_SETTINGS):
        peer, results = functools.partial(runner.sensitivities, names, *choice), []
        seconds = once(lambda: results.append(peer()))  # noqa: B023
        if error(results[0]) < _ACCURACY:
            runs[seconds] = peer, choice
    peer, (returns, step, rtol, _) = runs[min(runs)]
    timing, theirs = side_by_side(
        {"lcjax": ours, "peer": peer}, 2 if settings.quick else 7
    ).values()
    timing.first = first
    note = (
        f"errors {error([ours()['period'][name] for name in names]):.1g} and {error(peer()):.1g}; "
        f"the peer settles for {returns} returns, with a step of {step:g} and rtol {rtol:g}"
    )
    yield timing.row(f"{len(names)} period sensitivities", "libRoadRunner", theirs.seconds, note)


def _apd90(peer: Peer, state: np.ndarray, voltage: str) -> float:
    time = peer.model.time().qname()
    log = peer.run(state, peer.period, log=[time, voltage])[1]
    times, values = np.array(log[time]), np.array(log[voltage])
    top, height = values.argmax(), values.max() - values[0]
    rise = np.interp(values[0] + height / 2, values[:top], times[:top])
    fall = top + np.argmax(values[top:] < values[0] + height / 10)
    around = slice(fall + 1, fall - 3, -1)
    return float(CubicSpline(values[around], times[around])(values[0] + height / 10) - rise)


def cipa(settings: Settings) -> Iterator[Row]:
    """The peer's time is extrapolated from a sample of the parameters that APD90 depends on."""
    model = lcjax.load_model(path_of(settings, "CiPA"))
    cycle, peer = lcjax.find_cycle(model), Peer(model, settings.scratch, 1e-8, 1e-10)
    ours = functools.partial(lcjax.sensitivities, cycle, "apd90")
    timing = side_by_side({"lcjax": ours}, 7)["lcjax"]
    exact = ours()["apd90"]
    literal = {each.qname() for each in peer.model.variables(deep=True) if each.is_literal()}
    names = [name for name, value in exact.items() if value and name in literal]
    sample = np.random.default_rng(0).choice(names, 3 if settings.quick else 24, replace=False)
    measure = functools.partial(_apd90, peer, voltage=model.equations.observed)
    base, errors = measure(np.asarray(cycle.y0)), []

    def difference(name: str) -> None:
        peer.set({name: model.parameters[name] * np.exp(0.01)})
        found = np.log(measure(peer.accelerate(cycle.y0, FROM_STEADY).state) / base) / 0.01
        errors.append(abs(found - exact[name]))
        peer.set({name: model.parameters[name]})

    seconds = [once(functools.partial(difference, name)) for name in sample]
    note = (
        f"the peer's one-sided 1% steps, timed on {len(sample)}, differ from lcjax by a median of "
        f"{np.median(errors):.1g} and at most {max(errors):.1g}"
    )
    work = f"CiPA, {len(names)} APD90 sensitivities"
    yield timing.row(work, ACCELERATED, float(np.mean(seconds)) * len(names), note)


def folds(settings: Settings) -> Iterator[Row]:
    """From a fold in g_na, through the cusp, to g_na = 1.6 at both ends."""
    model = lcjax.models.NobleConcentration()
    cycle = lcjax.find_cycle(model)
    fold = lcjax.trace_branch(model, "g_na", (0.8, 1.6), start=cycle).special_points[0]
    ours = functools.partial(
        lcjax.trace_locus, model, fold, {"g_na": (0.8, 1.6), "g_k": (0.8, 1.2)}
    )
    first, best = once(ours), (np.inf, "AUTO-07p is not installed, or no run of it was accurate")
    ends = np.sort(ours().values[[0, -1], 1])
    if peer_auto.available():
        auto = peer_auto.Auto(cycle, settings.scratch)
        for intervals, step in itertools.product(*_AUTO_SETTINGS):
            auto.prepare(intervals)
            seconds, found = auto.fold_curve(step, 0.6)
            if len(found) == 2 and np.allclose(1 + np.sort(found), ends, rtol=0, atol=1e-6):
                best = min(best, (seconds, f"{intervals} intervals, step {step:g}"))
    timing = side_by_side({"lcjax": ours}, 7)["lcjax"]
    timing.first = first
    yield timing.row("a curve of folds", "AUTO-07p", best[0] if best[0] < np.inf else None, best[1])
