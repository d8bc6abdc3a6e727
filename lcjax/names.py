"""Short names for states, variables and parameters, wherever they are drawn or printed."""

import collections
import re
from collections.abc import Iterable, Sequence

# Everything up to the last dot, unless that is a decimal point, as in `sigma_0.5hz`.
_COMPONENT = re.compile(r"^.*\.(?!\d)")


def _last_part(name: str) -> str:
    # On their own, "period" would be the cycle's, and "IKr" the current.
    return name if name.startswith(("pacing.", "factor.")) else _COMPONENT.sub("", name)


def short_names(names: Sequence[str], among: Iterable[str] = ()) -> list[str]:
    """Each name without its component, unless another of `names` or `among` ends in the same.

    >>> short_names(["ikr.g", "ik1.g", "ina.gNa"])
    ['ikr.g', 'ik1.g', 'gNa']
    """
    counts = collections.Counter(map(_last_part, {*names, *among}))
    return [_last_part(name) if counts[_last_part(name)] == 1 else name for name in names]
