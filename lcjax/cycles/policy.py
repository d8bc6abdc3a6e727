"""How far a search goes. This is all that differs between the jobs that solve for cycles."""

from typing import NamedTuple

import numpy as np

from lcjax.periodic.newton import NEAR

#: For each attempt at simulation: the fewest and the most further returns, and the relative change
#: per pattern at which to stop between them. Together they bound a search at about 1,100 returns.
ATTEMPTS = np.array(
    [(2, 10, 2e-2), (6, 30, 3e-3), (25, 80, 1e-3), (100, 250, 1e-4), (400, 600, 1e-5)]
)
#: The first attempt that follows the slow states for long enough to tell rival attractors apart.
LONG_ATTEMPT = 2
#: Continuation steps after which a path is not leading to its target.
PATH_STEPS = 60
#: What a Jacobian and an iteration of Newton's method cost a budget, for each beat of the orbit.
JACOBIAN_COST, ITERATION_COST = 1.5, 0.3
#: In tolerances. Multipliers from a Jacobian this near the solution are right to about 1e-5.
NEAR_FOR_MULTIPLIERS = 400.0


class Policy(NamedTuple):
    """The budget of a search.

    Attributes:
        path_steps: the most continuation steps from the start's solution. With none, Newton's
            method corrects that solution on its own mesh.
        attempts: the rows of `ATTEMPTS` to fall back on.
        reshapes: whether the mesh may grow, and conserved quantities be sought again. Both change
            the shapes of arrays, so neither happens under a trace.
        continued: whether other searches may start from the cycle of a cold start.
        near: how far from the solution its Jacobian may be formed, in tolerances.
        budget: the work after which the result is `not_settled`, in simulated returns. It is not
            kept under a trace.
        keeps_orbit: whether a solution stands even if it repels, or starts on any of its returns.
    """

    path_steps: int = PATH_STEPS
    attempts: range = range(len(ATTEMPTS))
    reshapes: bool = True
    continued: bool = True
    near: float = NEAR
    budget: float = np.inf
    keeps_orbit: bool = False


#: `find_cycle`.
FULL = Policy()
#: `lcjax cycle`, which compiles nothing for later searches.
SINGLE_ANSWER = Policy(continued=False)
#: `find_cycle` under a trace; also for cycles that are to be stacked with their start.
FIXED_SHAPES = Policy(reshapes=False)
#: For a caller that can try other parameters instead. The name of a failure can be vague.
REDUCED_BUDGET = Policy(path_steps=12, attempts=range(1))
#: For a member of a population, which has no derivatives. Simulation is quicker than a long path.
MEMBER = Policy(path_steps=16, near=NEAR_FOR_MULTIPLIERS, budget=500.0)
#: For a candidate experiment, which is of no use unless it soon settles on one beat.
CANDIDATE = Policy(path_steps=16, near=NEAR_FOR_MULTIPLIERS, budget=500.0)
#: A member under `vmap`, where one member that simulated would hold up all the others.
NO_SIMULATION = Policy(path_steps=16, attempts=range(0), reshapes=False)
#: For rival attractors, between which Newton's method could jump from an early guess.
LONG_SIMULATION = Policy(attempts=range(LONG_ATTEMPT, len(ATTEMPTS)))
#: From a guess, or from an unstable cycle that one led to. Simulation would lead away.
GUESSED = Policy(attempts=range(0), keeps_orbit=True)
#: To hold a cycle that is nearly solved to every test.
NEWTON_ONLY = Policy(path_steps=0, attempts=range(0), reshapes=False)
