"""One recording as compiled code sees it: a position gives a model, its cycle gives a signal."""

import re
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lcjax.compiling.kernel import kernel
from lcjax.custom_types import AnyArray, Position, Real
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.derivative import attach
from lcjax.inference.posterior.misfit import Misfit
from lcjax.inference.posterior.noise import AbstractNoise
from lcjax.measures.biomarkers import biomarkers
from lcjax.models.model import Model


class Setting(eqx.Module):
    """A number that is either fixed or one entry of the position."""

    fixed: np.ndarray | None = None
    index: int | None = eqx.field(static=True, default=None)

    def at(self, position: Position) -> AnyArray:
        return self.fixed if self.index is None else position[self.index]


class Conditions(eqx.Module):
    """The model as one recording saw it.

    `fitted` pairs position entries with parameters, and `shifted` with the states that they add to.
    """

    model: Model
    factors: np.ndarray
    fitted: tuple[tuple[int, str], ...] = eqx.field(static=True)
    shifted: tuple[tuple[int, str], ...] = eqx.field(static=True, default=())

    def model_at(self, position: Position) -> Model:
        model = self.model.with_parameters(
            {name: position[i] * self.factors[i] for i, name in self.fitted}
        )
        return model.with_shifted_state({name: position[i] for i, name in self.shifted})


class TraceReadout(eqx.Module):
    """The signal at `times`, in the data's units, after the point that beats are aligned on.

    That point is where the signal rises through `level`, or with no level the cycle's time zero.
    """

    times: np.ndarray
    level: np.ndarray | None
    gain: Setting
    offset: Setting
    shift: Setting
    name: str = eqx.field(static=True)
    factor: float = eqx.field(static=True)

    def __call__(self, position: Position, cycle: Cycle) -> Real:
        gain, offset = self.factor * self.gain.at(position), self.offset.at(position)
        times = (self.times + self.shift.at(position)) / cycle.model.equations.seconds
        if self.level is not None:
            times = times + cycle.crossing((self.level - offset) / gain, self.name)
        return gain * cycle.observe(times, self.name) + offset


class BiomarkerReadout(eqx.Module):
    """Some biomarkers of the cycle, in the model's units."""

    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, position: Position, cycle: Cycle) -> Real:
        values = self.measure(cycle)
        return jnp.stack([values[name] for name in self.names])

    def measure(self, cycle: Cycle) -> dict[str, Any]:
        """All biomarkers, with durations at whatever levels the names ask for, such as apd30."""
        durations = [re.fullmatch(r"(?:apd|ctd)([1-9]\d?)", str(name)) for name in self.names]
        return biomarkers(cycle, sorted({50, 90, *(int(each[1]) for each in durations if each)}))


Readout = TraceReadout | BiomarkerReadout


class Experiment(eqx.Module):
    conditions: Conditions
    readout: Readout
    misfit: Misfit
    noise: AbstractNoise
    noise_settings: Mapping[str, Setting]

    def noise_at(self, position: Position) -> dict[str, Any]:
        return {name: setting.at(position) for name, setting in self.noise_settings.items()}

    def log_likelihood(self, position: Position, residuals: AnyArray) -> Real:
        return self.noise.log_likelihood(residuals, self.misfit.layout, self.noise_at(position))


@kernel()
def read(readout: Readout, position: Position, cycle: Cycle) -> AnyArray:
    """The readout, compiled on its own for calls from the host."""
    return readout(position, cycle)


@kernel()
def read_with_slopes(
    conditions: Conditions, readout: Readout, position: Position, cycle: Cycle
) -> tuple[Any, Any]:
    """The readout of the cycle solved at `position`, and its derivative by each entry."""

    def signal(position: Position) -> tuple[Any, Any]:
        values = readout(position, attach(cycle, conditions.model_at(position)))
        return values, values

    slopes, values = jax.jacfwd(signal, has_aux=True)(position)
    return values, slopes.T
