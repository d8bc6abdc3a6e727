"""Myokit with CVODES: how these models are paced today, and an independent check of a cycle."""

import itertools
import time
from pathlib import Path
from typing import Any, NamedTuple

import myokit
import numpy as np

import lcjax


class Paced(NamedTuple):
    state: np.ndarray
    beats: int
    seconds: float
    capped: bool


def misfit(state: Any, other: Any) -> float:
    """The largest difference, in units of 1e-4 relative plus 1e-8."""
    return float((np.abs(state - other) / (1e-4 * np.abs(other) + 1e-8)).max())


def available() -> bool:
    """Whether SUNDIALS and a C compiler are there."""
    return myokit.Sundials.version() is not None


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
        self.progress = myokit.Timeout(patience) if patience else None
        copy = folder / "peer.mmt"
        lcjax.save_model(model, model.initial_state, copy, overwrite=True)
        self.model, protocol, _ = myokit.load(str(copy))
        self.period = float(model.parameters["pacing.period"]) if model.equations.paced else None
        self.simulation = myokit.Simulation(self.model, protocol if self.period else None)
        self.simulation.set_tolerance(abs_tol=atol, rel_tol=rtol)

    def set(self, parameters: dict[str, Any]) -> None:
        for name, value in parameters.items():
            self.simulation.set_constant(name, float(value))

    def run(self, state: Any, duration: float, **logging: Any) -> tuple[np.ndarray, Any]:
        """The state after `duration` from time zero, and the log."""
        self.simulation.set_time(0)
        self.simulation.set_state(np.asarray(state).tolist())
        logging = logging or {"log": myokit.LOG_NONE}
        log = self.simulation.run(duration, progress=self.progress, **logging)
        return np.array(self.simulation.state()), log

    def repeat(self, state: Any, period: float, count: int) -> np.ndarray:
        """The state after `count` periods. Each starts at time zero, as a file's pulses may end."""
        for _ in range(count):
            state, _ = self.run(state, period)
        return state

    def pace(self, state: Any, cap: int = 5000, change: float = 1e-6) -> Paced:
        """Pace until the L1 change over a beat is below `change`."""
        assert self.period is not None
        began, state = time.perf_counter(), np.asarray(state)
        for beat in itertools.count(1):
            previous, (state, _) = state, self.run(state, self.period)
            settled = np.abs(state - previous).sum() < change
            if settled or beat == cap:
                break
        return Paced(state, beat, time.perf_counter() - began, not settled)
