"""The parameters that scale every part of a current once, and nothing else."""

import functools
import itertools
from collections.abc import Callable, Collection, Sequence

import numpy as np

from lcjax.drugs.currents import SAME, Currents, Probe
from lcjax.drugs.spellings import Spelling, is_conductance, short

#: For each part of a current, the share that some parameters scale at each state of a probe. It is
#: NaN where the part does not follow them linearly, as when they scale it twice.
Shares = Callable[[tuple[str, ...]], np.ndarray]
# A small current is a small part of the voltage's rate, so only rounding may change that.
_ROUNDING = 1e-13


def _is_one(shares: np.ndarray) -> np.ndarray:
    return (np.abs(shares - 1) < SAME).all(axis=1)


def _shares(probe: Probe, parts: Sequence[int], parameters: tuple[str, ...]) -> np.ndarray:
    whole, half, quarter = (
        np.array([probe.at(part, changes) for part in parts])
        for changes in (probe.scaling(parameters, factor) for factor in (1.0, 0.5, 0.25))
    )
    with np.errstate(all="ignore"):
        shares, again = (1 - half / whole) / 0.5, (1 - quarter / whole) / 0.75
        linear = np.abs(shares - again) < SAME * np.maximum(1, np.abs(shares))
    # What is zero stays so, whatever scales it.
    return np.where((whole == 0) & (half == 0), 1.0, np.where(linear, shares, np.nan))


def share(probe: Probe, current: int, parameters: Sequence[str]) -> float:
    """Twice the part of a current that is lost when these are halved, at one state."""
    whole, halved = (probe.at(current, probe.scaling(parameters, f))[0] for f in (1.0, 0.5))
    return float(2 * (1 - halved / whole)) if whole and np.isfinite(whole) else np.nan


def _candidates(
    probe: Probe, currents: Currents, parts: list[int], spelling: Spelling, marked: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The parameters that act on this current alone: the likely ones in order, and the others."""
    in_file = list(probe.leaves)
    reads = [probe.reads([part]) for part in parts]
    in_gates = probe.reads(currents.other_rates[gate] for gate in currents.gates(parts))
    in_voltage = probe.reads(currents.rates, parts)

    def cancels(name: str) -> bool:
        """Another current may divide by what it borrows."""
        changes = probe.scaling([name], 0.5) | {part: probe.at(part, {}) for part in parts}
        rates = [[probe.at(rate, each) for rate in currents.rates] for each in (changes, {})]
        return np.allclose(rates[0], rates[1], _ROUNDING, 0)

    def rank(name: str) -> tuple[int, bool, int, int]:
        place = marked.index(name) if name in marked else len(marked)
        reach = sum(name in each for each in reads)
        return place, not is_conductance(spelling, name), -reach, in_file.index(name)

    ranked = sorted(set().union(*reads), key=rank)
    likely = [name for name in ranked if name in marked or short(name).startswith(("g", "p"))]
    in_any_rate = probe.reads(probe.program.rates, parts)
    return (
        [n for n in likely if n not in in_gates and (n not in in_voltage or cancels(n))],
        [n for n in ranked if n not in likely and n not in in_any_rate],
    )


def _cover(shares: Shares, candidates: Sequence[str]) -> tuple[str, ...]:
    """Each candidate in turn that scales a whole part, and none that an earlier one scales."""
    chosen: tuple[str, ...] = ()
    done = idle = _is_one(shares(()))
    for name in candidates:
        if done.all():
            break
        scaled = _is_one(shares((name,))) & ~idle
        if scaled.any() and not (scaled & done).any():
            chosen, done = (*chosen, name), done | scaled
    return chosen


def _exact(shares: Shares, likely: list[str], others: list[str]) -> tuple[str, ...]:
    """Any parameters that scale every part exactly, where the likeliest cover does not.

    One part may have two conductances, as in (g1 x1 + g2 x2) (V - E). Or it may be inhibited by
    another part, and then the current that halves it must be scaled too.
    """
    candidates = likely + others
    covers = (_cover(shares, candidates[start:]) for start in range(len(candidates)))
    for cover in dict.fromkeys(covers):
        rest = [name for name in likely if name not in cover]
        few = (each for size in range(3) for each in itertools.combinations(rest, size))
        for further in (*few, *((name,) for name in others if name not in cover)):
            if _is_one(shares((*cover, *further))).all():
                return (*cover, *further)
    return ()


def _leaves_a_leak(
    probe: Probe, currents: Currents, parts: list[int], parameters: tuple[str, ...]
) -> bool:
    """Whether all that these leave of a gated current is a background, which has no gates."""
    blocked = probe.scaling(parameters, 0.0)
    shut = dict.fromkeys(currents.gates(parts), 0.0)
    left = [[probe.at(part, each) for part in parts] for each in (blocked, shut)]
    return bool(shut) and np.allclose(left[0], left[1], SAME, 0)


def conductances_of(
    probe: Probe,
    currents: Currents,
    parts: list[int],
    spelling: Spelling,
    marked: Sequence[str],
    foreign: Collection[str],
) -> tuple[tuple[str, ...], bool]:
    """What blocks the current with these parts, if anything, and whether it scales all of it.

    Args:
        probe: of the model.
        currents: of the model.
        parts: the channel's terms.
        spelling: of the channel.
        marked: what the file marks as its conductances.
        foreign: conductances of other channels, which may be written inside this one.
    """
    likely, others = _candidates(probe, currents, parts, spelling, marked)
    # A current that is written inside this one is left out, and so is what it is computed from.
    theirs = {
        *foreign,
        *probe.reads(probe.program.computed[n] for n in foreign if n in probe.program.computed),
    }
    likely, others = ([name for name in each if name not in theirs] for each in (likely, others))
    probe = probe.with_values(dict.fromkeys(foreign, 0.0))
    named = [name for name in likely if name in marked or is_conductance(spelling, name)]
    # A conductance of zero would hide what it scales.
    for name in (name for name in likely if name in named or short(name).startswith("g")):
        if probe.value(name, {}) == 0:
            probe = probe.with_values({name: 1.0})
    shares: Shares = functools.cache(functools.partial(_shares, probe, parts))
    if _is_one(shares(())).all():
        return tuple(named[:1] or likely[:1]), False
    first = _cover(shares, likely)
    if _is_one(shares(first)).all():
        return first, True
    for name in named:
        if np.isfinite(shares((name,))).all() and _leaves_a_leak(probe, currents, parts, (name,)):
            return (name,), False
    if exact := _exact(shares, likely, others):
        return exact, True
    # A file's own mark is taken where each part has its own factor, and they only interact. So it
    # is where there are no gates by which to tell the current from a background that is added.
    if first and np.any([_is_one(shares((name,))) for name in first], axis=0).all():
        return (first if first[0] in marked else ()), False
    is_ungated = len(parts) == 1 and not currents.gates(parts)
    return tuple(name for name in likely[:1] if name in marked and is_ungated), False
