"""The periodic problem as equations with a linear solve: what Newton and continuation see."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, PyTree

from lcjax.arrays import (
    constant,
    directional_derivative,
    solve,
    static_field,
    tree_class,
    xp,
    zeros,
)
from lcjax.control import repeat
from lcjax.custom_types import AnyArray, AnyMesh, Flag, Real
from lcjax.flow import field
from lcjax.flow.section import Section
from lcjax.flow.simulation import RecordedPattern, Simulation
from lcjax.models.angles import shortest
from lcjax.models.equations import Equations, Theta
from lcjax.models.initial import InitialFormulas
from lcjax.models.model import Model, theta_of
from lcjax.models.structure import structure_of
from lcjax.periodic.conserved.quantities import Conserved

# The share of a path over which the residual's slope is measured.
_DIFFERENCE = 1e-5
_STEPS_ONTO_LEVEL = 4


class Homotopy(NamedTuple):
    """The homotopy parameters: everything in the equations that continuation can move.

    The orbit closes as y(end) = (1 + shift) y(0) + gap, with H(y(0)) = H(initial state) + offset.
    A cycle has all three zero. Other values make a simulated beat an exact solution, from which
    continuation can start, and `shift` keeps that start regular even if a multiplier is 1.
    """

    theta: AnyArray  # a tuple, where it is differentiated
    gap: Float[AnyArray, " n"]
    shift: Float[AnyArray, ""]
    offset: Float[AnyArray, " conserved"]

    def moved(self, direction: "Homotopy", distance: Real) -> "Homotopy":
        return Homotopy(*(a + distance * b for a, b in zip(self, direction, strict=True)))


class Linearisation(NamedTuple):
    """The factorised Jacobian, with what is chosen and learnt while forming it."""

    # Directions in which the orbit may fail to close, one for each conserved quantity. They
    # square the system, and the solution uses them only as far as the discretisation leaks.
    unfolding: Float[AnyArray, "n conserved"]
    phase_condition: PyTree
    weights: Float[AnyArray, " unknowns"]  # one over the tolerance of each unknown
    scale: Float[AnyArray, " n"]  # the size of each state
    monodromy: Float[AnyArray, "n n"]
    trivial: Float[AnyArray, " n"]  # the direction that only shifts the phase
    factors: PyTree


class Point(NamedTuple):
    """The unknowns `x` on a `mesh`, the parameters that they solve, and a nearby linearisation."""

    x: Float[AnyArray, " unknowns"]
    mesh: AnyMesh
    homotopy: Homotopy
    linearisation: Linearisation


class Profile(NamedTuple):
    """Samples that resolve an orbit, with quadrature weights that sum to one.

    Each run of six samples, from one multiple of five to the next, lies at the problem's `knots`.
    """

    times: Float[AnyArray, " k"]
    weights: Float[AnyArray, " k"]
    states: Float[AnyArray, "k n"]


class Transitions(NamedTuple):
    """The transition matrix of each interval and any switch at its end, and the flow there."""

    matrices: Float[AnyArray, "intervals n n"]
    first_rates: Float[AnyArray, "intervals n"]
    last_rates: Float[AnyArray, "intervals n"]
    last_states: Float[AnyArray, "intervals n"]


@tree_class
class AbstractProblem(abc.ABC):
    """A discretisation of the periodic problem.

    `x` ends with the unfolding coefficients, and has y(0) where `start` finds it.
    """

    equations: Equations = static_field()
    rtol: float = static_field()
    atol: float = static_field()
    conserved: Conserved
    initial_state: Float[AnyArray, " n"]
    formulas: InitialFormulas | None = dataclasses.field(default=None, kw_only=True)
    small: bool = static_field(default=False, kw_only=True)  # see `whole_if_small`
    root_finder: Any = static_field(default=None, kw_only=True)  # the user's, in place of `chord`
    # Whether it has so many fronts that each correction shifts some by more than their width.
    long: bool = static_field(default=False, kw_only=True)

    #: Chord iteration gives way to a new Jacobian when it contracts more slowly than this.
    slowest_contraction: ClassVar[float] = 0.5
    periodic: ClassVar[bool] = True
    #: Whether it can be `moved`.
    movable: ClassVar[bool] = False
    #: Whether another mesh can lessen the `error`, and whether it has `transitions`.
    has_mesh: ClassVar[bool] = False
    #: What happens within a gap of the profile, over four to this power, is a jump to the method.
    jump_zooms: ClassVar[int] = 9
    knots: ClassVar[np.ndarray] = np.linspace(0, 1, 6)

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.equations.state_names)

    @property
    def has_phase(self) -> bool:
        """Whether a solution shifted in time is a solution too."""
        return self.periodic and not self.equations.paced

    @property
    def feature_count(self) -> int:
        """A block of `features` has one for each state. The logarithm of any period follows."""
        return self.size + self.periodic

    def usable(self, run: Simulation, recording: RecordedPattern) -> Flag:
        """Whether a guess can be made from this simulation."""
        return recording.valid

    @abc.abstractmethod
    def guess(self, recording: RecordedPattern, theta: Theta) -> tuple[AnyArray, Any]:
        """Unknowns and a mesh from a simulated pattern."""

    @abc.abstractmethod
    def residual(self, point: Point) -> AnyArray:
        """The equations, as many as there are unknowns."""

    @abc.abstractmethod
    def linearise(self, point: Point) -> Linearisation:
        """Choose a phase condition that `x` satisfies, and factorise the Jacobian of `residual`."""

    def solve(self, point: Point, residual: AnyArray) -> AnyArray:
        """Apply the inverse Jacobian. It is linear in `residual`, so it can be transposed."""
        return point.linearisation.factors @ residual

    def newton_step(self, point: Point) -> AnyArray:
        """What Newton's method adds to the unknowns, with the point's factors."""
        return -self.solve(point, self.residual(point))

    @abc.abstractmethod
    def period(self, x: AnyArray, mesh: AnyMesh) -> Float[AnyArray, ""]:
        """The time that the mesh spans."""

    @abc.abstractmethod
    def evaluate(self, x: AnyArray, mesh: AnyMesh, theta: Theta, times: AnyArray) -> AnyArray:
        """The states at `times`, which lie between zero and the period. Time comes first."""

    @abc.abstractmethod
    def profile(self, x: AnyArray, mesh: AnyMesh, theta: Theta) -> Profile:
        """Samples over one period."""

    @abc.abstractmethod
    def features(self, x: AnyArray, mesh: AnyMesh, scale: AnyArray) -> AnyArray:
        """Numbers of order one that describe the orbit whatever its mesh: arclength's metric."""

    def feature_slope(self, point: Point, scale: AnyArray, change: AnyArray) -> AnyArray:
        """The derivative of the features as the unknowns move by `change`."""
        return directional_derivative(
            lambda x: self.features(x, point.mesh, scale), point.x, change
        )

    def start(self, x: AnyArray) -> Inexact[AnyArray, " n"]:
        """The state at the start of the mesh."""
        return x[: self.size]

    def fine_profile(self, x: AnyArray, mesh: AnyMesh, theta: Theta) -> Profile:
        """`profile`, with runs of samples short enough for polynomials to follow every front."""
        return self.profile(x, mesh, theta)

    def differentiable_residual(self, point: Point) -> AnyArray:
        """`residual`, in a form that reverse-mode differentiation can pass through."""
        return self.residual(point)

    def slope(self, point: Point, direction: Homotopy) -> AnyArray:
        """The derivative of the residual in a `direction` of the homotopy parameters.

        Central differences are ample for a predictor, and need no kernel of their own.
        """

        def add_side(side: AnyArray, total: AnyArray) -> AnyArray:
            sign = 2.0 * side - 1
            moved = point.homotopy.moved(direction, sign * _DIFFERENCE)
            return total + sign * self.residual(point._replace(homotopy=moved))

        return repeat(2, add_side, xp.zeros_like(point.x)) / (2 * _DIFFERENCE)

    def evaluate_state(
        self, x: AnyArray, mesh: AnyMesh, theta: Theta, times: AnyArray, index: int
    ) -> AnyArray:
        """One column of `evaluate`."""
        return self.evaluate(x, mesh, theta, times)[:, index]

    def followed_sides(
        self, mesh: AnyMesh, theta: Theta, clocks: AnyArray, states: AnyArray
    ) -> AnyArray:
        """Each switch's side in the profile's gaps, given their starts. Zero if not followed."""
        if not structure_of(self.equations).switches:
            return xp.zeros((0, len(clocks)), int)
        return xp.where(field.distances(self.equations, theta, clocks, states) > 0, 1, -1)

    def fired(self, x: AnyArray, mesh: AnyMesh, theta: Theta) -> AnyArray:
        """For each run of the profile, the number of the reset whose jump it is, or -1."""
        raise NotImplementedError

    def closes(self, residual: AnyArray, scale: AnyArray) -> Flag:
        """A test on the residual, which Newton needs besides a small step."""
        return np.True_

    def error(self, point: Point) -> tuple[AnyArray, AnyArray]:
        """The discretisation error of each unknown, and where on the mesh it arises."""
        return xp.zeros_like(point.x), self.even_density()

    def even_density(self) -> AnyArray:
        """The density of an error that is the same everywhere."""
        return xp.zeros(0)

    def remesh(self, point: Point, density: AnyArray) -> tuple[AnyArray, Any]:
        """The same orbit on a mesh that spreads the error evenly."""
        return point.x, point.mesh

    def moved(self, point: Point, change: AnyArray, scale: AnyArray) -> tuple[AnyArray, Any]:
        """`x + change` to first order, with a mesh that has moved so that this holds further."""
        raise NotImplementedError

    def transitions(self, point: Point, part: tuple[Real, Real] | None = None) -> Transitions:
        """The monodromy's factors; or new ones, for this `part` of each interval."""
        raise NotImplementedError

    def fixed_section(self, mesh: AnyMesh) -> Section | None:
        """The section on which the mesh starts, if the equations hold it there."""
        return None

    def blank_factors(self, x: AnyArray, mesh: AnyMesh) -> tuple[PyTree, PyTree]:
        """Zeros in the shapes of a linearisation's phase condition and factors."""
        return None, zeros((len(x), len(x)))

    def unlinearised(self, x: AnyArray, mesh: AnyMesh, at: Homotopy, scale: AnyArray) -> Point:
        """A point whose factors are still to be made."""
        size, (phase_condition, factors) = self.size, self.blank_factors(x, mesh)
        unfolding, monodromy = zeros((size, self.conserved.count)), zeros((size, size))
        blank = unfolding, phase_condition, zeros(x.shape), scale, monodromy, zeros((size,))
        return Point(x, mesh, at, Linearisation(*blank, factors))

    def scale_of(self, states: Float[Any, "k n"]) -> Float[AnyArray, " n"]:
        """The size of each state, such that `rtol` times it is that state's tolerance."""
        return xp.abs(states).max(axis=0) + self.atol / self.rtol

    def target(self, theta: Theta) -> Homotopy:
        """The homotopy parameters whose solutions are the cycles at `theta`."""
        return Homotopy(theta, xp.zeros(self.size), xp.zeros(()), xp.zeros(self.conserved.count))

    def following(self, model: Model) -> Any:
        """The problem of `model`, with conserved levels that follow its initial values' formulas.

        It is for those who vary `theta` themselves, and not through `Model.with_parameters`.
        """
        formulas = model.initial_formulas
        if formulas is None or not self.conserved.count:
            return self
        values = np.asarray(formulas.in_use), theta_of(model.values)
        return dataclasses.replace(self, formulas=InitialFormulas(formulas.program, *values))

    def initial_at(self, theta: Theta) -> Float[AnyArray, " n"]:
        if self.formulas is None:
            return self.initial_state
        return self.formulas.state_at(theta, self.initial_state)

    def refitted(self, theta: Theta, y: AnyArray, moved: tuple[int, ...] = ()) -> Any:
        """The problem, with conserved quantities that are accurate at `theta` and near `y`."""
        if not self.conserved.count:
            return self
        initial = self.initial_at(constant(theta) if self.formulas else theta)
        conserved = self.conserved.refitted(theta, xp.stack([initial, y]), moved)
        if conserved is self.conserved:
            return self
        return dataclasses.replace(self, conserved=conserved)

    def excess(self, y: AnyArray, theta: Theta) -> Float[AnyArray, " conserved"]:
        """How far the conserved quantities at `y` are from those of the initial state."""
        if not self.conserved.count:
            return xp.zeros(0)
        here, initial = self.conserved(xp.stack([y, self.initial_at(theta)]), theta)
        return here - initial

    def unfolding(self, y: AnyArray, theta: Theta, scale: AnyArray) -> AnyArray:
        """Directions across the level sets, as columns, each as long as the states are large."""
        scaled = self.conserved.normals(y, theta) * scale
        return (scale * scaled / xp.sqrt((scaled**2).sum(axis=1, keepdims=True))).T

    def leak(self, x: AnyArray) -> Float[AnyArray, " conserved"]:
        """The unfolding coefficients: the relative change of each conserved quantity a cycle."""
        return x[len(x) - self.conserved.count :]

    def closure(self, point: Point, end: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The residuals of periodicity and of the conserved quantities."""
        y0, (theta, gap, shift, offset) = self.start(point.x), point.homotopy
        unfolded = point.linearisation.unfolding @ self.leak(point.x)
        missed = shortest(self.equations.angles, end - (1 + shift) * y0 - gap)
        return missed + unfolded, self.excess(y0, theta) - offset

    def change(self, point: Point) -> Float[AnyArray, " n"]:
        """y(end) - y(0) of a solution, which is zero for a cycle."""
        return point.homotopy.gap + point.homotopy.shift * self.start(point.x)

    def bordered(self, point: Point, jacobian: AnyArray, unfolding: AnyArray) -> AnyArray:
        """A `jacobian` that begins with y(0), with the conserved levels and their unfolding."""
        count, rest = self.conserved.count, len(jacobian) - self.size
        if not count:
            return jacobian
        normals = self.conserved.normals(self.start(point.x), point.homotopy.theta)
        columns = xp.concatenate([unfolding, xp.zeros((rest, count))])
        rows = xp.concatenate([normals, xp.zeros((count, rest + count))], axis=1)
        return xp.concatenate([xp.concatenate([jacobian, columns], axis=1), rows])

    def onto_level(self, y: AnyArray, theta: Theta, steps: int = _STEPS_ONTO_LEVEL) -> AnyArray:
        """A state near `y` that has the conserved quantities of the initial state."""
        if not self.conserved.count:
            return y
        across = self.unfolding(y, theta, self.scale_of(y[None]))

        def newton_step(_: Any, y: AnyArray) -> AnyArray:
            jacobian = self.conserved.normals(y, theta) @ across
            return y - across @ solve(jacobian, self.excess(y, theta))

        return repeat(steps, newton_step, y)


def scaled_inverse(
    matrix: Float[AnyArray, "k k"], sizes: Float[AnyArray, " k"]
) -> Float[AnyArray, "k k"]:
    """The inverse of a matrix whose unknowns have very different `sizes`."""
    columns = matrix * sizes
    rows = 1 / xp.abs(columns).max(axis=1)
    return sizes[:, None] * solve(rows[:, None] * columns, xp.eye(len(sizes))) * rows
