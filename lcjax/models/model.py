"""A model: equations, parameter values and an initial state."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lcjax.control import has_tracers
from lcjax.custom_types import Real, Reals
from lcjax.errors import InputError, require_float64, resolve_name
from lcjax.models.carrier import carried
from lcjax.models.equations import FACTOR, Equations
from lcjax.models.initial import InitialFormulas
from lcjax.models.parameters import Entry, Shape, locate
from lcjax.models.parameters import theta_of as theta_of
from lcjax.models.term import with_term
from lcjax.models.trees import ParameterTree, is_tree
from lcjax.models.user_resets import check_angles


def as_array(value: Any, what: str) -> Array:
    """`value` as a strongly typed float64 array, so that its Python type never recompiles."""
    require_float64()
    if has_tracers(value):
        return jax.lax.convert_element_type(jnp.asarray(value), np.dtype("float64"))
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numeric, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, not {value!r}.")
    return jax.device_put(array)


def as_shaped(value: Any, name: str, shape: Shape) -> Array:
    """The value of the parameter or state `name`, checked to have this shape."""
    array = as_array(value, f"The value of {name!r}")
    if array.shape != shape:
        wanted = f"of shape {shape}" if shape else "one number"
        raise InputError(
            f"The value of {name!r} must be {wanted}, not an array of shape {array.shape}. "
            + ("Name an entry to set it alone." if shape else "Use jax.vmap for several values.")
        )
    return array


def as_scalar(value: Any, name: str) -> Array:
    return as_shaped(value, name, ())


def as_state(value: Any, names: tuple[str, ...]) -> Array:
    """A state vector, checked to hold one value for each of `names`."""
    if isinstance(value, Mapping | eqx.Module):
        raise InputError("This model's state is a vector, and not a pytree of this structure.")
    state = as_array(value, "The state")
    if state.shape != (len(names),):
        raise InputError(
            f"The state has shape {state.shape}, but this model needs shape ({len(names)},). "
            f"Give one value for each of: {', '.join(names)}."
        )
    return state


def check_pacing(parameters: Mapping[str, Real]) -> None:
    """Refuse a period or a pulse that cannot be. Values that are being traced are let through."""
    times = {
        name: float(parameters[name])
        for name in ("pacing.period", "pacing.duration")
        if name in parameters and not isinstance(parameters[name], jax.core.Tracer)
    }
    for name, value in times.items():
        if value <= 0:
            raise InputError(f"{name} must be positive, not {value:g}.")
    if len(times) == 2 and times["pacing.duration"] >= times["pacing.period"]:
        raise InputError(
            f"pacing.duration ({times['pacing.duration']:g}) must be shorter than pacing.period "
            f"({times['pacing.period']:g}). Give both in the model's unit of time."
        )


class Model(eqx.Module):
    """An ODE model. Build one with `lcjax.ode`, `lcjax.load_model` or `lcjax.models`."""

    equations: Equations = eqx.field(static=True)
    # One leaf a parameter lets differentiation see which of them are perturbed.
    values: tuple[Array, ...]
    initial_vector: Float[Array, " n"]

    @property
    def initial_state(self) -> PyTree:
        """A vector in the order of `state_names`, or the pytree that the model was given."""
        return self.equations.as_given(self.initial_vector)

    @property
    def parameters(self) -> dict[str, Array]:
        """Parameter values by full name."""
        return self.equations.named(self.values)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.equations.state_names

    @property
    def initial_formulas(self) -> InitialFormulas | None:
        """How the initial state follows the parameters, if it does."""
        return None

    def parameter_name(self, name: str) -> str:
        """The full name of a parameter that may be given by its short name, or of an entry."""
        known = self.equations.parameter_names
        if str(name).startswith(FACTOR) and not any(each.startswith(FACTOR) for each in known):
            raise InputError(
                f"Unknown parameter {name!r}. Add it with `lcjax.with_channel_factors(model)`."
            )
        return str(locate("parameter", name, self.equations.shapes))

    def variable_name(self, name: str) -> str:
        """The full name of a state or intermediate variable."""
        names = self.state_names + self.equations.variable_names
        return resolve_name(
            "variable", name if name in names else str(name).replace(" ", ""), names
        )

    def with_parameters(self, parameters: PyTree) -> Self:
        """A copy with these parameters changed. It is traceable and never recompiles.

        Give values by name, or a pytree or module like the one that the model was built from. A
        name may be that of an array, of one entry (`W[0,1]`), or of a part of the pytree.
        """
        shapes, values = self.equations.shapes, self.equations.named(self.values)
        for name, value in self._by_name(parameters):
            # Each call of a module's method goes through all of its leaves.
            full = name if name in shapes else self.parameter_name(name)
            array, index = locate("parameter", full, shapes)
            if index:
                values[array] = values[array].at[index].set(as_scalar(value, name))
            else:
                values[array] = as_shaped(value, name, shapes[array])
        check_pacing(values)
        return self._rebuilt(tuple(values.values()), self.initial_vector)

    def with_initial_state(self, state: PyTree) -> Self:
        """A copy that starts from `state`: a whole one, or some values by name."""
        tree = self.equations.state_tree
        whole = tree is not None and jax.tree.structure(state) == tree.structure  # type: ignore[operator]
        if whole or not isinstance(state, Mapping):
            return self._rebuilt(self.values, self._vector(state))
        changed = self.initial_vector
        for places, value in self._state_entries(state):
            changed = changed.at[places].set(value)
        return self._rebuilt(self.values, changed)

    def with_shifted_state(self, shifts: Mapping[str, Reals]) -> Self:
        """A copy with these amounts added to its initial state, by name.

        Shifting a concentration shifts the conserved charge, and so selects another member of a
        family of cycles. Adding 1 mM to potassium is a change of 1 mM in the charge Gamma_0.
        """
        changed = self.initial_vector
        for places, shift in self._state_entries(shifts):
            changed = changed.at[places].add(shift)
        return self._rebuilt(self.values, changed)

    def with_added_term(
        self,
        term: Callable[..., Any],
        to: str | Sequence[str],
        *,
        reads: str | Sequence[str] | None = None,
        parameters: PyTree = None,
        name: str = "term",
    ) -> Self:
        """A copy with `term(t, y, parameters)` added to some rates. It is compiled afresh.

        Args:
            term: a JAX function or an Equinox module, as for `lcjax.ode`. It may not depend on `t`.
            to: the states for which it returns a rate.
            reads: the states in the vector `y` that it gets; by default all.
            parameters: any pytree, which is passed on to it.
            name: its parameters' names begin with this, and `with_parameters({name: module})` sets
                them all.
        """
        equations, added = with_term(self.equations, term, to, reads, parameters, name)
        values = (as_array(value, f"The value of {key!r}") for key, value in added.items())
        changed = self._with_equations(equations)
        object.__setattr__(changed, "values", (*self.values, *values))
        return changed

    def with_held_states(self, names: Iterable[str]) -> Self:
        """A copy in which these states keep their initial values. It is compiled afresh.

        This is the usual remedy for a concentration that drifts without end.
        """
        names = [names] if isinstance(names, str) else names
        full = [resolve_name("state", name, self.state_names) for name in names]
        held = tuple(sorted({*self.equations.held, *map(self.state_names.index, full)}))
        return self._with_equations(dataclasses.replace(self.equations, held=held))

    def with_angles(self, names: Iterable[str]) -> Self:
        """A copy in which these states are angles, in radians. It is compiled afresh.

        This is `angles` of `lcjax.ode`, for a model from a file: `model.with_angles(["phi"])`.
        """
        names = [names] if isinstance(names, str) else names
        full = [resolve_name("state", name, self.state_names) for name in names]
        angles = tuple(sorted({*self.equations.angles, *map(self.state_names.index, full)}))
        equations = dataclasses.replace(self.equations, angles=angles)
        if not has_tracers(self):
            check_angles(equations, theta_of(self.values), np.asarray(self.initial_vector))
        return self._with_equations(equations)

    def with_stimulus_carried_by(self, name: str) -> Self:
        """A copy in which this state, such as `K_i`, carries the stimulus. It is compiled afresh.

        Pacing then adds no charge, which ends the drift of many older cell models.
        """
        # Finding the charge takes a simulation, and so the layers that are built on this one.
        from lcjax.cycles.carrying import carrier_for

        index = self.state_names.index(resolve_name("state", name, self.state_names))
        if (carrier := carrier_for(self, index)) is None:
            return self
        values = np.asarray(theta_of(self.values)), np.asarray(self.initial_vector)
        return self._with_equations(carried(self.equations, carrier, *values))

    def vector_field(self, t: Real, y: PyTree, args: Any = None) -> PyTree:
        """dy/dt at time `t`, in the form that `diffrax.ODETerm` takes."""
        if self.equations.period is not None:
            t = t % self.equations.period(self.equations.named(self.values))
        rates = self.equations.rate(t, self._vector(y), self.values)
        return self.equations.as_given(rates) if is_tree(y) else rates

    def _by_name(self, parameters: PyTree) -> Iterator[tuple[str, Any]]:
        """Each name and its value, with pytrees taken apart."""
        given = parameters.items() if isinstance(parameters, Mapping) else [("", parameters)]
        for name, value in given:
            parts = isinstance(value, list | tuple) and any(
                known.startswith((f"{name}[", f"{name}.")) for known in self.equations.shapes
            )
            if not name or parts or isinstance(value, Mapping | eqx.Module):
                yield from ParameterTree.of(value, name, fixed_integers=True)[1].items()
            else:
                yield name, value

    def _vector(self, state: PyTree) -> Array:
        tree = self.equations.state_tree
        if tree is not None and (is_tree(state) or np.shape(state) != (len(self.state_names),)):
            state = tree.vector(state, "The state")
        return as_state(state, self.state_names)

    def _state_entries(self, values: Mapping[str, Any]) -> Iterator[tuple[np.ndarray, Array]]:
        """For each name of a state or of a leaf, its places in the vector and its values."""
        tree = self.equations.state_tree
        shapes = dict(tree.leaves if tree else ()) | dict.fromkeys(self.state_names, ())
        for name, value in values.items():
            full = str(locate("state", name, shapes))
            names = self.state_names if full in self.state_names or not tree else tree.names
            entries = (str(Entry(full, index)) for index in np.ndindex(shapes.get(full, ())))
            places = np.array([names.index(each) for each in entries])
            yield places, as_shaped(value, name, shapes.get(full, ())).ravel()

    def _with_equations(self, equations: Equations) -> Self:
        changed = self._rebuilt(self.values, self.initial_vector)
        # Equinox can only replace leaves, and the equations are static.
        object.__setattr__(changed, "equations", equations)
        return changed

    def _rebuilt(self, values: tuple[Array, ...], state: Array) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), [*values, state])
