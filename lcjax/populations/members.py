"""What the members of a population share, and what is kept of each."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from lcjax.arrays import xp
from lcjax.custom_types import AnyArray, Integer, Real, Result
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.fingerprint import Fingerprint, fingerprint
from lcjax.cycles.interface import view_of
from lcjax.cycles.rhythms import NormalBeat, rhythm_code
from lcjax.measures.biomarkers import calcium_name, measure
from lcjax.models.model import Model


class Row(NamedTuple):
    """What is kept of one member."""

    result: Result
    period: Real
    beats: Integer
    y0: Float[AnyArray, " n"]
    multiplier: Real
    biomarkers: dict[str, AnyArray]
    rhythm: Integer  # an index into `RHYTHMS`


class Family(eqx.Module):
    """What all members share: the model's own cycle, what varies, and what is measured."""

    base: Cycle
    control: Cycle  # from which members are paced: that of the base, or of no drug
    names: tuple[str, ...] = eqx.field(static=True)
    levels: tuple[float, ...] = eqx.field(static=True)
    normal: NormalBeat | None

    def fingerprint(self) -> Fingerprint:
        return fingerprint(self.base.model, self.base.method)

    def model_at(self, values: Array | np.ndarray) -> Model:
        return self.base.model.with_parameters(dict(zip(self.names, values, strict=True)))

    def measure(self, view: View, beats: AnyArray) -> dict[str, AnyArray]:
        names = view.equations.observed, calcium_name(view.equations)
        return measure(view, beats, np.int64(0), self.levels, *names)

    def row_of(self, cycle: Cycle) -> Row:
        leading = xp.abs(xp.asarray(cycle.multipliers)).max(initial=0.0)
        view = view_of(cycle)
        measures = self.measure(view, cycle.beats), rhythm_code(cycle, view, self.normal)
        return Row(cycle.result, cycle.period, cycle.beats, cycle.y0_vector, leading, *measures)
