"""Biomarkers, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from systems import approx, forced_decay, name_of, pulsed, pulsed_onset

import lcjax
from lcjax.measures.biomarkers import biomarker_names


def test_a_decaying_pulse():
    duration, amplitude, period = 0.3, 2.0, 1.0
    found = lcjax.biomarkers(lcjax.find_cycle(pulsed(duration, amplitude, period)), (30, 90))
    rest = float(pulsed_onset(duration, amplitude, period))
    peak = rest * np.exp(period - duration)
    half_way = np.log((amplitude - rest) / (amplitude - (rest + peak) / 2))
    expected = {"period": 1, "rest": rest, "peak": peak, "amplitude": peak - rest}
    expected["max_upstroke_velocity"] = amplitude - rest
    for level in (30, 40, 90):
        fall = np.log(peak / (peak - level / 100 * (peak - rest)))
        expected[f"apd{level}"] = duration + fall - half_way
    expected["triangulation"] = expected["apd90"] - expected.pop("apd40")
    assert found == approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_smooth_peak_and_its_derivative():
    start = lcjax.find_cycle(forced_decay())

    def peak(rate):
        return lcjax.biomarkers(
            lcjax.find_cycle(forced_decay().with_parameters({"rate": rate}), start)
        )["peak"]

    assert jax.value_and_grad(peak)(2.0) == approx((5**-0.5, -2 * 5**-1.5), rel=1e-5)
    with pytest.raises(lcjax.InputError, match="percentages"):
        lcjax.biomarkers(start, (0.5, 100))


@pytest.fixture(scope="module")
def beat():
    return lcjax.find_cycle(lcjax.models.BeelerReuter())


def test_an_action_potential_matches_scipy(beat):
    model, rate = beat.model, jax.jit(lambda t, y: beat.model.vector_field(t, y))
    times = np.linspace(0, 500, 500_001)
    settings = {
        "method": "LSODA",
        "rtol": 1e-10,
        "atol": 1e-14,
        "t_eval": times,
        "first_step": 1e-4,
    }
    run = solve_ivp(lambda t, y: np.asarray(rate(t, y)), (0, 500), np.asarray(beat.y0), **settings)
    voltage = run.y[model.state_names.index(model.equations.observed)]
    found = lcjax.biomarkers(beat)
    assert set(found) == set(biomarker_names(model, (50, 90)))
    up = times[np.argmax(voltage > (voltage[0] + voltage.max()) / 2)]
    down = times[voltage > voltage.max() - 0.9 * (voltage.max() - voltage[0])][-1]
    assert found["apd90"] == approx(down - up, abs=3e-3)
    assert found["peak"] == approx(voltage.max(), abs=1e-3)
    assert found["max_upstroke_velocity"] == approx(np.diff(voltage).max() / 1e-3, rel=1e-3)
    assert found["calcium_peak"] > 5 * found["calcium_rest"] > 0


def test_a_weak_stimulus_excites_nothing(beat):
    amplitude = 0.1 * beat.model.parameters["pacing.amplitude"]
    weak = lcjax.find_cycle(
        beat.model.with_parameters({"pacing.amplitude": amplitude}), beat, throw=False
    )
    assert name_of(weak) == "not_excited"
    assert "pacing.amplitude" in weak.message
