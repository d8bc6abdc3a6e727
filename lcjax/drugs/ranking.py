"""The order in which to show a cell's sensitivities: what a user might change comes first."""

import re

import numpy as np

from lcjax.drugs.spellings import SPELLINGS, is_conductance, short
from lcjax.measures.sensitivity import Sensitivities, ranked
from lcjax.models.equations import FACTOR

# Temperature, the gas and Faraday constants and their products, valences, and pi.
_PHYSICAL = re.compile(
    r"[rtf]{1,4}|r(const|gas)\w*|temp(erature)?|frdy|faraday\w*|rt?(on|over)f|f(on|over)rt"
    r"|z(na|k|ca|cl)?|pi"
)
_CONDITIONS = re.compile(r"period|(na|k|ca|cl)(o|e|out|ext)")
# Parameters that only occur as a product have sensitivities that agree to this, in size.
_SAME = 1e-6


def _is_conductance(name: str) -> bool:
    return any(is_conductance(spelling, name) for spelling in SPELLINGS.values())


def leading(sensitivities: Sensitivities, biomarker: str, room: int) -> dict[str, float]:
    """One biomarker's sensitivities, largest first, or for a cell in two such groups.

    The first has the channel factors or else the conductances, the pacing period and the bath's
    ions. The second leaves out physical constants, and what only repeats another's effect. It is
    dropped if the first fills half of the `room`, since its few largest values would set the scale.
    """
    own = ranked(sensitivities[biomarker])
    currents = [name for name in own if name.startswith(FACTOR)] or [*filter(_is_conductance, own)]
    if len(currents) < 2:
        return own
    rows = [ranked(each) for each in sensitivities.values()]
    effects = {name: np.abs([row.get(name, 0.0) for row in rows]) for name in own}
    first = [name for name in own if name in currents or _CONDITIONS.fullmatch(short(name))]
    if 2 * len(first) >= room:
        return {name: own[name] for name in first}
    shown = list(first)
    for name in (
        name for name in own if name not in first and not _PHYSICAL.fullmatch(short(name))
    ):
        others = np.array([effects[each] for each in shown])
        if not (np.abs(others - effects[name]).max(axis=1) <= _SAME * effects[name].max()).any():
            shown.append(name)
    return {name: own[name] for name in shown}
