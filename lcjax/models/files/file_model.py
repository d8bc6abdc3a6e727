"""The model that `load_model` returns."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lcjax.arrays import to_jax, xp
from lcjax.control import has_tracers
from lcjax.errors import InputError, LcjaxWarning
from lcjax.models.expressions.program import Program
from lcjax.models.files.plan import Decision
from lcjax.models.files.protocol import Protocol
from lcjax.models.files.read import Source
from lcjax.models.files.sbml.forcing import nudged
from lcjax.models.files.sbml.read import is_sbml
from lcjax.models.initial import InitialFormulas
from lcjax.models.model import Model, as_scalar


class Clock(NamedTuple):
    """How an SBML file's time relates to the model's. The fields are those of a `Forcing`."""

    settled: float
    own_period: int | None
    held: float | None


@dataclasses.dataclass(frozen=True)
class Origin:
    """The file that a model came from, and how it was read.

    Attributes:
        stimulus: the variable that pacing replaced, if any.
        paced_state: or the state to whose rate the pulse was added.
        replaced: the file's variables that only served its own stimulus.
        protocol: what forces the model, if that is more than a pulse.
        snapshots: as in `Contents`.
        decision: there if the values of parameters decided how the model is forced.
    """

    source: Source
    program: Program
    stimulus: str | None
    paced_state: str | None
    replaced: tuple[str, ...]
    protocol: Protocol | None = None
    clock: Clock | None = None
    snapshots: tuple[tuple[str, tuple[str, ...]], ...] = ()
    decision: Decision | None = dataclasses.field(default=None, compare=False, repr=False)


class FileModel(Model):
    """A model from a file, in which some constants are computed from others.

    The entry of `values` for such a constant is the value that it has while its inputs are the
    file's. `parameters` and `with_parameters` always deal in its true value.
    """

    origin: Origin = eqx.field(static=True)
    # A leaf, so that giving a state its value compiles nothing. See `InitialFormulas.in_use`.
    formulas_in_use: Float[Array, " formulas"] | None

    @property
    def initial_formulas(self) -> InitialFormulas | None:
        if self.formulas_in_use is None:
            return None
        return InitialFormulas(self.origin.program, self.formulas_in_use, self.values)

    @property
    def parameters(self) -> dict[str, Array]:
        """Parameter values by full name."""
        program = self.origin.program
        stored = self.equations.named(self.values)
        if not program.computed:
            return stored
        computed = self._computed(tuple(program.computed.values()), stored)
        return stored | dict(zip(program.computed, to_jax(list(xp.asarray(computed))), strict=True))

    def parameter_name(self, name: str) -> str:
        """The full name of a parameter that may be given by its short name."""
        known = self.equations.parameter_names
        if _is_among(name, self.origin.replaced) and not _is_among(name, known):
            if self.origin.protocol:
                raise InputError(
                    f"{name!r} sets the timing of the file's protocol, so it is not a parameter. "
                    "Set pacing.period, or edit the file."
                )
            remedy = "Set pacing.period, pacing.duration or pacing.amplitude instead."
            if not self.equations.paced:
                remedy = "Load the model with a period to pace it."
            raise InputError(f"{name!r} is part of the file's own stimulus, not in use. {remedy}")
        return super().parameter_name(name)

    def with_parameters(self, parameters: PyTree) -> Self:
        """A copy with these parameters changed, as if in the file. It is traceable.

        Constants and initial values that are computed from them follow. A constant that was set
        before keeps its ratio to its formula, and a state keeps the value that it was given.
        Nothing compiles again, unless the values change how the model is forced.
        """
        changed = super().with_parameters(parameters)
        stored = self.equations.named(changed.values)
        wanted = {
            name if name in stored else self.parameter_name(name): value
            for name, value in self._by_name(parameters)
        }
        period = wanted.get("pacing.period")
        if self.origin.protocol and period is not None and not has_tracers(period):
            self.origin.protocol.check_period(float(period))
        for name in self.origin.program.computed:
            if name in wanted:
                stored[name] = self._stored(name, as_scalar(wanted[name], name), stored)
        values = tuple(stored.values())
        changed = self._rebuilt(values, self._initial_vector_at(values, wanted))
        decision = self.origin.decision
        if decision is None or decision.constants.isdisjoint(wanted):
            return changed
        return changed._planned_again(decision, wanted)

    def with_initial_state(self, state: PyTree) -> Self:
        """A copy that starts from `state`: a whole one, or some values by name.

        Those values no longer follow the constants that the file computes them from.
        """
        changed, given = super().with_initial_state(state), set(self.state_names)
        if isinstance(state, Mapping):
            given = {self.state_names[places[0]] for places, _ in self._state_entries(state)}
            self._warn_of_snapshots(given)
        if self.formulas_in_use is not None:
            kept = [self.state_names[index] not in given for index in self.origin.program.initial]
            in_use = xp.asarray(self.formulas_in_use) * np.array(kept)
            object.__setattr__(changed, "formulas_in_use", to_jax(in_use))
        return changed

    def _warn_of_snapshots(self, given: set[str]) -> None:
        for name, states in self.origin.snapshots:
            if name not in given and (read := sorted(given.intersection(states))):
                warnings.warn(
                    f"The file computes {name} from the initial value of {read[0]}, and it does "
                    f"not follow a value that is given here. Set {name} too, if it should.",
                    LcjaxWarning,
                    stacklevel=3,
                )

    def _initial_vector_at(self, values: tuple[Array, ...], changed: Collection[str]) -> Array:
        formulas = self.initial_formulas
        if formulas is None or self.origin.program.read_initially.isdisjoint(changed):
            return self.initial_vector
        state = formulas.state_at(values, self.initial_vector)
        if not has_tracers(state) and not np.isfinite(state).all():
            raise InputError(
                f"With this value of {', '.join(changed)}, the initial value of "
                f"{self.state_names[np.argmin(np.isfinite(state))]} is not finite. Give another."
            )
        return to_jax(state)

    def _planned_again(self, decision: Decision, wanted: Mapping[str, Any]) -> Self:
        """This model, or the file read again if its new values change how it is forced."""
        graph, stored = self.origin.program.graph, self.equations.named(self.values)
        as_read = {graph.nodes[n].label: graph.values[n] for n in self.origin.program.parameters}
        known = self.parameters
        traced = {name for name in decision.constants if has_tracers(known[name])}
        edits = {
            name: float(known[name])
            for name in decision.constants - traced
            if float(stored[name]) != as_read[name]
        }
        for name in sorted(traced.intersection(wanted)):
            if not decision.holds(edits | {name: nudged(as_read[name])}):
                raise InputError(
                    f"{name} decides how {decision.name} is forced, so it cannot be varied from "
                    f"{as_read[name]:g} under jit, vmap or grad. Set it outside them, one value "
                    "at a time."
                )
        return self if decision.holds(edits) else self._read_again(decision, edits, as_read)

    def _read_again(
        self, decision: Decision, edits: dict[str, float], as_read: dict[str, float]
    ) -> Self:
        added = self.equations.terms or self.equations.factors
        if added or self.equations.carrier is not None or has_tracers(self):
            raise InputError(
                f"This value of {', '.join(edits)} changes how {decision.name} is forced. Set it "
                "straight after loading the model, and outside jit, vmap or grad."
            )
        known, stored = self.parameters, self.equations.named(self.values)
        pacing = {f"pacing.{name}": own for name, own in decision.plan.pacing.settings.items()}
        asked = (name for name, own in pacing.items() if float(stored[name]) != own)
        given = {name.removeprefix("pacing."): known[name] for name in asked}
        model: Self = decision.load(decision.with_edits(edits), given)
        others = (name for name in known if name not in pacing and name not in edits)
        model = model.with_parameters({n: known[n] for n in others if stored[n] != as_read[n]})
        model = model.with_held_states(self.state_names[index] for index in self.equations.held)
        model = model.with_angles(self.state_names[index] for index in self.equations.angles)
        if self.formulas_in_use is not None and model.formulas_in_use is not None:
            in_use = dict(zip(self.origin.program.initial, self.formulas_in_use, strict=True))
            kept = [in_use.get(index, 0.0) for index in model.origin.program.initial]
            object.__setattr__(model, "formulas_in_use", to_jax(np.array(kept)))
        return model._rebuilt(model.values, self.initial_vector)

    def _rebuilt(self, values: tuple[Array, ...], state: Array) -> Self:
        leaves = *values, state, *jax.tree.leaves(self.formulas_in_use)
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    def _computed(self, nodes: tuple[int, ...], stored: dict[str, Any]) -> Array:
        blank = np.zeros(len(self.state_names))
        return self.origin.program.evaluate(nodes, 0.0, blank, tuple(stored.values()))

    def _stored(self, name: str, value: Array, stored: dict[str, Any]) -> Array:
        """The entry of `values` that gives the computed constant `name` this value."""
        program = self.origin.program
        node = program.computed[name]
        if program.graph.values[node] == 0:
            (shift,) = self._computed((node,), stored | {name: jnp.zeros(())})
            return value - shift
        (scale,) = self._computed((node,), stored | {name: jnp.ones(())})
        entry = value / jnp.where((scale == 0) & (value == 0), 1.0, scale)
        if not isinstance(entry, jax.core.Tracer) and not jnp.isfinite(entry):
            raise InputError(
                f"{name!r} cannot be set while the constants that it is computed from make it "
                "zero. Set those instead."
            )
        return entry


def _is_among(name: str, names: tuple[str, ...]) -> bool:
    return any(name in (other, other.rpartition(".")[2]) for other in names)


def suffixes_for(model: FileModel) -> tuple[str, ...]:
    """What the name of a copy may end in, with the format of the model's own file first."""
    source = model.origin.source
    if is_sbml(source):
        return ".xml", ".sbml"
    return (".cellml", ".mmt") if source.is_xml else (".mmt", ".cellml")
