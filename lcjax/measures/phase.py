"""`phase_response`: how a small kick moves an oscillator's phase."""

import warnings

import jax.numpy as jnp
from jaxtyping import PyTree

from lcjax.control import has_tracers
from lcjax.custom_types import Reals
from lcjax.cycles.adjoint import phase_response_at
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import find_cycle, warn_about
from lcjax.cycles.interface import require_solution
from lcjax.cycles.methods import Collocation
from lcjax.errors import InputError, LcjaxWarning

# The estimate is that of a result of one order less, and is some ten times the true error.
_ACCURATE = 1e-3
# A cycle whose response is not that accurate is solved again to these tolerances, in turn.
_FINER = (1e-8, 1e-10)


def _warn_of_conserved(cycle: Cycle) -> None:
    if names := sorted({name for names in cycle.conserved for name in names}):
        warnings.warn(
            f"Adding to {', '.join(names)} changes a conserved quantity, which can change the "
            "period for good. Their responses hold only when summed over a kick that keeps the "
            "conserved quantities, such as one that moves an amount from one to another.",
            LcjaxWarning,
            stacklevel=3,
        )


def phase_response(cycle: Cycle, ts: Reals) -> PyTree:
    """The time that is gained in the end, for each unit that is added to a state at times `ts`.

    This is the infinitesimal phase response curve, so its product with the vector field is one. It
    is differentiable, and it costs one transposed solve. Outside `jit` and `grad` its error is
    checked, and the cycle is solved more finely if that is needed.

    Args:
        cycle: a cycle of a model that is not paced.
        ts: times from the cycle's time zero.

    Returns:
        An array of shape `(len(ts), states)`, or a pytree as `Cycle.evaluate` gives.
    """
    require_solution(cycle, "phase response")
    if cycle.model.equations.paced or not cycle.method.periodic:
        raise InputError(
            "Only a cycle that runs freely has a phase response: a paced one returns to the phase "
            "of its forcing, and an equilibrium has none. Drop any forcing, with paced=False or "
            "--unpaced."
        )
    if not isinstance(cycle.method, Collocation):
        cycle = find_cycle(cycle.model, cycle, Collocation())
    ts = jnp.asarray(ts, float)
    response, error = phase_response_at(cycle, ts.ravel())
    if not has_tracers((cycle, error)):
        warn_about(cycle, cold=False)
        _warn_of_conserved(cycle)
        for rtol in _FINER:
            if not error <= _ACCURATE and rtol < cycle.method.rtol:
                method = Collocation(rtol, cycle.method.atol * rtol / cycle.method.rtol)
                cycle = find_cycle(cycle.model, cycle, method)
                response, error = phase_response_at(cycle, ts.ravel())
        if not error <= _ACCURATE:
            warnings.warn(
                f"The phase response may be out by {float(error):.1g} of its size in places, as it "
                "changes faster there than the cycle does. Check it with a small kick.",
                LcjaxWarning,
                stacklevel=2,
            )
    return cycle.model.equations.as_given(response.reshape(*ts.shape, response.shape[-1]))
