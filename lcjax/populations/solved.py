"""`Population`: the solved members, as columns."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from lcjax.cycles.fingerprint import Fingerprint
from lcjax.cycles.rhythms import (
    RHYTHMS,
    WITHOUT_APD,
    code_of,
)
from lcjax.devices import row_at
from lcjax.errors import InputError, unknown_name
from lcjax.measures.biomarkers import needs_apd
from lcjax.populations.members import (
    Row,
)
from lcjax.results import result_name

#: The result of a member that a stopped run did not reach.
NOT_SOLVED = "not_solved"


@dataclasses.dataclass(frozen=True, eq=False)
class Population:
    """Solved members, one a row, in the order in which they were given.

    Attributes:
        model_name: the name of the model.
        state_names: the columns of `y0`.
        base: the model's own parameter values, then its initial state.
        parameters: the values that vary, by full name.
        labels: the table's columns of text.
        results: the name of each member's result, or "not_solved" if the run was stopped first.
            A cycle that has no action potential to measure has the name of its rhythm.
        periods: as in `Cycle`.
        beats: as in `Cycle`.
        y0: the state at time zero; after a failure, the last state reached.
        multipliers: the modulus of the leading multiplier.
        biomarkers: those of the first beat, by name. They are zero where there is no solution, as
            is an APD where there is no action potential.
        rhythms: as `Cycle.rhythm`, but judged against the beat of the model itself.
        fingerprint: what the members were solved with, which a resumed run must match.
    """

    model_name: str
    state_names: tuple[str, ...] = dataclasses.field(repr=False)
    base: tuple[float, ...] = dataclasses.field(repr=False)
    parameters: dict[str, np.ndarray] = dataclasses.field(repr=False)
    labels: dict[str, np.ndarray] = dataclasses.field(repr=False)
    results: np.ndarray
    periods: np.ndarray = dataclasses.field(repr=False)
    beats: np.ndarray = dataclasses.field(repr=False)
    y0: np.ndarray = dataclasses.field(repr=False)
    multipliers: np.ndarray = dataclasses.field(repr=False)
    biomarkers: dict[str, np.ndarray] = dataclasses.field(repr=False)
    rhythms: np.ndarray = dataclasses.field(repr=False, default=None)  # type: ignore[arg-type]
    fingerprint: Fingerprint = dataclasses.field(repr=False, default_factory=dict)

    def __post_init__(self) -> None:
        if self.rhythms is not None:
            return
        # The first releases named the rhythms of doses alone, and in a label.
        names = self.labels.get("rhythm")
        if names is None or not np.isin(names, RHYTHMS).all():
            by_beats = np.array(RHYTHMS)[code_of(np.int64(0), self.beats, None, None)]
            names = np.where(self.results == "successful", by_beats, self.results)
        object.__setattr__(self, "rhythms", np.array(names, object))

    def __len__(self) -> int:
        return len(self.results)

    def within(self, ranges: Mapping[str, tuple[float, float]]) -> np.ndarray:
        """Which members have a cycle whose biomarkers lie in all of these `(low, high)` ranges."""
        kept = self.results == "successful"
        for name, (low, high) in ranges.items():
            if name not in self.biomarkers:
                raise unknown_name("biomarker", name, self.biomarkers)
            if not low <= high:
                raise InputError(f"The range of {name} is reversed. Give its lower end first.")
            kept &= (low <= self.biomarkers[name]) & (self.biomarkers[name] <= high)
        return kept

    def select(self, rows: Any) -> "Population":
        """The members at these indices, or where this mask is true."""
        names = [field.name for field in dataclasses.fields(self)][3:-1]
        columns = {name: getattr(self, name) for name in names}
        return dataclasses.replace(self, **row_at(columns, rows))

    def measured(self, name: str) -> np.ndarray:
        """A biomarker, `beats` or `multiplier`, with NaN for the members that have none."""
        values = {"beats": self.beats, "multiplier": self.multipliers, **self.biomarkers}[name]
        missing = needs_apd(name) & np.isin(self.results, WITHOUT_APD)
        return np.where(has_cycle(self.results) & ~missing, values, np.nan)

    def _put(self, members: np.ndarray, rows: Row) -> None:
        self.periods[members], self.beats[members], self.y0[members] = rows[1:4]
        self.multipliers[members] = rows.multiplier
        for name, column in self.biomarkers.items():
            column[members] = rows.biomarkers[name]
        self._name(members, np.array(result_name(rows.result), object), rows.rhythm)

    def _name(self, members: np.ndarray, results: np.ndarray, codes: Any) -> None:
        self.rhythms[members] = rhythms = np.array(RHYTHMS, object)[codes]
        untimed = has_cycle(results) & np.isin(rhythms, WITHOUT_APD)
        for name in filter(needs_apd, self.biomarkers):
            self.biomarkers[name][members[untimed]] = 0
        # Last, so that Ctrl-C cannot leave a member marked as solved but half written.
        self.results[members] = np.where(untimed, rhythms, results)


def has_cycle(results: np.ndarray) -> np.ndarray:
    return np.isin(results, ["successful", *WITHOUT_APD])
