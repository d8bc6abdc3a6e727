"""What is read from a drugged cycle besides its biomarkers: qNet, and the shape of its beats."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from lcjax.arrays import constant, running_min, to_jax, xp
from lcjax.compiling.host import numpy_or_jit
from lcjax.control import repeat
from lcjax.custom_types import AnyArray
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.interface import view_of
from lcjax.drugs.channels import Channel, survey_channels
from lcjax.errors import InputError
from lcjax.flow import field
from lcjax.populations.members import Family

#: Each current of qNet, with its charge in uC/uF for each unit of it and of time.
Currents = tuple[tuple[str, float], ...]
_IN_QNET = ("INaL", "ICaL", "Ito", "IKr", "IKs", "IK1")
# A sample this near an onset, as a share of a beat, ends the beat before it.
_AT_ONSET = 1e-9


def net_currents(channels: Mapping[str, Channel]) -> Currents:
    """Those of qNet that a model has, or none if the charge of any is unknown."""
    present = [channels[name] for name in _IN_QNET if name in channels]
    known = [(each.current, each.volts) for each in present if each.current and each.volts]
    return tuple(dict(known).items()) if len(known) == len(present) else ()


def _beat_of(view: View, beats: AnyArray, times: AnyArray) -> AnyArray:
    """The beat of each sample, from zero."""
    return xp.ceil(constant(times / view.span) * beats - _AT_ONSET) - 1


@numpy_or_jit("currents")
def _charges(
    view: View, beats: AnyArray, beat: AnyArray, currents: Currents
) -> tuple[AnyArray, AnyArray]:
    """qNet of one beat, and its mean over the beats, by the quadrature that solved the cycle."""
    times, weights, states = view.profile()
    names, volts = zip(*currents, strict=True)
    net = np.array(volts) @ field.variables(view.equations, names, view.theta, times, states.T)
    parts = xp.where(view.solved, view.span * weights * net, 0.0)
    return xp.where(
        _beat_of(view, beats, times) == beat % beats, parts, 0
    ).sum(), parts.sum() / beats


def qnet(
    cycle: Cycle, *, beat: int = 0, channels: Mapping[str, str] | None = None
) -> Float[Array, ""]:
    """The charge that INaL, ICaL, Ito, IKr, IKs and IK1 carry out in a beat, in uC/uF.

    It is differentiable. Channels that the model lacks are left out, and `channels` is as for
    `find_channels`. It is zero where there is no cycle.
    """
    if not (currents := net_currents(survey_channels(cycle.model, channels))):
        raise InputError(
            "qNet needs a model from a file, with a unit of voltage and known currents. "
            'See `find_channels`, and name a current as in `channels={"IKr": "g_Kr:i_Kr"}`.'
        )
    return to_jax(_charges(view_of(cycle), cycle.beats, np.int64(beat), currents)[0])


@numpy_or_jit()
def _shape(view: View, beats: AnyArray, late: AnyArray) -> dict[str, AnyArray]:
    """Of all beats: the highest hump after the time `late`, highest onset and lowest peak."""
    times, _, states = view.profile()
    voltage = view.read(view.equations.observed, times, states)[1:]
    times = times[1:]
    if not view.equations.paced:
        times = (times - view.origin) % view.span
        order = xp.argsort(times)
        times, voltage = times[order], voltage[order]
    beat_of = _beat_of(view, beats, times)

    def extend(beat: AnyArray, worst: AnyArray) -> AnyArray:
        inside = beat_of == beat
        tail = inside & (times > beat * view.span / beats + late)
        masked = xp.where(tail, voltage, xp.inf)
        # A rise that lasts until the next beat is a pacemaker's, so a hump must fall again.
        floor = xp.maximum(running_min(masked), running_min(masked[::-1])[::-1])
        hump = xp.where(tail, voltage - floor, 0.0).max()
        end = voltage[xp.where(inside, xp.arange(len(times)), 0).max()]
        peak = xp.where(inside, voltage, -xp.inf).max()
        return xp.maximum(worst, xp.stack([hump, end, -peak]))

    hump, onset, peak = repeat(beats, extend, xp.full(3, -xp.inf))
    found = {"hump": hump, "highest_onset": onset, "lowest_peak": -peak}
    return {name: xp.where(view.solved & xp.isfinite(v), v, 0.0) for name, v in found.items()}


class DrugFamily(Family):
    """Doses of drugs.

    Attributes:
        late: the time into a beat from which a hump is an afterdepolarisation, and not the dome.
    """

    late: Float[np.ndarray, ""]
    currents: Currents = eqx.field(static=True)

    def measure(self, cycle: Cycle) -> dict[str, AnyArray]:
        view = view_of(cycle)
        found = super().measure(cycle) | _shape(view, cycle.beats, self.late)
        if self.currents:
            charges = _charges(view, cycle.beats, np.int64(0), self.currents)
            found["qnet"], found["qnet_mean"] = charges
        return found
