"""Multipliers beside a huge one, canards, and what a branch does where it cannot trust them."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from systems import approx, noble

import lcjax
from lcjax.arrays import to_numpy
from lcjax.branches import walk
from lcjax.branches.turning import turns
from lcjax.compiling.host import on_host
from lcjax.continuation.spectrum import Spectrum, change_between
from lcjax.cycles.branching import refinement, stepper
from lcjax.periodic.collocation.pivoted import PivotedProblem
from lcjax.periodic.product import block_form

STORED = Path(__file__).parents[1] / "stored"


def kinds(branch):
    return [point.kind for point in branch.special_points]


@pytest.mark.parametrize("seed", range(5))
def test_a_product_keeps_eigenvalues_of_every_size(seed):
    """Triangular factors, seen in a different frame at each step, have known eigenvalues."""
    random, count = np.random.default_rng(seed), 60
    moduli = np.array([10 ** random.uniform(10, 40), *random.uniform(0.5, 2, 2), 1e-25])
    frames = np.linalg.qr(random.normal(size=(count, 4, 4)))[0]
    triangles = np.triu(random.normal(size=(count, 4, 4)), 1) / 10 + np.diag(moduli ** (1 / count))
    triangles[0, :, 1] *= -1
    factors = np.roll(frames, -1, axis=0) @ triangles @ frames.transpose(0, 2, 1)
    found = np.linalg.eigvals(jax.jit(block_form)(factors, np.zeros((count, 4, 0))))
    np.testing.assert_allclose(np.sort(found), np.sort(moduli * [1, -1, 1, 1]), rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_turns_are_found_among_wobbles(seed):
    positions = np.interp(np.arange(91), [0, 20, 40, 60, 70, 90], [0, 1, 1, 2, -1, 0])
    positions += np.random.default_rng(seed).uniform(-1e-7, 1e-7, 91)
    assert turns(positions, 1e-6) == [(59, 60, 61), (69, 70, 71)]


def test_nothing_is_read_from_multipliers_that_are_not_trusted():
    before, after = (Spectrum.of(np.array([[value]]), True, 1.0) for value in (-0.5, -2.0))
    assert change_between(before, after) == "-1"
    assert change_between(before, after._replace(trusted=False)) == "none"


def test_a_branch_can_be_built_without_trusted():
    fields = vars(lcjax.load_branch(STORED / "branch_1.nc")).copy()
    del fields["trusted"], fields["biomarkers"], fields["units"]
    fields["multipliers"][3] = 1e12
    for branch in (lcjax.Branch(**fields), lcjax.Branch(*fields.values())):
        assert np.flatnonzero(~branch.trusted).tolist() == [3]
    lines = lcjax.plot_branch(branch).axes[0].lines
    dotted = next(line for line in lines if line.get_linestyle() == ":")
    np.testing.assert_array_equal(dotted.get_xdata(), branch.values[2:5])


def relaxation(t, y, p):
    v, w = y
    return jnp.stack([v - v**3 / 3 - w + p["i"], p["rate"] * (v + p["a"] - p["b"] * w)])


def planar(**changes):
    """FitzHugh-Nagumo or, with b = 0, van der Pol."""
    return lcjax.ode(relaxation, [1.0, 0.0], {"i": 0.0, "rate": 0.09, "a": 0.0, "b": 0.7} | changes)


@pytest.mark.slow
def test_the_canards_of_fitzhugh_nagumo():
    branch = lcjax.trace_branch(planar(), "i", (-2, 2))
    assert kinds(branch) == ["hopf", "fold", "fold", "hopf"]
    values = [point.value for point in branch.special_points]
    np.testing.assert_allclose(values, [-0.717187, -0.723015, 0.723015, 0.717187], atol=1e-6)
    assert branch.trusted.all()
    # By Liouville's formula, the multiplier of a planar cycle is positive.
    assert branch.multipliers.real.min() > -1e-6
    first, second = (point.index for point in branch.special_points[1:3])
    assert branch.stable[first + 1 : second].all()
    assert not branch.stable[:first].any()
    assert not branch.stable[second + 1 :].any()


@pytest.mark.slow
def test_a_stiff_canard_takes_few_steps():
    branch = lcjax.trace_branch(planar(rate=0.07, b=0.75), "i", (-2, 2), max_points=100)
    assert (kinds(branch), branch.ends) == (["hopf", "fold", "fold", "hopf"], ("hopf", "hopf"))
    values = [point.value for point in branch.special_points]
    np.testing.assert_allclose(values, [-0.631896, -0.637408, 0.637408, 0.631896], atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("rate", [0.05, 0.02])
def test_stiffer_canards(rate):
    branch = lcjax.trace_branch(planar(rate=rate, b=0.75), "i", (-2, 2), max_points=150)
    assert kinds(branch) == ["hopf", "fold", "fold", "hopf"]
    v = np.sqrt(1 - 0.75 * rate)
    assert branch.special_points[-1].value == approx(v / 0.75 - v + v**3 / 3, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.05, pytest.param(0.01, marks=pytest.mark.exhaustive)])
def test_van_der_pols_canard_lies_where_its_series_says(rate):
    branch = lcjax.trace_branch(planar(rate=rate, a=0.9, b=0.0), "a", (0.9, 1.5), max_points=100)
    assert (kinds(branch), branch.ends) == (["hopf"], ("bound", "hopf"))
    series = 1 - rate / 8 - 3 * rate**2 / 32 - 173 * rate**3 / 1024
    assert branch.values[branch.periods.argmax()] == approx(series, abs=rate**4 + 1e-7)


@pytest.mark.slow
def test_without_trusted_multipliers_folds_come_from_the_turning(monkeypatch):
    monkeypatch.setattr(stepper, "_DOUBTFUL", 0.0)
    monkeypatch.setattr(refinement, "TRUSTED", 0.0)
    with pytest.warns(lcjax.LcjaxWarning, match="cannot be trusted"):
        branch = lcjax.trace_branch(planar(), "i", (0, 2))
    assert not branch.trusted.any()
    assert kinds(branch) == ["fold", "hopf"]
    assert branch.special_points[0].value == approx(0.723015, abs=1e-6)


@pytest.mark.slow
def test_the_canard_of_van_der_pol_is_stable_throughout():
    rate = 0.1
    branch = lcjax.trace_branch(planar(rate=rate, a=0.9, b=0.0), "a", (0.9, 1.5))
    assert (kinds(branch), branch.ends) == (["hopf"], ("bound", "hopf"))
    assert branch.special_points[0].value == approx(1.0, abs=1e-5)
    assert branch.trusted.all()
    assert branch.stable.all()

    def with_divergence(t, y, a):
        return [y[0] - y[0] ** 3 / 3 - y[1], rate * (y[0] + a), 1 - y[0] ** 2]

    # Simulation settles on these cycles, and Liouville's formula gives their multipliers.
    rows = np.flatnonzero((branch.periods > 22) & (branch.values > 0.98))[::2]
    assert len(rows) > 5
    for row in rows:
        a, start = branch.values[row], [*branch.y0[row], 0.0]
        options = {"args": (a,), "events": lambda t, y, a: y[0] + a, "rtol": 1e-10, "atol": 1e-12}
        run = solve_ivp(with_divergence, (0, 250), start, "LSODA", **options)
        times, exponents = run.t_events[0], run.y_events[0][:, 2]
        assert branch.periods[row] == approx(times[-1] - times[-3], rel=1e-2)
        assert branch.multipliers[row, 0] == approx(np.exp(exponents[-1] - exponents[-3]), abs=1e-3)


@pytest.mark.slow
def test_a_walk_that_crawls_is_given_up(monkeypatch):
    monkeypatch.setattr(walk, "_FIRST_STEP", 1e-5)
    monkeypatch.setattr(walk, "_LONGEST_STEP", 1e-5)
    branch = lcjax.trace_branch(planar(), "i", (0, 2))
    assert (branch.ends, len(branch.values)) == (("bound", "no_convergence"), 101)


@pytest.mark.slow
def test_an_ordinary_branch_is_not_refined(monkeypatch):
    monkeypatch.setattr(stepper, "refined_spectrum", lambda *_: pytest.fail("It was refined."))
    assert lcjax.trace_branch(noble(), "g_na", (0.8, 1.6)).trusted.all()


@pytest.mark.slow
def test_a_branch_goes_on_to_a_fold_at_a_long_period():
    branch = lcjax.trace_branch(noble(), "g_k", (0.6, 1.2))
    assert (kinds(branch), branch.ends) == (["hopf", "fold"], ("hopf", "infinite_period"))
    # From AUTO-07p.
    assert branch.special_points[1].value == approx(1.099369027, abs=1e-7)


MIXING = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def saddle(t, y, p):
    """A circle of period 2 pi, with the exponents `growth`, -0.05 and -0.2, in mixed states."""
    x, v, u, w = MIXING.T @ y
    radial = 0.1 * (1 - x**2 - v**2)
    return MIXING @ jnp.stack([radial * x - v, radial * v + x, p["growth"] * u - u**3, -0.05 * w])


@pytest.mark.slow
def test_small_multipliers_stay_accurate_beside_a_huge_one():
    model = lcjax.ode(saddle, MIXING[:, 0], {"growth": -0.5})
    branch = lcjax.trace_branch(model, "growth", (-0.5, 3.5))
    assert (kinds(branch), branch.ends) == (["branch_point"], ("bound", "bound"))
    assert branch.trusted.all()
    exponents = np.sort([[value, -0.05, -0.2] for value in branch.values])[:, ::-1]
    np.testing.assert_allclose(branch.multipliers, np.exp(2 * np.pi * exponents), rtol=1e-3)


TIMES = np.linspace(0, 2 * np.pi, 301)


def sampled_relay(t, y, p):
    """Sampled forcing, and a jump at a level that moves."""
    return jnp.interp(t, TIMES, np.sin(TIMES)) - 0.3 * y + jnp.where(y > jnp.sin(t) / 4, 0.1, 0.0)


@pytest.mark.slow
def test_the_factors_of_the_monodromy_include_jumps_and_many_pieces():
    cycle = lcjax.find_cycle(lcjax.ode(sampled_relay, [0.0], period=2 * np.pi))
    assert cycle.model.equations.many_pieces
    refined = refinement.refined_spectrum(cycle._carried.problem, cycle._carried.point)
    assert refined.trusted
    assert abs(cycle.multipliers[0] / np.exp(-0.6 * np.pi) - 1) > 0.05
    np.testing.assert_allclose(refined.values, cycle.multipliers, rtol=1e-5)


def solves_agree(cycle):
    """Whether the pivoted linear solve gives what the ordinary one does, on an easy orbit."""
    problem, point = to_numpy((cycle._carried.problem, cycle._carried.point))
    right = np.random.default_rng(0).normal(size=len(point.x))
    with on_host():
        expected, found = (
            each.solve(point._replace(linearisation=each.linearise(point)), right)
            for each in (problem, PivotedProblem.of(problem))
        )
    return np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.slow
def test_the_pivoted_solve_with_a_phase_conserved_quantities_switches_and_pieces():
    assert solves_agree(lcjax.find_cycle(noble()))
    assert solves_agree(lcjax.find_cycle(lcjax.ode(sampled_relay, [0.0], period=2 * np.pi)))
