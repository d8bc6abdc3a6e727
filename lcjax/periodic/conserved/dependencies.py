"""Find which parameters move or break conserved quantities, so that the others cost nothing."""

import dataclasses

import numpy as np

from lcjax.periodic.conserved.coefficients import CONSERVED, design, finite_rows, fit, imbalance
from lcjax.periodic.conserved.discovery import Found
from lcjax.periodic.conserved.region import BATCH, Region, SampledField

#: Each value v is tried as a * v + b, on a sample of its own. The whole numbers flip switches.
CHANGES = np.array(
    [
        *((1.37, 0), (0.61, 0), (1.13, 0), (0.83, 0), (2.3, 0), (0.37, 0), (31.0, 0), (0.03, 0)),
        *((1, 1), (1, 2), (0, 0), (-1, 0)),
    ]
)
#: The first few changes are moderate, so that many can be made at once.
SMALL = 4
#: Trials in which many values change at once.
JOINT_TRIALS = 64


def _changed(values: np.ndarray, changes: np.ndarray) -> np.ndarray:
    factor, shift = changes[..., 0], changes[..., 1]
    return np.where((values == 0) & (shift == 0), factor, factor * values + shift)


class _Trials:
    """The terms of each dH/dt, with H fixed, at other parameters and frozen states."""

    def __init__(self, region: Region, found: Found) -> None:
        self.field, self.found = region.field, found
        self.samples, _ = region.evaluate(region.test_samples(found.layout, BATCH, 80))

    def terms(self, values: np.ndarray, picked: np.ndarray) -> list[np.ndarray]:
        """Each row of `values` is tried on the sample that `picked` gives it."""
        layout, count = self.found.layout, len(self.field.knobs.values)
        phases, states, levels = (part[picked % len(part)] for part in self.samples)
        states[:, list(layout.frozen)] = values[:, count:]
        rates = self.field.trials(phases, states, values[:, :count])
        rates[~finite_rows(rates)] = 0.0
        pairs = zip(layout.quantities, self.found.fit.slopes, strict=True)
        return [design(quantity.columns, rates, levels) * slopes for quantity, slopes in pairs]

    def broken(self, values: np.ndarray) -> np.ndarray:
        """(trials, quantities): whether each row of `values` breaks each quantity."""
        terms = self.terms(values, np.arange(len(values)))
        return np.stack([imbalance(each) > CONSERVED for each in terms], axis=1)

    def single(self, values: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """(values, quantities): whether changing one value alters each quantity."""
        count = len(values)
        trials = np.tile(values, (count, len(changes), 1))
        trials[np.arange(count), :, np.arange(count)] = _changed(values[:, None], changes)
        broken = self.broken(trials.reshape(-1, count)).reshape(count, len(changes), -1)
        return np.asarray(broken.any(axis=1))

    def joint(self, values: np.ndarray, idle: np.ndarray) -> np.ndarray:
        """The same for `idle` values that act only together, like the factors of a zero product."""
        picks = np.random.default_rng(0).integers(SMALL, size=(JOINT_TRIALS, len(values)))
        trials = np.where(idle, _changed(values, CHANGES[picks]), values)
        broken = self.broken(trials)
        effects = np.zeros((len(values), broken.shape[1]), dtype=bool)
        if not broken.any():
            return effects
        # Zeros are the usual cause. Put each suspect back in turn, and see if dH/dt notices.
        only_zeros = not self.broken(np.where(values == 0, 0.0, trials)).any()
        suspects = np.flatnonzero(idle & (values == 0) if only_zeros else idle)
        rows = np.argsort(~broken, axis=0, kind="stable")[
            :SMALL, np.asarray(broken.any(axis=0))
        ].ravel()
        restored = np.arange(len(values)) == np.append(-1, suspects)[:, None, None]
        varied = np.where(restored, values, trials[rows]).reshape(-1, len(values))
        for index, terms in enumerate(self.terms(varied, np.tile(rows, len(restored)))):
            terms = terms.reshape(len(restored), len(rows), -1)
            drift, size = terms.sum(axis=-1), np.abs(terms).sum(axis=-1)
            changed = np.abs(drift[1:] - drift[0]) > CONSERVED * (size[1:] + size[0])
            effects[suspects, index] = broken[:, index].any() & np.asarray(changed.any(axis=1))
        return effects


def _hidden_effects(
    region: Region, found: Found, values: np.ndarray, effects: np.ndarray
) -> np.ndarray:
    """`effects`, and those that appear once a parameter that matters is no longer zero."""
    theta = region.field.knobs.values
    layout = _marked(found, effects, len(theta)).layout
    frozen = np.array([len(each.columns) == 1 for each in layout.quantities])
    switches = (values == 0) & np.asarray(effects.any(axis=1)) & ~effects[:, frozen].any(axis=1)
    for index in np.flatnonzero(switches[: len(theta)]):
        moved = np.where(np.arange(len(values)) == index, 1.0, values)
        other = region.at(
            SampledField(region.field.equations, region.field.knobs.turned(moved[: len(theta)]))
        )
        result = fit(layout, found.frame, other.field, found.fit.linear)
        if result.conserved.all():
            effects = effects | _Trials(other, found._replace(fit=result)).single(
                moved, CHANGES[:SMALL]
            )
    return effects


def _marked(found: Found, effects: np.ndarray, count: int) -> Found:
    layout, matters = found.layout, np.asarray(effects.any(axis=1))
    quantities = tuple(
        dataclasses.replace(each, moves=each.moves or bool(moves))
        for each, moves in zip(layout.quantities, np.asarray(effects.any(axis=0)), strict=True)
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
    theta = region.field.knobs.values
    values = np.concatenate([theta, found.frame.origin[list(found.layout.frozen)]])
    if not len(values):
        return found
    trials = _Trials(region, found)
    effects = trials.single(values, CHANGES)
    effects = _hidden_effects(region, found, values, effects)
    effects |= trials.joint(values, ~np.asarray(effects.any(axis=1)))
    return _marked(found, effects, len(theta))
