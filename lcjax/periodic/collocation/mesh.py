"""The collocation mesh: segments between jumps of the vector field, cut into intervals.

The end of each segment is an unknown, set by the clock of the forcing, by the state reaching a
switch or a trigger, or by the phase condition. So each jump stays on a mesh point.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from lcjax.arrays import barrier, first_true, prepended, replaced, take, xp
from lcjax.control import finite, repeat, select
from lcjax.custom_types import AnyArray, Integer
from lcjax.flow import field
from lcjax.flow.integrator import gap_clocks
from lcjax.flow.simulation import RecordedPattern
from lcjax.models.equations import Equations, Theta
from lcjax.models.structure import structure_of

#: What ends a segment, unless a switch or a trigger does. Triggers are numbered after the switches.
CLOCK, PHASE, UNUSED = -1, -2, -3

# A switch that the orbit passes by less than this share of its swing is left to the error
# estimate: the time of so shallow a crossing is an ill-conditioned unknown.
_GRAZING = 1e-3
# A distance that changes by this many times as much as in the gaps on either side has jumped.
_LEAP = 2.0
# More crossings than this in one return are chatter.
_MOST_CROSSINGS = 32
# With many pieces, at most this many crossings are followed: each is a column of the border.
_MOST_BORDERED = 64
# Halvings that find how finely the intervals can share out the mass.
_BISECTIONS = 40
# A return to a slow section counts as one to a fast section for every so many of its steps.
_STEPS_A_RETURN = 512
# A gap this short, as a share of the period, holds a reset. A distance this small, as a share of
# its swing, is zero.
_INSTANT, _ON_SWITCH = 1e-12, 1e-5


class Mesh(NamedTuple):
    """Sizes are fixed under `jit`; the contents are not.

    The equation of an end on the clock has no other unknown in it. So for a forcing of many pieces
    only the `bordered` ends, among them all those at switches, are in the dense part of a solve.
    """

    segment: Int[AnyArray, " intervals"]
    fraction: Float[AnyArray, " intervals"]  # of its segment, at which each interval ends
    ending: Int[AnyArray, " segments"]
    last: Int[AnyArray, " segments"]  # the last interval of each segment
    bordered: Int[AnyArray, " bordered"]
    piece: Int[AnyArray, " intervals"]  # which piece of the forcing, counted over all beats
    sides: Int[AnyArray, "intervals switches"]
    beats: Int[AnyArray, ""]
    fits: Bool[AnyArray, ""]  # whether there were segments enough for the forcing

    def points(self, ends: AnyArray) -> AnyArray:
        """The times of the mesh points. They are linear in the `ends` of the segments."""
        start, end = prepended(0.0, ends)[self.segment], ends[self.segment]
        return barrier(prepended(0.0, (1 - self.fraction) * start + self.fraction * end))

    def matrix(self) -> Float[AnyArray, "points bordered"]:
        """The derivative of `points` by the bordered ends."""
        own, fraction = self.segment[:, None] - self.bordered, self.fraction[:, None]
        rows = xp.where(own == 0, fraction, 0.0) + xp.where(own == 1, 1 - fraction, 0.0)
        return xp.concatenate([xp.zeros((1, len(self.bordered))), rows])

    def in_border(self, values: AnyArray) -> AnyArray:
        """Of values for all the segments, those of the bordered ones."""
        return values if len(values) == len(self.bordered) else values[self.bordered]

    def with_border(self, values: AnyArray, own: AnyArray) -> AnyArray:
        return own if len(own) == len(values) else replaced(values, self.bordered, own)


class Sketch(NamedTuple):
    """Samples of an orbit, with the cumulative share of intervals that it deserves up to each."""

    times: Float[AnyArray, " k"]
    states: Float[AnyArray, "k n"]
    mass: Float[AnyArray, " k"]
    #: The times at which triggers fire, infinite where unused, and the number of each.
    resets: tuple[AnyArray, AnyArray] | None = None

    def jumps(self) -> Bool[AnyArray, " gaps"]:
        return xp.diff(self.times) <= _INSTANT * self.times[-1]


def sketched(equations: Equations, recording: RecordedPattern) -> tuple[Sketch, AnyArray]:
    """A recording with a mass of one for each step, and the returns that it counts as."""
    times, states, count, fired = recording.trajectory
    sketch = Sketch(times, states, xp.minimum(xp.arange(len(times)), count - 1).astype(float))
    if fired is not None:
        triggered = (fired >= 0) & (fired < equations.triggered)
        sketch = sketch._replace(resets=(xp.where(triggered, times, xp.inf), fired))
    return sketch, recording.returns + recording.section.slow * (count // _STEPS_A_RETURN)


def clock_times(
    equations: Equations, theta: Theta, piece: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """When the beat of each piece begins, and the piece's start and end within that beat."""
    edges = field.edges(equations, theta)
    beat, index = xp.divmod(piece, len(edges) - 1)
    return beat * edges[-1], edges[index], edges[index + 1]


class Crossings(NamedTuple):
    """Distances above each switch at the two ends of each gap between samples."""

    before: Float[AnyArray, "gaps switches"]
    after: Float[AnyArray, "gaps switches"]
    crossed: Bool[AnyArray, "gaps switches"]  # only for switches that are worth following
    ignored: Bool[AnyArray, " switches"]  # those that are crossed, and are not


def crossings(equations: Equations, theta: Theta, sketch: Sketch, returns: Integer) -> Crossings:
    structure = structure_of(equations)
    if structure.timed and equations.paced:
        clocks = gap_clocks(equations, theta, sketch.times).ravel()
        states = xp.concatenate([sketch.states[:-1], sketch.states[1:]])
        before, after = xp.split(field.distances(equations, theta, clocks, states.T).T, 2)
    else:
        above = field.distances(equations, theta, xp.zeros(len(sketch.times)), sketch.states.T).T
        if not equations.paced:
            # A crossing at the very start must be counted exactly once.
            above = xp.concatenate([above[-1:], above[1:]])
        before, after = above[:-1], above[1:]
    if equations.resets:
        # A switch may lie just where a reset fires, or just where it leaves the state.
        jumps, zero = sketch.jumps()[:, None], _ON_SWITCH * xp.ptp(before, axis=0)
        starts_on = xp.roll(jumps, 1, axis=0) & (xp.abs(before) <= zero)
        ends_on = xp.roll(jumps, -1, axis=0) & (xp.abs(after) <= zero)
        before, after = xp.where(starts_on | jumps, after, before), xp.where(ends_on, before, after)
        after = xp.where(jumps, before, after)
    changes = (after > 0) != (before > 0)
    if structure.nested.any():
        # A distance that jumps at an earlier switch never reaches zero there. Rounding can put the
        # two on either side of a sample.
        near = changes | xp.roll(changes, 1, axis=0) | xp.roll(changes, -1, axis=0)
        inherited = xp.cumsum(near, axis=1) > near
        swing = xp.abs(after - before)
        around = xp.roll(swing, 1, axis=0) + xp.roll(swing, -1, axis=0)
        changes &= ~(structure.nested & inherited & (swing > _LEAP * around))
    high, low = before.max(axis=0), before.min(axis=0)
    clear = xp.minimum(high, -low) > _GRAZING * (high - low)
    few = changes.sum(axis=0) <= _MOST_CROSSINGS * returns
    return Crossings(before, after, changes & clear & few, changes.any(axis=0) & ~(clear & few))


def _switch_events(
    equations: Equations, theta: Theta, sketch: Sketch, returns: AnyArray, room: AnyArray, size: int
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Times (infinite if unused) and switches of at most `room` events; the sides at each gap."""
    if not structure_of(equations).switches:
        return xp.zeros(0), xp.zeros(0, int), xp.zeros((1, 0), int)
    starts, ends, changes, ignored = crossings(equations, theta, sketch, returns)
    fitting = xp.cumsum(changes.sum(axis=0)) <= room
    ignored, changes = ignored | (changes.any(axis=0) & ~fitting), changes & fitting
    row, switch = xp.divmod(first_true(changes, size), changes.shape[1])
    before, after = starts[row, switch], ends[row, switch]
    share = before / xp.where(before == after, 1.0, before - after)
    times = sketch.times[row] + share * (sketch.times[row + 1] - sketch.times[row])
    held = ~ignored if equations.resets else changes.any(axis=0)
    sides = xp.where(held, xp.where(starts > 0, 1, -1), 0)
    return xp.where(xp.arange(size) < changes.sum(), times, xp.inf), switch, sides


def _bordered_count(equations: Equations, segments: int) -> int:
    spare = segments - equations.pieces
    spare *= bool(structure_of(equations).switches or equations.triggered)
    return min(max(spare, 1), _MOST_BORDERED)


def _segments(
    equations: Equations, theta: Theta, sketch: Sketch, returns: AnyArray, size: int
) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """The end, the kind of ending and the sides of each segment, and whether they suffice."""
    index = xp.arange(size)
    if equations.paced:
        needed = returns * equations.pieces
        beat, _, end = clock_times(equations, theta, index)
        fixed, kind = beat + end, CLOCK
    else:
        needed, fixed, kind = xp.ones((), int), sketch.times[-1], PHASE
    fixed = xp.where(index < needed, fixed, xp.inf)
    room = size - needed
    if equations.many_pieces:
        room = xp.minimum(room, _bordered_count(equations, size))
    if sketch.resets:
        room = room - xp.isfinite(sketch.resets[0]).sum()
    times, switches, gap_sides = _switch_events(equations, theta, sketch, returns, room, size)
    if sketch.resets:
        rows = xp.argsort(sketch.resets[0], stable=True)[:size]
        times = xp.concatenate([times, sketch.resets[0][rows]])
        switches = xp.concatenate([switches, gap_sides.shape[1] + sketch.resets[1][rows]])
    ends, ending = fixed, xp.full(size, kind)
    if len(times):
        times = xp.where(xp.isfinite(times), xp.minimum(times, take(fixed, needed - 1)), xp.inf)
        ends, ending = xp.concatenate([times, ends]), xp.concatenate([switches, ending])
        order = xp.argsort(ends, stable=True)[:size]
        ends, ending = ends[order], ending[order]
    ending = xp.where(xp.isfinite(ends), ending, UNUSED)
    flips = ending[:, None] == xp.arange(gap_sides.shape[1])
    sides = gap_sides[0] * (1 - 2 * ((xp.cumsum(flips, axis=0) - flips) % 2))
    structure = structure_of(equations)
    if structure.timed or structure.nested.any() or equations.resets:
        # These can change sides with no event of their own, so look in each segment's middle.
        middles = (ends + prepended(0.0, ends[:-1])) / 2
        row = xp.searchsorted(sketch.times, middles)
        row = xp.where(take(sketch.times, row) >= ends, row - 1, row)
        unseen = structure.nested | structure.timed | bool(equations.resets)
        sides = xp.where(unseen, take(gap_sides, row), sides)
    return xp.where(ending == UNUSED, 0.0, ends), ending, sides, room >= 0


def _apportioned(mass: AnyArray, used: AnyArray, intervals: Integer) -> AnyArray:
    """Cumulative counts of intervals that make the largest mass in any one the least.

    Most of many segments need no second interval, so shares in proportion would starve the rest.
    """
    shares = xp.diff(mass, prepend=0.0) / mass[-1]

    def counts(fineness: AnyArray) -> AnyArray:
        return xp.where(used, xp.maximum(xp.ceil(fineness * shares), 1), 0).astype(int)

    def halve(step: AnyArray, fineness: AnyArray) -> AnyArray:
        finer = fineness + intervals * 0.5 ** (step + 1)
        return select(counts(finer).sum() <= intervals, finer, fineness)

    stop = xp.cumsum(counts(repeat(_BISECTIONS, halve, xp.zeros(()))))
    return stop + xp.round(mass / mass[-1] * (intervals - stop[-1])).astype(int)


def lay_out(
    equations: Equations,
    theta: Theta,
    sketch: Sketch,
    returns: AnyArray,
    intervals: int,
    segments: int,
) -> tuple[Mesh, Float[AnyArray, " segments"]]:
    """A mesh whose intervals share the sketch's mass evenly, and the ends of its segments."""
    sketch = Sketch(*finite(sketch[:3]), sketch.resets)
    if equations.resets:
        masses = xp.where(sketch.jumps(), 0.0, xp.diff(sketch.mass))
        sketch = sketch._replace(mass=prepended(0.0, xp.cumsum(masses)))
    ends, ending, sides, fits = _segments(equations, theta, sketch, returns, segments)
    used = ending != UNUSED
    count = used.sum()
    total = select(sketch.mass[-1] > 0, sketch.mass[-1], 1.0)
    mass = xp.where(used, xp.interp(ends, sketch.times, sketch.mass), total)
    mass = xp.where(xp.arange(segments) == count - 1, total, mass)
    interval = xp.arange(intervals)
    # With resets, each segment after the first begins with an interval that holds its jump.
    jumps = used & (xp.arange(segments) > 0) & bool(equations.resets)
    if equations.many_pieces:
        stop = _apportioned(mass, used, intervals - jumps.sum()) + xp.cumsum(jumps)
        segment = xp.searchsorted(stop, interval, side="right").astype(int)
    else:
        # Every segment gets one interval, and the rest go by mass.
        least = xp.cumsum(used) + xp.cumsum(jumps)
        stop = xp.round(mass / total * (intervals - least[-1])).astype(int) + least
        segment = (interval[:, None] >= stop).sum(axis=1)
    segment = xp.minimum(segment, segments - 1)

    def previous(values: AnyArray) -> AnyArray:
        return prepended(0, values[:-1])

    first = previous(stop) + jumps
    share = (interval + 1 - first[segment]) / (stop - first)[segment]
    wanted = previous(mass)[segment] + share * (mass - previous(mass))[segment]
    start, length = previous(ends)[segment], (ends - previous(ends))[segment]
    fraction = (xp.interp(wanted, sketch.mass, sketch.times) - start) / length
    fraction = xp.where((share > 0) & (share < 1) & (length > 0), xp.clip(fraction, 0, 1), share)
    bordered = xp.arange(segments)
    if equations.many_pieces:
        bordered = xp.argsort(ending < 0, stable=True)[: _bordered_count(equations, segments)]
    mesh = Mesh(
        segment=segment,
        fraction=fraction,
        bordered=bordered,
        ending=ending,
        last=xp.clip(stop - 1, 0, intervals - 1),
        piece=previous(xp.cumsum(ending == CLOCK))[segment],
        sides=sides[segment],
        beats=returns if equations.paced else xp.ones((), int),
        fits=fits,
    )
    return mesh, ends
