"""Stimuli after a cycle and S1-S2 curves, against closed forms, SciPy and Myokit."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import STORED
from figures import assert_legible
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from systems import approx, pulsed, rotor, rotor_period, scipy_flow

import lcjax
from benchmarks.peer_myokit import Peer, sundials
from benchmarks.protocols import beat_from

CELL = STORED / "paced_cell.mmt"


@pytest.fixture(scope="module")
def cycle():
    return lcjax.find_cycle(lcjax.load_model(CELL))


def scipy_beat(model, y0, length):
    """The last state, and the APD90, of one stimulus and what follows for so long."""
    unhurried = model.with_parameters({"pacing.period": 10 * length})
    pulse = scipy_flow(unhurried, y0, 2.0, dense_output=True)
    quiet = unhurried.with_parameters({"pacing.amplitude": 0.0})
    rest = scipy_flow(quiet, pulse.y[:, -1], length - 2.0, dense_output=True)

    def voltage(t):
        return pulse.sol(t)[0] if t < 2 else rest.sol(t - 2)[0]

    times = np.concatenate([np.linspace(0, 10, 2001), np.linspace(10, length, 500)])
    values = np.array(list(map(voltage, times)))
    top, rise = times[values.argmax()], values.max() - y0[0]
    up = brentq(lambda t: voltage(t) - y0[0] - rise / 2, 0, top)
    if values[-1] > y0[0] + rise / 10:
        return rest.y[:, -1], 0.0
    return rest.y[:, -1], brentq(lambda t: voltage(t) - y0[0] - rise / 10, top, length) - up


def test_a_premature_beat_and_a_pause_under_a_changed_model(cycle):
    model = cycle.model.with_parameters({"g_out": 0.5})
    beats = lcjax.simulate(cycle, stimuli=(0, 200, 1100), until=1500, model=model)
    y, apds = np.asarray(cycle.y0), []
    for length in (200.0, 900.0, 400.0):
        y, apd = scipy_beat(model, y, length)
        apds.append(apd)
    assert beats.results.tolist() == 3 * ["successful"] and beats.times[[0, -1]].tolist() == [
        0,
        1500,
    ]
    np.testing.assert_allclose(beats.biomarkers["apd90"], apds, atol=2e-3)
    np.testing.assert_allclose(beats.states[-1], y, 1e-4)
    np.testing.assert_allclose(beats.observe("i_leak"), 0.12 * (beats.observe() + 80), 1e-12, 1e-12)
    assert set(beats.times[beats.observe("i_stim") != 0] // 100) == {0, 2, 11}


def test_the_cycles_own_pacing_repeats_its_biomarkers(cycle):
    beats = lcjax.simulate(cycle, until=1200)
    assert beats.onsets.tolist() == [0, 400, 800]
    for name, value in lcjax.biomarkers(cycle).items():
        np.testing.assert_allclose(beats.biomarkers[name], value, 1e-4, err_msg=name)


def test_beats_that_fail_are_named(cycle):
    beats = lcjax.simulate(cycle, [50, 60])
    assert beats.results.tolist() == ["not_repolarised", "not_captured"]
    assert not beats.biomarkers["apd90"].any()
    with pytest.warns(lcjax.LcjaxWarning, match="ended at time"):
        broken = lcjax.simulate(cycle, [0, 400], model=cycle.model.with_parameters({"g_out": -1e4}))
    assert (
        broken.results[-1] in ("nonfinite", "max_steps_reached")
        and np.isfinite(broken.states).all()
    )


@settings(max_examples=10)
@given(st.lists(st.floats(0.15, 3), min_size=1, max_size=4))
def test_pulses_into_a_linear_model_add_up(gaps):
    decay = lcjax.find_cycle(pulsed(duration=0.1, amplitude=3.0))
    stimuli = np.cumsum(gaps)
    beats, end = lcjax.simulate(decay, stimuli), stimuli[-1] + 1
    added = 3 * np.expm1(0.1) * np.exp(stimuli - end).sum()
    assert beats.observe()[-1] == approx(decay.y0[0] * np.exp(-end) + added, rel=1e-4)


def test_a_free_oscillator_takes_on_its_new_period():
    beats = lcjax.simulate(lcjax.find_cycle(rotor(1.0)), until=60, model=rotor(2.0))
    assert len(beats.onsets) > 3
    assert beats.biomarkers["period"][-1] == approx(rotor_period(2.0), rel=1e-5)
    assert beats.biomarkers["peak"][-1] == approx(2**0.5, rel=1e-5)


def test_the_curve_its_slope_and_the_refractory_period(cycle):
    def apd(interval):
        return scipy_beat(cycle.model, scipy_beat(cycle.model, cycle.y0, interval)[0], 400.0)[1]

    curve = lcjax.restitution(cycle, [20, 200, 400, 700])
    assert curve.results.tolist() == ["not_captured", *3 * ["successful"]]
    np.testing.assert_allclose(curve.apd90, [0, *map(apd, (200.0, 400.0, 700.0))], atol=0.01)
    assert curve.slope[1] == approx((apd(200.5) - apd(199.5)), abs=5e-3)
    own = float(lcjax.biomarkers(cycle)["apd90"])
    np.testing.assert_allclose(curve.diastolic_intervals, curve.intervals - own)
    either_side = [lcjax.simulate(cycle, [0, curve.refractory_period + x]) for x in (-0.25, 0.25)]
    assert [each.results[1] for each in either_side] == ["not_captured", "successful"]
    assert_legible(lcjax.plot_restitution(curve))


def test_chosen_intervals_run_from_the_refractory_period_to_the_pacing_period(cycle):
    curve = lcjax.restitution(cycle)
    assert set(curve.results) == {"successful"} and len(curve.intervals) == 30
    assert 0 < curve.intervals[0] - curve.refractory_period < 2
    assert curve.apd90[-1] == approx(lcjax.biomarkers(cycle)["apd90"], abs=0.01)
    more = lcjax.restitution(cycle, np.tile(curve.intervals, 3))
    np.testing.assert_allclose(more.apd90, np.tile(curve.apd90, 3), atol=1e-9)


@pytest.mark.slow
def test_apds_have_derivatives_through_the_cycle_and_the_beat(cycle):
    names = "g_out", "g_in", "pacing.duration", "pacing.period"

    def apds(values, **options):
        model = cycle.model.with_parameters(dict(zip(names, values[:4], strict=True)))
        intervals = values[4] * jnp.array([20.0, 200.0, 700.0])
        return lcjax.restitution(lcjax.find_cycle(model, cycle), intervals, **options).apd90

    at = jnp.array([0.6, 1.2, 2.0, 400.0, 1.0])
    steps = 1e-3 * np.diag(at)
    expected = [(apds(at + x, rtol=1e-8) - apds(at - x, rtol=1e-8)) / 2e-3 for x in steps]
    found = jax.jacrev(lambda values: apds(values, rtol=1e-7))(at)
    np.testing.assert_allclose(found * at, np.transpose(expected), 2e-3, 2e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda cycle: lcjax.restitution(cycle, [1.5, 300]), "no longer than the stimulus"),
        (lambda cycle: lcjax.restitution(cycle, [np.nan]), "finite numbers"),
        (lambda cycle: lcjax.restitution(cycle, []), "at least one"),
        (lambda cycle: lcjax.restitution(cycle.model), "Expected a cycle"),
        (lambda cycle: lcjax.simulate(cycle, [0, 1]), "no longer than the stimulus"),
        (lambda cycle: lcjax.simulate(cycle, [300, 200]), "not intervals"),
        (lambda cycle: lcjax.simulate(cycle, [0, 500], 400), "not before `until`"),
        (lambda cycle: lcjax.simulate(cycle), "Give `stimuli`"),
        (lambda cycle: lcjax.simulate(cycle, [0], model=rotor()), "the states of the cycle"),
    ],
)
def test_bad_input_is_named(cycle, call, cause):
    with pytest.raises(lcjax.InputError, match=cause):
        call(cycle)


def test_the_command(run, tmp_path, cycle):
    status, out, _ = run(
        "restitution", CELL, "--intervals", "20,200", 400, "--json", "--out", tmp_path
    )
    values = json.loads(out)
    assert (status, values["intervals"], values["apd90"][0]) == (0, [20, 200, 400], None)
    assert values["refractory_period"] == lcjax.restitution(cycle).refractory_period
    assert lcjax.read_table(tmp_path / "s1s2.csv")["apd90 (ms)"][1:].tolist() == values["apd90"][1:]
    steady = values["dynamic"][3]
    faster = lcjax.find_cycle(cycle.model.with_parameters({"pacing.period": steady["period"]}))
    assert steady["apd90"] == approx(lcjax.biomarkers(faster)["apd90"], abs=2e-3)
    assert (tmp_path / "restitution.png").stat().st_size > 10_000
    for arguments, cause in ((("--intervals", 1), "the stimulus"), (("--unpaced",), "no S1")):
        status, _, err = run("restitution", CELL, *arguments)
        assert (status, cause in err) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "file",
    [
        "mmt/ohara-2011.mmt",
        "cellml/ten_tusscher_model_2006_epi.cellml",
        "cellml/beeler_reuter_model_1977.cellml",
    ],
)
def test_published_models_agree_with_myokit(shared, tmp_path, file):
    if not sundials():
        pytest.skip("needs SUNDIALS and a C compiler, for Myokit")
    model = lcjax.load_model(shared / file, period=1000)
    cycle, peer = lcjax.find_cycle(model), Peer(model, tmp_path, 1e-10, 1e-12)
    unhurried = Peer(model.with_parameters({"pacing.period": 3000}), tmp_path, 1e-10, 1e-12)

    def s2_beat(interval):
        return beat_from(peer, unhurried.run(cycle.y0, interval)[0])

    chosen = lcjax.restitution(cycle)
    curve = lcjax.restitution(cycle, [*chosen.intervals[::3], 2500])
    expected = [s2_beat(each)[2] for each in np.asarray(curve.intervals)]
    np.testing.assert_allclose(curve.apd90, expected, atol=0.05)
    rest, amplitude, _ = s2_beat(1000.0)
    for shift in (-0.5, 0.5):
        onset, rise, _ = s2_beat(chosen.refractory_period + shift)
        assert (onset < rest + amplitude / 2 and rise > 2 / 3 * amplitude) == (shift > 0)
