"""Solving a cycle from those of its neighbours: members, doses and a sampler's proposals alike.

The whole orbit is predicted from theirs, and corrected with the factors of the latest one. Only
then is a Jacobian formed, for the cycle's own multipliers and error estimate.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lcjax.arrays import solve, to_numpy
from lcjax.compiling.host import on_host
from lcjax.continuation.follow import correct_after
from lcjax.continuation.step import relative_size
from lcjax.cycles.cycle import Cycle, Discretisation
from lcjax.cycles.discretisation import Task
from lcjax.cycles.policy import Policy
from lcjax.cycles.search import DONE, FROM_START, cycle_of, new_search, without_simulation
from lcjax.flow.simulation import begin
from lcjax.models.model import Model, theta_of
from lcjax.periodic.collocation.polynomials import AbstractPolynomialProblem
from lcjax.periodic.problem import AbstractProblem, Point
from lcjax.results import RESULTS, is_result

#: Orbits that are kept: enough for a quadratic in six parameters.
MOST_ORBITS = 32
# The width of the interpolant's kernel, in units of the neighbours' distance from the new place.
_WIDTH = 10.0
# Added to that kernel's diagonal. It stands for the error of the orbits.
_NUGGET = 1e-9
# A prediction is given up if it has a state wrong by more than this share of its size.
_FURTHEST = 0.5


def weights_at(place: np.ndarray, places: Float[np.ndarray, "k d"]) -> Float[np.ndarray, " k"]:
    """Weights that interpolate values at `places`, and sum to one. This is ordinary kriging.

    A Gaussian kernel so wide gives nearly the polynomial of least degree through the values.
    """
    offsets = places - place
    squares = (offsets**2).sum(axis=1)
    width = _WIDTH**2 * squares.mean() or 1.0
    gaps = squares[:, None] + squares - 2 * offsets @ offsets.T
    matrix = np.pad(
        np.expm1(-gaps / width) + _NUGGET * np.eye(len(gaps)), (0, 1), constant_values=1
    )
    matrix[-1, -1] = 0
    return solve(matrix, np.append(np.expm1(-squares / width), 1.0))[:-1]


def _row(problem: AbstractProblem, point: Point, first: Point) -> np.ndarray:
    """What is interpolated: the unknowns and, once aligned with the `first`, any mesh's points."""
    if not problem.movable:
        return point.x.astype(np.float32)
    assert isinstance(problem, AbstractPolynomialProblem)
    x, mesh = (point.x, point.mesh) if point is first else problem.aligned(point, first)
    return np.concatenate([x, mesh.fraction], dtype=np.float32)


def _at_row(problem: AbstractProblem, point: Point, row: np.ndarray) -> Point:
    x, fraction = np.split(row.astype(float), [len(point.x)])
    if not problem.movable:
        return point._replace(x=x)
    fraction[point.mesh.fraction == 1] = 1
    return point._replace(x=x, mesh=point.mesh._replace(fraction=fraction))


class Neighbours(NamedTuple):
    """Cycles of one model, by their place in some smooth coordinates of its parameters.

    They share a mesh, whose points move from one to the next with the orbit's steep fronts. At
    fixed times, a front that shifts by its own width would be far from linear in the parameters.
    """

    latest: Cycle  # whose factors serve the next solve
    first: Point  # with which the others are aligned
    places: Float[np.ndarray, "k d"]
    rows: Float[np.ndarray, "k row"]  # in single precision, which is ample for a guess

    @staticmethod
    def of(cycle: Cycle, place: np.ndarray) -> "Neighbours":
        problem, point, *_ = to_numpy(cycle._carried)
        first = problem.unlinearised(*point[:3], point.linearisation.scale)
        return Neighbours(cycle, first, place[None], _row(problem, first, first)[None])

    def joined(self, cycle: Cycle, place: np.ndarray) -> "Neighbours":
        """These and a cycle that they predicted, or that alone if it needed another mesh."""
        if (row := self.row_of(cycle)) is None:
            return Neighbours.of(cycle, place)
        kept = np.argsort(np.linalg.norm(self.places - place, axis=1))[: MOST_ORBITS - 1]
        places, rows = np.vstack([self.places[kept], place]), np.vstack([self.rows[kept], row])
        return Neighbours(cycle, self.first, places, rows)

    @on_host()
    def row_of(self, cycle: Cycle) -> np.ndarray | None:
        """That of a cycle that these predicted, unless it needed another mesh."""
        if cycle.stats["remeshes"] or cycle._discretisation != self.latest._discretisation:
            return None
        return _row(*cycle._carried[:2], self.first)

    def as_arrays(self) -> dict[str, np.ndarray]:
        """All that `restored` needs."""
        first = jax.tree.leaves((self.first[:3], self.first.linearisation.scale))
        sizes = np.array(self.latest._discretisation, int)
        own = {"sizes": sizes, "places": self.places, "rows": self.rows}
        return own | {f"first_{index}": np.asarray(leaf) for index, leaf in enumerate(first)}

    @staticmethod
    @on_host()
    def restored(like: Cycle, arrays: Mapping[str, np.ndarray]) -> "Neighbours | None":
        """Those of `as_arrays`, with the factors of the first, for the model of a cycle `like` it.

        They are the same to the last digit each time. None if the arrays are of another layout.
        """
        old, point, *_ = carried = to_numpy(like._carried)
        leaves, structure = jax.tree.flatten((point[:3], point.linearisation.scale))
        names = [f"first_{index}" for index in range(len(leaves))]
        if arrays.keys() != {"sizes", "places", "rows", *names}:
            return None
        pairs = zip(names, leaves, strict=True)
        stored = [arrays[name].astype(own.dtype)[()] for name, own in pairs]
        (x, mesh, homotopy), scale = jax.tree.unflatten(structure, stored)
        stiff, intervals, segments, whole, *rest = arrays["sizes"].tolist()
        sizes = Discretisation(bool(stiff), intervals, segments, bool(whole), *rest)
        if len(homotopy.offset) != old.conserved.count:
            return None
        task = Task.of(like.method, sizes, old.conserved, old.initial_state, homotopy.theta)
        problem = task.refitted(task.problem.start(x)).problem
        first = problem.unlinearised(x, mesh, homotopy, scale)
        point = first._replace(linearisation=problem.linearise(first))
        carried = carried._replace(problem=problem, point=point)
        latest = dataclasses.replace(like, _discretisation=sizes, _carried=carried)
        return Neighbours(latest, first, arrays["places"], arrays["rows"].astype(np.float32))

    def _guesses(self, place: np.ndarray) -> Iterator[np.ndarray]:
        """The interpolant, and then the nearest orbit, since the first can overshoot."""
        if len(self.places) > 1:
            yield weights_at(place, self.places).astype(np.float32) @ self.rows
        yield self.rows[np.linalg.norm(self.places - place, axis=1).argmin()]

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
        problem, point = task.problem, point._replace(homotopy=task.problem.target(theta))
        for row in self._guesses(place):
            point = _at_row(problem, point, row)
            change = problem.newton_step(point)
            if relative_size(problem, point, change) <= _FURTHEST:
                break
        else:
            return None
        arrival = correct_after(problem, point, change, np.float64(policy.near), trusts_mesh=True)
        search = new_search(policy, task, point, begin(problem.equations, y0, section))
        search = search._replace(stage=FROM_START, reviewed=np.True_)
        search = without_simulation(policy, search, arrival)
        if search.stage != DONE or not is_result(search.kind.result, RESULTS.successful):
            return None
        cycle = cycle_of(search, search.kind.result)
        object.__setattr__(cycle, "model", model)
        return cycle
