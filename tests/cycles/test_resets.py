"""Cycles with resets, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hybrid_systems import (
    GRAVITY,
    ball,
    ball_closed_form,
    bolus,
    bolus_level,
    izhikevich,
    izhikevich_by_scipy,
)
from scipy.integrate import solve_ivp
from systems import NEWTON_METHODS, approx, method_id, name_of

import lcjax

slow = pytest.mark.slow
both_methods = pytest.mark.parametrize("method", NEWTON_METHODS, ids=method_id)


def decay(t, y, p):
    return -y


def add_one(t, y, p):
    return y + 1


def below_half(t, y, p):
    return 0.5 - y[0]


@pytest.mark.parametrize(
    ("reset", "options", "message"),
    [
        ({"map": lambda t, y, p: y[0], "when": below_half}, {}, r"shape \(\), but the state has"),
        ({"map": lambda t, y, p: jnp.ones(3), "at": 1.0}, {"period": 2.0}, r"returns shape \(3,\)"),
        ({"map": add_one, "when": lambda t, y, p: y}, {}, "must return one number"),
        ({"map": add_one, "when": lambda t, y, p: y[0] > 1}, {}, "returns True or False"),
        ({"map": add_one, "when": lambda t, y, p: y[2]}, {}, "reads past the end"),
        ({"map": add_one, "when": lambda t, y, p: y[0] - t}, {}, "a reset depends on t"),
        ({"map": add_one, "at": 1.0}, {}, "Give `period` too"),
        ({"map": add_one, "at": 3.0}, {"period": 2.0}, "between 0 and the period"),
        ({"map": add_one, "at": []}, {"period": 2.0}, "is empty"),
        ({"map": add_one}, {}, "either `when`"),
        ({"map": add_one, "when": below_half, "at": 1.0}, {}, "either `when`"),
        ({"map": 0.0, "at": 1.0}, {}, "must be a function"),
    ],
)
def test_a_bad_reset_is_refused_with_its_cause(reset, options, message):
    with pytest.raises(lcjax.InputError, match=message):
        lcjax.ode(decay, [1.0, 2.0], resets=[lcjax.Reset(**reset)], **options)


@slow
@pytest.mark.parametrize("method", [*NEWTON_METHODS, lcjax.Standard()], ids=method_id)
def test_the_izhikevich_neuron_has_scipys_period(method):
    cycle = lcjax.find_cycle(izhikevich(), method=method)
    assert cycle.period == approx(44.812414, rel=1e-6)
    assert cycle.spikes == (1,)
    assert lcjax.biomarkers(cycle)["peak"] == approx(30.0, abs=1e-5)
    assert 0 < lcjax.biomarkers(cycle)["apd90"] < 5


@slow
def test_a_chattering_neuron_reports_its_burst():
    model = izhikevich().with_parameters({"c": -50.0, "d": 2.0})
    cycle = lcjax.find_cycle(model)
    (spikes,) = cycle.spikes
    times, _ = izhikevich_by_scipy(model, cycle.y0, 2 * spikes)
    assert spikes == 5
    assert cycle.period == approx(times[-1] - times[-1 - spikes], rel=1e-6)


@slow
@both_methods
def test_a_hump_below_the_threshold_is_no_spike(method):
    """The closed form between spikes of this forced neuron repeats with two in three periods."""
    fire = lcjax.Reset(lambda t, y, p: 0 * y, when=lambda t, y, p: y[0] - 1)
    model = lcjax.ode(
        lambda t, y, p: 0.951 - y + 2.857 * jnp.sin(2 * np.pi * t), 0.0, period=1.0, resets=[fire]
    )
    cycle = lcjax.find_cycle(model, method=method)
    assert (cycle.beats, cycle.spikes) == (3, (2,))


@slow
@both_methods
def test_derivatives_through_a_spike_are_scipys(method):
    model = izhikevich().with_parameters({"d": 3.0, "a": 0.01})
    start = lcjax.find_cycle(model, method=method)
    slopes = jax.grad(lambda p: lcjax.find_cycle(model.with_parameters(p), start).period)(
        model.parameters
    )
    for name, value in model.parameters.items():
        periods = [
            np.diff(izhikevich_by_scipy(model.with_parameters({name: value * x}), start.y0, 14)[0])
            for x in (1.001, 0.999)
        ]
        assert slopes[name] * value == approx((periods[0] - periods[1])[-1] / 0.002, abs=2e-3)


@slow
def test_the_phase_response_holds_on_both_sides_of_a_spike():
    cycle = lcjax.find_cycle(izhikevich())
    for time in np.array([0.001, 0.02, 0.5, 0.97]) * float(cycle.period):
        y, response = np.asarray(cycle.evaluate(time)), lcjax.phase_response(cycle, time)
        for kick in 1e-3 * np.eye(2):
            late, early = (izhikevich_by_scipy(cycle.model, y + x, 4)[0][-1] for x in (-kick, kick))
            assert response @ kick == approx((late - early) / 2, rel=1e-3, abs=1e-8)


@slow
@both_methods
@pytest.mark.parametrize("at", [8.0, 0.0, 24.0])
def test_a_bolus_has_its_closed_form(method, at):
    model, times = bolus().with_parameters({"at": at}), np.array([0.5, 7.0, 9.0, 23.0, 30.0])
    cycle = lcjax.find_cycle(model, method=method)
    level = functools.partial(bolus_level, model.parameters)
    assert cycle.observe(times) == approx(level(times), rel=1e-6)
    assert cycle.multipliers == approx([np.exp(-2.4)], rel=1e-6)
    # Time zero is before a dose at zero, and after one at the end of the period.
    assert cycle.y0 == approx([level(1e-12 if at else -1e-12)], rel=1e-6)
    assert lcjax.biomarkers(cycle)["peak"] == approx(level(at + 1e-12), rel=1e-6)


@slow
@both_methods
def test_a_bolus_has_the_derivatives_of_its_closed_form(method):
    start, times = lcjax.find_cycle(bolus(), method=method), jnp.array([3.0, 15.0])

    def levels(p):
        return lcjax.find_cycle(bolus().with_parameters(p), start).observe(times)

    values = bolus().parameters | {"k": jnp.array(0.13), "at": jnp.array(9.5)}
    expected = jax.jacfwd(bolus_level)(values, times)
    for name, slopes in jax.jit(jax.jacrev(levels))(values).items():
        assert slopes == approx(expected[name], rel=1e-5)


@slow
def test_second_derivatives_follow_the_time_of_a_reset():
    expected = jax.hessian(lambda A: ball_closed_form(A, 0.5)[0])(0.4)
    for method in NEWTON_METHODS:
        start = lcjax.find_cycle(ball(), method=method)
        y0 = lambda A: lcjax.find_cycle(ball().with_parameters({"A": A}), start).y0  # noqa: B023, E731
        assert jax.jacfwd(jax.jacfwd(y0))(0.4) == approx(expected, rel=1e-4)


@slow
@both_methods
def test_a_ball_on_a_table_has_its_closed_form(method):
    cycle = lcjax.find_cycle(ball(), method=method)
    y0, multipliers = ball_closed_form(0.4, 0.5)
    assert cycle.y0 == approx(y0, rel=1e-6)
    assert cycle.multipliers == approx(multipliers, abs=1e-5)
    slopes = jax.jacfwd(lambda p: lcjax.find_cycle(ball().with_parameters(p), cycle).y0)(
        ball().parameters
    )
    expected = jax.jacfwd(ball_closed_form, (0, 1))(0.4, 0.5)[0]
    assert np.ravel([slopes["A"], slopes["e"]]) == approx(np.ravel(expected), rel=1e-5)


@slow
def test_the_balls_branch_has_its_fold_and_its_doubling_and_ends_by_grazing():
    branch = lcjax.trace_branch(ball(), "A", (0.1, 1.2))
    fold, doubling = branch.special_points
    least = np.pi * GRAVITY / 3
    assert (fold.kind, fold.value) == ("fold", approx(least, rel=1e-6))
    assert doubling.value == approx(np.hypot(least, 2 * GRAVITY * 1.25 / 2.25), rel=1e-6)
    # The impact passes through time zero at the fold.
    assert set(branch.ends) == {"grazing", "bound"}
    assert branch.multipliers.prod(axis=1) == approx(np.full(len(branch.values), 0.25), abs=1e-5)
    doubled = lcjax.trace_branch(ball(), "A", (0.1, 0.54), start=doubling)
    assert (doubled.beats == 2).all() and doubled.stable.all()
    locus = lcjax.trace_locus(ball(), fold, {"A": (0.1, 1.2), "e": (0.3, 0.8)})
    A, e = locus.values.T
    assert approx(np.pi * GRAVITY * (1 - e) / (1 + e), rel=1e-6) == A


@slow
def test_the_transition_matrices_hold_the_jumps():
    from lcjax.periodic.floquet import multipliers_of, subdivided_map

    for model in (ball(), izhikevich().with_parameters({"a": 0.005, "d": 1.0}), bolus()):
        cycle = lcjax.find_cycle(model)
        for parts in (1, 2):
            matrix, trivial, _ = subdivided_map(*cycle._carried[:2], parts)
            assert multipliers_of(matrix) == approx(cycle.multipliers, abs=1e-5)
            assert trivial == approx(1.0, abs=1e-4)


@functools.cache
def drawn_system():
    """A forced focus with a field that switches, a threshold that moves, and a timed kick."""

    def field(t, y, p):
        leak = jnp.where(y[0] > 0.4, p["leak"], 0.3)
        return jnp.array([p["drive"] - leak * y[0] - y[1], p["w"] * y[0] - y[1]])

    fire = lcjax.Reset(
        lambda t, y, p: jnp.array([-0.3 * y[1], y[1] + p["d"] * (1.2 + jnp.cos(t))]),
        when=lambda t, y, p: y[0] - 1 - p["A"] * jnp.sin(t),
    )
    kick = lcjax.Reset(lambda t, y, p: y.at[1].multiply(p["kick"]), at="at")
    parameters = dict.fromkeys(("leak", "drive", "w", "d", "A", "kick", "at"), 0.5)
    return lcjax.ode(field, [0.0, 0.0], parameters, period=2 * np.pi, resets=[kick, fire])


def drawn_by_scipy(p, y, beats):
    def field(t, y):
        return p["drive"] - (p["leak"] if y[0] > 0.4 else 0.3) * y[0] - y[1], p["w"] * y[0] - y[1]

    def threshold(t, y):
        return y[0] - 1 - p["A"] * np.sin(t)

    threshold.terminal, threshold.direction = True, 1
    options = {"events": threshold, "rtol": 1e-12, "atol": 1e-13, "max_step": 0.05}
    for t, end in [(0.0, p["at"]), (p["at"], 2 * np.pi)] * beats:
        kicks = t == 0
        while t < end:
            run = solve_ivp(field, (t, end), y, **options)
            t, y = run.t[-1], run.y[:, -1]
            y = [-0.3 * y[1], y[1] + p["d"] * (1.2 + np.cos(t))] if run.status else y
        y = np.array([y[0], y[1] * (p["kick"] if kicks else 1)])
    return y


@slow
@pytest.mark.parametrize("seed", [581, *range(2, 14)])
def test_drawn_systems_agree_between_collocation_shooting_and_scipy(seed):
    ranges = {"leak": (0.1, 0.6), "drive": (0.6, 1.1), "w": (0.1, 0.4), "d": (0.2, 0.8)}
    ranges |= {"A": (0.3, 0.6), "kick": (0.2, 1.8), "at": (0.5, 6.0)}
    generator = np.random.default_rng(seed)
    p = {name: generator.uniform(*bounds) for name, bounds in ranges.items()}
    model = drawn_system().with_parameters(p)
    first = lcjax.find_cycle(model, throw=False)
    if name_of(first) == "not_periodic":
        ends = [drawn_by_scipy(p, np.asarray(first.y0), 20)]
        ends += [drawn_by_scipy(p, ends[-1], 1) for _ in range(12)]
        assert np.abs(np.array(ends[1:]) - ends[0]).max(axis=1).min() > 1e-6
        return
    second = lcjax.find_cycle(model, first, lcjax.Shooting(rtol=1e-10, atol=1e-12))
    y0, beats = np.asarray(first.y0), int(first.beats)
    assert name_of(first) == "successful"
    onsets = first.evaluate(2 * np.pi * np.arange(beats))
    assert np.abs(onsets - second.y0).max(axis=1).min() < 1e-5
    assert drawn_by_scipy(p, y0, beats) == approx(y0, abs=1e-5)
    columns = [
        drawn_by_scipy(p, y0 + x, beats) - drawn_by_scipy(p, y0 - x, beats)
        for x in 1e-5 * np.eye(2)
    ]
    for cycle in (first, second):
        assert cycle.multipliers.sum().real == approx(np.trace(columns) / 2e-5, abs=2e-4)


@slow
def test_a_warm_start_does_not_keep_a_reset_that_no_longer_fires_or_miss_a_new_one():
    p = {"leak": 0.5, "w": 0.3, "d": 0.3, "A": 0.3, "kick": 1.1, "at": 3.0}
    cycle = lcjax.find_cycle(drawn_system().with_parameters(p | {"drive": 0.4}))
    counts = set()
    for drive in (0.5, 0.6, 0.7, 0.6, 0.5):
        model = drawn_system().with_parameters(p | {"drive": drive})
        cycle = lcjax.find_cycle(model, cycle)
        y0 = np.asarray(cycle.y0)
        assert drawn_by_scipy(p | {"drive": drive}, y0, int(cycle.beats)) == approx(y0, abs=1e-5)
        counts.add(bool(np.diff(cycle.observe(np.linspace(0, 6.28, 2000))).min() < -0.3))
    assert counts == {False, True}


@slow
@both_methods
def test_newtons_method_does_not_leap_past_a_threshold(method):
    """Without its reset, this neuron would settle far above the threshold."""
    fire = lcjax.Reset(lambda t, y, p: 0 * y, when=lambda t, y, p: y[0] - 1)

    def field(t, y, p):
        return 0.01 * (p["I"] - y) + 0.3 * jnp.sin(2 * np.pi * t)

    model = lcjax.ode(field, 0.0, {"I": 0.5}, period=1.0, resets=[fire])
    quiet = lcjax.find_cycle(model, method=method)
    for start in (None, quiet):
        cycle = lcjax.find_cycle(model.with_parameters({"I": 4.0}), start, method)
        assert cycle.beats > 20 and lcjax.biomarkers(cycle, beat=0)["peak"] < 1.001


@functools.cache
def two_thresholds():
    """A level that falls, and two resets that each add to it as it passes a threshold."""
    resets = [
        lcjax.Reset(lambda t, y, p: y + jnp.array([p["up"], 0.0]), when=lambda t, y, p: 1 - y[0]),
        lcjax.Reset(
            lambda t, y, p: y.at[1].add(1), when=lambda t, y, p: p["way"] * (y[0] - p["b"])
        ),
    ]
    return lcjax.ode(decay, [2.0, 0.0], {"up": 2.0, "b": 1.5, "way": -1.0}, resets=resets)


@slow
@both_methods
def test_a_state_that_only_falls_has_a_downward_section(method):
    cycle = lcjax.find_cycle(two_thresholds(), method=method)
    assert cycle.period == approx(np.log(3), rel=1e-7)
    assert 1.2 < cycle.y0[0] < 2.8
    assert cycle.multipliers == approx([1 / 3], rel=1e-5)


@slow
@both_methods
@pytest.mark.parametrize("changes", [{"b": 1.0}, {"way": 1.0}], ids=["together", "set_off"])
def test_resets_that_fire_together_are_named(method, changes):
    model, start = two_thresholds().with_parameters(changes), lcjax.find_cycle(two_thresholds())
    for cycle in (None, start):
        assert name_of(lcjax.find_cycle(model, cycle, method, False)) == "simultaneous_resets"


@slow
def test_a_neuron_that_fires_another_at_once_is_named():
    resets = [
        lcjax.Reset(lambda t, y, p: (0.0, y[1] + 0.1), when=lambda t, y, p: y[0] - 1),
        lcjax.Reset(lambda t, y, p: (y[0] + 0.1, 0.0), when=lambda t, y, p: y[1] - 1),
    ]
    pair = lcjax.ode(lambda t, y, p: 1.5 - y, [0.0, 0.3], resets=resets)
    assert name_of(lcjax.find_cycle(pair, throw=False)) == "simultaneous_resets"


@slow
@both_methods
@pytest.mark.parametrize("e", [0.0, 0.5, 0.95])
def test_a_ball_that_comes_to_lie_on_its_table_is_named(method, e):
    model = ball().with_parameters({"A": 0.001, "e": e})
    with pytest.raises(lcjax.NoCycleError, match="resets_pile_up: A reset fires ever more often"):
        lcjax.find_cycle(model, method=method)


@slow
def test_a_cycle_that_touches_a_threshold_is_named_and_one_that_barely_crosses_it_fires():
    def circle(t, y, p):
        return (1 - y[0] ** 2 - y[1] ** 2) * y + jnp.array([-y[1], y[0]])

    reset = lcjax.Reset(lambda t, y, p: y / 2, when=lambda t, y, p: y[0] - p["level"])
    model = lcjax.ode(circle, [0.0, 0.9], {"level": 1.0}, resets=[reset])
    for method in NEWTON_METHODS:
        assert name_of(lcjax.find_cycle(model, method=method, throw=False)) == "grazing"
        for level, fires in ((1.0003, False), (0.9997, True)):
            cycle = lcjax.find_cycle(model.with_parameters({"level": level}), method=method)
            radii = np.linalg.norm(cycle.evaluate(np.linspace(0, 6.3, 500)), axis=1)
            assert (radii.min() < 0.6) == fires


@slow
def test_a_start_above_the_threshold_is_explained():
    with pytest.raises(lcjax.NoCycleError, match=r"resets\[0\] is above zero from the start"):
        lcjax.find_cycle(izhikevich().with_initial_state({"v": 40.0}))


@slow
def test_only_what_a_reset_keeps_is_conserved():
    def exchange(t, y, p):
        return {
            "a": y["b"] - y["a"],
            "b": y["a"] - y["b"],
            "c": -y["c"] + y["d"],
            "d": y["c"] - y["d"],
        }

    move = lcjax.Reset(lambda t, y, p: y | {"a": y["a"] / 2, "c": y["c"] + y["a"] / 2}, at=0.5)
    back = lcjax.Reset(lambda t, y, p: y | {"d": 0.0, "b": y["b"] + y["d"]}, at=[1.0, 1.5])
    y0 = {"a": 1.0, "b": 2.0, "c": 0.0, "d": 1.0}
    cycle = lcjax.find_cycle(lcjax.ode(exchange, y0, period=2.0, resets=[move, back]))
    assert cycle.conserved == (("a", "b", "c", "d"),)
    assert sum(cycle.y0.values()) == approx(4.0, rel=1e-9)


@slow
def test_simulate_passes_through_resets():
    cycle = lcjax.find_cycle(bolus())
    missed = lcjax.simulate(cycle, stimuli=(0, 48), until=72)
    expected = (float(cycle.y0[0]) + 2 * np.exp(0.8)) * np.exp(-7.2) + 2 * np.exp(-1.6)
    assert missed.states[-1] == approx([expected], rel=1e-5)
    cycle = lcjax.find_cycle(izhikevich())
    model = izhikevich().with_parameters({"I": 15.0})
    beats = lcjax.simulate(cycle, until=300, model=model)
    spikes = np.unique(beats.times[1:][np.diff(beats.times) == 0])
    assert spikes == approx(izhikevich_by_scipy(model, cycle.y0, len(spikes))[0], abs=1e-3)
    assert beats.biomarkers["peak"] == approx(np.full(len(beats.onsets), 30.0), abs=1e-3)


@slow
def test_a_dose_and_its_clearance_are_fitted():
    times = np.arange(0.25, 24, 0.5)
    levels = bolus_level(bolus().parameters | {"k": 0.15, "dose": 2.6}, times)
    trace = lcjax.Trace(times, levels + 1e-3 * np.random.default_rng(0).normal(size=len(times)))
    recording = lcjax.Recording(trace, stimulus_time=0.0)
    best = lcjax.fit(lcjax.Posterior(bolus(), recording, ["k", "dose"]))
    assert [best.mle["k"], best.mle["dose"]] == approx([0.15, 2.6], rel=5e-3)
