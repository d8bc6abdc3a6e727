"""Find which parameters move or break conserved quantities, so that the others cost nothing."""

import dataclasses

import numpy as np

from lcjax.periodic.conserved_fit import CONSERVED, design, finite_rows, fit, imbalance
from lcjax.periodic.conserved_samples import BATCH, HostField, Region
from lcjax.periodic.conserved_search import Found

#: Each value v is tried as a * v + b, on a sample of its own. The whole numbers flip switches.
CHANGES = np.array(
    [
        *((1.37, 0), (0.61, 0), (1.13, 0), (0.83, 0), (2.3, 0), (0.37, 0), (31.0, 0), (0.03, 0)),
        *((1, 1), (1, 2), (0, 0), (-1, 0)),
    ]
)
#: Trials in which many values change at once.
JOINT_TRIALS = 64


def _changed(values: np.ndarray, changes: np.ndarray) -> np.ndarray:
    factor, shift = changes[..., 0], changes[..., 1]
    return np.where((values == 0) & (shift == 0), factor, factor * values + shift)


def _broken(region: Region, found: Found, values: np.ndarray) -> np.ndarray:
    """(trials, quantities): whether each row of parameters and frozen states breaks each one."""
    layout, count = found.layout, len(region.field.theta)
    samples, _ = region.evaluate(region.survey(layout, BATCH, 80))
    picked = np.arange(len(values)) % len(samples.states)
    states = samples.states[picked]
    states[:, list(layout.frozen)] = values[:, count:]
    rates = region.field(samples.phases[picked], states, values[:, :count])
    rates[~finite_rows(np, rates)] = 0.0
    levels = samples.levels[picked]
    terms = (
        design(quantity.columns, rates, levels) * slopes
        for quantity, slopes in zip(layout.quantities, found.fit.slopes, strict=True)
    )
    return np.stack([imbalance(np, each) > CONSERVED for each in terms], axis=1)


def _effects(region: Region, found: Found, values: np.ndarray) -> np.ndarray:
    """(values, quantities): whether changing each value alters each quantity."""
    count = len(values)
    trials = np.tile(values, (count, len(CHANGES), 1))
    trials[np.arange(count), :, np.arange(count)] = _changed(values[:, None], CHANGES)
    broken = _broken(region, found, trials.reshape(-1, count))
    effects = broken.reshape(count, len(CHANGES), -1).any(axis=1)
    # A product of two zeros shows only when both change.
    idle = ~effects.any(axis=1)
    picks = np.random.default_rng(0).integers(4, size=(JOINT_TRIALS, count))
    trials = np.where(idle, _changed(values, CHANGES[picks]), values)
    jointly = _broken(region, found, trials).any(axis=0)
    if jointly.any():
        zeros_matter = not _broken(region, found, np.where(values == 0, 0.0, trials)).any()
        effects |= np.outer(idle & (values == 0) if zeros_matter else idle, jointly)
    return effects


def _hidden_effects(
    region: Region, found: Found, values: np.ndarray, effects: np.ndarray
) -> np.ndarray:
    """`effects`, and those that appear once a parameter that matters is no longer zero."""
    theta = region.field.theta
    layout = _marked(found, effects, len(theta)).layout
    frozen = np.array([len(each.columns) == 1 for each in layout.quantities])
    switches = (values == 0) & effects.any(axis=1) & ~effects[:, frozen].any(axis=1)
    for index in np.flatnonzero(switches[: len(theta)]):
        moved = np.where(np.arange(len(values)) == index, 1.0, values)
        other = region.at(HostField(region.field.equations, moved[: len(theta)]))
        result = fit(np, layout, found.frame, other.field, found.fit.linear)
        if result.conserved.all():
            effects = effects | _effects(other, found._replace(fit=result), moved)
    return effects


def _marked(found: Found, effects: np.ndarray, count: int) -> Found:
    layout, matters = found.layout, effects.any(axis=1)
    quantities = tuple(
        dataclasses.replace(each, moves=each.moves or bool(moves))
        for each, moves in zip(layout.quantities, effects.any(axis=0), strict=True)
    )
    layout = dataclasses.replace(
        layout,
        quantities=quantities,
        parameters=tuple(np.flatnonzero(matters[:count]).tolist()),
        settings=tuple(np.array(layout.frozen, dtype=int)[matters[count:]].tolist()),
    )
    return found._replace(layout=layout)


def with_dependencies(region: Region, found: Found) -> Found:
    """`found`, with the parameters and frozen states that its quantities depend on recorded."""
    theta = region.field.theta
    values = np.concatenate([theta, found.frame.origin[list(found.layout.frozen)]])
    if not len(values):
        return found
    effects = _hidden_effects(region, found, values, _effects(region, found, values))
    return _marked(found, effects, len(theta))
