"""Checks on the solver, controller and root finder that a user gives to a method.

Each check gives its argument back in a form that can key compiled code. Diffrax and Optimistix are
imported only if there is something to check.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from lcjax.errors import InputError, plain


def _require_instance(value: object, kinds: Any, name: str, example: str) -> None:
    if isinstance(value, type) and issubclass(value, kinds):
        raise InputError(
            f"`{name}` is the class {value.__name__}, and not an instance of it. Call the class, "
            f"as in `{example}`."
        )
    if not isinstance(value, kinds):
        given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise InputError(f"`{name}` must be something like `{example}`, not {given}.")


def _as_setting(value: Any, name: str) -> Any:
    """`value` with Python's numbers for its scalars, so that it has a hash."""

    def plain(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            raise InputError(
                f"`{name}` holds a traced value, but a method's settings are fixed when it "
                "compiles. Make the method outside `jit`, `vmap` and `grad`."
            )
        if eqx.is_array(leaf) and leaf.ndim:
            raise InputError(f"`{name}` holds an array. Give each of its settings as one number.")
        return np.asarray(leaf).item() if eqx.is_array(leaf) else leaf

    value = jax.tree.map(plain, value)
    try:
        hash(value)
    except TypeError as error:
        raise InputError(
            f"`{name}` must be hashable, as compiled code is keyed on it ({error})."
        ) from None
    return value


def _require_tolerances(value: Any, name: str) -> None:
    pair = plain(value.rtol), plain(value.atol)
    numbers = all(isinstance(each, int | float) and 0 <= each < np.inf for each in pair)
    if not (numbers and any(pair)):
        raise InputError(
            f"`rtol` and `atol` of `{name}` must be finite, not negative and not both zero, but "
            f"they are {pair[0]!r} and {pair[1]!r}."
        )


def checked_solver(solver: Any) -> Any:
    """A Diffrax solver for one ODE term, with an error estimate."""
    if solver is None:
        return None
    import diffrax

    _require_instance(solver, diffrax.AbstractSolver, "solver", "diffrax.Tsit5()")
    inner = solver
    while isinstance(inner, diffrax.AbstractWrappedSolver):
        inner = inner.solver
    name, others = type(inner).__name__, "Use one such as `diffrax.Tsit5()` or `diffrax.Kvaerno5()`"
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        if isinstance(inner, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver):
            cause = "is a solver for SDEs, and needs a noise term"
        elif isinstance(solver.term_structure, tuple):
            cause = "is a symplectic solver, and needs positions and momenta as two terms"
        else:
            cause = "needs the field split into several terms, such as explicit and implicit ones"
        raise InputError(f"The solver {name} {cause}, but a model is one ODE term. {others}.")
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"The solver {name} has no error estimate, which adaptive steps need. {others}, or "
            "give it an estimate with `diffrax.HalfSolver`."
        )
    return _as_setting(solver, "solver")


def checked_controller(controller: Any) -> Any:
    """An adaptive Diffrax controller that names no times."""
    if controller is None:
        return None
    import diffrax

    name, example = "stepsize_controller", "diffrax.PIDController(rtol=1e-8, atol=1e-10)"
    _require_instance(controller, diffrax.AbstractStepSizeController, name, example)
    if not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        raise InputError(
            f"The controller {type(controller).__name__} is not adaptive, so nothing would bound "
            f"the cycle's error. Use `{example}`, whose `dtmax` limits the steps."
        )
    if any(getattr(controller, times, None) is not None for times in ("step_ts", "jump_ts")):
        raise InputError(
            "The controller has `step_ts` or `jump_ts`, but each piece of a cycle is integrated "
            "on a clock of its own. Give those times to the model, as `lcjax.ode(..., jumps=...)`."
        )
    controller = _as_setting(controller, name)
    _require_tolerances(controller, name)
    return controller


def checked_root_finder(root_finder: Any) -> Any:
    """An Optimistix root finder, or least-squares solver, for a system of equations."""
    if root_finder is None:
        return None
    import optimistix as optx

    name, example = type(root_finder).__name__, "optimistix.Newton(rtol=1e-9, atol=1e-9)"
    causes = {
        optx.AbstractMinimiser: "is a minimiser, and not a root finder",
        optx.AbstractFixedPointSolver: "is a fixed-point solver, as `lcjax.Tracking()` is",
        optx.Bisection: "solves for one unknown, but a cycle has one for each state and its period",
    }
    inner = root_finder
    while hasattr(inner, "solver"):
        inner = inner.solver
    for kind, cause in causes.items():
        if isinstance(inner, kind):
            raise InputError(f"{name} {cause}. As `root_finder`, use `{example}`.")
    kinds = optx.AbstractRootFinder, optx.AbstractLeastSquaresSolver
    _require_instance(root_finder, kinds, "root_finder", example)
    root_finder = _as_setting(root_finder, "root_finder")
    _require_tolerances(root_finder, "root_finder")
    return root_finder
