"""Members that are predicted from neighbours or paced with extrapolation, against SciPy."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import STORED
from hypothesis import given
from hypothesis import strategies as st
from systems import name_of, scipy_flow

import lcjax
from lcjax.cycles.neighbours import Neighbours, weights_at
from lcjax.cycles.patterns import pattern_of
from lcjax.periodic.modes import Modes

PERIOD, FOLD = 400.0, 2 / 27**0.5
# A load that takes 200 beats to settle. A latch, which has two stable states while `drive` is
# within `FOLD` of zero. And a pair that turns by `turn` and grows by about `growth` in each beat.
SLOW = """
[slow]
drive = 0.05
growth = -0.5
turn = 0.5
dot(load) = (10 * gates.n - load) / 80000
dot(latch) = (x - x^3 + drive) / 4000
    x = latch - 2
a = u - 1
b = v - 1
rate = growth - 4 * (a^2 + b^2)
dot(u) = (rate * a - 6.283185307179586 * turn * b + 20 * engine.pace * a) / 400
dot(v) = (rate * b + 6.283185307179586 * turn * a - 20 * engine.pace * b) / 400

[[protocol]]"""
FIRST = "gates.n = 0.02\nslow.load = 1\nslow.latch = 1\nslow.u = 1.001\nslow.v = 1"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    text = (STORED / "paced_cell.mmt").read_text().replace("[[protocol]]", SLOW)
    text = text.replace("gates.n = 0.02", FIRST).replace("0.12 *", "(0.11 + 0.01 * slow.u) *")
    path = tmp_path_factory.mktemp("cell") / "cell.mmt"
    path.write_text(text.replace("g_out * gates.n", "g_out * (0.5 + slow.load) * gates.n"))
    return path


@pytest.fixture(scope="module")
def cell(path):
    return lcjax.load_model(path)


def solved(cell, members, **options):
    return lcjax.solve_population(cell, members, progress=False, **options)


def assert_periodic(model, y0, beats=1):
    y = y0
    for _ in range(beats):
        y = scipy_flow(model, y, PERIOD, first_step=0.01).y[:, -1]
    np.testing.assert_allclose(y, y0, rtol=2e-6, atol=1e-8)


@given(st.integers(1, 12), st.integers(0, 1000))
def test_a_pattern_is_recognised_under_a_drift(beats, seed):
    random, count = np.random.default_rng(seed), np.arange(3 * beats + 8)[:, None]
    pattern = 0.01 * random.permutation(beats * 5).reshape(beats, 5)
    drift = 0.3 * random.normal(size=5) * np.exp(-count / 300)
    assert pattern_of(pattern[count[:, 0] % beats] + drift) == beats
    assert pattern_of(0.01 * random.normal(size=(60, 5)) + drift[-1]) is None


@given(st.integers(1, 5), st.integers(0, 1000))
def test_weights_reproduce_a_quadratic(size, seed):
    random = np.random.default_rng(seed)
    (place, *places), form = random.normal(size=(32, size)), random.normal(size=(size, size))
    values = np.array([x @ form @ x + x.sum() for x in (place / 3, *places)])
    weights = weights_at(place / 3, np.array(places))
    assert weights.sum() == pytest.approx(1)
    assert weights @ values[1:] == pytest.approx(values[0], abs=0.02 * values.std())


@given(st.integers(0, 1000), st.floats(0.3, 3))
def test_modes_go_where_the_linear_map_does(seed, reach):
    random, values = np.random.default_rng(seed), np.array([0.99, 0.9, -0.5], complex)
    vectors, change = np.eye(3) + 0.2 * random.normal(size=(3, 3)), 0.02 * random.normal(size=3)
    modes = Modes(values, vectors + 0j, np.linalg.inv(vectors) + 0j, np.ones(3), 1)
    matrix, path = (vectors * values.real) @ np.linalg.inv(vectors), [change]
    for _ in range(4100):
        path.append(matrix @ path[-1])
    ahead, whole = modes.ahead(change, 1, reach)
    gaps = np.abs(np.cumsum(path[1:], axis=0) - ahead).max(axis=1)
    assert np.abs(ahead).max() <= reach and gaps[-1 if whole else gaps.argmin()] < 1e-9


def test_a_far_start_takes_a_few_beats(cell):
    model = cell.with_parameters({"g_in": 3.0, "g_out": 0.15})
    cycle = lcjax.find_cycle(model, lcjax.find_cycle(cell))
    assert abs(cycle.multipliers[0]) > 0.99 and cycle.stats["orbits"] < 10
    assert_periodic(model, cycle.y0)


def test_a_near_start_takes_one_jacobian_and_gives_arrays_on_the_users_device(cell):
    model = cell.with_parameters({"g_out": 0.61})
    cycle = lcjax.find_cycle(model, lcjax.find_cycle(cell))
    assert cycle.stats["jacobians"] == 1 and cycle.stats["error"] <= 1
    assert_periodic(model, cycle.y0)
    given = cycle.y0, cycle.observe(np.arange(3.0)), lcjax.biomarkers(cycle)["apd90"]
    assert {each.device for each in given} == {jnp.zeros(1).device}


def test_near_members_share_their_work_and_keep_their_own_multipliers(cell, monkeypatch):
    work, solve = [], Neighbours.solve

    def counted(*arguments):
        work.append(solve(*arguments))
        return work[-1]

    monkeypatch.setattr(Neighbours, "solve", counted)
    members = lcjax.sample_parameters({"g_in": (1.1, 1.3), "g_out": (0.55, 0.65)}, 32)
    population = solved(cell, members)
    assert len(work) == 32 and np.mean([cycle.stats["jacobians"] for cycle in work]) < 1.3
    assert np.median([int(cycle.stats["newton_steps"]) for cycle in work]) <= 3
    assert all(cycle.stats["error"] <= 1 for cycle in work)
    for row in (0, 13, 31):
        model = cell.with_parameters({name: column[row] for name, column in members.items()})
        assert_periodic(model, population.y0[row])
        own = float(abs(lcjax.find_cycle(model).multipliers[0]))
        assert population.multipliers[row] == pytest.approx(own, abs=1e-6)


def _latch(t, y, p):
    return jnp.stack([p["g_in"] * jnp.sin(2 * np.pi * t) - y[0], y[1] - y[1] ** 3 + p["drive"]])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("is_cell", [True, False])
def test_of_two_stable_rhythms_it_is_the_one_that_the_control_reaches(cell, is_cell, seed):
    forced = lcjax.ode(_latch, [0.0, -1.0], {"drive": 0.05, "g_in": 1.2}, period=1.0)
    members = lcjax.sample_parameters({"drive": (0.25, 0.5), "g_in": (1.1, 1.3)}, 20, seed=seed)
    members = {name: x[np.abs(members["drive"] - FOLD) > 0.005] for name, x in members.items()}
    population = solved(cell if is_cell else forced, members)
    latch = population.y0[:, 5] - 2 if is_cell else population.y0[:, 1]
    roots = [np.roots([-1, 0, 1, drive]) for drive in members["drive"]]
    np.testing.assert_allclose(latch, [each[each.imag == 0].real.min() for each in roots], 1e-5)


def test_the_order_of_members_changes_nothing(cell):
    members = lcjax.sample_parameters({"g_in": (0.9, 2.0), "g_out": (0.4, 0.9)}, 20)
    order = np.random.default_rng(0).permutation(20)
    shuffled = solved(cell, {name: column[order] for name, column in members.items()})
    np.testing.assert_allclose(shuffled.y0, solved(cell, members).y0[order], rtol=1e-9)


def test_a_multiplier_just_below_minus_one_leads_straight_to_alternans(cell):
    # Plain pacing would take a thousand beats to get there.
    model = cell.with_parameters({"growth": -0.095})
    cycle = lcjax.find_cycle(model, lcjax.find_cycle(cell))
    assert (name_of(cycle), cycle.beats) == ("successful", 2) and cycle.stats["orbits"] < 100
    assert abs(cycle.y0[6] - 1) > 0.01
    assert_periodic(model, cycle.y0, beats=2)


def test_a_member_that_spends_its_budget_is_named_and_has_a_state(cell):
    members = {"growth": [-0.5, -0.095, 0.3], "turn": [0.5, 0.5, 0.7071067812]}
    short = solved(cell, members, budget=10)
    assert short.results.tolist() == ["successful", "not_settled", "not_settled"]
    assert np.isfinite(short.y0).all() and not short.biomarkers["apd90"][1:].any()
    np.testing.assert_allclose(short.y0[1:, 4], short.y0[0, 4], rtol=0.05)
    # The last never repeats, though it nearly does after 17 beats.
    rhythms = solved(cell, members, budget=1500).rhythms
    assert rhythms.tolist() == ["successful", "alternans", "not_periodic"]
    for budget in (0, "many", np.nan):
        with pytest.raises(lcjax.InputError, match="budget"):
            solved(cell, members, budget=budget)


def test_the_command_takes_a_budget(path, run):
    arguments = "population", path, "--range", "growth=-0.096:-0.094", "--members", 2, "--json"
    assert json.loads(run(*arguments, "--budget", 10)[1])["rhythms"] == {"not_settled": 2}
    assert json.loads(run(*arguments)[1])["rhythms"] == {"alternans": 2}


@pytest.mark.slow
def test_a_narrow_threshold_on_the_way_to_a_stable_cycle_is_not_jumped(shared):
    # This cell nears a stable cycle with 2.09 mM in its store. In Myokit 1.41, a diastolic release
    # at beat 292 takes it to another, where it has the concentrations below after 1,000 beats.
    model = lcjax.load_model(shared / "mmt" / "bartolucci-2020.mmt", period=1000)
    names = "ina.gNa inal.gNaL ito.gto ikr.gKr iks.gKs ik1.gK1 inaca.gNaCa inak.PNaK ical.PCa_base"
    factors = 1.987098, 0.41088, 0.949133, 1.414492, 1.215302, 0.406822, 0.335, 0.506229, 0.416126
    pairs = zip(names.split(), factors, strict=True)
    population = solved(model, {name: [x * float(model.parameters[name])] for name, x in pairs})
    reached = dict(zip(model.state_names, population.y0[0], strict=True))
    assert population.results[0] == "successful"
    assert reached["calcium.Ca_sr"] == pytest.approx(4.075, rel=1e-3)
    assert reached["sodium.Na_i"] == pytest.approx(8.071, rel=1e-3)
