"""What the rest of lcjax may read of a cycle besides its public fields, and starts from one."""

import dataclasses

import jax
import numpy as np

from lcjax.arrays import to_numpy, xp
from lcjax.compiling.host import on_host
from lcjax.control import has_tracers
from lcjax.custom_types import AnyArray, Flag
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.methods import fixed_beats
from lcjax.cycles.neighbours import MOST_ORBITS as MOST_ORBITS
from lcjax.cycles.neighbours import Neighbours as Neighbours
from lcjax.errors import InputError
from lcjax.flow.section import Section
from lcjax.periodic.problem import Linearisation, Point
from lcjax.periodic.sections import crossing_time
from lcjax.results import result_name

#: A solution without its factors, which is small enough to keep thousands of.
Solution = Point


def is_solved(cycle: Cycle) -> Flag:
    """Whether the cycle solves its equations, which an unstable or a neutral one does too."""
    return cycle._carried.solved


def require_solution(cycle: Cycle, wanted: str) -> None:
    """Refuse what has no derivatives. Under a trace, a failure is let through."""
    if not isinstance(cycle, Cycle):
        raise InputError(f"Expected a cycle, not {type(cycle).__name__}. Use `lcjax.find_cycle`.")
    if fixed_beats(cycle.method):
        raise InputError(f"The state after a number of beats has no {wanted}. Leave out `beats`.")
    if has_tracers((is_solved(cycle), cycle.result)):
        return
    if cycle.period.ndim:
        raise InputError("This is a batch of cycles. Take one at a time.")
    if is_solved(cycle) and result_name(cycle.result) != "neutral":
        return
    raise InputError(f"There is no isolated cycle, and so no {wanted}. {cycle.message}")


def view_of(cycle: Cycle) -> View:
    return cycle._view


def states_at(cycle: Cycle, times: AnyArray) -> AnyArray:
    """`Cycle.evaluate` as vectors, whatever the structure of the model's state."""
    return xp.asarray(cycle._at(times, None))


def state_sizes(cycle: Cycle) -> AnyArray:
    """The sizes against which tolerances are measured."""
    return xp.asarray(cycle._carried.point.linearisation.scale)


def section_of(cycle: Cycle) -> Section | None:
    """The crossing that is time zero, unless the cycle is paced or an equilibrium."""
    return cycle._carried.section if cycle._carried.problem.has_phase else None


@on_host()
def time_on(cycle: Cycle, section: Section) -> AnyArray:
    """When a cycle crosses a section, which may be another's."""
    view, section = to_numpy((cycle._view, section))
    time = crossing_time(view.equations, view.knots, section, view.profile(fine=True))
    return (time - view.origin) % view.span


def has_larger_mesh(cycle: Cycle, other: Cycle) -> bool:
    return cycle._discretisation.intervals > other._discretisation.intervals


def has_same_shapes(cycle: Cycle, other: Cycle) -> bool:
    """Whether two cycles can be stacked."""
    ours, theirs = (jax.tree.structure(each._carried) for each in (cycle, other))
    return cycle._discretisation == other._discretisation and ours == theirs  # type: ignore[operator]


def without_solution(like: Cycle, y0: AnyArray) -> Cycle:
    """A start in the array shapes of `like`, with which a search first simulates from `y0`."""
    return dataclasses.replace(
        like, y0_vector=y0, _carried=like._carried._replace(solved=np.False_)
    )


def solution_of(cycle: Cycle) -> Solution:
    return cycle._carried.point._replace(linearisation=None)  # type: ignore[arg-type]


def without_factors(cycle: Cycle) -> Cycle:
    """The cycle with a fortieth of its memory. It can be read, and `as_start` restores the rest."""
    carried = cycle._carried
    kept = Linearisation(*[None] * len(Linearisation._fields))  # type: ignore[arg-type]
    point = carried.point._replace(linearisation=kept._replace(scale=state_sizes(cycle)))
    return dataclasses.replace(cycle, _carried=carried._replace(point=point, linearised=np.False_))


def as_start(cycle: Cycle) -> Cycle:
    """A cycle `without_factors`, with room for them again."""
    problem, point, *_ = carried = cycle._carried
    point = problem.unlinearised(*point[:3], point.linearisation.scale)
    return dataclasses.replace(cycle, _carried=carried._replace(point=point))


def with_solution(like: Cycle, solution: Solution) -> Cycle:
    """A start at the `solution_of` a cycle that has the array shapes of `like`."""
    problem, own, *_ = carried = like._carried
    point = solution._replace(linearisation=own.linearisation)
    carried = carried._replace(point=point, linearised=np.False_)
    return as_start(dataclasses.replace(like, y0_vector=problem.start(point.x), _carried=carried))
