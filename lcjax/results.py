"""How a search for a cycle can end."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np

#: What `cycle.stats["fallback"]` indexes: the last fallback that was used.
FALLBACKS = ("full_step", "halved_steps", "arclength", "tracking")


class RESULTS(eqx.Enumeration):
    successful = ""
    at_rest = (
        "The model comes to rest, so it has no cycle here. To get the resting state, ask for it "
        "with `method=lcjax.Equilibrium()`."
    )
    neutral = (
        "The orbit is one of a family of neutral orbits: it neither attracts nor repels. Which "
        "one the model follows depends on the initial state alone."
    )
    unstable = (
        "The only solution found is unstable, so a disturbance would lead away from it. Try "
        "another initial state, or see where the branch loses stability with `trace_branch`."
    )
    drifting = (
        "Some states drift steadily from beat to beat, and no cycle lies where they are going. "
        "Outside `jit`, `cycle.message` names them and the remedy."
    )
    not_periodic = (
        "No attracting cycle was found: the rhythm did not repeat for as long as it was watched, "
        "which under `jit` or in a population is 32 beats or crossings. It is probably chaotic or "
        "quasi-periodic."
    )
    max_steps_reached = "The step budget ran out. Raise `max_steps` in the method."
    nonfinite = (
        "The solution blew up, or the vector field gave NaN or infinity. Check the parameters "
        "and the initial state."
    )
    not_excited = (
        "The stimulus excites no action potential. Raise `pacing.amplitude` or `pacing.duration`."
    )
    not_converged = (
        "The search ended before it met the tolerance. To see where simulation leads, use "
        "`method=lcjax.Standard(beats=1000)`."
    )
    inaccurate = (
        "The mesh is too small for the tolerance. Loosen `rtol`. Under `jit` a mesh cannot grow, "
        "so it also helps to solve once near these parameters outside `jit` and start from there. "
        "If the method has a `solver` or `stepsize_controller`, it is those that miss the "
        "tolerance: give it a tighter controller."
    )
    not_settled = "This is the state after the number of beats that was asked for, and not a cycle."
    resets_pile_up = (
        "A reset fires ever more often, or leaves the state stuck on its threshold, as when a ball "
        "comes to rest. No cycle of separate resets lies beyond that. Make the reset take the "
        "state further from its threshold, or model the contact as a stiff force."
    )
    grazing = (
        "The orbit only just touches the threshold of a reset, so the tolerance cannot decide "
        "whether that fires. Move the threshold or another parameter a little, or tighten `rtol`."
    )
    simultaneous_resets = (
        "Two resets fire together, or a jump of the state or the forcing sets one off. Their order "
        "is then undefined. Merge them into one reset whose map does both, or move them apart."
    )


#: The ways in which resets leave no cycle.
AT_RESETS = RESULTS.resets_pile_up, RESULTS.grazing, RESULTS.simultaneous_resets
# Equinox has no public way from an item back to its name or number.
RESULT_NAMES = tuple(RESULTS._name_to_item)


def result_code(result: Any) -> Any:
    """The index of a result in `RESULT_NAMES`."""
    return result._value


def message_of(result: Any) -> str:
    return RESULTS[result]  # type: ignore[misc, return-value]


def is_result(result: Any, *candidates: Any) -> Any:
    """Whether `result` is one of the `candidates`. Unlike `==`, it compiles nothing."""
    code = (
        result._value if isinstance(result._value, jax.core.Tracer) else np.asarray(result._value)
    )
    first, *others = (code == each._value for each in candidates)
    return functools.reduce(operator.or_, others, first)


def result_name(result: Any) -> Any:
    """The name of a result, or an array of names for a batch of them."""
    return np.array(RESULT_NAMES)[np.asarray(result_code(result))].tolist()
