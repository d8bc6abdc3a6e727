"""What a solution of the periodic equations really is.

An equilibrium solves them, and so does a cycle that is traversed twice or that repels.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from lcjax.arrays import solve, xp
from lcjax.control import finite, first_that_holds, select, when
from lcjax.custom_types import AnyArray, Flag, Integer, Result
from lcjax.cycles.rest import eigenvalues, has_zero_rates
from lcjax.flow import field
from lcjax.flow.section import Section, model_section
from lcjax.flow.simulation import MAX_RETURNS
from lcjax.models.angles import shortest, turns_in
from lcjax.models.membrane import stays_quiet
from lcjax.models.structure import structure_of
from lcjax.periodic.crossing import return_times
from lcjax.periodic.floquet import cycle_multipliers, lasting_map, reduced_map
from lcjax.periodic.problem import AbstractProblem, Point, Profile
from lcjax.periodic.reset_faults import reset_fault
from lcjax.periodic.sections import crossed_gaps, section_for
from lcjax.results import RESULTS, is_result

#: A multiplier this near the unit circle cannot be told from one on it.
MARGIN = 3e-7
# Swings below these shares of a state's size are rest. A spontaneous orbit that Newton has shrunk
# onto an equilibrium keeps a swing of about the tolerance; a forced one keeps only rounding.
_STILL, _STILL_FORCED = 3e-5, 1e-11
# An ODE solver's errors sustain a spiral into rest at up to this many times `atol`, and more if
# the spiral is weakly damped.
_NOISE_FLOOR = 1e3
# A cycle that returns to within this share of its swing before its end has a shorter period.
_RETURNED = 1e-4
_PRIMES = np.array([n for n in range(2, MAX_RETURNS + 1) if all(n % d for d in range(2, n))])
# A lasting change above this share of a state's swing is drift, not the solver's error.
_DRIFT = 1e-3
# States with this share of their size still to go have not settled.
_REMOTE = 0.05
# What a mode would do after more cycles than one over this does not count towards that.
_SLOWEST = 1e-5
# A conserved quantity that changes by more than this many tolerances a cycle is not conserved.
_LEAK = 10.0
_LARGEST_EXPONENT = 700.0


class Classification(NamedTuple):
    result: Result
    multipliers: Complex[AnyArray, " multipliers"]
    section: Section
    singular: Flag  # a multiplier is +1, so the solution is not isolated
    remote: Flag  # its other modes leave such an orbit far from closing
    returns: Integer  # beats or crossings in the shortest period
    misplaced: Flag  # it starts on the wrong return, or has more returns than `returns`
    drift: Float[AnyArray, " n"]  # how much each state is to blame for a drift
    repeats: Integer  # a prime number of times that it goes round, or one
    turns: Float[AnyArray, " n"] | None  # of any angles


def unclassified(problem: AbstractProblem, section: Section, result: Result) -> Classification:
    size, no = problem.size, np.False_
    multipliers = xp.zeros(max(size - problem.conserved.count - problem.has_phase, 0), complex)
    one, turns = np.int64(1), xp.zeros(size) if problem.equations.angles else None
    return Classification(result, multipliers, section, no, no, one, no, xp.zeros(size), one, turns)


def _repeats(
    problem: AbstractProblem, point: Point, profile: Profile, returns: AnyArray
) -> AnyArray:
    """A prime number of times that the orbit goes round, or one."""

    def test(_: AnyArray) -> AnyArray:
        times = profile.times[-1] / _PRIMES
        states = problem.evaluate(point.x, point.mesh, point.homotopy.theta, times)
        allowed = _RETURNED * xp.ptp(profile.states, axis=0)
        allowed += 10 * problem.rtol * point.linearisation.scale
        gaps = shortest(problem.equations.angles, states - profile.states[0])
        returned = (xp.abs(gaps) <= allowed).all(axis=1)
        return xp.where(returned & (returns % _PRIMES == 0), _PRIMES, 1).max()

    return when(returns > 1, test, np.int64(1))


def _paced_returns(
    problem: AbstractProblem, point: Point, profile: Profile
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The beats, whether another should come first, and whether none of them fires."""
    beats = point.mesh.beats
    equations, theta = problem.equations, point.homotopy.theta
    (values,) = field.variables(
        equations, (equations.observed,), theta, profile.times, profile.states.T
    )

    def another_first(_: AnyArray) -> AnyArray:
        beat = xp.ceil(profile.times / profile.times[-1] * beats - 1e-9) - 1
        means = (beat == xp.arange(MAX_RETURNS)[:, None]) @ (profile.weights * values)
        best = xp.where(xp.arange(MAX_RETURNS) < beats, means, -xp.inf).max()
        return means[0] < best - _RETURNED * xp.ptp(values)

    quiet = stays_quiet(equations, values, profile.states, problem.initial_state)
    # The mean of an angle depends on how many turns it has made, so it puts no beat first.
    return beats, when((beats > 1) & (not equations.angles), another_first, np.False_), quiet


def _spontaneous_returns(
    problem: AbstractProblem, point: Point, profile: Profile, section: Section
) -> tuple[AnyArray, AnyArray, Section]:
    """The crossings, whether the orbit must start elsewhere, and the section for time zero."""
    chosen = section_for(problem.equations, section, profile)
    fixed = problem.fixed_section(point.mesh)
    section = chosen if fixed is None else fixed
    crossed = crossed_gaps(problem.equations, section, profile)
    if fixed is None:
        return crossed.sum(), np.False_, section
    lengths = return_times(profile.times, crossed)
    not_longest = (
        xp.maximum(lengths[0], lengths[-1]) < lengths.max() - 3 * xp.diff(profile.times).max()
    )
    own = model_section(problem.equations).level
    not_own = (chosen.level == own) & (fixed.level != own) & ~fixed.slow
    return crossed.sum(), not_longest | not_own, section


def _singular_drift(
    reduced: AnyArray, basis: AnyArray, change: AnyArray, swing: AnyArray
) -> tuple[Flag, Flag, AnyArray]:
    """For a multiplier of one: whether a scaled `change` lasts or is remote, and the blame."""
    lasting = lasting_map(reduced, basis)
    drifting = (xp.abs(lasting @ change) > _DRIFT * swing + 1e-14).any()
    # An orbit is one of a family only if the other modes, however slow, have nearly died away.
    shifted = (1 + _SLOWEST) * xp.eye(len(reduced)) - reduced
    ahead = finite(basis @ solve(shifted, basis.T @ change))
    remote = ~drifting & (xp.abs(ahead).max() > _REMOTE)
    # States that follow a drifting one move too. The one to blame is that in which a change lasts.
    moving = (lasting @ change != 0) | ~change.any()
    return drifting, remote, select(remote, ahead / (swing + _REMOTE), xp.diag(lasting) * moving)


def _chatters(problem: AbstractProblem, point: Point, profile: Profile, still: Flag) -> Flag:
    """Whether an orbit is `still` only because a switch keeps turning it back."""
    if not (problem.has_phase and structure_of(problem.equations).switches):
        return np.False_
    at = problem.equations, point.homotopy.theta, profile.states[0], (problem.rtol, problem.atol)
    return when(still, lambda _: ~has_zero_rates(*at, xp.ptp(profile.states, axis=0)), np.False_)


def _classify_cycle(
    problem: AbstractProblem, point: Point, section: Section, change: AnyArray
) -> Classification:
    profile = problem.profile(point.x, point.mesh, point.homotopy.theta)
    scale = point.linearisation.scale
    swing = xp.ptp(profile.states, axis=0) / scale
    reduced, basis = reduced_map(problem, point)
    multipliers = cycle_multipliers(problem, point, reduced)
    largest = xp.abs(multipliers).max(initial=0.0)
    singular = (xp.abs(multipliers - 1) < MARGIN).any()
    # Unless a multiplier is one, the state to blame is the one that moves furthest for its swing.
    regular = np.False_, np.False_, change / scale / (swing + 1e-14)
    drifting, remote, drift = when(
        singular, lambda _: _singular_drift(reduced, basis, change / scale, swing), regular
    )
    leaking = (xp.abs(problem.leak(point.x)) > _LEAK * problem.rtol).any()
    leak = point.linearisation.unfolding @ problem.leak(point.x) / scale

    if problem.equations.paced:
        returns, misplaced, quiet = _paced_returns(problem, point, profile)
        if problem.equations.is_imposed(problem.equations.observed):
            quiet = np.False_
        still = swing.max() < _STILL_FORCED
    else:
        returns, misplaced, section = _spontaneous_returns(problem, point, profile, section)
        still, quiet = swing.max() < _STILL, np.False_
        if problem.fixed_section(point.mesh) is not None:
            sustained = _NOISE_FLOOR * problem.atol / xp.maximum(1 - largest, 1 / _NOISE_FLOOR)
            still = (swing < _STILL + sustained / scale).all()
    repeats = _repeats(problem, point, profile, returns)
    # Where the conserved quantities leave nothing but the phase, every orbit is periodic.
    one_of_many = problem.has_phase and not len(multipliers)
    one_of_many &= problem.conserved.curved or not problem.equations.hybrid
    fault = reset_fault(problem, point, profile)
    result = first_that_holds(
        (~xp.isfinite(point.linearisation.monodromy).all(), RESULTS.nonfinite),
        (is_result(fault, RESULTS.not_converged) & ~still, fault),
        (drifting | remote | leaking, RESULTS.drifting),
        (_chatters(problem, point, profile, still), RESULTS.not_converged),
        (still & problem.has_phase, RESULTS.at_rest),
        (largest > 1 + MARGIN, RESULTS.unstable),
        (~is_result(fault, RESULTS.successful) & ~still, fault),
        ((largest > 1 - MARGIN) | one_of_many, RESULTS.neutral),
        (quiet, RESULTS.not_excited),
        (still, RESULTS.at_rest),
        otherwise=RESULTS.successful,
    )
    # A forced orbit at rest still has a least period, and its multipliers are those of that period.
    misplaced = (misplaced & ~still) | ((repeats > 1) & ~(still & problem.has_phase))
    returns = returns // repeats
    drift = finite(select(leaking, -leak, drift))
    angles = problem.equations.angles
    turns = finite(turns_in(angles, profile.states[-1] - profile.states[0])) if angles else None
    flags = singular, remote, returns, misplaced
    return Classification(result, multipliers, section, *flags, drift, repeats, turns)


def _classify_equilibrium(
    problem: AbstractProblem, point: Point, section: Section
) -> Classification:
    """The multipliers of an equilibrium are those of one unit of time."""
    rates, errors = eigenvalues(problem, point)
    result = first_that_holds(
        ((xp.abs(problem.leak(point.x)) > _LEAK * problem.rtol).any(), RESULTS.drifting),
        ((rates.real > errors).any(), RESULTS.unstable),
        ((rates.real >= -errors).any(), RESULTS.neutral),
        otherwise=RESULTS.successful,
    )
    multipliers = xp.exp(xp.minimum(rates.real, _LARGEST_EXPONENT) + 1j * rates.imag)
    return unclassified(problem, section, result)._replace(multipliers=multipliers)


def classify(
    problem: AbstractProblem, point: Point, section: Section, change: AnyArray
) -> Classification:
    """Classify `point`, whose Jacobian must be its own. `change` is y(end) - y(0)."""
    if problem.periodic:
        return _classify_cycle(problem, point, section, change)
    return _classify_equilibrium(problem, point, section)
