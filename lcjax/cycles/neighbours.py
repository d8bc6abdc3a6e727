"""Solving a cycle from those of its neighbours: members, doses and a sampler's proposals alike.

The whole orbit is predicted from theirs, and corrected with the factors of the latest one. Only then
is a Jacobian formed, for the cycle's own multipliers and error estimate.
"""

import os
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lcjax.arrays import solve, to_numpy
from lcjax.compiling.host import on_host
from lcjax.continuation.follow import correct_after
from lcjax.continuation.step import relative_size
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.discretisation import Task
from lcjax.cycles.policy import Policy
from lcjax.cycles.search import DONE, FROM_START, cycle_of, new_search, without_simulation
from lcjax.flow.simulation import begin
from lcjax.models.model import Model, theta_of
from lcjax.periodic.collocation.polynomials import AbstractPolynomialProblem
from lcjax.periodic.newton import Work
from lcjax.results import RESULTS, is_result

# Orbits that are kept: enough for most of a quadratic in six parameters.
_MOST_ORBITS = int(os.environ.get("MO", 32))
# The width of the interpolant's kernel, in units of the neighbours' distance from the new place.
_WIDTH = float(os.environ.get("WI", 5.0))
# Added to that kernel's diagonal. It stands for the error of the orbits.
_NUGGET = float(os.environ.get("NU", 1e-9))
# A prediction is given up if it has a state wrong by more than this share of its size.
_FURTHEST = float(os.environ.get("FU", 0.7))


def weights_at(place: np.ndarray, places: Float[np.ndarray, "k d"]) -> Float[np.ndarray, " k"]:
    """Weights that interpolate values at `places`, and sum to one. This is ordinary kriging.

    A Gaussian kernel so wide gives nearly the polynomial of least degree through the values.
    """
    offsets = places - place
    squares = (offsets**2).sum(axis=1)
    width = _WIDTH**2 * squares.mean() or 1.0
    gaps = squares[:, None] + squares - 2 * offsets @ offsets.T
    matrix = np.pad(np.expm1(-gaps / width) + _NUGGET * np.eye(len(gaps)), (0, 1), constant_values=1)
    matrix[-1, -1] = 0
    return solve(matrix, np.append(np.expm1(-squares / width), 1.0))[:-1]


class Neighbours(NamedTuple):
    """Cycles of one model, by their place in some smooth coordinates of its parameters."""

    latest: Cycle
    places: Float[np.ndarray, "k d"]
    # The unknowns of each, on the mesh of the latest. Single precision is ample for a guess.
    orbits: Float[np.ndarray, "k unknowns"]

    @staticmethod
    def of(cycle: Cycle, place: np.ndarray) -> "Neighbours":
        return Neighbours(cycle, place[None], np.asarray(cycle._carried.point.x, np.float32)[None])

    def distance(self, place: np.ndarray) -> float:
        return float(np.linalg.norm(self.places - place, axis=1).min())

    def joined(self, cycle: Cycle, place: np.ndarray) -> "Neighbours":
        """These and a new cycle. The furthest from it make room, as do any of another form."""
        new = Neighbours.of(cycle, place)
        (old_problem, old), (problem, point) = self.latest._carried[:2], cycle._carried[:2]
        if problem.conserved.count != old_problem.conserved.count:
            return new
        kept = np.argsort(np.linalg.norm(self.places - place, axis=1))[: _MOST_ORBITS - 1]
        orbits: np.ndarray | None = self.orbits[kept]
        if isinstance(problem, AbstractPolynomialProblem):
            assert isinstance(old_problem, AbstractPolynomialProblem)
            with on_host():
                orbits = old_problem.transferred(self.orbits[kept], old.mesh, point.mesh)
        if orbits is None:
            return new
        return Neighbours(cycle, np.vstack([self.places[kept], place]), np.vstack([orbits, new.orbits]))

    @on_host()
    def solve(self, model: Model, place: np.ndarray, policy: Policy) -> Cycle | None:
        """The stable cycle of `model`, whose parameters are at `place`, if it is near enough."""
        start = self.latest
        old, point, section, *_ = to_numpy(start._carried)
        initial, theta = np.asarray(model.initial_vector), theta_of(model.values)
        y0 = old.start(point.x)
        task = Task.of(start.method, start._discretisation, old.conserved, initial, theta)
        task = task.refitted(y0)
        if model.equations != old.equations or task.is_stale(y0):
            return None
        problem = task.problem
        x = (weights_at(place, self.places).astype(np.float32) @ self.orbits).astype(float)
        point = point._replace(x=x, homotopy=problem.target(theta))
        change = -problem.solve(point, problem.residual(point))
        if os.environ.get("LOG"): print(f"\n  {len(self.places)} pred {relative_size(problem, point, change):.2g}", end=" ")
        if not relative_size(problem, point, change) <= _FURTHEST:
            return None
        arrival = correct_after(problem, point, change, np.float64(policy.near), trusts_mesh=True)
        search = new_search(policy, task, point, begin(y0, section))
        search = search._replace(stage=FROM_START, reviewed=np.True_, work=Work(np.int64(1)))
        search = without_simulation(policy, search, arrival)
        if search.stage != DONE or not is_result(search.kind.result, RESULTS.successful):
            return None
        cycle = cycle_of(search, search.kind.result)
        object.__setattr__(cycle, "model", model)
        return cycle
