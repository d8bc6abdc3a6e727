"""Wherever a number is wanted, a NumPy scalar or an array with no axes does as well."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import approx, rotor, rotor_field, rotor_period

import lcjax
from lcjax.errors import plain

KINDS = [(np.int64, np.float64), (np.uint8, np.float32), (np.array, np.array)]
kinds = pytest.mark.parametrize(("whole", "real"), KINDS, ids=["wide", "narrow", "array"])


def test_only_single_numbers_become_pythons():
    for value in (np.int8(3), np.array(3), jnp.array(3), np.longdouble(3), np.float16(3)):
        assert type(plain(value)) in (int, float)
        assert plain(value) == 3
    for value in (np.ones(1), jax.random.key(0), "3", None):
        assert plain(value) is value


@kinds
def test_methods_are_equal_and_share_compiled_code(whole, real):
    assert lcjax.Standard(beats=np.int64(1000)) == lcjax.Standard(beats=1000)
    for kind in (lcjax.Collocation, lcjax.Shooting, lcjax.Equilibrium, lcjax.Tracking):
        given = kind(rtol=real(2**-20), atol=real(2**-30), max_steps=whole(200))
        assert {given} == {kind(rtol=2**-20, atol=2**-30, max_steps=200)}
    given = lcjax.Standard(change=real(0.5), max_time=whole(9), beats=whole(3))
    assert repr(given) == repr(lcjax.Standard(change=0.5, max_time=9, beats=3))
    for bad in (real(2.5), whole(0), np.True_):
        with pytest.raises(lcjax.InputError, match="beats"):
            lcjax.Standard(beats=bad)


@kinds
def test_models_data_and_priors(whole, real):
    options = {"section": (whole(0), real(0)), "observe": whole(0)}
    model = lcjax.ode(rotor_field, [whole(0), real(-1)], {"mu": whole(1)}, **options)
    assert model.equations == rotor().equations
    assert model.with_parameters({"mu": real(0.5)}).parameters == {"mu": 0.5}
    paced = lcjax.models.BeelerReuter(real(4), period=whole(200), duration=real(2))
    assert paced.parameters["pacing.period"] == 200
    assert lcjax.priors.LogUniform(real(0.5), whole(2)).upper == 2
    assert lcjax.noise.AR1(whole(2), real(0.5)).rho == 0.5
    times = np.arange(3000) / 1000
    trace = lcjax.Trace(times, np.where(times % 1 > 0.1, 100 * np.exp(-9 * (times % 1)), 0) - 80)
    found = lcjax.biomarkers(trace, [whole(50)], beat=whole(1), stimulus_time=real(0.0625))
    assert found == approx(lcjax.biomarkers(trace, [50], beat=1, stimulus_time=0.0625))
    assert lcjax.prepare(trace, period=whole(1), level=real(-60)).period == 1
    recording = lcjax.Recording(trace, period=real(1), gain=whole(2), nodes=whole(200))
    assert {(recording.period, recording.gain, recording.nodes)} == {(1, 2, 200)}
    drug = lcjax.Drug("x", {"IKr": whole(10)}, {"IKr": real(0.5)}, cmax=whole(3))
    assert drug.sample(whole(0)).ic50["IKr"] == 10


@pytest.mark.exhaustive
@kinds
def test_analyses(whole, real):
    model = rotor()
    cycle = lcjax.find_cycle(model)
    assert lcjax.biomarkers(cycle, whole(50), beat=whole(0))["apd50"] == approx(cycle.period / 2)
    assert cycle.observe(cycle.crossing(real(0.5))) == approx(0.5, rel=1e-5)
    slopes = lcjax.sensitivities(cycle, "peak", levels=[real(50)], beat=whole(0))
    assert slopes["peak"]["mu"] == approx(0.5, rel=1e-5)
    assert len(lcjax.plot_sensitivities(slopes, most=whole(1)).axes) == 1
    branch = lcjax.trace_branch(model, "mu", (real(0.5), whole(2)), max_points=whole(200))
    assert branch.periods == approx(rotor_period(branch.values), rel=1e-5)
    assert len(lcjax.find_attractors(model, whole(2), seed=whole(1))) == 1
    options = {"sigma": real(0.0625), "interval": real(0.0625), "beats": whole(2)}
    trace = lcjax.synthetic_trace(model, whole(1), **options)
    noise = lcjax.noise.StudentT(real(0.0625), whole(30))
    posterior = lcjax.Posterior(
        model, trace, ["mu"], bounds={"mu": (real(0.5), whole(2))}, noise=noise
    )
    best = lcjax.fit(posterior, starts=whole(2), key=whole(0), max_evaluations=whole(200))
    assert best.mle["mu"] == approx(1, abs=0.05)
    assert lcjax.predict(posterior, best, probability=real(0.5), num_draws=whole(5), key=whole(0))
    assert np.isfinite(lcjax.NumpyLogDensity(posterior, capacity=whole(4))(best.position))


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::lcjax.LcjaxWarning")
@kinds
def test_samplers(whole, real, tmp_path):
    def density(x):
        return -(x**2).sum() / 2

    def draws(whole, real, name):
        options = {"num_chains": whole(2), "warmup": whole(100), "checkpoint_interval": real(1)}
        options |= {"start": np.ones(2), "checkpoint": tmp_path / name}
        return lcjax.sample(density, whole(1), whole(200), **options).draws["x0"]

    np.testing.assert_array_equal(draws(whole, real, "a.nc"), draws(int, float, "b.nc"))
    algorithm = lcjax.adaptive_metropolis(density, whole(200), adapt_after=whole(20))
    state, _ = algorithm.step(jax.random.key(0), algorithm.init(np.ones(2)))
    assert np.isfinite(state.position).all()
