"""Myokit with CVODES: how these models are paced today, and an independent check of a cycle."""

import itertools
import time
from pathlib import Path
from typing import Any

import myokit
import numpy as np
from myokit import Timeout

import lcjax
from benchmarks import accelerated
from benchmarks.accelerated import Paced

# In seconds: some fifty times as long as a beat of the largest models.
_STALLED_BEAT = 1.0


def misfit(state: Any, other: Any) -> float:
    """The largest difference, in units of 1e-4 relative plus 1e-8."""
    return float((np.abs(state - other) / (1e-4 * np.abs(other) + 1e-8)).max())


def sundials() -> str | None:
    """The version of the SUNDIALS in use, or None if that or a C compiler is missing."""
    accelerated.choose_sundials()
    version = myokit.Sundials.version()
    return None if version is None else str(version)


def outcome(paced: Paced, right: Any) -> str:
    """How many beats it took, and how near it ended to the `right` state."""
    error = misfit(paced.state, np.asarray(right))
    ending = "right state" if error < 1 else f"off by {error * 1e-4:.1g}"
    return f"{paced.beats:,} beats{' (unsettled)' * paced.capped}, {ending}"


class Peer:
    """A simulation of the same file, with the same pulse, built without lcjax's equations."""

    def __init__(
        self,
        model: lcjax.Model,
        folder: Path,
        rtol: float = 1e-8,
        atol: float = 1e-8,
        patience: float | None = None,
    ) -> None:
        """With `patience`, a run that takes more than so many seconds is cancelled."""
        accelerated.choose_sundials()
        self.patience = patience
        self.stalls: list[float] = []  # the CPU time of each run that was cancelled
        copy = folder / "peer.mmt"
        lcjax.save_model(model, model.initial_state, copy, overwrite=True)
        self.model, protocol, _ = myokit.load(str(copy))
        self.observed = model.equations.observed
        self.period = float(model.parameters["pacing.period"]) if model.equations.paced else None
        self.simulation = myokit.Simulation(self.model, protocol if self.period else None)
        self.tolerances = atol, rtol
        self.simulation.set_tolerance(*self.tolerances)

    def set(self, parameters: dict[str, Any]) -> None:
        for name, value in parameters.items():
            self.simulation.set_constant(name, float(value))

    def run(
        self, state: Any, duration: float, patience: float | None = None, **logging: Any
    ) -> tuple[np.ndarray, Any]:
        """The state after `duration` from time zero, and the log."""
        self.simulation.set_time(0)
        self.simulation.set_state(np.asarray(state).tolist())
        logging = logging or {"log": myokit.LOG_NONE}
        began, patience = time.thread_time(), patience or self.patience
        try:
            log = self.simulation.run(duration, progress=patience and Timeout(patience), **logging)
        except myokit.SimulationCancelledError:
            self.stalls.append(time.thread_time() - began)
            raise
        return np.array(self.simulation.state()), log

    def repeat(
        self, state: Any, period: float, count: int, patience: float | None = None
    ) -> np.ndarray:
        """The state after `count` periods. Each starts at time zero, as a file's pulses may end."""
        for _ in range(count):
            state, _ = self.run(state, period, patience)
        return state

    def accelerate(self, state: Any, plain: int, beats: int = 1) -> Paced:
        """Accelerated pacing of a pattern of so many `beats`, after so many `plain` patterns."""

        def pattern(state: np.ndarray) -> np.ndarray:
            assert self.period is not None
            # CVODES can crawl without end from a state that extrapolation has made absurd.
            return self.repeat(state, self.period, beats, _STALLED_BEAT)

        self.simulation.set_tolerance(abs_tol=accelerated.ATOL, rel_tol=accelerated.RTOL)
        try:
            return accelerated.accelerate(pattern, np.asarray(state), plain)
        finally:
            self.simulation.set_tolerance(*self.tolerances)

    def pace(self, state: Any, cap: int = 5000, change: float = 1e-6) -> Paced:
        """Pace until the L1 change over a beat is below `change`, or CVODES fails."""
        assert self.period is not None
        began, state, settled = time.perf_counter(), np.asarray(state), False
        for beat in itertools.count(1):
            try:
                previous, (state, _) = state, self.run(state, self.period)
            except myokit.SimulationError:
                break
            settled = np.abs(state - previous).sum() < change
            if settled or beat == cap:
                break
        return Paced(state, beat, time.perf_counter() - began, not settled)
