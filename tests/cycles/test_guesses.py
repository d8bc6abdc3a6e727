"""Cycles from a guess, whether or not they attract, and the branches that cross others."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hybrid_systems import ball, ball_closed_form, forced_phase
from systems import NEWTON_METHODS, approx, method_id, name_of, scipy_flow

import lcjax

slow = pytest.mark.slow
GUESS = (-13.76, -19.58, 27.0), 1.56


@functools.cache
def lorenz():
    def field(t, y, p):
        x, v, z = y
        return jnp.array([10 * (v - x), x * (p["rho"] - z) - v, x * v - 8 / 3 * z])

    return lcjax.ode(field, [1.0, 1.0, 1.0], {"rho": 28.0})


@pytest.mark.parametrize(
    ("guess", "options", "message"),
    [
        ((1.0, 2.0, 3.0), {}, "must be a pair"),
        (((1.0, 2.0), 1.5), {}, r"needs shape \(3,\)"),
        (((1.0, 2.0, 3.0), -1.5), {}, "must be positive"),
        (((1.0, 2.0, 3.0), np.nan), {}, "must be finite"),
        ((np.arange(5.0), np.ones((3, 5))), {}, r"must have shape \(5, 3\)"),
        ((np.arange(5.0)[::-1], np.ones((5, 3))), {}, "in rising order"),
        (GUESS, {"method": lcjax.Standard()}, "Standard simulates"),
    ],
)
def test_a_bad_guess_is_refused_with_its_cause(guess, options, message):
    with pytest.raises(lcjax.InputError, match=message):
        lcjax.find_cycle(lorenz(), guess=guess, **options)


@slow
@pytest.mark.parametrize("method", NEWTON_METHODS, ids=method_id)
def test_the_shortest_lorenz_cycle_is_found_and_followed(method):
    cycle = lcjax.find_cycle(lorenz(), guess=GUESS, method=method)
    assert (name_of(cycle), bool(cycle.stable)) == ("unstable", False)
    assert cycle.period == approx(1.5586522, rel=1e-7)
    assert cycle.multipliers[0] == approx(4.712947, rel=1e-5)

    def period(rho, **start):
        return lcjax.find_cycle(lorenz().with_parameters({"rho": rho}), **start).period

    difference = (period(28.01, start=cycle) - period(27.99, start=cycle)) / 0.02
    assert jax.grad(period)(28.0, guess=GUESS, method=method) == approx(difference, rel=1e-4)
    assert jax.jit(jax.grad(functools.partial(period, start=cycle)))(28.0) == approx(
        difference, rel=1e-4
    )


@slow
def test_samples_and_a_double_period_give_the_same_cycle_which_starts_a_branch():
    cycle = lcjax.find_cycle(lorenz(), guess=GUESS)
    times = np.linspace(0, float(cycle.period), 25, endpoint=False)
    for guess in ((times + 5, 1.03 * cycle.evaluate(times + 0.3)), (cycle.y0, 3.1)):
        assert lcjax.find_cycle(lorenz(), guess=guess).period == approx(cycle.period, rel=1e-6)
    branch = lcjax.trace_branch(lorenz(), "rho", (25, 35), start=cycle)
    assert branch.ends == ("bound", "bound") and not branch.stable.any()
    model = lorenz().with_parameters({"rho": branch.values[-1]})
    end = scipy_flow(model, branch.y0[-1], branch.periods[-1]).y[:, -1]
    assert end == approx(branch.y0[-1], abs=1e-3)


@slow
def test_a_branch_goes_on_as_its_cycle_repels_ever_more_strongly():
    """Van der Pol's oscillator in reversed time. The figures are SciPy's, in forward time."""

    def field(t, y, p):
        return jnp.array([-y[1], y[0] - p["mu"] * (1 - y[0] ** 2) * y[1]])

    model = lcjax.ode(field, [0.1, 0.0], {"mu": 1.0})
    start = lcjax.find_cycle(model, guess=([2, 0], 6.5))
    branch = lcjax.trace_branch(model, "mu", (1, 5), start=start)
    assert branch.ends == ("bound", "bound") and branch.trusted.all()
    assert branch.periods[-1] == approx(11.61223067, rel=1e-7)
    assert branch.multipliers[-1] == approx([1.2922309e37], rel=1e-2)


@slow
@pytest.mark.parametrize("offset", [0.0, 0.1])
def test_a_guess_that_converges_to_an_equilibrium_says_so(offset):
    wing = np.array([72**0.5, 72**0.5, 27])
    with pytest.raises(lcjax.NoCycleError, match="The guess converges to an equilibrium"):
        lcjax.find_cycle(lorenz(), guess=(wing + offset, 0.62))
    rest = lcjax.find_cycle(lorenz(), guess=(wing + offset, 0), method=lcjax.Equilibrium())
    assert rest.y0 == approx(wing, rel=1e-8) and not rest.stable


@slow
def test_a_guess_whose_orbit_blows_up_says_so():
    with pytest.raises(lcjax.NoCycleError, match="The orbit through the guess blew up"):
        lcjax.find_cycle(lorenz(), guess=([1e200, 1e200, 0.0], 1.0))


@slow
def test_unstable_cycles_with_a_reset_or_an_angle_are_found():
    y0, multipliers = ball_closed_form(0.6, 0.5)
    cycle = lcjax.find_cycle(ball().with_parameters({"A": 0.6}), guess=(y0 + 0.02, 2 * np.pi))
    assert cycle.y0 == approx(y0, rel=1e-6) and not cycle.stable
    assert cycle.multipliers == approx(multipliers[::-1], rel=1e-5)
    times = np.linspace(0, 2 * np.pi, 20)
    stable = lcjax.find_cycle(forced_phase())
    other = lcjax.find_cycle(forced_phase(), guess=(times, stable.y0[0] + 3 + times))
    assert other.turns == {"phi": 1} and other.multipliers[0].real > 1
    with pytest.raises(lcjax.InputError, match="a whole number of its forcing's periods"):
        lcjax.find_cycle(forced_phase(), guess=(0.0, 9.0))


def points_of(branch, kind):
    return [point for point in branch.special_points if point.kind == kind]


@slow
def test_the_lopsided_lorenz_cycles_leave_the_symmetric_one_and_lead_back(tmp_path):
    model = lorenz().with_parameters({"rho": 350.0})
    lcjax.save_branch(lcjax.trace_branch(model, "rho", (200, 360)), tmp_path / "symmetric.nc")
    (point,) = lcjax.load_branch(tmp_path / "symmetric.nc").special_points
    lopsided = lcjax.trace_branch(model, "rho", (200, 360), start=point)
    doublings = [each.value for each in points_of(lopsided, "period_doubling")]
    assert doublings == approx([229.40671, 229.40671], rel=1e-6)
    (tip,) = points_of(lopsided, "branch_point")
    assert tip.value == approx(312.97353, rel=1e-6)
    assert lopsided.low[0, 0] == approx(-lopsided.high[-1, 0], rel=1e-3)
    assert lopsided.low[0, 0] != approx(-lopsided.high[0, 0], rel=1e-2)
    symmetric = lcjax.trace_branch(model, "rho", (200, 360), start=tip)
    assert symmetric.low[:, 0] == approx(-symmetric.high[:, 0], rel=1e-3)


@slow
def test_the_lorenz_wings_leave_the_origin():
    model = lorenz().with_parameters({"rho": 0.5})
    (point,) = lcjax.trace_branch(model, "rho", (0, 30), method=lcjax.Equilibrium()).special_points
    wings = lcjax.trace_branch(model, "rho", (0, 30), start=point)
    assert wings.y0[:, 0] ** 2 == approx(8 / 3 * (wings.values - 1), abs=1e-7)
    assert wings.y0[0, 0] == approx(-wings.y0[-1, 0])
    assert [each.value for each in points_of(wings, "hopf")] == approx([470 / 19] * 2, rel=1e-7)


@slow
def test_the_command_line_switches_at_a_transcritical_point(run, tmp_path):
    import json

    text = "[[model]]\nc.x = 0.5\nc.y = 0.5\n[c]\nt = 0 bind time\nd = 1.5\n"
    (tmp_path / "prey.mmt").write_text(text + "dot(x) = x * (1 - x - y)\ndot(y) = y * (x - d)\n")
    options = "--parameter", "d", "--bounds", 0.2, 2, "--method", "equilibrium", "--switch"
    status, out, _ = run(
        "branch", tmp_path / "prey.mmt", *options, "--json", "--out", tmp_path / "o"
    )
    assert status == 0 and len(json.loads(out)["switched"]) == 1
    crossing = lcjax.load_branch(tmp_path / "o" / "switched_1.nc")
    assert sorted(crossing.values[[0, -1]]) == approx([0.2, 2])
    assert crossing.y0.T.ravel() == approx(np.append(crossing.values, 1 - crossing.values))
