"""The least memory that a solve takes, so that one which cannot fit is refused before it begins.

Sizes are counted in matrices of states by states. They were measured on rings of hundreds of cells,
and rounded down, so that nothing is refused that would fit.
"""

import numpy as np

from lcjax.cycles.methods import Collocation, Equilibrium, Method, fixed_beats
from lcjax.flow import field
from lcjax.memory_limits import require_memory
from lcjax.models.equations import Equations
from lcjax.models.model import Model, theta_of
from lcjax.models.structure import structure_of
from lcjax.periodic.collocation.kernels import room_for
from lcjax.periodic.collocation.radau import STAGES
from lcjax.periodic.collocation.stages import GROUP

# With fewer states, no method's least need is worth a look at the limits.
_MANY_STATES = 64
# The search for conserved quantities factorises a matrix of 10 n by 4 n, and holds copies of it.
_CONSERVED_SEARCH = 245
# The Jacobians at the points where stiffness is measured, and their copies.
_STIFFNESS = 64
# The Jacobian of a shooting or an equilibrium problem, and what forms and inverts it.
_JACOBIAN = 16
# Second differences of the rates below this share of their size are rounding.
_LINEAR = 1e-9


def _is_linear(model: Model) -> bool:
    y = np.asarray(model.initial_vector)
    shift = np.random.default_rng(0).uniform(0.05, 0.15, len(y)) * np.where(y == 0, 1, y)
    states = y[:, None] + shift[:, None] * np.arange(3)
    rates = field.rates(model.equations, theta_of(model.values), np.zeros(3), states)
    return bool(np.abs(np.diff(rates, 2)).max() <= _LINEAR * np.abs(rates).max())


def _for_collocation(equations: Equations, intervals: int) -> float:
    """A linearisation is made while the last is held. Each has transitions and factors."""
    room, coupled = room_for(equations, intervals), structure_of(equations).coupling.mean()
    return 3 * room + intervals + 2 * room * STAGES**2 * float(coupled)


def _refuse_unless_it_fits(equations: Equations, matrices: float, work: str, remedy: str) -> None:
    size = len(equations.state_names)
    work = f"{equations.name} has {size:,} states, so {work}"
    require_memory(8 * size**2 * matrices, work, remedy)


def check_memory(model: Model, method: Method, intervals: int = GROUP, stiff: bool = False) -> None:
    """Refuse a cold solve that cannot fit. Call it again once `intervals` and `stiff` are known."""
    equations, size = model.equations, len(model.state_names)
    if size < _MANY_STATES:
        return
    name, smaller = type(method).__name__, "Use a smaller model"
    _refuse_unless_it_fits(equations, _JACOBIAN, name, smaller)
    if isinstance(method, Collocation):
        remedy = smaller if stiff or equations.stiff else "Use Shooting, which needs far less"
        _refuse_unless_it_fits(equations, _for_collocation(equations, intervals), name, remedy)
        return
    if isinstance(method, Equilibrium) or fixed_beats(method) or method.solver is not None:
        return
    if (stiff or equations.stiff) and not _is_linear(model):
        # The stiff solver's Jacobian is differentiated by every state.
        _refuse_unless_it_fits(equations, size, f"{name} with the stiff solver", smaller)


def check_memory_to_start(model: Model, method: Method) -> None:
    """`check_memory`, and the same for what is learnt from the first beats."""
    equations = model.equations
    if len(model.state_names) < _MANY_STATES:
        return
    check_memory(model, method)
    if equations.conserved is None:
        remedy = "Use a smaller model, or declare them with `ode(..., conserved=[...])`"
        work = "the search for conserved quantities"
        _refuse_unless_it_fits(equations, _CONSERVED_SEARCH, work, remedy)
    if equations.stiff is None:
        _refuse_unless_it_fits(equations, _STIFFNESS, "measuring stiffness", "Give `ode` `stiff`")
