"""What to tell a user whose model lacks an angle, or has a reset that cannot fire."""

import numpy as np

from lcjax.compiling.host import on_host
from lcjax.cycles.cycle import Cycle
from lcjax.flow import field
from lcjax.models.angles import TURN
from lcjax.models.model import Model, theta_of
from lcjax.models.structure import structure_of
from lcjax.models.user_resets import repeating_states
from lcjax.names import short_names


def declaring(model: Model, indices: list[int]) -> str:
    """How to declare these states to be angles."""
    every = short_names(model.state_names)
    names = [every[index] for index in (*model.equations.angles, *indices)]
    quoted = ", ".join(f'"{name}"' for name in names)
    return (
        f"declare {'it an angle' if len(indices) == 1 else 'them angles'} (`angles=[{quoted}]` in "
        f"`lcjax.ode`, `model.with_angles([{quoted}])`, `--angles {','.join(names)}`)"
    )


@on_host()
def undeclared_angle(cycle: Cycle) -> str:
    """Advice for states that have gained turns, and that the rates see only through sines."""
    model, y = cycle.model, np.asarray(cycle.y0_vector)
    equations, first = model.equations, np.asarray(model.initial_vector)
    if not (turned := np.abs(y - first) > TURN).any():
        return ""
    theta = theta_of(model.values)
    turned &= repeating_states(equations, theta, first) & structure_of(equations).coupling.any(
        axis=0
    )
    # The rates must see them at all.
    moved = np.column_stack([first + 0.3, first[:, None] + 0.3 + np.eye(len(y))])
    rates = field.rates(equations, theta, np.zeros(len(y) + 1), moved)
    turned &= (rates[:, 1:] != rates[:, :1]).any(axis=0)
    if not (indices := [int(i) for i in np.flatnonzero(turned) if i not in equations.angles]):
        return ""
    names = " and ".join(short_names(model.state_names)[index] for index in indices)
    return (
        f"The orbit does not close, as it gains turn after turn in {names}, but the rates are the "
        f"same after each 2 pi. To let a cycle gain whole turns, {declaring(model, indices)}."
    )


@on_host()
def unfired_reset(cycle: Cycle) -> str:
    """Advice for a trigger that is above zero both at first and where the search ended."""
    model, equations = cycle.model, cycle.model.equations
    if equations.resets is None or not equations.triggered or equations.paced:
        return ""
    states = np.column_stack([model.initial_vector, cycle.y0_vector])
    above = (field.triggers(equations, theta_of(model.values), np.zeros(2), states) > 0).all(axis=1)
    if not above.any() or int(cycle._carried.returns) > 1 or float(cycle.period) > 0:
        return ""
    return (
        f"The trigger of {equations.resets.names[above.argmax()]} is above zero from the start, "
        "and a reset fires only as its trigger rises through zero. Start below the threshold, or "
        "change the trigger's sign if the reset is to fire on the way down."
    )
