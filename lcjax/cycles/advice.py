"""What to tell a user about a search that gave no cycle, or gave a surprising one."""

import re
import warnings

import numpy as np

from lcjax.cycles.carrying import charge_of
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.drift import NEAR, Outlook, neutral_states
from lcjax.cycles.hybrid_advice import declaring, undeclared_angle, unfired_reset
from lcjax.cycles.methods import AbstractSimulation
from lcjax.cycles.rhythms import NOT_CAPTURED, escapes_pacing
from lcjax.cycles.switching import Slide, runaway_in, slide_at, slide_in
from lcjax.cycles.totals import running_totals
from lcjax.cycles.tracking import Rhythm, rhythm_from
from lcjax.errors import LcjaxWarning
from lcjax.models.model import Model
from lcjax.models.structure import structure_of
from lcjax.names import short_names
from lcjax.results import message_of, result_name

# The results in which a switch or a running total can end a search.
_UNSOLVED = (
    "drifting",
    "inaccurate",
    "max_steps_reached",
    "nonfinite",
    "not_converged",
    "not_periodic",
)
_FROM_A_GUESS = {
    "unstable": "This solution is unstable, so a disturbance would lead away from it.",
    "at_rest": (
        "The guess converges to an equilibrium, which is in `y0`, and not to a cycle. Give a point "
        "further from it, or a sampled orbit. To get the equilibrium, add "
        "`method=lcjax.Equilibrium()`."
    ),
    "not_converged": (
        "Newton's method found no cycle near the guess, or near the unstable cycle that it started "
        "from. Give a closer guess, best of all a sampled orbit, or take smaller steps in the "
        "parameters, as `trace_branch` does. Only that reaches a multiplier above 1e10."
    ),
    "nonfinite": (
        "The orbit through the guess blew up, or the vector field gave NaN or infinity on it. Give "
        "a closer guess, best of all a sampled orbit, which is not simulated."
    ),
}
# An error that is this large stands for resets that found no place.
_BEYOND_COUNT = 1e29
# Returns over which a movement is measured. As many go before, in which the solver finds its step.
_RETURNS = 6
# How models spell potassium in the cytosol, once case and underscores are dropped.
_POTASSIUM = re.compile(r"(conc)?(k|potassium)(i|in|int|cyt|cyto|myo|ic)?(conc)?")
# States that move by less than this share of the liveliest one's movement are not named.
_NAMED, _MOST_NAMED = 0.3, 3
# A cycle is remote if simulation needs more returns than this, five times the customary number, to
# come within _ARRIVED of it, and if a slow state is this share of its size away.
_MANY_RETURNS, _ARRIVED, _FAR = 5000, 0.01, 0.5
# States with this share of the largest part in a mode are the ones that make it slow.
_TAKES_PART = 0.3


def _short(model: Model, index: int) -> str:
    """The shortest name by which a state can be given."""
    return short_names(model.state_names)[index]


def _amount(model: Model, index: int, value: float, sign: str = "") -> str:
    unit = dict(model.equations.units).get(model.state_names[index], "")
    return f"{value:{sign}.3g} {unit}".rstrip()


def _beat(model: Model) -> str:
    return "beat" if model.equations.paced or model.equations.units else "period"


def _rhythm(cycle: Cycle) -> Rhythm:
    returns = 2 * _RETURNS * max(int(cycle._carried.returns), int(cycle.beats))
    return rhythm_from(cycle.model, cycle.y0_vector, returns, cycle._carried.section)


def _movement(cycle: Cycle, rhythm: Rhythm) -> np.ndarray:
    """The mean change of each state over a return."""
    pattern = max(int(cycle._carried.returns), int(cycle.beats), 1)
    returns = min(_RETURNS * pattern, (len(rhythm.starts) - 1) // pattern * pattern)
    return (rhythm.starts[-1] - rhythm.starts[-1 - returns]) / max(returns, 1)


def _moves(cycle: Cycle, index: int, movement: np.ndarray) -> str:
    model, size = cycle.model, abs(float(np.asarray(cycle.y0_vector)[index]))
    share = f" ({100 * abs(movement[index]) / size:.2g}%)" if size > abs(movement[index]) else ""
    amount = _amount(model, index, movement[index], "+")
    return f"{_short(model, index)} moves by {amount}{share} a {_beat(model)}"


def _after_beats(model: Model) -> str:
    return (
        f"the state after a number of {_beat(model)}s (`method=lcjax.Standard(beats=1000)`, "
        "`--beats 1000`)"
    )


def _carrier(cycle: Cycle, rhythm: Rhythm) -> int | None:
    """The state that should carry the stimulus, if that would bring a cycle within reach."""
    model = cycle.model
    charge = charge_of(model, rhythm) if model.equations.paced and len(rhythm.states) else None
    if charge is None or not charge.of_membrane or charge.balanced or not len(charge.carriers):
        return None

    def fitness(index: int) -> tuple[bool, float]:
        name = model.state_names[index].rpartition(".")[2].replace("_", "").lower()
        return bool(_POTASSIUM.fullmatch(name)), abs(
            charge.slopes[index] * float(np.asarray(cycle.y0_vector)[index])
        )

    carrier, outlook = int(max(charge.carriers, key=fitness)), Outlook.of(*cycle._carried[:2])
    carried = outlook.with_added(carrier, -int(cycle.beats) * charge.added / charge.slopes[carrier])
    return carrier if outlook.change.any() and carried.forecast()[0].max() < NEAR else None


def _hold(model: Model, indices: list[int]) -> str:
    names = [_short(model, index) for index in indices]
    quoted = ", ".join(f'"{name}"' for name in names)
    held = ",".join([*(_short(model, index) for index in model.equations.held), *names])
    return f"(`model.with_held_states([{quoted}])`, `--hold {held}`)"


def _running_totals(model: Model, totals: list[int]) -> str:
    names = ", ".join(_short(model, index) for index in totals)
    if len(totals) == 1:
        return f"{names} is a running total: no rate depends on it, so nothing brings it back."
    return (
        f"{names} are running totals: no other rate depends on them, so nothing brings them back."
    )


def _hold_totals(model: Model, totals: list[int]) -> str:
    return (
        f"{_running_totals(model, totals)} Hold {'it' if len(totals) == 1 else 'them'} "
        f"{_hold(model, totals)}, which changes no other state."
        + ("" if model.equations.units else f" If it is a phase, {declaring(model, totals[:1])}.")
    )


def _drifting(cycle: Cycle) -> str:
    model, drifting = cycle.model, cycle.drifting
    blamed = [model.state_names.index(name) for name in drifting]
    totals = [index for index in running_totals(model, cycle.y0_vector) if index in blamed]
    text = f"These states drift: {', '.join(drifting)}."
    if not blamed:
        return message_of(cycle.result)
    if len(totals) == len(blamed):
        return f"{text} {_hold_totals(model, totals)}"
    rhythm = _rhythm(cycle)
    if len(rhythm.starts) > 1:
        movement = _movement(cycle, rhythm)
        moves = ", and ".join(_moves(cycle, index, movement) for index in blamed[:2])
        text += f" {moves}, with no cycle ahead."
    if totals:
        text += f" {_running_totals(model, totals)}"
    if not totals and len(rhythm.starts) > 1 and (carrier := _carrier(cycle, rhythm)) is not None:
        name = _short(model, carrier)
        text += (
            f" Each stimulus adds charge that no ion carries. Let {name} carry it "
            f'(`model.with_stimulus_carried_by("{name}")`, `--carry-stimulus {name}`)'
        )
    else:
        held = "it" if len(blamed) == 1 else "all that drift" if totals else "them"
        text += f" Hold {held} {_hold(model, blamed)}"
    longer = "" if model.equations.paced else " If this is part of a long burst, raise `max_steps`."
    return f"{text}, or take {_after_beats(model)}.{longer}"


def _no_reset(name: str) -> str:
    return (
        f"If the switch is meant to reset {name}, it cannot: a vector field gives only rates, and "
        "changing its argument does not change the state. Give `lcjax.ode` a `lcjax.Reset` "
        "for that."
    )


def _sliding(model: Model, slide: Slide) -> str:
    names = [_short(model, index) for index in slide.states[:_MOST_NAMED]]
    # A level of zero is met only to rounding.
    values = (_amount(model, index, round(slide.y[index], 15) + 0.0) for index in slide.states)
    where = ", ".join(f"{name} = {value}" for name, value in zip(names, values, strict=False))
    text = (
        f"The orbit slides along a switch, at {where}. The rates there are not zero, but point "
        "into the switch from both sides, which no number of steps can follow. Make the jump steep "
        "but smooth, as `tanh(s / 1e-4)` does for `sign(s)`."
    )
    return f"{text} {_no_reset(names[0])}" if len(names) == 1 else text


def _at_switch(cycle: Cycle) -> str:
    """How a switch of the field ended the search, if one did."""
    model, y = cycle.model, np.asarray(cycle.y0_vector)
    if not structure_of(model.equations).switches:
        return ""
    if slide := slide_at(model, float(cycle.stats["simulated_time"]), y):
        return _sliding(model, slide)
    rhythm = rhythm_from(model, y, 0, cycle._carried.section)
    if len(rhythm.states) < 2:
        return ""
    if slide := slide_in(model, rhythm):
        return _sliding(model, slide)
    if (index := runaway_in(model, rhythm)) is None:
        return ""
    name = _short(model, index)
    return (
        f"{name} has passed a switch beyond which no rate depends on it, so it moves on without "
        f"end. {_no_reset(name)}"
    )


def _unconserved_totals(cycle: Cycle) -> list[int]:
    """The running totals, less those that a conserved quantity ties to other states."""
    tied = {name for names in cycle.conserved for name in names}
    totals = running_totals(cycle.model, cycle.y0_vector)
    return [index for index in totals if cycle.model.state_names[index] not in tied]


def _neutral(cycle: Cycle) -> str:
    model, kind = cycle.model, "orbit" if cycle.method.periodic else "equilibrium"
    states = neutral_states(*cycle._carried[:2])
    names = ", ".join(_short(model, index) for index in states)
    text = (
        f"The {kind} is neutral: it neither attracts nor repels. A change in {names} lasts, so "
        "where the model ends up depends on its initial state."
    )
    if len(cycle.multipliers):
        text += (
            " If a quantity in those states is conserved, give it to `lcjax.ode` as `conserved`. "
            f"If one is meant to be constant, hold it {_hold(model, states[:1])}."
        )
    if cycle.method.periodic:
        text += f" To follow the orbit from this initial state, take {_after_beats(model)}."
    return text


def _wandering(cycle: Cycle) -> str:
    """How closely the rhythm repeats, and which states are furthest from it."""
    rhythm, pattern = _rhythm(cycle), max(int(cycle._carried.returns), int(cycle.beats), 1)
    starts = rhythm.starts[::-pattern][: _RETURNS + 1]
    if len(starts) < 2 or not len(rhythm.states):
        return ""
    sizes = np.abs(rhythm.states).max(axis=0) + cycle.method.atol / cycle.method.rtol
    changes = np.abs(np.diff(starts, axis=0)).max(axis=0) / sizes
    order = np.argsort(-changes)[:_MOST_NAMED]
    names = [_short(cycle.model, i) for i in order if changes[i] >= _NAMED * changes.max()]
    return (
        f"The rhythm repeats to within {changes.max():.1e} of each state's size, and these wander "
        f"most: {', '.join(names)}. "
    )


def explained(cycle: Cycle) -> str:
    """`Cycle.message`. It may simulate a few returns."""
    result, model = result_name(cycle.result), cycle.model
    if (
        cycle._guessed
        and result in _FROM_A_GUESS
        and (cycle.method.periodic or result == "unstable")
    ):
        return _FROM_A_GUESS[result]
    if result in _UNSOLVED and (
        text := unfired_reset(cycle) or undeclared_angle(cycle) or _at_switch(cycle)
    ):
        return text
    if escapes_pacing(cycle):
        return NOT_CAPTURED
    if result == "drifting" and cycle.method.periodic:
        return _drifting(cycle)
    if result in _UNSOLVED and result != "nonfinite" and (totals := _unconserved_totals(cycle)):
        irregular = f"{message_of(cycle.result)} " if result == "not_periodic" else ""
        return irregular + _hold_totals(model, totals)
    if result == "max_steps_reached" and not model.equations.paced and cycle.method.periodic:
        return (
            f"No period showed within {int(cycle.stats['steps']):,} steps, in a time of "
            f"{float(cycle.stats['simulated_time']):.3g}. The rhythm may be longer than that. "
            "Raise `max_steps` in the method."
        )
    if result == "drifting" and cycle.drifting:
        return f"These states drift: {', '.join(cycle.drifting)}. No equilibrium lies ahead."
    if result == "neutral":
        return _neutral(cycle)
    if result == "not_settled":
        returns = f"{int(cycle.stats['orbits']):,} {_beat(model)}s"
        return f"This is the state after {returns}, and not a cycle. {_wandering(cycle)}".rstrip()
    if result == "not_converged" and isinstance(cycle.method, AbstractSimulation):
        return (
            f"The run ended far from a cycle. {_wandering(cycle)}Solve for it with "
            "`lcjax.Collocation()`, or raise `max_time` and lower `change`."
        )
    if result == "not_converged" and cycle.method.periodic:
        return f"No cycle met the tolerance. {_wandering(cycle)}Take {_after_beats(model)}."
    if (
        result == "inaccurate"
        and model.equations.resets
        and float(cycle.stats["error"]) > _BEYOND_COUNT
    ):
        return "The cycle has more resets than this start had room for. Solve it with no `start`."
    if result == "inaccurate" and not cycle._carried.problem.has_mesh:
        return (
            "With this solver and controller, the cycle's error is "
            f"{float(cycle.stats['error']):.2g} times what `rtol` and `atol` allow. Give the "
            "method a `stepsize_controller` with tighter tolerances and no `dtmin`, or a solver of "
            "higher order."
        )
    if result == "at_rest" and model.equations.paced:
        return "The forcing moves no state, so the model comes to rest. `y0` is its resting state."
    return message_of(cycle.result)


def warn_if_remote(cycle: Cycle) -> None:
    """Warn of a cycle that no customary simulation from the initial state would come near."""
    multipliers, model = np.asarray(cycle.multipliers), cycle.model
    decay = -np.log(np.abs(multipliers).max(initial=1e-300))
    if not 0 < decay * _MANY_RETURNS < -np.log(_ARRIVED):
        return
    linearisation = cycle._carried.point.linearisation
    scale, monodromy = np.asarray(linearisation.scale), np.asarray(linearisation.monodromy)
    values, modes = np.linalg.eig(monodromy * scale / scale[:, None])
    mode = np.abs(values - multipliers[0]).argmin()
    parts = np.abs(modes[:, mode] * np.linalg.pinv(modes)[mode])
    first, states = np.asarray(model.initial_vector), np.asarray(cycle._view.profile().states)
    gaps = np.abs(first - first.clip(states.min(axis=0), states.max(axis=0)))
    distances = (parts >= _TAKES_PART * parts.max()) * gaps / np.maximum(scale, np.abs(first))
    index = int(distances.argmax())
    if distances[index] < _FAR:
        return
    returns = float(
        f"{int(cycle._carried.returns) * np.log(distances[index] / _ARRIVED) / decay:.1g}"
    )
    before, after = (
        _amount(model, index, float(y[index])) for y in (first, np.asarray(cycle.y0_vector))
    )
    warnings.warn(
        f"This cycle is far from the initial state: {_short(model, index)} has gone from {before} "
        f"to {after}, which simulation would take roughly {returns:,.0f} {_beat(model)}s to do. "
        f"For what a shorter run shows, take {_after_beats(model)}.",
        LcjaxWarning,
        stacklevel=4,
    )
