"""From Python, rhythms that are longer than the patterns which a simulation recognises.

A search that ends with no pattern, or with a drift, may have seen only part of one burst. So before
it says so, the rhythm is watched on a slow section if it has one, and for patterns of any length.
"""

import numpy as np

from lcjax.custom_types import Result
from lcjax.cycles.bursts import survey
from lcjax.cycles.guesses import solved_from
from lcjax.cycles.legs import one_return
from lcjax.cycles.policy import ATTEMPTS, Policy
from lcjax.cycles.rhythms import is_paced_cell, voltage_name
from lcjax.cycles.search import Search
from lcjax.cycles.tracking import guess_integrator, recorded_returns
from lcjax.flow.integrator import Integrator
from lcjax.flow.simulation import FOREVER, MAX_RETURNS, Simulation
from lcjax.models.angles import shortest
from lcjax.results import AT_RESETS, RESULTS, is_result

#: Returns that are watched. A pattern must show twice within them.
WATCHED = 640
# They may take so many times the steps that one orbit may.
_ORBITS = 40
# A pattern is solved for once it repeats to the first share of each state's size, and again each
# time that it has come closer by the second factor.
_REPEATS, _CLOSER = 2e-3, 10.0
# A pattern that goes on repeating this closely is periodic, even if it cannot be solved for.
_EXACTLY = 2e-5
# Chaos passes near many patterns, so after this many solves only an exact one is tried.
_ROUGH_SOLVES = 3
# Fewer bursts than this, with no pattern, do not show that there is none.
_FEWEST_BURSTS = 16


def may_be_longer(policy: Policy, search: Search) -> bool:
    """Whether a search from Python has failed in a way that a long rhythm could explain."""
    problem, run, result = search.task.problem, search.run, search.kind.result
    if is_result(result, RESULTS.successful):
        return False
    thorough = policy.budget == np.inf and policy.attempts.stop == len(ATTEMPTS)
    going = is_result(run.result, RESULTS.successful) and run.time < FOREVER
    if not (policy.reshapes and thorough and problem.periodic and going):
        return False
    if is_paced_cell(problem.equations):
        return bool(is_result(result, RESULTS.not_periodic))
    vague = RESULTS.not_periodic, RESULTS.drifting, RESULTS.not_converged, RESULTS.unstable
    return bool(is_result(result, *vague, RESULTS.at_rest) and run.returns)


def _pattern(integrator: Integrator, starts: np.ndarray, sizes: np.ndarray) -> tuple[int, float]:
    """The number of returns after which a whole pattern of them repeats, and how closely; or none.

    Bursts of 49 and 50 spikes start almost alike, so a longer pattern wins if it is much closer.
    """

    def gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.abs(shortest(integrator.equations.angles, first - second) / sizes).max(axis=1)

    best, bound = (0, np.inf), _REPEATS
    for length, last in enumerate(gaps(starts[-2::-1], starts[-1])[: len(starts) // 2], 1):
        pattern, before = starts[-length:], starts[-2 * length : -length]
        if last < bound and (gap := float(gaps(pattern, before).max())) < bound:
            best, bound = (length, gap), gap / _CLOSER
    return best


def _watched(policy: Policy, search: Search, run: Simulation) -> Search:
    """The search with the cycle of a pattern that shows, if one is found.

    Otherwise the search is as it was, but `not_periodic` only if enough returns show no pattern.
    """
    task, section = search.task, run.section
    integrator = guess_integrator(task.problem.equations, task.method)
    budget, sizes = run.steps + _ORBITS * integrator.max_steps, integrator.atol / integrator.rtol
    starts: list[np.ndarray] = []
    scores, patternless, solves, length, gap = [], 0, 0, 0, np.inf
    tried: dict[int, float] = {}  # how closely each length repeated when it was last solved for
    while len(starts) < WATCHED and run.steps < budget:
        run = one_return(integrator, task.theta, run)[0]
        if not (run.aligned and is_result(run.result, RESULTS.successful)):
            break
        starts.append(run.y)
        scores.append(run.history.scores[0])
        sizes = np.maximum(sizes, np.maximum(-run.history.low[0], run.history.high[0]))
        length, gap = _pattern(integrator, np.array(starts), sizes)
        patternless += not length
        # Among hundreds of returns, one always comes near by chance.
        is_new = length > 0 if section.slow else length > MAX_RETURNS and _CLOSER * gap < _REPEATS
        is_closer = _CLOSER * gap < tried.get(length, np.inf)
        if not (is_new and is_closer and (solves < _ROUGH_SOLVES or gap < _EXACTLY)):
            continue
        # A cycle starts on its return with the highest score.
        if scores[-length] < max(scores[-length:]):
            continue
        tried[length], solves = gap, solves + 1
        if recording := recorded_returns(integrator, task.theta, run, length):
            found = solved_from(policy, search._replace(run=run), recording)
            if is_result(found.kind.result, RESULTS.successful, RESULTS.inaccurate, *AT_RESETS):
                return found
    if length in tried and gap < _EXACTLY:
        return _named(search._replace(run=run), RESULTS.not_converged)
    if not section.slow:
        wanders = 2 * patternless > WATCHED and is_result(search.kind.result, RESULTS.unstable)
        return _named(search._replace(run=run), RESULTS.not_periodic) if wanders else search
    named = RESULTS.not_periodic if len(starts) >= _FEWEST_BURSTS else RESULTS.max_steps_reached
    return _named(search._replace(run=run), named)


def with_long_rhythm(policy: Policy, search: Search) -> Search:
    """A search that `may_be_longer`, with that rhythm's cycle or a truer name for its failure."""
    task, run, result = search.task, search.run, search.kind.result
    if not task.problem.equations.paced and not run.section.slow:
        seen = survey(guess_integrator(task.problem.equations, task.method), task.theta, run)
        if seen.section is None and seen.unfinished:
            unsure = seen.turned or is_result(result, RESULTS.not_periodic) or _may_turn(search)
            looked = search._replace(run=seen.run)
            return _named(looked, RESULTS.max_steps_reached) if unsure else search
        run = seen.run._replace(section=seen.section) if seen.section else run
    return _watched(policy, search, run)


def _may_turn(search: Search) -> bool:
    """Whether a state that has only moved one way could be ending a burst.

    A mode that never decays cannot. In a cell, ions drift far more often than bursts last so long.
    """
    drifts = is_result(search.kind.result, RESULTS.drifting) and not search.kind.singular
    return bool(drifts and voltage_name(search.task.problem.equations) is None)


def _named(search: Search, result: Result) -> Search:
    return search._replace(kind=search.kind._replace(result=result), solved=np.False_)
