"""The posterior of a model's parameters, given recordings of its settled rhythm."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lcjax.control import has_tracers
from lcjax.custom_types import PositionLike, Real
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import find_cycle
from lcjax.cycles.methods import Method, fixed_beats
from lcjax.cycles.rhythms import ABNORMAL
from lcjax.errors import InputError, NoCycleError, require_float64
from lcjax.inference.posterior.assembly import Assembly, Observed, require_biomarkers
from lcjax.inference.posterior.charge import CHARGE, charge_carrier, means_charge
from lcjax.inference.posterior.experiment import BiomarkerReadout, Conditions, Experiment
from lcjax.inference.posterior.noise import AbstractNoise
from lcjax.inference.posterior.outcomes import Cycles, succeeded
from lcjax.inference.posterior.priors import Uniform
from lcjax.inference.posterior.recording import Data, Recording, as_recordings
from lcjax.inference.posterior.target import CycleTarget
from lcjax.inference.posterior.unknowns import Unknown, build_space
from lcjax.models.model import Model
from lcjax.models.parameters import entry_names, value_of

#: Times in one period at which the range of a signal is measured.
RANGE_SAMPLES = 512


class Posterior:
    """Priors, and the likelihood of data given the model's cycle.

    A position is a vector in the order of `names`, or a dictionary in which names left out keep
    their `initial` values. Calling a posterior gives `log_density`.

    Args:
        model: its values are where fitting starts, and it must have a cycle there.
        data: a `Trace`, a dictionary of biomarkers, a `Recording`, or a list of these.
        parameters: names of the model's parameters to infer. An array stands for all its entries.
            "Gamma_0" is the change in the conserved charge from that of the initial state.
        priors: distributions from `lcjax.priors`, or log-density functions, by name. By default
            a parameter is uniform on the side of zero where it starts, and `sigma` is
            InverseGamma(2, 3) for millivolts, or scaled to the data's range for other units.
        bounds: `(lower, upper)` by name, which truncate the priors.
        noise: the noise of traces that name none: a model from `lcjax.noise`, or its name:
            "gaussian", "student_t", "ar1", "proportional" or "discrepancy".
        method: how cycles are found.
        start: a nearby cycle, or one for each recording, from which to find the first ones.

    Attributes:
        names: `parameters`, then what each recording adds: its noise, gain, offset, shift.
        cycles: each recording's cycle at `initial`.
        notes: sentences that say what was assumed.
    """

    def __init__(
        self,
        model: Model,
        data: Data | Sequence[Data],
        parameters: Sequence[str],
        *,
        priors: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        noise: AbstractNoise | str = "gaussian",
        method: Method | None = None,
        start: Cycle | Cycles | None = None,
    ) -> None:
        require_float64()
        if not isinstance(model, Model):
            raise InputError("The first argument must be a model, such as lcjax.load_model(path).")
        self.model = model
        self.recordings: tuple[Recording, ...] = as_recordings(data)
        unknowns = _model_unknowns(model, parameters)
        self.parameters = tuple(each.name for each in unknowns)
        fitted = [
            "" if means_charge(model, name) else model.parameter_name(name)
            for name in self.parameters
        ]
        notes = list(model.equations.notes)
        built = [
            Assembly(recording, label, unknowns, notes).build(model, fitted, noise)
            for recording, label in zip(self.recordings, _labels(self.recordings), strict=True)
        ]
        experiments = tuple(experiment for experiment, _ in built)
        self.observed: tuple[Observed, ...] = tuple(observed for _, observed in built)
        space, _ = build_space(unknowns, priors or {}, bounds or {})
        if fixed_beats(method):
            raise InputError("A posterior is built on cycles. Leave `beats` out of the method.")
        self.cycles = _first_cycles(experiments, self.observed, space.initial, start, method)
        self._conditions = Conditions(
            model, np.ones(len(fitted)), tuple((i, name) for i, name in enumerate(fitted) if name)
        )
        if "" in fitted:
            experiments = self._with_charge(fitted.index(""), experiments, unknowns, notes)
            space, _ = build_space(unknowns, priors or {}, bounds or {})
            self.cycles = _first_cycles(
                experiments, self.observed, space.initial, self.cycles, method
            )
        for each in zip(experiments, self.observed, self.cycles, strict=True):
            _settle_readout(*each, unknowns)
        space, moved = build_space(unknowns, priors or {}, bounds or {})
        self.target = CycleTarget(space, experiments, method)
        for cycle, recorded in zip(self.cycles, self.observed, strict=True):
            notes += abnormal_rhythm(cycle, recorded.name, "the starting values")
        self.notes = (*notes, *moved)

    def _with_charge(
        self,
        index: int,
        experiments: tuple[Experiment, ...],
        unknowns: list[Unknown],
        notes: list[str],
    ) -> tuple[Experiment, ...]:
        """Let the unknown at `index` add to the charge, which only a solved cycle reveals."""
        carrier = charge_carrier(self.cycles[0])
        amount = float(self.model.initial_vector[self.model.state_names.index(carrier)])
        unknowns[index] = unknowns[index]._replace(size=amount, prior=Uniform(-amount))
        notes.append(
            f"{unknowns[index].name} is the change in the conserved charge, as an amount that is "
            f"added to the initial {carrier} of {amount:.6g}."
        )
        shifted = ((index, carrier),)
        self._conditions = dataclasses.replace(self._conditions, shifted=shifted)
        return tuple(
            dataclasses.replace(
                each, conditions=dataclasses.replace(each.conditions, shifted=shifted)
            )
            for each in experiments
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self.target.space.names

    @property
    def initial(self) -> dict[str, float]:
        return self.target.space.named(self.target.space.initial)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        space = self.target.space
        ends = zip(space.lower.tolist(), space.upper.tolist(), strict=True)
        return dict(zip(self.names, ends, strict=True))

    def model_at(self, position: PositionLike) -> Model:
        """The model with the fitted parameters, and any fitted charge, of `position`."""
        return self._conditions.model_at(self.target.space.vector(position))

    def log_prior(self, position: PositionLike) -> Real:
        return jnp.asarray(self.target.log_prior(self.target.space.vector(position)))

    def log_likelihood(self, position: PositionLike, start: Cycles | None = None) -> Real:
        """Differentiable; minus infinity where there is no cycle.

        Cycles are found from `start`, such as a fit's `cycles`, or else from `self.cycles`.
        """
        vector = self.target.space.vector(position)
        starts = self.cycles if start is None else _one_each(start, len(self.cycles))
        cycles, outcome = self.target.solve(vector, starts, share=False)
        value = _log_likelihood(self.target, vector, cycles)
        return jnp.where(succeeded(outcome), value, -math.inf)

    def log_density(self, position: PositionLike, start: Cycles | None = None) -> Real:
        """The log-prior plus the log-likelihood. Outside the prior, nothing new is solved."""
        space = self.target.space
        vector = space.vector(position)
        inside = space.contains(vector)
        if has_tracers(vector):
            vector = jnp.where(inside, vector, space.initial)
        elif not inside:
            return jnp.asarray(-math.inf)
        return jnp.where(
            inside, space.log_prior(vector) + self.log_likelihood(vector, start), -math.inf
        )

    def __call__(self, position: PositionLike) -> Real:
        return self.log_density(position)

    def __repr__(self) -> str:
        return f"Posterior({self.model.equations.name}: {', '.join(self.names)})"


_log_likelihood = eqx.filter_jit(CycleTarget.log_likelihood)


def abnormal_rhythm(cycle: Cycle, recording: str, where: str) -> list[str]:
    """What to say if the cycle that a recording is compared with has an abnormal rhythm."""
    if (name := cycle.rhythm) not in ABNORMAL:
        return []
    text = f"At {where}, the model's rhythm for {recording} is {name}. {ABNORMAL[name]}"
    if (beats := int(cycle.beats)) > 1:
        text += (
            f" The model repeats only every {beats} beats, and every beat of the data is compared "
            "with the first of them."
        )
    return [text]


def _model_unknowns(model: Model, parameters: Any) -> list[Unknown]:
    if isinstance(parameters, str) or not isinstance(parameters, Sequence) or not parameters:
        raise InputError(
            f"Give the parameters to fit as a list of names, such as "
            f"{list(model.equations.parameter_names[:2])}, not {parameters!r}."
        )
    unknowns, seen = [], set()
    for name in parameters:
        if means_charge(model, name):
            if CHARGE in seen:
                raise InputError(f"{CHARGE} is listed twice. Name it once.")
            seen.add(CHARGE)
            unknowns.append(Unknown(name, 0.0, 1.0, Uniform(-math.inf)))
            continue
        whole = model.parameter_name(name)
        shape = model.equations.shapes.get(whole, ())
        for own, full in zip(entry_names(name, shape), entry_names(whole, shape), strict=True):
            if full in seen:
                raise InputError(f"The parameter {full!r} is listed twice. Name it once.")
            seen.add(full)
            value = float(value_of(model.parameters, full))
            # The entries of an array, such as a network's weights, have no sign of their own.
            signed = full in model.equations.shapes
            prior = Uniform(
                0.0 if signed and value > 0 else -math.inf,
                0.0 if signed and value < 0 else math.inf,
            )
            aliases = tuple(each for each in dict.fromkeys((whole, name, full)) if each != own)
            unknowns.append(Unknown(own, value, abs(value) or 1.0, prior, aliases))
    return unknowns


def _labels(recordings: Sequence[Recording]) -> list[str | None]:
    if len(recordings) == 1:
        return [None]
    labels: list[str | None] = [each.name or str(i) for i, each in enumerate(recordings, 1)]
    if len(set(labels)) < len(labels):
        raise InputError("Two recordings have the same name. Give each a name of its own.")
    return labels


def _one_each(start: Any, size: int) -> tuple[Any, ...]:
    starts = tuple(start) if isinstance(start, list | tuple) else (start,) * size
    if len(starts) != size:
        raise InputError(f"Give one start cycle, or one for each of the {size} recordings.")
    return starts


def _first_cycles(
    experiments: Sequence[Experiment],
    observed: Sequence[Observed],
    position: np.ndarray,
    start: Any,
    method: Method | None,
) -> Cycles:
    cycles = []
    starts = _one_each(start, len(experiments))
    for experiment, data, nearby in zip(experiments, observed, starts, strict=True):
        model = experiment.conditions.model_at(position)
        try:
            cycles.append(find_cycle(model, nearby, method))
        except NoCycleError as error:
            raise NoCycleError(
                f"No cycle for {data.name} at the starting values. {error}", error.drifting
            ) from None
    return tuple(cycles)


def _settle_readout(
    experiment: Experiment, observed: Observed, cycle: Cycle, unknowns: list[Unknown]
) -> None:
    """Check biomarkers' names, and start a fitted gain and offset where the ranges match."""
    readout = experiment.readout
    if isinstance(readout, BiomarkerReadout):
        require_biomarkers(readout, cycle)
        return
    gain, offset = readout.gain, readout.offset
    if gain.index is None and offset.index is None:
        return
    times = np.linspace(0, float(cycle.period), RANGE_SAMPLES)
    signal = readout.factor * jax.device_get(cycle.observe(times, readout.name))
    (low, high), (floor, ceiling) = (np.percentile(x, [2, 98]) for x in (observed.values, signal))
    factor = 1.0 if gain.fixed is None else float(gain.fixed)
    if gain.index is not None:
        factor = (high - low) / (ceiling - floor) if high > low and ceiling > floor else 1.0
        unknowns[gain.index] = unknowns[gain.index]._replace(value=factor, size=factor)
    if offset.index is not None:
        unknowns[offset.index] = unknowns[offset.index]._replace(value=low - factor * floor)
