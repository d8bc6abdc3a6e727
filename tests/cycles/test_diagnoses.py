"""Failures that are not what they seem: running totals, sliding, imitated resets and stiff rest."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from systems import approx, name_of

import lcjax
from benchmarks.published import remedied
from lcjax.cli import main

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
OTHER_METHODS = [pytest.param(m, marks=exhaustive) for m in (lcjax.Shooting(), lcjax.Standard())]


def solve(field, y0, names=None, method=None, **options):
    model = lcjax.ode(field, y0, state_names=names and names.split(), **options)
    return lcjax.find_cycle(model, method=method, throw=False)


# Running totals

EXCHANGE = np.array([[-0.3, 0.1], [0.2, -0.1]])


def doses(t, y, p):
    """A matrix hides from the field's structure that the last column is zero."""
    rates = jnp.array([[-0.2 - p["elimination"], 0.1, 0], [0.2, -0.1, 0], [0.1, 0, 0]]) @ y
    return rates + jnp.where(t < 1, jnp.array([100.0, 0, 0]), 0.0)


@functools.cache
def dosed():
    names = ["central", "peripheral", "auc"]
    values = {"elimination": 0.1}
    return lcjax.ode(doses, [0.0] * 3, values, period=24.0, jumps=[1.0], state_names=names)


@slow
def test_an_area_under_the_curve_is_a_running_total():
    drift = lcjax.find_cycle(dosed(), throw=False)
    assert (name_of(drift), drift.drifting) == ("drifting", ("auc",))
    assert "auc is a running total" in drift.message
    assert "charge" not in drift.message
    flag, held = remedied(drift)
    assert flag == "--hold auc"
    one_dose = expm(23 * EXCHANGE) @ np.linalg.solve(EXCHANGE, expm(EXCHANGE) - np.eye(2))[:, 0]
    trough = np.linalg.solve(np.eye(2) - expm(24 * EXCHANGE), 100 * one_dose)
    assert lcjax.find_cycle(held).y0 == approx([*trough, 0.0], rel=1e-6)


@slow
def test_only_a_membrane_is_told_of_charge():
    with pytest.raises(lcjax.InputError, match="auc is a running total"):
        dosed().with_stimulus_carried_by("auc")
    closed = dosed().with_parameters({"elimination": 0.0})
    assert "charge" not in lcjax.find_cycle(closed, throw=False).message
    with pytest.warns(lcjax.LcjaxWarning, match="charge of a membrane"):
        closed.with_stimulus_carried_by("peripheral")


def brusselator_with_sink():
    species = "".join(
        f'<species id="{name}" compartment="c" initialConcentration="{value}" constant="false" '
        'hasOnlySubstanceUnits="false" boundaryCondition="false"/>'
        for name, value in (("Sink", 0), ("X", 1), ("Y", 1))
    )

    def side(tag, name):
        reference = f'<speciesReference species="{name}" stoichiometry="1" constant="true"/>'
        return f"<{tag}>{reference}</{tag}>" if name else ""

    laws = [
        ("", "X", "<cn>1</cn>"),
        ("X", "Y", "<apply><times/><cn>3</cn><ci>X</ci></apply>"),
        ("Y", "X", "<apply><times/><ci>X</ci><ci>X</ci><ci>Y</ci></apply>"),
        ("X", "Sink", "<ci>X</ci>"),
    ]
    reactions = "".join(
        f'<reaction id="r{index}" reversible="false">{side("listOfReactants", used)}'
        f"{side('listOfProducts', made)}<kineticLaw><math "
        f'xmlns="http://www.w3.org/1998/Math/MathML">{law}</math></kineticLaw></reaction>'
        for index, (used, made, law) in enumerate(laws)
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?><sbml level="3" version="2" '
        'xmlns="http://www.sbml.org/sbml/level3/version2/core"><model id="m"><listOfCompartments>'
        '<compartment id="c" size="1" constant="true"/></listOfCompartments>'
        f"<listOfSpecies>{species}</listOfSpecies><listOfReactions>{reactions}</listOfReactions>"
        "</model></sbml>"
    )


@slow
def test_a_sink_is_a_running_total_even_as_the_first_species(tmp_path, capsys):
    (path := tmp_path / "sink.xml").write_text(brusselator_with_sink())
    assert main(["cycle", str(path)]) == 1
    out = capsys.readouterr().out
    assert "drifting" in out and "Sink is a running total" in out and "--hold Sink" in out
    assert main(["cycle", str(path), "--hold", "Sink"]) == 0
    assert "7.1569" in capsys.readouterr().out


@exhaustive
@pytest.mark.parametrize("method", [lcjax.Collocation(), lcjax.Standard(), lcjax.Equilibrium()])
def test_totals_of_totals_under_a_steady_infusion(method):
    def infusion(t, y, p):
        return jnp.stack([1 - y[0], y[0], y[1]])

    cycle = solve(infusion, [0.0] * 3, "level auc aumc", method)
    assert "auc, aumc are running totals" in cycle.message
    assert lcjax.find_cycle(remedied(cycle)[1], method=lcjax.Equilibrium()).y0[0] == approx(1.0)


# Sliding


def stick_slip(t, y, p, sign=jnp.sign):
    slip = y[1] - 0.2
    return jnp.stack([y[1], -y[0] - sign(slip) / (1 + 3 * jnp.abs(slip))])


@pytest.mark.parametrize("method", [lcjax.Collocation(), *OTHER_METHODS])
def test_stick_slip_slides_along_its_switch(method):
    message = solve(stick_slip, [0.0, 0.0], "x v", method).message
    assert "slides along a switch, at v = 0.2" in message
    assert "max_steps" not in message


@exhaustive
def test_the_advice_to_smooth_a_switch_gives_the_period():
    smooth = functools.partial(stick_slip, sign=lambda s: jnp.tanh(s / 1e-4))
    assert solve(smooth, [0.0, 0.0]).period == approx(12.001031, rel=2e-3)


def forced_friction(t, y, p):
    return jnp.stack([y[1], -y[0] - jnp.where(y[1] > 0, 0.6, -0.6) + jnp.cos(0.3 * t)])


def thermostat(t, y, p):
    return jnp.where(y < 20, 5.0, 0.0) - 0.1 * (y - 10 - 3 * jnp.sin(t))


def on_a_circle(t, y, p):
    return jnp.stack([-y[1], y[0]]) + jnp.where(y @ y < 1, 1.0, -1.0) * y


SLIDING = {
    "friction": (lambda t, y, p: jnp.stack([y[1], -y[0] - 0.3 * jnp.sign(y[1])]), [2.0, 0.0], None),
    "forced": (forced_friction, [0.0, 0.0], 2 * np.pi / 0.3),
    "thermostat": (thermostat, [15.0], 2 * np.pi),
    "control": (lambda t, y, p: jnp.stack([y[1], -jnp.sign(y[0] + y[1])]), [1.0, 0.0], None),
    "curved": (on_a_circle, [0.5, 0.0], None),
}


@exhaustive
@pytest.mark.parametrize("method", [lcjax.Collocation(), lcjax.Standard()])
@pytest.mark.parametrize("system", SLIDING)
def test_other_orbits_slide(system, method):
    field, y0, period = SLIDING[system]
    cycle = solve(field, y0, method=method, period=period)
    assert name_of(cycle) != "at_rest"
    assert "slides along a switch" in cycle.message


@exhaustive
def test_a_piecewise_rate_in_a_file_slides(tmp_path, capsys):
    (path := tmp_path / "tank.mmt").write_text(
        "[[model]]\ntank.level = 0\n[tank]\ntime = 0 bind time\n"
        "dot(level) = piecewise(level < 2, 1, 0) - 0.1 * level\n"
    )
    assert main(["cycle", str(path)]) == 1
    assert "slides along a switch, at level = 2" in capsys.readouterr().out


@exhaustive
def test_a_switch_that_is_crossed_is_not_blamed_for_a_small_budget():
    def clock(t, y, p):
        return jnp.stack([y[1], -y[0] - 0.2 * y[1] + 0.3 * jnp.sign(y[1])])

    cycle = solve(clock, [1.0, 1.0], method=lcjax.Collocation(max_steps=5))
    assert "Raise `max_steps`" in cycle.message


# Imitated resets


def izhikevich(t, y, p):
    v, u = jnp.where(y[0] >= 30, jnp.stack([-65.0, y[1] + 8]), y)
    return jnp.stack([0.04 * v**2 + 5 * v + 140 - u + 10, 0.02 * (0.2 * v - u)])


def integrate_and_fire(t, y, p):
    return p["input"] - jnp.where(y > 1, 0.0, y)


def bouncing(t, y, p):
    return jnp.stack([jnp.where(y[0] < 0, -0.9 * y[1], y[1]), -9.8])


@pytest.mark.parametrize("method", [pytest.param(lcjax.Collocation(), marks=slow), *OTHER_METHODS])
@pytest.mark.parametrize(
    ("field", "y0"),
    [(izhikevich, [-65.0, -13.0]), pytest.param(bouncing, [1.0, 0.0], marks=exhaustive)],
)
def test_a_state_that_is_stuck_at_a_threshold_is_not_at_rest(field, y0, method):
    cycle = solve(field, y0, "v u", method)
    assert name_of(cycle) in ("not_converged", "max_steps_reached")
    # A larger budget of steps gets through Izhikevich's sliding, after which v runs away.
    assert "rates there are not zero" in cycle.message or "v has passed a switch" in cycle.message
    assert "meant to reset v" in cycle.message


@pytest.mark.parametrize("method", [lcjax.Collocation(), *OTHER_METHODS])
def test_a_state_runs_on_past_an_imitated_reset(method):
    fires = solve(integrate_and_fire, [0.0], "v", method, parameters={"input": 1.5})
    assert name_of(fires) in ("drifting", "not_converged")
    assert "v has passed a switch" in fires.message
    assert "meant to reset v" in fires.message
    quiet = lcjax.find_cycle(fires.model.with_parameters({"input": 0.5}), None, method, throw=False)
    assert (name_of(quiet), quiet.y0) == ("at_rest", approx([0.5]))


# Equilibria


def linear(t, y, p):
    return p["matrix"] @ (y - p["centre"])


def equilibrium_of(matrix, centre=0.0, y0=(3.0, 2.0)):
    parameters = {"matrix": np.array(matrix, float), "centre": centre}
    return solve(linear, y0, "x y", lcjax.Equilibrium(), parameters=parameters)


ROTATION = np.array([[0.6, 0.8], [-0.8, 0.6]])
STIFF_NODES = {
    "diagonal": [[-1, 0], [0, -1e13]],
    "slow": [[-1e-13, 0], [0, -1]],
    "triangular": [[-1e-9, 1e-9], [0, -1e11]],
    "rotated": ROTATION @ np.diag([-1, -1e13]) @ ROTATION.T,
    "binding": [[-1e13, 1e13], [1e13, -1e13 - 1]],
    "slow leak": [[-1, 1], [1, -1 - 1e-13]],
}


@pytest.mark.parametrize("node", STIFF_NODES)
def test_a_node_is_stable_however_far_apart_its_rates_are(node):
    cycle = equilibrium_of(STIFF_NODES[node], centre=1.0)
    assert (name_of(cycle), bool(cycle.stable)) == ("successful", True)
    assert cycle.y0 == approx([1.0, 1.0], rel=1e-8)


def test_the_slow_rate_of_a_stiff_node_is_exact():
    assert equilibrium_of(STIFF_NODES["diagonal"]).multipliers == approx([np.exp(-1), 0.0])


@pytest.mark.parametrize("matrix", [[[1, 0], [0, -1e13]], [[1e-14, 0], [1, -1]]])
def test_a_weakly_unstable_equilibrium_is_unstable(matrix):
    assert name_of(equilibrium_of(matrix, y0=(0.0, 2.0))) == "unstable"


def test_a_centre_is_neutral():
    cycle = equilibrium_of([[0, 1], [-4, 0]], centre=2.0, y0=(2.0, 2.0))
    assert (name_of(cycle), bool(cycle.stable)) == ("neutral", False)


def line(t, y, p):
    """At rest wherever y is zero. What it conserves is no sum of one-state terms."""
    return -y[1] * jnp.stack([y[0] * (1 + y[0] * y[1]), 1e13 * (1 + y[0] ** 2 + y[1])])


def ring(t, y, p):
    return (1 - y @ y) * y * jnp.stack([1 + y[1] ** 2, 1 + 0.3 * y[0] * y[1]])


@pytest.mark.parametrize(
    ("field", "named"),
    [pytest.param(line, "x", marks=slow), pytest.param(ring, "y, x", marks=exhaustive)],
)
def test_a_line_of_equilibria_is_neutral_along_it(field, named):
    cycle = solve(field, [0.3, 0.2], "x y", lcjax.Equilibrium())
    assert name_of(cycle) == "neutral"
    assert f"A change in {named} lasts" in cycle.message


@exhaustive
def test_a_stiff_node_is_stable_under_jit():
    start = equilibrium_of([[-1, 0], [0, -2]])
    stiff = start.model.with_parameters({"matrix": np.diag([-1, -1e14])})
    assert (
        name_of(jax.jit(functools.partial(lcjax.find_cycle, throw=False))(stiff, start))
        == "successful"
    )
