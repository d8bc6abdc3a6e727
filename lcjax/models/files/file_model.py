"""The model that `load_model` returns."""

import dataclasses
import warnings
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from lcjax.arrays import to_jax, xp
from lcjax.control import has_tracers
from lcjax.errors import InputError, LcjaxWarning
from lcjax.models.expressions.program import Program
from lcjax.models.files.protocol import Protocol
from lcjax.models.files.read import Source
from lcjax.models.files.sbml.read import is_sbml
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
        initialisers: each constant that an initial value is computed from, and that value's name.
    """

    source: Source
    program: Program
    stimulus: str | None
    paced_state: str | None
    replaced: tuple[str, ...]
    protocol: Protocol | None = None
    clock: Clock | None = None
    initialisers: tuple[tuple[str, str], ...] = ()


class FileModel(Model):
    """A model from a file, in which some constants are computed from others.

    The entry of `values` for such a constant is the value that it has while its inputs are the
    file's. `parameters` and `with_parameters` always deal in its true value.
    """

    origin: Origin = eqx.field(static=True)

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
        """A copy with these parameters changed. It is traceable and never recompiles.

        Constants that are computed from them follow. One that was set before keeps its ratio to
        its formula.
        """
        changed = super().with_parameters(parameters)
        wanted = {self.parameter_name(name): value for name, value in self._by_name(parameters)}
        stored = self.equations.named(changed.values)
        period = wanted.get("pacing.period")
        if self.origin.protocol and period is not None and not has_tracers(period):
            self.origin.protocol.check_period(float(period))
        for name, started in self.origin.initialisers:
            if name in wanted:
                warnings.warn(
                    f"The file computes the initial value of {started} from {name}, and that "
                    f"value does not follow it. Set {started} too, if it should.",
                    LcjaxWarning,
                    stacklevel=2,
                )
        for name in self.origin.program.computed:
            if name in wanted:
                stored[name] = self._stored(name, as_scalar(wanted[name], name), stored)
        return self._rebuilt(tuple(stored.values()), self.initial_vector)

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
