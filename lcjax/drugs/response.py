"""What doses of drugs did: a row for each, their summary over samples, and CiPA's score."""

import collections
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from lcjax.drugs import trial
from lcjax.models.model import Model
from lcjax.populations.solved import Population, has_cycle

#: A score is the mean qNet at these multiples of Cmax.
SCORED_MULTIPLES = (1.0, 2.0, 3.0, 4.0)
#: In uC/uF: the risk is high below the first, and low from the second.
THRESHOLDS = (0.0579, 0.0689)
RISKS = ("high", "intermediate", "low")
#: Beats of the usual protocol.
USUAL_BEATS = 1000
# A row is flagged if that protocol leaves more than this share of the slowest transient.
_UNSETTLED = 0.005
_INTERVAL = (2.5, 97.5)
# A trial gives the change of every other measure.
_UNCHANGED = "qnet_mean", "hump"


class Score(NamedTuple):
    """A drug's mean qNet at 1, 2, 3 and 4 Cmax, in uC/uF.

    Attributes:
        score: the median over its samples; None if none has a score.
        risk: "high", "intermediate" or "low"; None where CiPA's thresholds do not apply.
        interval: the central 95% of the samples' scores.
        shares: of the samples with a score, in each class.
        samples: how many it has.
        unscored: how many have a dose with no cycle or no action potential, or one that fails to
            repolarise and yet raises qNet.
        flagged: how many have a dose at which 1,000 beats may give another value.
    """

    score: float | None
    risk: str | None
    interval: tuple[float, float] | None
    shares: dict[str, float] | None
    samples: int
    unscored: int
    flagged: int


def _classes(scores: Any) -> Any:
    return np.searchsorted(THRESHOLDS, scores, side="right")


@dataclasses.dataclass(frozen=True, eq=False)
class DoseResponse:
    """The cycles of a model at doses of drugs. Times are in the model's unit.

    Attributes:
        model: the one that the population's parameters are set on.
        population: the control, then a member for each drug, sample and dose.
        classified: whether CiPA's thresholds apply to this model and pacing.
        notes: what was matched and assumed.
        cells: in a trial, the parameters of each cell by name. The population then has a control
            and its doses for each cell in turn.
        units: that of each drug's table, in which figures show its doses.
    """

    model: Model = dataclasses.field(repr=False)
    population: Population
    classified: bool
    notes: tuple[str, ...]
    cells: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, repr=False)
    units: dict[str, str] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def _by_cell(self) -> np.ndarray:
        """The members, with a row for each cell. The first in each is its control."""
        count = len(next(iter(self.cells.values()), [None]))
        return np.arange(len(self.population)).reshape(count, -1)

    @functools.cached_property
    def members(self) -> dict[str, np.ndarray]:
        """Columns with a row for each member. Where there is no cycle, the measures are NaN.

        Measures are those of beat 1 of `beats`, which is the one that stays depolarised longest.
        """
        population = self.population
        solved = has_cycle(population.results)
        measures = {name: population.measured(name) for name in population.biomarkers}
        left = np.minimum(population.multipliers, 1) ** (
            USUAL_BEATS / np.maximum(population.beats, 1)
        )
        cells, size = self._by_cell.shape
        changed = [name for name in measures if name not in _UNCHANGED] if self.cells else ["apd90"]
        changes = {
            f"{n}_change": measures[n] - np.repeat(measures[n][::size], size) for n in changed
        }
        first = {"apd90": measures["apd90"], "apd90_change": changes["apd90_change"]}
        first["qnet"] = measures.get("qnet", np.full(len(population), np.nan))
        rhythm = {"beat": 1, "beats": population.beats, "multiplier": population.multipliers}
        numbers: dict[str, Any] = first | rhythm | {"left_after_1000": left} | measures
        labels, numbers = population.labels, numbers | changes
        cell = {"cell": np.repeat(np.arange(cells), size)} if self.cells else {}
        return (
            cell
            | {
                "drug": labels["drug"],
                "sample": labels["sample"].astype(int),
                "concentration": labels["concentration"].astype(float),
                "multiple": labels["multiple"].astype(float),
                "result": population.rhythms,
                "may_differ": ~solved | (population.beats > 1) | (left > _UNSETTLED),
                "absent_channels": labels.get(
                    "absent_channels", np.full(len(population), "", object)
                ),
            }
            | {name: np.where(solved, column, np.nan) for name, column in numbers.items()}
        )

    @functools.cached_property
    def doses(self) -> dict[str, dict[float, np.ndarray]]:
        """For each drug and concentration from zero up, its members: by cell, then by sample."""
        found: dict[str, dict[float, list[int]]] = {}
        members, columns = self._by_cell, self.members
        for member in members[0, 1:]:
            drug, dose = columns["drug"][member], float(columns["concentration"][member])
            found.setdefault(drug, {0.0: [0]}).setdefault(dose, []).append(member)
        return {k: {d: members[:, m].ravel() for d, m in each.items()} for k, each in found.items()}

    @functools.cached_property
    def _doses(self) -> list[trial.Dose]:
        doses = []
        for drug, own in self.doses.items():
            for dose, members in own.items():
                multiple = _percentile(self.members["multiple"][members[:1]], 50)
                labels = {"drug": drug, "concentration": dose, "multiple": multiple}
                doses.append(trial.Dose(labels, members.reshape(len(self._by_cell), -1)))
        return doses

    @functools.cached_property
    def rows(self) -> list[dict[str, Any]]:
        """One for each drug and concentration, zero included. A value that has no meaning is None.

        Over samples, a row has the medians, the commonest result, and 95% intervals. A trial has
        those rows for each `cell` in turn.
        """
        columns, rows = self.members, []
        for cell in range(len(self._by_cell)):
            for labels, by_cell in self._doses:
                members, doses = by_cell[cell], self.doses[labels["drug"]]
                results = collections.Counter(columns["result"][members])
                row: dict[str, Any] = ({"cell": cell} if self.cells else {}) | labels
                row["result"], alike = results.most_common(1)[0]
                row["may_differ"] = bool(columns["may_differ"][members].any())
                row["absent_channels"] = columns["absent_channels"][doses[max(doses)][0]]
                row |= {n: _percentile(columns[n][members], 50) for n in columns if n not in row}
                del row["sample"]
                row |= {n: row[n] and int(row[n]) for n in ("beat", "beats")}
                row |= {"samples": len(members), "samples_with_result": alike}
                for name in ("apd90_change", "qnet"):
                    for end, level in zip(("low", "high"), _INTERVAL, strict=True):
                        row[f"{name}_{end}"] = _percentile(columns[name][members], level)
                rows.append(row)
        return rows

    @functools.cached_property
    def incidence(self) -> list[dict[str, Any]]:
        """For each drug and concentration, zero included: the share of cells with each result.

        `abnormal` adds up the abnormal rhythms. `any_afterdepolarisation` also counts those in a
        rhythm that has another name, such as `not_repolarised`. Each share has a 95% interval, as
        `NAME_low` and `NAME_high`: Wilson's over the cells, widened by the spread over any samples.
        """
        return trial.incidence(self.members, self._doses)

    @functools.cached_property
    def changes(self) -> list[dict[str, Any]]:
        """For each drug, dose and biomarker: the median, quartiles and central 95% of its change.

        They are over the `cells` whose rhythm is normal both with that dose and without a drug.
        """
        return trial.changes(self.members, self._doses)

    @functools.cached_property
    def susceptibility(self) -> list[dict[str, Any]]:
        """For each dose that makes only some normal cells abnormal, what sets those apart.

        There is a row for each parameter of the cells, the most telling first. `auc` is the chance
        that an affected cell has a higher value than an unaffected one, and `p_value` is Mann and
        Whitney's, with no correction for the number of tests.
        """
        return trial.susceptibility(self.members, self._doses, self.cells) if self.cells else []

    @functools.cached_property
    def scores(self) -> dict[str, Score]:
        """For each drug that was given at 1, 2, 3 and 4 Cmax, if there is a qNet and no trial."""
        columns, scores = self.members, {}
        # A cell that stays depolarised can have a high qNet, which would pass for a low risk.
        stuck = (columns["result"] == "not_repolarised") & (columns["qnet"] > columns["qnet"][0])
        failed = stuck | (columns["result"] == "not_excited")
        charges = np.where(failed, np.nan, columns["qnet"])
        for drug, doses in self.doses.items() if not self.cells else ():
            chosen = [
                members
                for members in doses.values()
                if np.isclose(columns["multiple"][members[0]], SCORED_MULTIPLES).any()
            ]
            if len(chosen) == len(SCORED_MULTIPLES) and "qnet" in self.population.biomarkers:
                flagged = int(columns["may_differ"][np.array(chosen)].any(axis=0).sum())
                scores[drug] = self._score(charges[np.array(chosen)].mean(axis=0), flagged)
        return scores

    def _score(self, samples: np.ndarray, flagged: int) -> Score:
        known = samples[~np.isnan(samples)]
        counts = len(samples), len(samples) - len(known), flagged
        if not len(known):
            return Score(None, None, None, None, *counts)
        low, middle, high = np.percentile(known, [_INTERVAL[0], 50, _INTERVAL[1]]).tolist()
        interval = (low, high) if len(samples) > 1 else None
        if not self.classified:
            return Score(middle, None, interval, None, *counts)
        shares = np.bincount(_classes(known), minlength=len(RISKS)) / len(known)
        by_class = dict(zip(RISKS, shares.tolist(), strict=True))
        return Score(middle, RISKS[_classes(middle)], interval, by_class, *counts)


def _percentile(values: np.ndarray, level: float) -> float | None:
    if len(known := values[~np.isnan(values)]) < 2:
        return float(known[0]) if len(known) else None
    return float(np.percentile(known, level))
