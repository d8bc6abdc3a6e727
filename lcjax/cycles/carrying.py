"""The charge that a stimulus adds, and the states that could carry it."""

import warnings
from typing import NamedTuple

import numpy as np

from lcjax.compiling.host import on_host
from lcjax.control import has_tracers
from lcjax.cycles.totals import running_totals
from lcjax.cycles.tracking import Rhythm, rhythm_from
from lcjax.errors import InputError, LcjaxWarning
from lcjax.models.carrier import Carrier
from lcjax.models.membrane import is_voltage
from lcjax.models.model import Model, theta_of
from lcjax.periodic.conserved.discovery import search
from lcjax.periodic.conserved.region import Region, SampledField

# Terms of the charge's rate that cancel to this share of their size are in balance.
_BALANCED = 1e-8
# Where in the longest piece of the forcing, if that is its last, the stimulus is taken to be off.
_LAST_MOMENT = 1 - 1e-9
_PROBES = 64
# Currents of one ion give the same factor to this share, and at least so many must.
_SAME, _FEWEST_CURRENTS = 1e-7, 2


class Charge(NamedTuple):
    """What is conserved while the stimulus is off, and involves a state that it moves.

    Attributes:
        off: a share of the period at which the stimulus is off.
        slopes: of the quantity by each state, or zero where that varies.
        stimulated: a mask of the states whose rates the stimulus changes.
        balanced: whether it is conserved while the stimulus is on too.
        added: how much of it one beat's stimulus adds.
        of_membrane: whether the stimulus moves a voltage. Otherwise this may be any other amount.
    """

    off: float
    slopes: np.ndarray
    stimulated: np.ndarray
    balanced: bool
    added: float
    of_membrane: bool

    @property
    def carriers(self) -> np.ndarray:
        return np.flatnonzero((self.slopes != 0) & ~self.stimulated)


def _conserved_slopes(quiet: SampledField, rhythm: Rhythm, moved: np.ndarray) -> np.ndarray | None:
    """The slopes of the one conserved quantity that holds a state `moved` by the stimulus."""
    found = search(Region(quiet, rhythm.states, np.zeros(len(rhythm.states))))
    if found is None:
        return None
    pairs = list(zip(found.layout.quantities, np.array(found.fit.linear), strict=True))
    charges = [(each, row) for each, row in pairs if moved[list(each.states)].any()]
    if len(charges) != 1 or moved[list(charges[0][0].curved)].any():
        return None
    ((charge, slopes),) = charges
    slopes[list(charge.curved)] = 0
    # A carrier that another quantity holds too would break that one.
    slopes[[i for each, _ in pairs if each is not charge for i in each.states]] = 0
    return slopes


def _slopes_of_currents(quiet: SampledField, states: np.ndarray, voltage: int) -> np.ndarray:
    """The slopes that a charge would have, had the model not left some current out of it.

    An ion's conductances all move it and the voltage in one ratio, whatever the state. Pumps and
    exchangers have other ratios, and are known by moving more states.
    """
    values = quiet.knobs.values
    theta = values * np.vstack([np.ones(len(values)), 1 + np.eye(len(values))])
    ratios = []
    for state in states:
        rates = quiet.trials(np.zeros(len(theta)), np.tile(state, (len(theta), 1)), theta)
        changes = rates[1:] - rates[0]
        ratios.append(changes[:, [voltage]] / changes)
    steady = np.isfinite(ratios[0]) & np.isclose(ratios[0], ratios[1:], _SAME, 0).all(axis=0)
    slopes, moved = np.zeros(states.shape[1]), (changes != 0).sum(axis=1)
    for index in range(len(slopes)):
        rows = steady[:, index] & (ratios[0][:, index] != 0)
        values = ratios[0][rows & (moved == moved[rows].min(initial=len(slopes))), index]
        votes = np.isclose(values[:, None], values, _SAME, 0)
        if votes.sum(axis=1).max(initial=0) >= _FEWEST_CURRENTS:
            slopes[index] = -np.median(values[votes[votes.sum(axis=1).argmax()]])
    slopes[voltage] = 1.0
    return slopes


@on_host()
def charge_of(model: Model, rhythm: Rhythm) -> Charge | None:
    """The charge near a simulated rhythm of a paced model, if it has one."""
    theta = theta_of(model.values)
    field, quiet = SampledField(model.equations, theta), SampledField(model.equations, theta)
    edges, lengths = field.edges, np.diff(field.edges)
    longest = int(lengths.argmax())
    off = _LAST_MOMENT if longest == len(edges) - 2 else edges[longest:][:2].mean() / edges[-1]
    quiet.edges = off * edges[-1] * np.array([1 - 1e-12, 1])
    probes = len(lengths) * max(_PROBES // len(lengths), 1)
    states = rhythm.states[np.linspace(0, len(rhythm.states) - 1, probes).astype(int)]
    phases = (np.arange(probes) + 0.5) / probes
    on = field(phases, states)
    pushes = np.nan_to_num(on - quiet(phases, states))
    stimulated = np.asarray(pushes.any(axis=0))
    slopes = _conserved_slopes(quiet, rhythm, stimulated)
    if slopes is None and stimulated.sum() == 1:
        excited = states[[probes // 3, probes // 2]]
        slopes = _slopes_of_currents(quiet, excited, int(stimulated.argmax()))
    if slopes is None:
        return None
    rates = pushes @ slopes
    balanced = bool((np.abs(rates) <= _BALANCED * np.abs(slopes * on).sum(axis=1)).all())
    added = rates.reshape(len(lengths), -1).mean(axis=1) @ lengths
    voltage = any(
        is_voltage(model.equations, model.state_names[i]) for i in np.flatnonzero(stimulated)
    )
    return Charge(float(off), slopes, stimulated, balanced, float(added), voltage)


def _check_without_membrane(model: Model, charge: Charge, state: int, y: np.ndarray) -> None:
    """Refuse a carrier that cannot be an ion. Warn of any other, as a voltage may be unnamed."""
    name = model.state_names[state]
    listed = " and ".join(model.state_names[i] for i in np.flatnonzero(charge.stimulated))
    why = (
        f"A carrier restores the charge of a membrane, but the forcing moves {listed}, which has "
        "neither the unit of a voltage nor the name V."
    )
    remedy = "hold the states that drift instead (`with_held_states`, `--hold`)"
    if state in running_totals(model, y):
        raise InputError(f"{why} {name} is a running total, on which no rate depends, so {remedy}.")
    warnings.warn(
        f"{why} Whatever the forcing adds there is taken out of {name}. Unless that is an ion of a "
        f"membrane, the results mean nothing, so {remedy}.",
        LcjaxWarning,
        stacklevel=4,
    )


def carrier_for(model: Model, state: int) -> Carrier | None:
    """How `state` is to carry the stimulus, or None if it does already."""
    names = model.state_names
    if not model.equations.paced:
        raise InputError("This model has no stimulus to carry. Pace it, or leave the carrier out.")
    if has_tracers(model):
        raise InputError(
            "`with_stimulus_carried_by` needs concrete values. Call it outside jit and grad, and "
            "`with_parameters` inside."
        )
    stored = model.equations.named(model.values)
    if stored.get("pacing.amplitude", 1.0) == 0:
        model = model.with_parameters({"pacing.amplitude": 1.0})
    rhythm = rhythm_from(model, model.initial_vector, returns=1)
    charge = charge_of(model, rhythm)
    if charge is None or not (charge.balanced or len(charge.carriers)):
        raise InputError(
            f"{model.equations.name} conserves no charge while its stimulus is off, so there is no "
            "balance for a carrier to restore. If a state drifts, hold it (`with_held_states`, "
            "`--hold`)."
        )
    if charge.balanced and charge.stimulated[state] and charge.stimulated.sum() > 1:
        return None
    if charge.balanced:
        listed = " and ".join(names[i] for i in np.flatnonzero(charge.stimulated))
        raise InputError(
            f"The stimulus moves {listed}, and so conserves charge already. Leave the carrier out."
        )
    if state not in charge.carriers:
        choices = ", ".join(names[i] for i in charge.carriers)
        raise InputError(
            f"{names[state]} cannot carry the stimulus, because the charge does not follow it in "
            f"proportion. Choose from: {choices}."
        )
    if not charge.of_membrane:
        _check_without_membrane(model, charge, state, rhythm.starts[-1])
    moved = np.flatnonzero(charge.stimulated & (charge.slopes != 0))
    gains = -charge.slopes[moved] / charge.slopes[state]
    return Carrier(state, charge.off, tuple(zip(moved.tolist(), gains.tolist(), strict=True)))
