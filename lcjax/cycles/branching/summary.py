"""What a walk along a branch needs to know of each solution."""

from typing import NamedTuple

import numpy as np

from lcjax.arrays import appended, xp
from lcjax.compiling.host import whole_if_small
from lcjax.continuation.step import Tangent, tangent_at
from lcjax.custom_types import AnyArray, Result
from lcjax.cycles.cycle import View
from lcjax.cycles.derivative import timing
from lcjax.flow.section import Section
from lcjax.periodic.floquet import doubt, reduced_map
from lcjax.periodic.newton import Iterate, Path
from lcjax.periodic.problem import AbstractProblem
from lcjax.periodic.reset_faults import reset_fault
from lcjax.periodic.sections import section_for


class Summary(NamedTuple):
    """A point of a branch, in numbers that do not depend on its mesh."""

    position: AnyArray
    place: AnyArray  # features, then position
    tangent: AnyArray
    period: AnyArray
    beats: AnyArray
    origin: AnyArray  # time zero, on the clock of the mesh
    y0: AnyArray
    low: AnyArray  # of each state
    high: AnyArray
    observed: AnyArray  # the lowest and highest value of the observed variable
    matrix: AnyArray  # the reduced return map
    doubt: AnyArray  # about its eigenvalues
    section: Section
    error: AnyArray
    fault: Result  # of its resets
    measured: AnyArray = None  # what the stepper was asked to measure
    jacobians: AnyArray = None  # of the step that led here


@whole_if_small
def summary_of(
    problem: AbstractProblem, path: Path, iterate: Iterate, previous: Tangent, section: Section
) -> Summary:
    """The tangent points the same way as the `previous` one, and `section` is kept if it serves."""
    x, mesh, homotopy, _ = iterate.point
    times, _, states = profile = problem.profile(x, mesh, homotopy.theta)
    low, high = states.min(axis=0), states.max(axis=0)
    section = section_for(problem.equations, section, profile)
    period, origin, y0 = timing(problem, x, mesh, section)
    view = View(problem, x, mesh, homotopy.theta, origin, np.True_, y0)
    observed = view.read(problem.equations.observed, times, states)
    return Summary(
        position=iterate.position,
        place=appended(problem.features(x, mesh, path.scale), iterate.position),
        tangent=tangent_at(problem, path, iterate, previous),
        period=period,
        beats=mesh.beats,
        origin=origin,
        y0=xp.array(y0),  # a view would keep the whole orbit alive
        low=low,
        high=high,
        observed=xp.stack([observed.min(), observed.max()]),
        matrix=reduced_map(problem, iterate.point)[0],
        doubt=doubt(problem, iterate.point),
        section=section,
        error=iterate.error,
        fault=reset_fault(problem, iterate.point, profile),
    )
