"""What is read from a drugged cycle besides its biomarkers: qNet."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from lcjax.arrays import constant, to_jax, xp
from lcjax.compiling.host import numpy_or_jit
from lcjax.custom_types import AnyArray
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.fingerprint import SETTINGS, Fingerprint, merged
from lcjax.cycles.interface import view_of
from lcjax.cycles.rhythms import beat_of, hump_of
from lcjax.drugs.channels import Channel, survey_channels
from lcjax.errors import InputError
from lcjax.flow import field
from lcjax.populations.members import Family

#: Each current of qNet, with its charge in uC/uF for each unit of it and of time.
Currents = tuple[tuple[str, float], ...]
_IN_QNET = ("INaL", "ICaL", "Ito", "IKr", "IKs", "IK1")


def net_currents(channels: Mapping[str, Channel]) -> Currents:
    """Those of qNet that a model has, or none if the charge of any is unknown."""
    present = [channels[name] for name in _IN_QNET if name in channels]
    known = [(each.current, each.volts) for each in present if each.current and each.volts]
    return tuple(dict(known).items()) if len(known) == len(present) else ()


@numpy_or_jit("currents")
def _charges(
    view: View, beats: AnyArray, beat: AnyArray, currents: Currents
) -> tuple[AnyArray, AnyArray]:
    """qNet of one beat, and its mean over the beats, by the quadrature that solved the cycle."""
    times, weights, states = view.profile()
    names, volts = zip(*currents, strict=True)
    net = np.array(volts) @ field.variables(view.equations, names, view.theta, times, states.T)
    parts = xp.where(view.solved, view.span * weights * net, 0.0)
    inside = beat_of(*constant((times, view.span / beats))) == beat % beats
    return xp.where(inside, parts, 0).sum(), parts.sum() / beats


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


class DrugFamily(Family):
    """Doses of drugs."""

    currents: Currents = eqx.field(static=True)
    is_trial: bool = eqx.field(static=True, default=False)

    def fingerprint(self) -> Fingerprint:
        currents = ", ".join(name for name, _ in self.currents)
        return merged(super().fingerprint(), {SETTINGS: {"currents in qNet": currents}})

    def measure(self, view: View, beats: AnyArray) -> dict[str, AnyArray]:
        found = super().measure(view, beats)
        if self.currents:
            found["qnet"], found["qnet_mean"] = _charges(view, beats, np.int64(0), self.currents)
        if self.is_trial and self.normal is not None:
            found["hump"] = xp.asarray(hump_of(view, beats, self.normal))
        return found
