"""Diffrax's solvers and controllers, and Optimistix's root finders, inside the methods."""

import functools
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from systems import approx, name_of, noble, pulsed, pulsed_onset, rotor, rotor_period

import lcjax
from lcjax.compiling.description import UndescribableError, describe
from lcjax.cycles.fingerprint import describe_settings
from lcjax.flow.integrator import Integrator

NEWTON, CHORD = optx.Newton(rtol=1e-9, atol=1e-9), optx.Chord(rtol=1e-9, atol=1e-9)
PID = diffrax.PIDController


def class_name(value):
    return type(value).__name__


@pytest.mark.parametrize(
    ("setting", "value", "cause"),
    [
        ("solver", diffrax.Tsit5, "not an instance"),
        ("solver", "Tsit5", "not str"),
        ("solver", NEWTON, "not Newton"),
        ("solver", diffrax.EulerHeun(), "SDEs"),
        ("solver", diffrax.HalfSolver(diffrax.ShARK()), "SDEs"),
        ("solver", diffrax.SemiImplicitEuler(), "symplectic"),
        ("solver", diffrax.KenCarp4(), "split"),
        ("solver", diffrax.Euler(), "no error estimate"),
        ("solver", diffrax.LeapfrogMidpoint(), "no error estimate"),
        ("stepsize_controller", PID, "not an instance"),
        ("stepsize_controller", diffrax.ConstantStepSize(), "not adaptive"),
        ("stepsize_controller", PID(1e-8, 1e-10, jump_ts=[0.5]), "jumps="),
        ("stepsize_controller", PID(1e-8, np.full(2, 1e-10)), "array"),
        ("stepsize_controller", PID(-1e-8, 1e-10), "not negative"),
        ("root_finder", optx.Newton, "not an instance"),
        ("root_finder", optx.BFGS(1e-9, 1e-9), "minimiser"),
        ("root_finder", optx.Bisection(1e-9, 1e-9), "one unknown"),
        ("root_finder", optx.BestSoFarRootFinder(optx.Bisection(1e-9, 1e-9)), "one unknown"),
        ("root_finder", optx.FixedPointIteration(1e-9, 1e-9), "fixed-point"),
        ("root_finder", diffrax.Kvaerno5().root_finder, "must be finite"),
    ],
)
def test_what_cannot_serve_is_named(setting, value, cause):
    methods = lcjax.Shooting, lcjax.Standard, lcjax.Tracking
    for method in methods[:1] if setting == "root_finder" else methods:
        with pytest.raises(lcjax.InputError, match=cause):
            method(**{setting: value})


def test_settings_may_be_arrays_but_not_tracers():
    def method(rtol):
        return lcjax.Shooting(stepsize_controller=PID(rtol, 1e-10))

    assert len({method(jnp.array(1e-9)), method(1e-9), method(1e-10)}) == 2
    with pytest.raises(lcjax.InputError, match="outside `jit`"):
        jax.jit(method)(1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rtol", "atol"), [(1e-3, 1e-10), (1e-10, 1e-3)])
def test_a_loose_controller_warns_unless_the_method_is_as_loose(rtol, atol):
    with pytest.warns(lcjax.LcjaxWarning, match="looser"):
        lcjax.Tracking(stepsize_controller=PID(rtol, atol))
    lcjax.Tracking(rtol, atol, stepsize_controller=PID(rtol, atol))


def test_no_stored_program_serves_two_solvers():
    model = noble()
    default = Integrator(model.equations, False, 1e-8, 1e-10, 100)
    assert describe(default.using(lcjax.Rosenbrock(), None)) != describe(default)
    for other in (
        default.using(diffrax.Dopri8(), None),
        default.using(None, PID(1e-9, 1e-9)),
        jax.tree.structure(lcjax.Shooting(root_finder=NEWTON)),
    ):
        with pytest.raises(UndescribableError):
            describe(other)


def test_checkpoints_name_solvers_only_where_they_are_given():
    assert (
        describe_settings(lcjax.Shooting()) == "Shooting(atol=1e-10, max_steps=100000, rtol=1e-08)"
    )
    methods = [lcjax.Shooting(solver=each()) for each in (diffrax.Dopri5, diffrax.Kvaerno5)]
    methods += [lcjax.Shooting(root_finder=each) for each in (NEWTON, CHORD, optx.Chord(1, 1))]
    texts = set(map(describe_settings, methods))
    assert len(texts) == len(methods)
    assert not any("0x" in text for text in texts)


def test_rosenbrock_takes_a_pytree_backwards_and_has_gradients():
    def end(rate):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: {"a": -rate * t * y["a"], "b": 1.0}),
            lcjax.Rosenbrock(),
            1.0,
            0.0,
            None,
            {"a": jnp.ones((2, 2)), "b": 0.0},
            saveat=diffrax.SaveAt(ts=[0.5]),
            stepsize_controller=PID(1e-9, 1e-9),
        )
        return solution.ys["a"][0, 1, 0] + solution.ys["b"][0]

    growth = np.exp(2 * 0.375)
    assert jax.value_and_grad(end)(2.0) == approx((growth - 0.5, 0.375 * growth), rel=1e-6)


@pytest.mark.slow
def test_diffrax_is_loaded_only_when_it_is_needed():
    code = (
        "import sys, lcjax; lcjax.Shooting(); lcjax.Standard();"
        "assert not {'diffrax', 'optimistix'} & set(sys.modules); lcjax.Rosenbrock()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


class Idle(optx.Newton):
    """Claims a root wherever it starts."""

    def terminate(self, *arguments):
        return jnp.array(True), optx.RESULTS.successful


@pytest.fixture(scope="module")
def start():
    return lcjax.find_cycle(rotor())


@pytest.mark.parametrize(
    "root_finder",
    [
        pytest.param(optx.Newton(rtol=0.1, atol=0.1), marks=pytest.mark.slow),
        pytest.param(optx.LevenbergMarquardt(1e-9, 1e-9), marks=pytest.mark.exhaustive),
    ],
    ids=class_name,
)
def test_even_a_loose_root_finder_gives_an_accurate_cycle(root_finder, start):
    method = lcjax.Shooting(solver=diffrax.Dopri8(), root_finder=root_finder)
    cycle = lcjax.find_cycle(rotor(0.1), start=start, method=method)
    assert cycle.stats["orbits"] == 0
    assert cycle.period == approx(rotor_period(0.1), rel=1e-7)


@pytest.mark.exhaustive
def test_nothing_but_the_root_finder_corrects(start):
    method = lcjax.Shooting(root_finder=Idle(1e-9, 1e-9))
    cycle = lcjax.find_cycle(rotor(0.1), start=start, method=method, throw=False)
    # Only simulation can then get there.
    assert cycle.stats["orbits"] > 0
    assert name_of(cycle) != "successful" or cycle.period == approx(rotor_period(0.1), rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [lcjax.Shooting, lcjax.Standard])
def test_a_controller_that_overrides_its_tolerance_is_inaccurate(method):
    controller = PID(1e-8, 1e-10, dtmin=0.5, force_dtmin=True)
    with pytest.raises(lcjax.NoCycleError, match=r"inaccurate: .*tighter tolerances"):
        lcjax.find_cycle(
            pulsed(1.0, 1.0, 8.0),
            method=method(stepsize_controller=controller, solver=diffrax.Bosh3()),
        )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "method",
    [
        lcjax.Shooting(solver=diffrax.Kvaerno3(), root_finder=NEWTON),
        lcjax.Shooting(solver=lcjax.Rosenbrock(), root_finder=CHORD),
        lcjax.Standard(change=1e-9, solver=diffrax.Kvaerno5()),
        lcjax.Tracking(
            change=1e-9,
            solver=diffrax.HalfSolver(diffrax.Bosh3()),
            stepsize_controller=PID(1e-9, 1e-11, pcoeff=0.3, icoeff=0.3),
        ),
    ],
    ids=lambda method: f"{class_name(method)}-{class_name(method.solver)}",
)
def test_a_paced_model_has_its_closed_form(method):
    def onset(theta):
        return lcjax.find_cycle(pulsed(*theta), start=first, method=method).y0[0]

    first, theta = lcjax.find_cycle(pulsed()), jnp.array([0.1, 5.0, 1.5])
    exact = jax.value_and_grad(lambda theta: pulsed_onset(*theta))(theta)
    np.testing.assert_allclose(np.hstack(jax.value_and_grad(onset)(theta)), np.hstack(exact), 1e-5)


@pytest.mark.exhaustive
def test_a_root_finder_follows_arclength_round_two_folds():
    def field(t, y, p):
        # The squared radius s has drive = s^3 - 6 s^2 + 11 s, with folds at 6.38 and 5.62.
        s = y[0] ** 2 + y[1] ** 2
        growth = (p["drive"] - s**3 + 6 * s**2 - 11 * s) / 20
        return growth * y[0] - y[1], growth * y[1] + y[0]

    model = lcjax.ode(field, [0.0, -1.0], {"drive": 6.0}, section=(0, 0.0))
    first, method = lcjax.find_cycle(model), lcjax.Shooting(root_finder=CHORD)
    cycle = lcjax.find_cycle(model.with_parameters({"drive": 7.0}), start=first, method=method)
    assert lcjax.FALLBACKS[cycle.stats["fallback"]] == "arclength"
    assert cycle.y0[1] ** 2 == approx(np.roots([1, -6, 11, -7]).real.max(), rel=1e-6)


_LONG = functools.partial(pytest.param, marks=pytest.mark.exhaustive)


@pytest.mark.slow
@pytest.mark.parametrize("root_finder", [NEWTON, _LONG(CHORD)], ids=class_name)
@pytest.mark.parametrize(
    "solver", [diffrax.Tsit5(), _LONG(diffrax.Dopri8()), _LONG(diffrax.Kvaerno5())], ids=class_name
)
def test_the_papers_periods_and_derivatives(solver, root_finder, noble_reference):
    first, method = (
        lcjax.find_cycle(noble()),
        lcjax.Shooting(solver=solver, root_finder=root_finder),
    )

    @jax.jit
    @jax.value_and_grad
    def period(theta):
        return lcjax.find_cycle(noble(*theta), start=first, method=method).period

    for case in noble_reference["cycles"]:
        assert period(jnp.array(case["theta"], float))[0] == approx(case["period"], rel=1e-6)
    slopes = noble_reference["d_period_d_theta_at_1_1_1"]
    np.testing.assert_allclose(period(jnp.ones(3))[1], slopes, rtol=1e-4)
