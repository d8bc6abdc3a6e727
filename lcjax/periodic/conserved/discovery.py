"""Find which conserved quantities a vector field has, and which states each involves.

Frozen states come first, then linear quantities, then curved ones. For those, each state takes
only a few levels, with an unknown slope at each. A sum of one-state terms is then an exact null
vector whatever the shape of its terms, so no degree has to be guessed.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from lcjax.periodic.conserved.coefficients import (
    CONSERVED,
    LINEAR,
    Column,
    Fit,
    Frame,
    Layout,
    Quantity,
    Samples,
    design,
    draw,
    equilibrate,
    finite_rows,
    fit,
    gradients,
    imbalance,
    level_values,
    solve_slopes,
)
from lcjax.periodic.conserved.pools import pool_of, separate_fluxes
from lcjax.periodic.conserved.region import BATCH, Region

#: Singular values below this share of the largest are null. Rounding leaves about 1e-16, and
#: a current that a model switches off with a constant such as 1e-24 leaves up to 1e-13.
NULL = 2e-12
#: An entry of a null vector is real if it is this many times its rounding error.
SIGNIFICANT = 100.0
#: Slopes that agree this closely are tried as one slope, or as a simple ratio.
SAME = 1e-6
#: A frozen state may wander by this relative amount, from rounding in an implicit solver.
STILL = 1e-11
#: Levels and Chebyshev nodes. The second pair is for when the first leaves a candidate in doubt.
ATTEMPTS = ((4, 96), (7, 256))
#: How far a curved term reaches below and above the trajectory, in u. The first is a factor of
#: 12; the others serve terms with a pole, or the end of the field's domain, nearer than that.
REACHES = (
    *((2.5, 2.5), (2.5, 0.6), (0.6, 2.5), (0.6, 0.6), (0.6, 0.1), (0.1, 0.6), (0.1, 0.1)),
    *((0.1, 0.01), (0.01, 0.1), (0.01, 0.01), (0.001, 0.001)),
)
#: How far, in u, to look for a change in the sign of a state's rate.
TURNING = 2.5
#: The imbalance allowed to the finished series, whose slope has a truncation error.
INTERPOLATED = 1e-6


class Candidate(NamedTuple):
    quantity: Quantity
    slopes: np.ndarray


class Found(NamedTuple):
    layout: Layout
    frame: Frame
    fit: Fit


def _eliminate(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Gauss-Jordan elimination that pivots on each row's largest weighted entry."""
    rows, pivots = rows.copy(), []
    for index, row in enumerate(rows):
        pivots.append(int(np.abs(row * weights).argmax()))
        row /= row[pivots[-1]]
        others = np.arange(len(rows)) != index
        before = rows[others]
        after = before - np.outer(before[:, pivots[-1]], row)
        rows[others] = np.where(np.abs(after) > 1e-10 * np.abs(before), after, 0.0)
    return rows, pivots


def _null_vectors(matrix: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """A sparse basis of the null space, well conditioned for states of these sizes, and pivots."""
    scaled, columns = equilibrate(matrix)
    triangle = np.linalg.qr(scaled, mode="r")
    singular = np.linalg.svd(triangle, compute_uv=False)
    if singular[-1] > NULL * singular[0]:
        return np.zeros((0, len(sizes))), []
    _, singular, basis = np.linalg.svd(triangle)
    null = singular <= NULL * singular[0]
    rounding = max(singular[null].max(), np.finfo(float).eps * singular[0])
    noise = rounding * np.linalg.norm(basis[~null] / singular[~null, None], axis=0) + rounding
    rows, _ = _eliminate(basis[null], 1 / noise)
    real = np.abs(rows) > SIGNIFICANT * noise * np.linalg.norm(rows, axis=1, keepdims=True)
    rows = (rows * real)[real.any(axis=1)]
    return _eliminate(rows / columns, sizes)


def _balanced(matrix: np.ndarray, slopes: np.ndarray) -> bool:
    return bool((imbalance(matrix * slopes) < CONSERVED).all())


def _candidate(
    slopes: dict[Column, float], rates: np.ndarray, levels: np.ndarray, sizes: np.ndarray
) -> Candidate:
    """The quantity with these columns, solved again on them alone."""
    straight = [column for column in slopes if column[1] == LINEAR]
    columns = sorted(slopes)
    if straight:
        # The first of the states that share the largest term's slope, so that ties break one way.
        largest = slopes[max(straight, key=lambda column: abs(slopes[column]) * sizes[column[0]])]
        lead = min(each for each in straight if abs(abs(slopes[each] / largest) - 1) < SAME)
        columns.sort(key=lambda column: column != lead)
    matrix = design(tuple(columns), rates, levels)
    solved = solve_slopes(matrix)
    estimate = np.array([slopes[column] for column in columns]) / slopes[columns[0]]
    # Occupancies have slopes of exactly one, however slow some of their transitions are.
    for values in (solved, estimate):
        simple = np.round(values * 12) / 12
        if np.allclose(values, simple, rtol=SAME, atol=0) and _balanced(matrix, simple):
            return Candidate(Quantity(tuple(columns)), simple)
    return Candidate(Quantity(tuple(columns)), solved if _balanced(matrix, solved) else estimate)


def _straightened(slopes: dict[Column, float], count: int) -> dict[Column, float]:
    """`slopes` with one column for each state whose slope is the same at all `count` levels."""
    merged = {}
    for (state, level), slope in slopes.items():
        values = np.array([slopes.get((state, other), 0.0) for other in range(count)])
        merged[state, LINEAR if np.ptp(values) < SAME * abs(slope) else level] = slope
    return merged


def _entries(columns: list[Column], vector: np.ndarray) -> dict[Column, float]:
    return {column: slope for column, slope in zip(columns, vector, strict=True) if slope}


def _frozen_states(region: Region, layout: Layout, rows: int) -> tuple[int, ...]:
    """States whose rate is always zero, given that the other frozen states stay as they began."""
    still = region.hull.high - region.hull.low <= STILL * (region.size + 1e-3)
    while still.any():
        _, rates = region.evaluate(region.test_samples(layout, rows, 10))
        frozen = tuple(np.flatnonzero(still & ~rates.any(axis=0)).tolist())
        if len(frozen) <= len(layout.frozen) or not len(rates):
            break
        layout = dataclasses.replace(layout, frozen=frozen)
    return layout.frozen


def _linear_candidates(
    region: Region, layout: Layout, rows: int
) -> tuple[list[Candidate], list[int]]:
    """The linear quantities, and for each a state that it alone involves."""
    samples, rates = region.evaluate(region.test_samples(layout, rows, 20))
    active = np.flatnonzero(rates.any(axis=0)).tolist()
    if not active or len(rates) < 2 * len(active):
        return [], []
    columns = [(state, LINEAR) for state in active]
    vectors, pivots = _null_vectors(rates[:, active], region.size[active])
    entries = [_entries(columns, vector) for vector in vectors]
    found = [_candidate(each, rates, samples.levels, region.size) for each in entries]
    taken = [active[pivot] for pivot in pivots]
    return _with_slow_states(region, samples, rates, dict(zip(taken, found, strict=True)))


def _with_slow_states(
    region: Region, samples: Samples, rates: np.ndarray, found: dict[int, Candidate]
) -> tuple[list[Candidate], list[int]]:
    """Linear candidates by pivot, with those found again that exchange slowly with other states."""
    for pivot, candidate in list(found.items()):
        slopes = np.zeros(len(region.size))
        slopes[[state for state, _ in candidate.quantity.columns]] = candidate.slopes
        if found.get(pivot) is not candidate or (pool := pool_of(region, samples, slopes)) is None:
            continue
        states = np.flatnonzero(pool).tolist()
        fluxes, together = separate_fluxes(region, samples, pool), rates[: len(states) * 2, pool]
        together = together[np.asarray(together.any(axis=1))]
        matrix = np.vstack([fluxes, together / np.abs(together).sum(axis=1, keepdims=True)])
        vectors, pivots = _null_vectors(matrix, region.size[pool])
        if not pivots:
            continue
        found = {k: each for k, each in found.items() if not pool[list(each.quantity.states)].all()}
        wide = np.zeros((len(matrix), len(pool)))
        wide[:, pool] = matrix
        for index, vector in zip(pivots, vectors, strict=True):
            entries = _entries([(state, LINEAR) for state in states], vector)
            found[states[index]] = _candidate(entries, wide, np.zeros_like(wide, int), region.size)
    return list(found.values()), list(found)


def _curved_candidates(
    region: Region, layout: Layout, taken: list[int], straight: set[int]
) -> list[Candidate]:
    """Quantities with a curved term. The states `straight` may have only linear ones."""
    active = tuple(state for state in range(len(region.size)) if state not in layout.frozen)
    columns = [(i, level) for i in active if i not in straight for level in range(layout.levels)]
    columns += [(state, LINEAR) for state in straight]
    # Without one column of its pivot, a linear quantity is not found a second time.
    columns = [(state, level) for state, level in columns if state not in taken or level > 0]
    rows = BATCH * -(-len(columns) * layout.repeats * 5 // (8 * BATCH))
    if not columns:
        return []
    samples, rates = region.evaluate(draw(region.frame, rows, 30, layout, active))
    if len(rates) < 1.5 * len(columns):
        return []
    matrix = design(tuple(columns), rates, samples.levels)
    state, level = np.array(columns).T
    # A column of zeros is a level at which its state happens to rest, not a quantity.
    used = matrix.any(axis=0)
    columns = [column for column, keep in zip(columns, used, strict=True) if keep]
    if not columns:
        return []
    sizes = np.abs(level_values(region.frame, layout.levels))[level, state]
    found = []
    for vector in _null_vectors(matrix[:, used], sizes[used])[0]:
        slopes = _straightened(_entries(columns, vector), layout.levels)
        found.append(_candidate(slopes, rates, samples.levels, region.size))
    return found


def _one_way(region: Region, layout: Layout, state: int) -> bool:
    """Whether the state's rate is a(y_i) b(the rest) with b of one sign.

    Such a state runs to a zero of a, or off for ever, and its term 1 / a is singular there. Two
    decays x' = -x and y' = -y keep log x - log y, which says nothing about the cycle at x = y = 0.
    """
    # Far beyond the trajectory, which may have covered only the falling part of an orbit.
    frame = region.frame
    bottom = region.widened(frame, TURNING, 0.0).bottom
    frame = frame._replace(bottom=bottom, top=frame.top + TURNING)
    samples = draw(frame, BATCH // 2, 40, layout, ())
    states = np.stack([samples.states] * 2)
    states[:, :, state] = level_values(region.frame, layout.levels)[[0, -1], state, None]
    rates = region.field(np.tile(samples.phases, 2), np.concatenate(states)).reshape(states.shape)
    first, second = rates[:, finite_rows(rates).all(axis=0), state]
    if first.min(initial=0) < 0 < first.max(initial=0):
        return False
    return np.allclose(first * second.sum(), second * first.sum(), rtol=SAME, atol=0)


def _with(layout: Layout, candidates: list[Candidate]) -> Layout:
    return dataclasses.replace(layout, quantities=tuple(each.quantity for each in candidates))


def _confirmed(
    region: Region, layout: Layout, candidates: list[Candidate], rows: int
) -> list[Candidate]:
    """The candidates that are conserved on fresh samples."""
    if not candidates:
        return []
    samples, rates = region.evaluate(region.test_samples(_with(layout, candidates), rows, 50))
    return [
        each
        for each in candidates
        if len(rates) > len(each.slopes)
        and _balanced(design(each.quantity.columns, rates, samples.levels), each.slopes)
    ]


def _fitted(region: Region, layout: Layout, candidates: list[Candidate]) -> Found:
    """The candidates with each curved term over the widest range on which it is resolved."""
    linear = np.zeros((len(candidates), len(region.size)))
    quantities = []
    for row, (quantity, slopes) in zip(linear, candidates, strict=True):
        row[[state for state, _ in quantity.columns]] = slopes
        quantities.append(Quantity(quantity.columns, moves=bool(quantity.curved)))
    layout = dataclasses.replace(layout, quantities=tuple(quantities))
    hull = region.hull
    ends = np.arcsinh(np.array([hull.low, hull.high]) / hull.unit)
    choice = np.zeros(len(region.size), dtype=int)
    while True:
        low, high = hull.unit * np.sinh(ends + (np.array(REACHES)[choice] * [-1, 1]).T)
        frame = region.frame._replace(low=low, high=high)
        result = fit(layout, frame, region.field, linear)
        failed = [i for (_, i), ok in zip(layout.terms, result.resolved, strict=True) if not ok]
        if not failed or choice.max() == len(REACHES) - 1:
            return Found(layout, frame, result)
        choice[failed] += 1


def _sound(region: Region, found: Found) -> np.ndarray:
    """Whether each finished quantity is conserved on fresh samples, and independent of the rest."""
    layout, frame = found.layout, found.frame
    sound = np.array(found.fit.conserved)
    if not layout.terms:
        return sound
    for (owner, _), resolved in zip(layout.terms, found.fit.resolved, strict=True):
        sound[owner] &= resolved
    samples = region.test_samples(layout, BATCH // 2, 60, gridded=False)
    curved = list(layout.curved)
    samples.states[:, curved] = np.clip(samples.states, frame.low, frame.high)[:, curved]
    samples, rates = region.evaluate(samples)
    if not len(rates):
        return np.zeros_like(sound)
    slopes = gradients(layout, found.fit.linear, found.fit.series, frame, samples.states)
    scaled = slopes[:4] * region.size
    scaled /= np.linalg.norm(scaled, axis=-1, keepdims=True)
    for index in np.flatnonzero(sound):
        sound[index] = (imbalance(slopes[:, index] * rates) < INTERPOLATED).all()
        so_far = scaled[:, : index + 1][:, sound[: index + 1]]
        if sound[index]:
            sound[index] = np.linalg.matrix_rank(so_far, tol=SAME).max() == so_far.shape[1]
    return sound


def _attempt(
    region: Region, layout: Layout, linear: list[Candidate], taken: list[int], rows: int
) -> tuple[Found | None, bool]:
    """The `linear` quantities and the curved ones, and whether a candidate was left in doubt."""
    straight = set(layout.forced)
    while True:
        proposed = _curved_candidates(region, layout, taken, straight)
        curved = _with(layout, proposed).curved
        one_way = {state for state in curved if _one_way(region, layout, state)}
        if not one_way:
            break
        straight |= one_way
    candidates = linear + _confirmed(region, layout, proposed, rows)
    # A fixed order lets two searches on one model share compiled code.
    candidates.sort(key=lambda each: (bool(each.quantity.curved), each.quantity.states))
    while candidates:
        found = _fitted(region, layout, candidates)
        sound = _sound(region, found)
        if sound.all():
            return found, len(candidates) < len(linear) + len(proposed)
        candidates = [each for each, keep in zip(candidates, sound, strict=True) if keep]
    return None, bool(proposed)


def search(region: Region, forced: tuple[int, ...] = ()) -> Found | None:
    """Every sum of one-state terms that the field conserves in `region`, or None.

    If it is an `AveragedField`, give its `forced` states.
    """
    layout = Layout((), (), *ATTEMPTS[0], repeats=4, forced=forced)
    rows = BATCH * max(2, -(-8 * len(region.size) // BATCH))
    layout = dataclasses.replace(layout, frozen=_frozen_states(region, layout, rows))
    if len(region.evaluate(draw(region.frame, BATCH, 70, layout, ()))[1]) < BATCH:
        # Part of the region is outside the field's domain, so more samples are needed.
        layout, rows = dataclasses.replace(layout, repeats=16), 4 * rows
    # A state that only sums its forcing may be a quantity by itself, as a frozen one is.
    alone = sorted({*layout.frozen, *forced})
    single = [Candidate(Quantity(((state, LINEAR),)), np.ones(1)) for state in alone]
    linear, taken = _linear_candidates(region, layout, rows)
    linear = _confirmed(region, layout, single + linear, rows)
    best = None
    for levels, nodes in ATTEMPTS:
        layout = dataclasses.replace(layout, levels=levels, nodes=nodes)
        found, doubt = _attempt(region, layout, linear, taken, rows)
        if found and (best is None or len(found.fit.linear) > len(best.fit.linear)):
            best = found
        if not doubt:
            break
    return best
