"""The coefficients of conserved quantities H = sum_i h_i(y_i) whose structure is known.

grad H . f = 0 is linear in the slopes h_i'. A linear term has one unknown slope. A curved term is
sampled at a few levels of its state only, and has one unknown a level, so a small least-squares
problem gives all of these with no truncation error. The same equation then gives a curved
term's slope at any other value, one Chebyshev node at a time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcjax.arrays import constant, directional_derivative, solve, tracing, xp
from lcjax.custom_types import AnyArray

#: The level of a column that stands for a whole linear term.
LINEAR = -1
#: Largest |dH/dt| over the sum of its terms' sizes. The margin over rounding is for the worst
#: of thousands of samples; the test for a null vector, on all at once, is stricter.
CONSERVED = 2e-10
#: Largest tail of a Chebyshev series, over the size of the quantity's terms.
RESOLVED = 1e-10
#: A sample's size counts as at least this share of the median, since a rate can cancel by chance.
SIZE_FLOOR = 1e-2
#: The part of a series' interval that is used: the derivative of arccos is infinite at its ends.
REACH = 0.995
#: Passes over rows and columns that scale a matrix on the host.
SWEEPS = 30
#: Values outside this are treated as overflow, so that their squares stay finite.
HUGE = 1e100

Column = tuple[int, int]
#: `rates(phases, states)`: the field on many samples, with NaN rows outside its domain.
Rates = Callable[[np.ndarray, Any], AnyArray]


@dataclasses.dataclass(frozen=True)
class Quantity:
    """The unknown slopes of one quantity, as (state, level). The first is scaled to one."""

    columns: tuple[Column, ...]
    #: Whether its coefficients must be found again when parameters change.
    moves: bool = True

    @property
    def states(self) -> tuple[int, ...]:
        return tuple(sorted({state for state, _ in self.columns}))

    @property
    def curved(self) -> tuple[int, ...]:
        return tuple(sorted({state for state, level in self.columns if level != LINEAR}))


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a set of quantities, which compiled code is keyed on.

    Attributes:
        frozen: states that never change; samples keep them at their initial values.
        levels: values at which a curved term's slope is an unknown.
        nodes: Chebyshev nodes of a curved term.
        repeats: samples of the other states at each node.
        parameters: indices of the parameters that move or break a quantity.
        settings: frozen states whose values move or break a quantity.
        forced: states whose forcing is replaced by its mean; see `averaging.py`.
    """

    quantities: tuple[Quantity, ...]
    frozen: tuple[int, ...]
    levels: int
    nodes: int
    repeats: int
    parameters: tuple[int, ...] = ()
    settings: tuple[int, ...] = ()
    forced: tuple[int, ...] = ()

    @functools.cached_property
    def curved(self) -> tuple[int, ...]:
        return tuple(sorted({state for each in self.quantities for state in each.curved}))

    @functools.cached_property
    def terms(self) -> tuple[tuple[int, int], ...]:
        """The quantity and the state of each curved term."""
        return tuple((q, state) for q, each in enumerate(self.quantities) for state in each.curved)


class Frame(NamedTuple):
    """Where each state is sampled, in the coordinate u = asinh(y / unit).

    That is the logarithm for a positive state with a small unit, yet it passes through zero.
    Samples lie from `bottom` to `top`. A curved term is trusted from `low` to `high`, which are
    values of y, and is zero at `origin`.
    """

    origin: AnyArray
    unit: AnyArray
    bottom: AnyArray
    top: AnyArray
    low: AnyArray
    high: AnyArray


class Fit(NamedTuple):
    """Coefficients, and whether each quantity is conserved and each curved term resolved."""

    linear: AnyArray  # (quantities, states)
    series: AnyArray  # (terms, nodes + 3): Chebyshev coefficients, then the slopes at low and high
    slopes: list[Any]  # for each quantity, the value of each of its columns
    conserved: AnyArray
    resolved: AnyArray


class Samples(NamedTuple):
    """Points at which to evaluate the field. A phase says when in the forcing period."""

    phases: AnyArray
    states: AnyArray
    levels: np.ndarray


def mask(indices: tuple[int, ...], size: int) -> np.ndarray:
    return np.bincount(np.array(indices, int), minlength=size) > 0


def finite_rows(rates: AnyArray) -> AnyArray:
    return (xp.abs(rates) < HUGE).all(axis=-1)


def level_values(frame: Frame, count: int) -> AnyArray:
    """(count, states) values that span the frame, unevenly so that no symmetry relates them."""
    jitter = np.random.default_rng(count).uniform(0.3, 0.7, (count, len(frame.unit)))
    fractions = (np.arange(count)[:, None] + jitter) / (count - 0.25)
    return frame.unit * xp.sinh(frame.bottom + fractions * (frame.top - frame.bottom))


def draw(frame: Frame, rows: int, seed: int, layout: Layout, on_levels: tuple[int, ...]) -> Samples:
    """Independent values of every state, with the states `on_levels` on their levels."""
    size = len(frame.unit)
    generator = np.random.default_rng(seed)
    fractions = generator.random((rows, size))
    levels = generator.integers(layout.levels, size=(rows, size))
    # Rows even in u show slow fluxes; rows even in y show products of several small gates.
    in_u = frame.unit * xp.sinh(frame.bottom + fractions * (frame.top - frame.bottom))
    first, last = frame.unit * xp.sinh(frame.bottom), frame.unit * xp.sinh(frame.top)
    states = xp.where(generator.random((rows, 1)) < 0.5, in_u, first + fractions * (last - first))
    gridded = level_values(frame, layout.levels)[levels, np.arange(size)]
    states = xp.where(mask(on_levels, size), gridded, states)
    states = xp.where(mask(layout.frozen, size), frame.origin, states)
    # Golden-ratio steps spread any few consecutive rows over the segments of the period.
    phases = (generator.random() + np.arange(rows) * (5**0.5 - 1) / 2) % 1
    return Samples(phases, states, levels)


def design(columns: tuple[Column, ...], rates: AnyArray, levels: np.ndarray) -> AnyArray:
    """The matrix that takes the slopes of `columns` to dH/dt on each sample."""
    state, level = np.array(columns).T
    return rates[..., state] * ((level == LINEAR) | (levels[..., state] == level))


def imbalance(terms: AnyArray) -> AnyArray:
    """|dH/dt| on each sample, over the size of the terms that should cancel in it."""
    size = xp.abs(terms).sum(axis=-1)
    return xp.abs(terms.sum(axis=-1)) / (size + SIZE_FLOOR * _typical(size) + 1 / HUGE**2)


def _typical(size: AnyArray) -> AnyArray:
    """The geometric mean of the nonzero rows. It stands in for a median, which needs a sort."""
    present = size > 0
    logs = xp.log(xp.where(present, size, 1.0))
    return xp.exp(logs.sum(axis=0) / xp.maximum(present.sum(axis=0), 1))


def _swept(size: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Column scales after Sinkhorn's iteration, which evens out row and column sums in turn."""
    for _ in range(SWEEPS):
        rows = size @ (1 / columns)
        sums = (1 / np.where(rows > 0, rows, 1.0)) @ size * len(columns) / len(rows)
        columns = np.where(sums > 0, sums, 1.0)
    return columns


def equilibrate(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """`matrix` with rows and columns of like size, and what each column was divided by."""
    # Weights need no derivative, since the equations have exact solutions.
    fixed = constant(matrix)
    first = _typical(xp.abs(fixed))
    if not tracing():
        # The search's samples let a state span many orders of magnitude; a refit's do not.
        first = _swept(np.abs(fixed), first)
    rows = xp.abs(fixed / first).sum(axis=1, keepdims=True)
    rows = rows + SIZE_FLOOR * _typical(rows)
    columns = xp.sqrt(((fixed / first / rows) ** 2).sum(axis=0))
    columns = first * xp.where(columns > 0, columns, 1.0)
    return matrix / rows / columns, columns


def solve_slopes(matrix: AnyArray) -> AnyArray:
    """The null vector of `matrix` whose first entry is one."""
    if matrix.shape[1] == 1:
        return xp.ones(1)
    scaled, columns = equilibrate(matrix)
    # The ridge is far below rounding. It keeps the factors finite if a column vanishes.
    ridge = 1e-30 * np.eye(matrix.shape[1])
    r = xp.linalg.qr(xp.concatenate([xp.roll(scaled, -1, axis=1), ridge]))[1]
    rest = solve(r[:-1, :-1], -r[:-1, -1])
    return xp.concatenate([xp.ones(1), rest * columns[0] / columns[1:]])


@functools.cache
def _chebyshev(nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, and the maps from values there to their integral's series and to the two ends."""
    chebyshev = np.polynomial.chebyshev
    angles = np.pi * (np.arange(nodes) + 0.5) / nodes
    transform = np.cos(np.outer(np.arange(nodes), angles)) * 2 / nodes
    transform[0] /= 2
    ends = chebyshev.chebvander([-REACH, REACH], nodes - 1) @ transform
    return np.cos(angles), chebyshev.chebint(transform).T, ends.T


def interval(frame: Frame) -> tuple[AnyArray, AnyArray]:
    """The centre and half-width in u of each state's series."""
    low, high = xp.arcsinh(frame.low / frame.unit), xp.arcsinh(frame.high / frame.unit)
    return (high + low) / 2, (high - low) / (2 * REACH)


def select(frame: Frame, states: AnyArray) -> Frame:
    return Frame(*(row[np.asarray(states, dtype=int)] for row in frame))


def curves(series: AnyArray, frame: Frame, y: AnyArray) -> AnyArray:
    """Each curved term at its own entry of `y`, continued along its tangent outside its range."""
    below, above = y < frame.low, y > frame.high
    inside = xp.where(below, frame.low, xp.where(above, frame.high, y))
    centre, radius = interval(frame)
    angle = xp.arccos((xp.arcsinh(inside / frame.unit) - centre) / radius)
    waves = xp.cos(angle[..., None] * np.arange(series.shape[1] - 2))
    slope = xp.where(below, series[:, -2], series[:, -1])
    return (series[:, :-2] * waves).sum(axis=-1) + slope * (y - inside)


def gradients(
    layout: Layout, linear: AnyArray, series: AnyArray, frame: Frame, y: AnyArray
) -> AnyArray:
    """A row for each quantity, at each state in `y`."""
    if not layout.terms:
        return xp.broadcast_to(linear, (*y.shape[:-1], *linear.shape))
    owner, state = np.array(layout.terms).T
    terms = functools.partial(curves, series, select(frame, state))
    slopes = directional_derivative(terms, y[..., state], xp.ones(y[..., state].shape))
    owned = xp.where(owner == np.arange(len(linear))[:, None], slopes[..., None, :], 0.0)
    return linear + owned @ np.eye(y.shape[-1])[state]


def _node_samples(layout: Layout, frame: Frame) -> Samples:
    """Samples of shape (curved states, nodes, repeats), each with one state on a node."""
    shape = (len(layout.curved), layout.nodes, layout.repeats)
    size = len(frame.unit)
    # Nodes share their samples of the other states, which keeps the compiled constants small.
    others = draw(frame, layout.repeats, 1, layout, layout.curved)
    own = select(frame, layout.curved)
    centre, radius = interval(own)
    nodes = own.unit[:, None] * xp.sinh(centre[:, None] + radius[:, None] * _chebyshev(shape[1])[0])
    chosen = np.eye(size, dtype=bool)[list(layout.curved), None, None, :]
    states = xp.where(chosen, nodes[:, :, None, None], others.states)
    return Samples(np.broadcast_to(others.phases, shape), states, others.levels)


def _node_slopes(
    terms: AnyArray, own_rate: AnyArray, finite: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The slope that cancels the other `terms` at each node, and whether it does at all nodes."""
    size = constant(xp.abs(terms).sum(axis=-1))
    size = size + SIZE_FLOOR * _typical(size.T)[:, None]
    own, rest = own_rate / size, terms.sum(axis=-1) / size
    weight = (own**2).sum(axis=-1)
    slope = -(own * rest).sum(axis=-1) / xp.where(weight > 0, weight, 1.0)
    cancels = xp.abs(slope[:, None] * own + rest) < CONSERVED
    return slope, cancels.all() & finite.any(axis=-1).all() & (weight > 0).all()


def _series(slopes: AnyArray, frame: Frame) -> AnyArray:
    """The series of terms that vanish at the origin and have these `slopes` at the nodes."""
    nodes, integral, ends = _chebyshev(slopes.shape[1])
    centre, radius = interval(frame)
    stretch = frame.unit[:, None] * xp.cosh(centre[:, None] + radius[:, None] * nodes)
    edge_stretch = xp.hypot(frame.unit[:, None], xp.stack([frame.low, frame.high], axis=1))
    in_u = slopes * stretch
    series = xp.concatenate([radius[:, None] * in_u @ integral, in_u @ ends / edge_stretch], axis=1)
    offset = curves(series, frame, frame.origin)
    return series - offset[:, None] * (np.arange(series.shape[1]) == 0)


def _evaluate(rates: Rates, *groups: Samples) -> list[tuple[AnyArray, AnyArray]]:
    """For each group, the rates (zero if not finite) and which are finite, from one call."""
    phases = np.concatenate([each.phases.ravel() for each in groups])
    size = groups[0].states.shape[-1]
    values = rates(phases, xp.concatenate([each.states.reshape(-1, size) for each in groups]))
    finite = finite_rows(values)
    values = xp.where(finite[:, None], values, 0.0)
    ends = np.cumsum([0, *(each.phases.size for each in groups)])
    return [
        (values[start:end].reshape(each.states.shape), finite[start:end].reshape(each.phases.shape))
        for each, start, end in zip(groups, ends, ends[1:], strict=False)
    ]


def _displaced(layout: Layout, frame: Frame, main: Samples) -> Samples:
    """(frozen states, rows) samples with one frozen state moved, where it must not move either.

    Otherwise a state that merely sits at a zero of its rate would pass for frozen.
    """
    rows = 4 * layout.repeats
    chosen = np.eye(len(frame.unit), dtype=bool)[list(layout.frozen), None, :]
    states = xp.where(chosen, frame.unit * xp.sinh(frame.top), main.states[:rows])
    return Samples(np.broadcast_to(main.phases[:rows], states.shape[:2]), states, main.levels)


def fit(layout: Layout, frame: Frame, rates: Rates, linear: AnyArray) -> Fit:
    """Fit every quantity that moves and check them all. The others keep their rows of `linear`."""
    widest = max(len(each.columns) for each in layout.quantities)
    main = draw(frame, layout.repeats * max(32, widest), 0, layout, layout.curved)
    nodes = _node_samples(layout, frame)
    groups = _evaluate(rates, main, nodes, _displaced(layout, frame, main))
    (values, finite), (node_values, node_finite), (displaced, _) = groups
    size = len(frame.unit)
    magnitude = constant(xp.abs(level_values(frame, layout.levels)))
    rows, solutions, conserved, node_slopes, consistent, scales = [], [], [], [], [], []
    for index, quantity in enumerate(layout.quantities):
        state, level = np.array(quantity.columns).T
        matrix = design(quantity.columns, values, main.levels)
        slopes = solve_slopes(matrix) if quantity.moves else linear[index, state]
        if level[0] != LINEAR:
            # One value of a curved slope can pass through zero, so it cannot set the scale.
            slopes = slopes / xp.sqrt(((slopes * magnitude[level, state]) ** 2).sum())
        solutions.append(slopes)
        rows.append(slopes @ (np.eye(size)[state] * (level == LINEAR)[:, None]))
        balanced = (imbalance(matrix * slopes) < CONSERVED).all()
        if state[0] in layout.frozen:
            balanced &= (displaced[layout.frozen.index(state[0]), :, state[0]] == 0).all()
        conserved.append(balanced & (finite.sum() > widest))
        for own in quantity.curved:
            at = layout.curved.index(own)
            terms = (
                design(quantity.columns, node_values[at], nodes.levels) * slopes * (state != own)
            )
            slope, cancels = _node_slopes(terms, node_values[at, ..., own], node_finite[at])
            node_slopes.append(slope)
            consistent.append(cancels)
            scales.append(xp.abs(slopes * magnitude[level, state]).max())
    series, resolved = xp.zeros((0, layout.nodes + 3)), xp.ones(0, dtype=bool)
    if node_slopes:
        series = _series(xp.stack(node_slopes), select(frame, [i for _, i in layout.terms]))
        tail = xp.abs(series[:, -10:-2]).max(axis=1)
        resolved = xp.stack(consistent) & (tail < RESOLVED * xp.stack(scales))
    return Fit(xp.stack(rows), series, solutions, xp.stack(conserved), resolved)
