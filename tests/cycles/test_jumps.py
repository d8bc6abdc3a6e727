"""Fields that jump at a threshold of the state, however that is written."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, assume, example, given, settings
from hypothesis import strategies as st
from systems import NEWTON_METHODS, approx, method_id, scipy_flow

import lcjax
from lcjax.models.structure import structure_of

pytestmark = pytest.mark.filterwarnings("error::lcjax.LcjaxWarning")
newton_methods = pytest.mark.parametrize("method", NEWTON_METHODS, ids=method_id)


def _in_a_loop(x):
    return jax.lax.scan(lambda total, part: (total + part * (x > 0), None), 0.0, jnp.ones(2) / 2)[0]


#: Each is 1 above zero and 0 below, for |x| < 10.
STEPS = {
    "where": lambda x: jnp.where(x > 0, 1.0, 0.0),
    "jit": jax.jit(lambda x: jnp.where(0 >= x, 0.0, 1.0)),  # noqa: SIM300
    "sign": lambda x: (1 + jnp.sign(x)) / 2,
    "heaviside": lambda x: jnp.heaviside(x, 0.5),
    "vector": lambda x: (jnp.stack([x, x - 50]) > 0).sum(),
    "cond": lambda x: jax.lax.cond(x > 0, lambda: 1.0, lambda: 0.0),
    "switch": lambda x: jax.lax.switch((x / 10 + 1).astype(int), [lambda: 0.0, lambda: 1.0]),
    "piecewise": lambda x: jnp.piecewise(x, [x > 0], [1.0, 0.0]),
    "ratio": lambda x: (1 + x / jnp.abs(x)) / 2,
    "copysign": lambda x: 0.5 + jnp.copysign(0.5, x),
    "floor": lambda x: jnp.floor(x / 10) + 1,
    "ceil": lambda x: jnp.ceil(x / 10),
    "round": lambda x: jnp.round(0.5 + x / 10),
    "remainder": lambda x: ((x + 10) - (x + 10) % 10) / 10,
    "checkpoint": jax.checkpoint(lambda x: 1.0 * (x > 0)),
    "scan": _in_a_loop,
}


@pytest.mark.parametrize("way", STEPS)
def test_a_step_can_be_held_on_either_side(way):
    model = lcjax.ode(lambda t, y, p: STEPS[way](y[0] - p["level"]), [0.0], {"level": 0.3})
    structure = structure_of(model.equations)

    @jax.jit
    def held(y, side_of):
        sides = jnp.where(structure.distances(0.0, side_of, model.values) > 0, 1, -1)
        return structure.rate(0.0, y, model.values, sides)[0]

    below, above = np.array([0.2]), np.array([0.4])
    assert [held(y, side) for y in (below, above) for side in (below, above)] == approx(
        [0, 1, 0, 1]
    )


def test_one_threshold_is_one_switch():
    def field(t, y, p):
        return jnp.where(y < p["a"], 1.0, 0.0) + jnp.where(p["a"] <= y[::-1], 2.0, 0.0)

    assert structure_of(lcjax.ode(field, [0.0, 1.0], {"a": 0.5}).equations).switches == 2


def _threshold(t, y, p, kind):
    """A level that is fixed, moves with time, or depends on which side another state is."""
    return p["level"] + [0.0, 0.1 * jnp.cos(2 * t), jnp.where(y[0] > p["level"], 0.1, -0.1)][kind]


def _gaps(t, y, p):
    """How far each state is above its threshold."""
    kinds = [0] * (len(y) - 2) + [1, 2]
    return [y[i] - _threshold(t, y, p, kind) for i, kind in enumerate(kinds)]


def _bank(ways, t, y, p):
    """Forced states, each with a push of its own above its threshold, and out of phase."""
    return [
        p["drive"] * jnp.sin(t + 2.4 * i) - p["decay"] * y[i] + p["push"] * STEPS[way](gap)
        for i, (way, gap) in enumerate(zip(ways, _gaps(t, y, p), strict=True))
    ]


_VALUES = {"drive": 2.0, "decay": 1.0, "push": 0.3, "level": 0.2}
_WAYS = ("jit", "sign", "vector", "cond", "floor", "heaviside", "ratio")
_BANKS = [
    _WAYS,
    pytest.param(tuple(way for way in STEPS if way not in _WAYS), marks=pytest.mark.exhaustive),
]


@functools.cache
def _solved_bank(ways, method):
    model = lcjax.ode(functools.partial(_bank, ways), [0.0] * len(ways), _VALUES, period=2 * np.pi)
    start = lcjax.find_cycle(model, method=method)
    return model, start


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [lcjax.Collocation(rtol=1e-9), lcjax.Shooting(1e-10, 1e-12)], ids=method_id
)
@pytest.mark.parametrize("ways", _BANKS, ids=["common", "others"])
# Shrinking a failure would compile for many minutes.
@settings(max_examples=3, phases=[Phase.explicit, Phase.generate])
@given(st.floats(1.7, 2.5), st.floats(0.7, 1.3), st.floats(0.1, 0.5), st.floats(0.05, 0.3))
# One crossing moves through time zero, and two others change places.
@example(2.089725810021101, 1.1, 0.3341037495671918, 0.06246701258845451)
def test_derivatives_across_jumps_match_differences(ways, method, drive, decay, push, level):
    model, start = _solved_bank(ways, method)
    values, step = np.array([drive, decay, push, level]), 1e-4
    times = jnp.array([0.0, 2.0, 4.0])

    def solved(values, start):
        changed = model.with_parameters(dict(zip(_VALUES, values, strict=True)))
        return lcjax.find_cycle(changed, start)

    def states(values):
        return solved(values, near).evaluate(times)

    near = solved(values, start)
    # A state on its threshold has a kink, and a central difference across it is no derivative.
    gaps = [_gaps(t, y, {"level": level}) for t, y in zip(times, states(values), strict=True)]
    assume(np.abs(gaps).min() > 3 * step)
    differences = [(states(values + e) - states(values - e)) / (2 * step) for e in step * np.eye(4)]
    found = jax.jacfwd(states)(values)
    np.testing.assert_allclose(found, np.stack(differences, axis=-1), atol=1e-4)

    run = scipy_flow(near.model, near.y0, 2 * np.pi, method="RK45", rtol=1e-10, atol=1e-11)
    np.testing.assert_allclose(run.y[:, -1], near.y0, atol=2e-6)


@jax.custom_jvp
def _opaque_sign(x):
    return jnp.sign(x)


_opaque_sign.defjvp(lambda primals, tangents: (jnp.sign(*primals), 0 * tangents[0]))


@functools.cache
def _clock(sign):
    """x'' + c x' + x = sgn(x'), whose period is 2 pi / sqrt(1 - c^2 / 4)."""
    field = jax.jit(lambda t, y, p: (y[1], sign(y[1]) - y[0] - p["c"] * y[1]))
    return lcjax.ode(field, [1.0, 1.0], {"c": 0.4}, section=(1, 0.0))


def _period(start, c):
    return lcjax.find_cycle(start.model.with_parameters({"c": c}), start, throw=False).period


@pytest.mark.slow
@newton_methods
def test_a_relay_on_its_section_has_its_closed_form(method):
    period = functools.partial(_period, lcjax.find_cycle(_clock(jnp.sign), method=method))
    exact = lambda c: 2 * np.pi / jnp.sqrt(1 - c**2 / 4)  # noqa: E731
    assert jax.value_and_grad(period)(0.4) == approx(jax.value_and_grad(exact)(0.4), rel=1e-6)


@pytest.mark.exhaustive
def test_second_derivatives_of_shooting_warn_of_jumps():
    start = lcjax.find_cycle(_clock(jnp.sign), method=lcjax.Shooting())
    with pytest.warns(lcjax.LcjaxWarning, match="Second derivatives.*Collocation"):
        jax.eval_shape(jax.hessian(functools.partial(_period, start)), 0.4)
    by_collocation = jax.hessian(functools.partial(_period, lcjax.find_cycle(start.model)))(0.4)
    exact = jax.hessian(lambda c: 2 * np.pi / jnp.sqrt(1 - c**2 / 4))(0.4)
    assert by_collocation == approx(exact, rel=1e-5)


@pytest.mark.slow
@newton_methods
def test_a_jump_that_cannot_be_read_is_warned_of(method):
    """The test before last follows the warning's advice."""
    expected = functools.partial(pytest.warns, lcjax.LcjaxWarning, match="rate of y1 jumps")
    with expected():
        start = lcjax.find_cycle(_clock(_opaque_sign), method=method)
    slope = jax.grad(functools.partial(_period, start))
    with expected():
        slope(0.4)
    if isinstance(method, lcjax.Shooting):
        # The callback may run on another thread, where a warning is recorded all the same.
        with expected():
            jax.jit(slope)(0.41).block_until_ready()
            jax.effects_barrier()


def _ring(t, y, p):
    return jnp.where(jnp.roll(y, 1) < p["threshold"], 1.0, 0.0) - y


@pytest.mark.slow
def test_a_ring_of_switches():
    model = lcjax.ode(_ring, [0.9, 0.2, 0.4], {"threshold": 0.3})
    assert lcjax.find_cycle(model).period == approx(3.7359691, rel=1e-7)
    golden = lcjax.find_cycle(model.with_parameters({"threshold": 0.5}))
    assert golden.period == approx(6 * np.log((1 + 5**0.5) / 2), rel=1e-8)


_FILE = """[[model]]
c.x = 0
c.z = 0
c.w = 0
[c]
t = 0 bind time
level = 0.2
dot(x) = 2 * sin(t) - x + 0.15 * (1 + (x - level) / abs(x - level))
dot(z) = 2 * sin(t + 2) - z + 0.3 * ceil((z - level) / 10)
dot(w) = 2 * sin(t + 4) - w + 0.3 * (1 + floor((w - level) / 10))
"""


@pytest.mark.exhaustive
def test_signs_and_staircases_in_a_file(tmp_path):
    (tmp_path / "steps.mmt").write_text(_FILE)
    with warnings.catch_warnings(action="ignore"):
        model = lcjax.load_model(tmp_path / "steps.mmt", period=2 * np.pi)
    start = lcjax.find_cycle(model)

    def onset(level):
        return lcjax.find_cycle(model.with_parameters({"level": level}), start).y0

    differences = (onset(0.201) - onset(0.199)) / 0.002
    assert np.abs(differences).min() > 1e-3
    np.testing.assert_allclose(jax.jacfwd(onset)(0.2), differences, atol=1e-5)
