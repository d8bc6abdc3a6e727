"""Conserved quantities: the user's, or those found from the vector field."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lcjax.arrays import barrier, constant, static_field, tree_class, xp
from lcjax.compiling.host import on_host
from lcjax.control import when
from lcjax.custom_types import AnyArray
from lcjax.errors import InputError, LcjaxWarning
from lcjax.flow.field import FEW, pointwise
from lcjax.flow.field import rates as field_rates
from lcjax.models.equations import Equations, Theta
from lcjax.models.parameters import theta_of
from lcjax.periodic.conserved.averaging import AveragedField
from lcjax.periodic.conserved.coefficients import (
    Frame,
    Layout,
    curves,
    finite_rows,
    fit,
    gradients,
    imbalance,
    mask,
)
from lcjax.periodic.conserved.dependencies import with_dependencies
from lcjax.periodic.conserved.discovery import Found, search
from lcjax.periodic.conserved.region import BATCH, Region, SampledField, jittered

#: The imbalance allowed to a user's quantity, whose constants may have been typed to 9 digits.
DECLARED = 1e-8
#: A range that a state has left grows past it by this share of its width.
GROWTH = 0.125
#: A frozen state counts as unchanged to this relative error, which a Newton step can leave.
UNCHANGED = 1e-10
#: A relative change of a parameter that is small, but breaks a quantity far above rounding.
NUDGE = 1e-3


@tree_class
class Conserved:
    """Independent quantities H(y) that the flow keeps constant, or restores in each period.

    `Conserved(equations, 0)` is the empty set. Only differences of H have a meaning, and only
    between values of one instance.
    """

    equations: Equations = static_field()
    count: int = static_field()
    # The rest is None unless the quantities were discovered.
    layout: Layout | None = static_field(default=None)
    linear: AnyArray = None
    series: AnyArray = None
    frame: AnyArray = None
    fitted_at: AnyArray = None
    valid: AnyArray = None

    @property
    def curved(self) -> bool:
        """Whether a quantity may be other than linear."""
        return bool(self.count if self.layout is None else self.layout.terms)

    def __call__(self, y: Float[AnyArray, "*k n"], theta: Theta) -> Float[AnyArray, "*k count"]:
        """H(y). Discovered quantities follow `theta` only through `refitted`."""
        if self.count == 0:
            return xp.zeros((*y.shape[:-1], 0))
        if self.layout is None:
            return self._declared(y, theta)[..., 0]
        total = (self.linear * y[..., None, :]).sum(axis=-1)
        if not self.layout.terms:
            return total
        owner, state = np.array(self.layout.terms).T
        terms = curves(self.series, Frame(*self.frame[:, state]), y[..., state])[..., None, :]
        return total + xp.where(owner == np.arange(self.count)[:, None], terms, 0.0).sum(-1)

    def normals(self, y: Float[AnyArray, "*k n"], theta: Theta) -> Float[AnyArray, "*k count n"]:
        """The gradient of each quantity."""
        if self.count == 0:
            return xp.zeros((*y.shape[:-1], 0, y.shape[-1]))
        if self.layout is None:
            return self._declared(y, theta)[..., 1:]
        return gradients(self.layout, self.linear, self.series, Frame(*self.frame), y)

    def holds(self, states: Float[AnyArray, "*k n"]) -> AnyArray:
        """Whether the last refit succeeded and `states` are in the range where H is accurate."""
        if self.layout is None:
            return np.True_
        frame, size = Frame(*self.frame), states.shape[-1]
        outside = ~((states >= frame.low) & (states <= frame.high)) & mask(self.layout.curved, size)
        reset = xp.abs(states - frame.origin) > UNCHANGED * xp.hypot(frame.origin, frame.unit)
        return self.valid & ~(outside | (reset & mask(self.layout.settings, size))).any()

    def refitted(
        self, theta: Theta, states: Float[AnyArray, "k n"], moved: tuple[int, ...] = ()
    ) -> "Conserved":
        """The same quantities at `theta`, accurate at `states`, whose first row is the initial one.

        `moved` lists the parameters being differentiated; the result has no derivative without
        it. If none of them moves H, this instance is returned, so refit it to `theta` first.
        """
        layout = self.layout
        if layout is None or not (layout.parameters or layout.terms or layout.settings):
            return self
        if moved and not set(moved) & set(layout.parameters):
            return self
        if moved and layout.forced and isinstance(theta, tuple):
            survives = constant(self).survives(constant(theta), constant(states), moved)
            jax.lax.cond(survives, lambda: None, lambda: jax.debug.callback(_warn_of_imbalance))
        if moved:
            return self._refit(theta, states, differentiable=True)

        def refit(old: Conserved) -> Conserved:
            old, values, points = barrier((old, theta, states))
            return old._refit(values, points)

        fixed, theta, states = constant((self, theta, states))
        return when(fixed.is_stale(theta, states), refit, fixed)

    def survives(self, theta: Theta, states: AnyArray, moved: tuple[int, ...]) -> AnyArray:
        """Whether the quantities hold when the parameters with these numbers change a little."""
        values = (
            xp.hstack([xp.ravel(each) for each in theta]) if isinstance(theta, tuple) else theta
        )
        chosen = mask(tuple(self.equations.places(moved)), len(values))
        # Changes of different sizes do not cancel.
        shares = NUDGE * chosen * np.random.default_rng(0).uniform(0.5, 1, len(values))
        return self._refit(values + shares * xp.where(values == 0, 1.0, values), states).valid

    def is_stale(self, theta: Theta, states: Float[AnyArray, "k n"]) -> AnyArray:
        """Whether `refitted` would change anything. It is cheap."""
        if self.layout is None:
            return np.False_
        return (self._watched(theta) != self.fitted_at).any() | ~self.holds(states)

    def involved(self, y: Float[Array, " n"], theta: Theta) -> tuple[tuple[str, ...], ...]:
        """The names of the states in each quantity. A user's are read from its gradient near y."""
        names = self.equations.state_names
        if self.layout is not None:
            return tuple(tuple(names[i] for i in each.states) for each in self.layout.quantities)
        if self.count == 0:
            return ()
        # Off any axis, where a gradient could vanish by symmetry.
        slopes = self.normals(np.asarray(y) * 0.99 + 1e-9, theta)
        return tuple(tuple(names[i] for i in np.flatnonzero(row)) for row in slopes)

    def _declared(self, y: AnyArray, theta: Theta) -> AnyArray:
        terms = _declared_terms(self.equations, theta, y.reshape(-1, y.shape[-1]).T)
        return xp.moveaxis(terms, -1, 0).reshape(*y.shape[:-1], self.count, -1)

    def _watched(self, theta: Theta) -> AnyArray:
        assert self.layout is not None
        if isinstance(theta, Sequence):
            parts = (xp.ravel(theta[index]) for index in self.layout.parameters)
            return xp.concatenate([xp.zeros(0), *parts])
        return theta[self.equations.places(self.layout.parameters)]

    def _refit(self, theta: Theta, states: AnyArray, differentiable: bool = False) -> "Conserved":
        """Fit afresh. A failure keeps the old coefficients, so that H stays finite."""
        assert self.layout is not None
        old = Frame(*constant(self.frame))
        frame = _covering(self.layout, old, constant(xp.asarray(states)))
        if self.layout.forced:
            field: SampledField = AveragedField(
                self.equations, theta, frame.origin, self.layout.forced
            )
        else:
            field = SampledField(self.equations, theta)
        rates = field.differentiable if differentiable else field
        result = fit(self.layout, frame, rates, constant(self.linear))
        valid = result.conserved.all() & result.resolved.all()
        return dataclasses.replace(
            self,
            linear=xp.where(valid, result.linear, self.linear),
            series=xp.where(valid, result.series, self.series),
            frame=xp.where(valid, xp.stack(frame), self.frame),
            fitted_at=xp.where(valid, self._watched(theta), self.fitted_at),
            valid=valid,
        )


def _warn_of_imbalance() -> None:
    warnings.warn(
        "This cycle exists only because the forcing adds nothing over a period. A parameter that "
        "is being differentiated upsets that balance, and then states drift, so the derivative by "
        "it means nothing. Hold a state that would drift (`with_held_states`).",
        LcjaxWarning,
        stacklevel=2,
    )


def _covering(layout: Layout, frame: Frame, states: AnyArray) -> Frame:
    """`frame` grown to hold `states`, with the frozen states of their first row."""
    low, high = xp.arcsinh(frame.low / frame.unit), xp.arcsinh(frame.high / frame.unit)
    least, most = states.min(axis=0), states.max(axis=0)
    room = GROWTH * (high - low)
    lower = frame.unit * xp.sinh(xp.arcsinh(least / frame.unit) - room)
    higher = frame.unit * xp.sinh(xp.arcsinh(most / frame.unit) + room)
    size = len(frame.unit)
    curved = mask(layout.curved, size)
    # A positive range stays positive while it can, since many fields end at zero.
    lower = xp.where(least > 0, xp.maximum(lower, least * xp.exp(-room)), lower)
    return frame._replace(
        origin=xp.where(mask(layout.frozen, size), states[0], frame.origin),
        low=xp.where(curved & (least < frame.low), lower, frame.low),
        high=xp.where(curved & (most > frame.high), higher, frame.high),
    )


def _declared(equations: Equations, y: AnyArray, theta: Theta) -> Array:
    assert equations.conserved is not None
    return jnp.asarray(equations.conserved(y, equations.named(theta)), dtype=float).ravel()


@pointwise(FEW)
def _declared_terms(equations: Equations, theta: Theta, y: Array) -> Array:
    """A row for each quantity: its value, and then its gradient."""
    normals = jax.jacrev(_declared, 1)(equations, y, theta)
    return jnp.column_stack([_declared(equations, y, theta), normals])


def _checked(field: SampledField, states: np.ndarray, times: AnyArray) -> Conserved:
    """The user's quantities, once they are seen to be conserved and independent."""
    equations, theta = field.equations, field.theta
    count = jax.eval_shape(functools.partial(_declared, equations), states[0], theta).size
    if count == 0:
        return Conserved(equations, 0)
    picked, points = jittered(states, BATCH, 0)
    # Half the samples are at their own times, and half all over the period.
    spread = np.arange(BATCH) * (5**0.5 - 1) / 2 % 1
    phases = np.where(np.arange(BATCH) % 2, spread, field.phases(times[picked]))
    # A reset that does not keep a declared quantity shows as a leak in the solution.
    rates = field_rates(equations, theta, field.times(phases), points.T).T
    slopes = Conserved(equations, count).normals(points, theta)
    kept = finite_rows(rates) & finite_rows(slopes).all(axis=1)
    if not kept.any():
        raise InputError(
            "`conserved` has no finite gradient along the trajectory. Correct it, or leave it "
            "out to have the quantities found."
        )
    slopes, rates = slopes[kept], rates[kept]
    for index in range(count):
        worst = imbalance(slopes[:, index] * rates).max()
        if worst > DECLARED:
            raise InputError(
                f"Quantity {index} of `conserved` is not conserved: its rate of change reaches "
                f"{worst:.1e} of the size of its terms. Correct it, or leave `conserved` out to "
                "have the quantities found."
            )
    peak = np.abs(states).max(axis=0)
    scaled = slopes * np.where(peak > 0, peak, 1.0)
    lengths = np.linalg.norm(scaled, axis=-1, keepdims=True)
    if np.linalg.matrix_rank(scaled / np.where(lengths > 0, lengths, 1), tol=1e-10).max() < count:
        raise InputError(
            "The quantities of `conserved` are not independent along the trajectory. Leave out "
            "those that are constant or that follow from the others."
        )
    return Conserved(equations, count)


def discovered(field: SampledField, found: Found) -> Conserved:
    """What a search of `field` has `found`, once its dependencies are known."""
    layout, frame, result = found
    fitted_at = np.asarray(field.theta)[field.equations.places(layout.parameters)]
    coefficients = result.linear, result.series, np.stack(frame), fitted_at, np.True_
    return Conserved(field.equations, len(layout.quantities), layout, *coefficients)


@on_host()
def find_conserved(
    equations: Equations, theta: Theta, states: Float[AnyArray, "k n"], times: Float[AnyArray, " k"]
) -> Conserved:
    """The model's conserved quantities. This runs on the host and needs concrete values.

    Args:
        equations: the model. If it declares quantities, they are checked and no others are sought.
        theta: parameter values.
        states: the initial state, then points along the first few beats.
        times: the time of each row, within the period if the model is paced.

    Raises:
        InputError: if declared quantities are not conserved, or not independent.
    """
    values = np.asarray(theta_of(theta) if isinstance(theta, Sequence) else theta, dtype=float)
    path, clock = np.asarray(states, dtype=float), np.asarray(times, dtype=float)
    kept = finite_rows(path) & np.isfinite(clock)
    kept[0] = True
    field, path, clock = SampledField(equations, values), path[kept], clock[kept]
    if equations.conserved is not None:
        return _checked(field, path, clock)
    region = Region(field, path, clock)
    if (found := search(region)) is None:
        return Conserved(equations, 0)
    return discovered(field, with_dependencies(region, found))
