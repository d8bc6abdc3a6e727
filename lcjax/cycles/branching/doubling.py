"""The way from a period doubling onto the branch of twice the period."""

from collections.abc import Iterator

import numpy as np

from lcjax.cycles.branching.starts import HARMONIC, guessed, holding, simulated
from lcjax.cycles.branching.stepper import BranchPoint, Stepper
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.methods import Method
from lcjax.models.model import Model

# The first doubled orbit differs from the single one by this share of a state's size, at most.
_SPLIT = 0.02


def alternating_state(stepper: Stepper, solution: BranchPoint) -> np.ndarray:
    """A state just off a cycle that has a multiplier of -1, in the direction of that mode."""
    problem, point = stepper.problem_for(solution), solution.iterate.point
    values, vectors = np.linalg.eig(point.linearisation.monodromy)
    gap = vectors[:, np.argmin(np.abs(values + 1))].real
    # How all unknowns move when the orbit fails to close by that eigenvector.
    direction = problem.target(0 * point.homotopy.theta)._replace(gap=gap)
    mode = problem.solve(point, problem.slope(point, direction))
    scale = np.maximum(point.linearisation.scale, np.abs(problem.initial_state))
    size = np.abs(problem.profile(mode, point.mesh, point.homotopy.theta).states / scale).max()
    return problem.start(point.x + _SPLIT / size * mode)


def doubled(
    model: Model, method: Method, state: np.ndarray, period: float
) -> Iterator[tuple[Cycle, np.ndarray]]:
    """Any guess at the doubled cycle through `state`, and a tangent to keep its halves apart."""
    if recording := simulated(model, method, state, period, 2):
        # The first harmonic is the only feature that tells the two halves of the orbit apart.
        yield holding(*guessed(model, method, recording), HARMONIC)
