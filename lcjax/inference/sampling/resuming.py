"""Saving a run as it goes, and carrying on from where it stopped."""

import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from lcjax.cycles.fingerprint import (
    MODEL,
    SETTINGS,
    Fingerprint,
    describe_settings,
    fingerprint,
    merged,
    numbers,
)
from lcjax.cycles.interface import without_solution
from lcjax.data.stored.checkpoint import (
    Checkpoint,
    checked_file,
    digest,
    read_checkpoint,
    write_checkpoint,
)
from lcjax.data.stored.netcdf import PathLike
from lcjax.devices import row_at, stacked
from lcjax.errors import InputError, LcjaxWarning, NoCycleError
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.outcomes import OUTCOMES, Cycles, succeeded
from lcjax.inference.posterior.target import CycleTarget, PlainTarget, Target
from lcjax.inference.posterior.unknowns import Space
from lcjax.inference.sampling.loop import Chain, Run

#: Priors are told apart by their densities this far from the start, in free coordinates.
PRIOR_PROBES = (-0.7, 0.0, 0.4)


class Saver:
    """Writes a run to `path` every `interval` seconds."""

    def __init__(self, path: PathLike, interval: float, identity: Fingerprint) -> None:
        self.path, self.interval, self.identity = Path(path), interval, identity
        self.warnings: list[str] = []
        self._last = time.monotonic()
        self._complained = False

    def save(self, run: Run) -> None:
        if jax.process_index():
            return
        chains, done = run.reached
        history, notes = {"rows": run.history[:, :done], **run.learnt}, {"warnings": self.warnings}
        write_checkpoint(self.path, Checkpoint(*_parted(chains), history, notes), self.identity)

    def try_to_save(self, run: Run) -> None:
        """Once a run is under way, a full disk is no reason to throw it away."""
        try:
            self.save(run)
        except InputError as error:
            if not self._complained:
                warnings.warn(f"The run goes on unsaved. {error}", LcjaxWarning, stacklevel=2)
            self._complained = True
        self._last = time.monotonic()

    def save_if_due(self, run: Run) -> None:
        if time.monotonic() - self._last >= self.interval:
            self.try_to_save(run)

    def check(self) -> None:
        """Refuse a damaged checkpoint, or another run's."""
        checked_file(self.path, self.identity)

    def load(self, fresh: Run, target: Target) -> Run:
        """The saved run, which has passed `check`, in place of one that has just begun."""
        like = fresh.reached[0]
        state, cycles, saved, notes = read_checkpoint(self.path, *_parted(like), {})
        _, done, width = saved["rows"].shape
        if done > fresh.history.shape[1]:
            raise InputError(f"{self.path} holds {done} iterations already. Allow at least those.")
        # Version 1 did not record each sampler's own statistics.
        fresh.history[:, :done] = np.nan
        fresh.history[:, :done, :width] = saved["rows"]
        self.warnings = list(notes["warnings"])
        if done == 0:
            return fresh
        if not isinstance(target, CycleTarget):
            cycles = ()
        elif cycles is None:
            positions = saved["rows"][:, -1, : len(target.space.names)]
            cycles = _solved_again(target, positions, state["y0"], like.state.cycles)
            message = (
                f"{self.path} was written with another version of the solver, so its cycles were "
                "solved again. The chain is valid, but may differ from an unbroken one."
            )
            warnings.warn(message, LcjaxWarning, stacklevel=2)
        learnt = {name: values for name, values in saved.items() if name != "rows"}
        return Run((_with_cycles(state["chain"], cycles), done), fresh.history, learnt)


def _with_cycles(chains: Chain, cycles: Cycles) -> Chain:
    return chains._replace(state=chains.state.with_cycles(cycles))


def _parted(chains: Chain) -> tuple[dict[str, Any], Any]:
    """What every version of lcjax can resume from, and the cycles as this one carries them."""
    cycles = chains.state.cycles
    return {"chain": _with_cycles(chains, ()), "y0": [cycle.y0_vector for cycle in cycles]}, cycles


def _solved_again(target: CycleTarget, positions: np.ndarray, states: Any, like: PyTree) -> Any:
    chains = []
    for index, position in enumerate(positions):
        starts = map(without_solution, row_at(like, index), row_at(states, index))
        cycles, outcome = target.solve_on_host(position, tuple(starts))
        if not succeeded(outcome):
            raise NoCycleError(
                f"The cycle of chain {index + 1} could not be solved again ({OUTCOMES[outcome]}). "
                "The checkpoint is unchanged; resume with the version of lcjax that wrote it."
            )
        chains.append(cycles)
    return stacked(chains)


def should_resume(path: PathLike | None, resume: bool, overwrite: bool) -> bool:
    """Whether there is a run to carry on. One that would be lost unasked is an error."""
    if path is None:
        if resume:
            raise InputError("To resume, give the run's `checkpoint` file.")
        return False
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Name a checkpoint file, such as checkpoint.nc.")
    exists = Path(path).exists()
    if exists and not (resume or overwrite):
        raise InputError(
            f"{path} holds an earlier run. Resume it, ask to overwrite it, or choose another name."
        )
    if resume and not exists:
        message = f"There is no checkpoint {path} to resume, so the run starts from the beginning."
        warnings.warn(message, LcjaxWarning, stacklevel=3)
    return resume and exists


def identify(density: Posterior | PlainTarget, settings: dict[str, Any]) -> Fingerprint:
    """Everything that the chain depends on, by topic."""
    if isinstance(density, PlainTarget):
        assert density.space is not None
        probes = [density.log_likelihood(jax.device_put(x), ()) for x in _probes(density.space)]
        function = {"names": str(density.space.names), "log-density": numbers(probes)}
        return {MODEL: function, SETTINGS: settings}
    model, target = density.model, density.target
    space, experiments = target.space, target.experiments
    own: Fingerprint = {
        "other data": {
            "number of recordings": len(experiments),
            "recorded values": digest(*(each.values for each in density.observed)),
            "times or alignment": digest(*(each.times for each in density.observed)),
        },
        SETTINGS: {
            "the list of unknowns": ", ".join(space.names),
            "noise": ", ".join(describe_settings(each.noise) for each in experiments),
            "bounds": numbers([space.lower, space.upper]),
            "priors": numbers([space.log_prior(x) for x in _probes(space)]),
            "observed variables": str([getattr(e.readout, "name", "") for e in experiments]),
            "recordings' conditions": numbers([(e.conditions, e.readout) for e in experiments]),
            "recordings' weights": numbers([np.sum(e.misfit.near) for e in experiments]),
            **settings,
        },
    }
    return merged(fingerprint(model, target.method), own)


def _probes(space: Space) -> list[np.ndarray]:
    direction = np.linspace(1.0, 0.5, len(space.names))
    return [space.from_free(space.to_free(space.initial) + t * direction)[0] for t in PRIOR_PROBES]
