import itertools
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import DOP853, LSODA

from lcjax import find_cycle, load_model
from lcjax.cycles import discretisation
from lcjax.errors import InputError
from lcjax.models import NobleConcentration
from lcjax.models.ode import ode
from lcjax.periodic.conserved.quantities import find_conserved

#: A model whose switches chatter would never finish its beats; their start is enough here.
MAX_STEPS = 5000

rate = jax.jit(lambda model, t, y: model.equations.rate(t, y, model.values))
evaluate = jax.jit(jax.vmap(lambda conserved, y: conserved(y, ()), in_axes=(None, 0)))


def simulate(model, span=20.0, method=DOP853, rtol=1e-11):
    """States and times from SciPy, over `span`, or over two beats of a paced model."""
    edges = np.asarray(model.equations.edges(model.values)) if model.equations.paced else [0, span]
    states, times = [np.asarray(model.initial_state)], [0.0]
    for _ in range(1 + model.equations.paced):
        for start, end in itertools.pairwise(edges):

            def field(t, y, start=start, end=end):
                return np.asarray(rate(model, np.clip(t, start + 1e-12, end - 1e-12), y))

            solver = method(field, start, states[-1], end, rtol=rtol, atol=1e-3 * rtol)
            while solver.status == "running" and len(states) < MAX_STEPS:
                solver.step()
                states.append(solver.y.copy())
                times.append(solver.t)
    return np.array(states), np.array(times)


def discover(model, **options):
    states, times = simulate(model, **options)
    return find_conserved(model.equations, model.values, states, times), states


def along(conserved, states):
    """H at each state. One padded shape keeps the tests to one compilation a model."""
    padded = np.resize(states, (-(-len(states) // 512), 512, len(states[0])))
    return np.concatenate([evaluate(conserved, part) for part in padded])[: len(states)]


def assert_affine(values, exact, tolerance=1e-10):
    """`values` is a + b * `exact`, which is all that defines a conserved quantity."""
    values, exact = ((each - each[0]) / (each - each[0])[-1] for each in (values, exact))
    np.testing.assert_allclose(values, exact, rtol=0, atol=tolerance * np.abs(exact).max())


def lotka_volterra(t, y, p):
    return y[0] * (p["a"] - y[1]), y[1] * (y[0] - p["b"])


def cell(t, y, p):
    """A paced store and buffered cytosol, a two-state channel, and a dose that is frozen."""
    calcium, store, closed, opened, dose = y
    opening = (0.1 + 20 * (t < 0.1)) * closed - 5 * opened
    flux = p["g"] * opened * (store - calcium) - 4 * calcium**2 / (0.1 + calcium**2)
    free = 1 / (1 + p["buffer"] * p["kd"] / (p["kd"] + calcium) ** 2)
    leak = p["leak"] * p["gate"] * store
    return free * flux, -flux / p["volume"] - leak, -opening, opening, -p["washout"] * dose


CELL = {"g": 2, "buffer": 0.4, "kd": 0.05, "volume": 0.3, "leak": 0, "gate": 0, "washout": 0}


def total_calcium(states, p):
    calcium, store = states[..., 0], states[..., 1]
    return calcium + p["buffer"] * calcium / (p["kd"] + calcium) + p["volume"] * store


@pytest.fixture(scope="module")
def buffered():
    names = ("calcium", "store", "closed", "open", "dose")
    model = ode(cell, [0.02, 3, 1, 0, 0], CELL, period=1.0, jumps=0.1, state_names=names)
    return model, *discover(model)


POINTS = np.array([[0.02, 3, 1, 0, 0], [0.004, 2, 1, 0, 0], [0.9, 7, 1, 0, 0], [0.1, 1, 1, 0, 0]])


def test_charge_occupancy_and_frozen_states_are_found(buffered):
    model, conserved, states = buffered
    assert conserved.involved(states[0], model.values) == (
        ("closed", "open"),
        ("dose",),
        ("calcium", "store"),
    )
    assert np.ptp(along(conserved, states), axis=0).max() < 1e-9
    assert_affine(along(conserved, POINTS)[:, 2], total_calcium(POINTS, CELL))
    assert all(conserved.holds(y) for y in POINTS)


def test_linear_terms_hold_everywhere_and_curved_ones_go_on_straight(buffered):
    _, conserved, _ = buffered
    far = np.array([[1e3, 3, -40, 1e6, 7], [2e3, 3, 0, 0, 0], [3e3, 3, 0, 0, 0], [-1, 3, 0, 0, 0]])
    values = along(conserved, far)
    np.testing.assert_array_equal(values[0, :2], [1e6 - 40, 7])
    np.testing.assert_allclose(np.diff(values[:3, 2]), 1e3 / CELL["volume"], rtol=1e-2)
    assert np.isfinite(values).all()
    assert not conserved.holds(far[1])
    assert conserved.holds(np.array([0.02, 1e6, -40, 1e6, 0]))


def test_a_conductance_costs_no_refit(buffered):
    model, conserved, _ = buffered
    theta = model.with_parameters({"g": 4.0, "pacing.period": 0.5}).values
    assert conserved.refitted(theta, POINTS, ()) is conserved
    moved = (model.equations.parameter_names.index("g"),)
    assert not jax.make_jaxpr(lambda theta: conserved.refitted(theta, POINTS, moved))(theta).eqns


@given(st.floats(0.05, 3), st.floats(0.01, 2), st.floats(0.005, 1))
def test_refitting_follows_volumes_and_buffers(buffered, volume, buffer, kd):
    model, conserved, _ = buffered
    changes = {"volume": volume, "buffer": buffer, "kd": kd}
    refitted = conserved.refitted(model.with_parameters(changes).values, POINTS, ())
    assert refitted.holds(POINTS[0])
    values = along(refitted, POINTS)[:, 2]
    exact = total_calcium(POINTS, changes) / volume
    np.testing.assert_allclose(values - values[0], exact - exact[0], atol=1e-9)


def test_refitting_under_jit_and_vmap(buffered):
    model, conserved, _ = buffered
    cases = [
        {},
        {"volume": 0.6},
        {"leak": 1e-6, "gate": 1.0},
        {"washout": 0.1},
        {"volume": 0.0},
        {},
    ]
    theta = np.array([model.with_parameters(each).values for each in cases])
    states = np.tile(POINTS[:2], (len(cases), 1, 1))
    states[-1, 1, 0] = 80.0

    def difference(theta, states):
        refitted = conserved.refitted(theta, states, ())
        return (refitted(states[1], theta) - refitted(states[0], theta))[2], refitted.holds(
            states[1]
        )

    values, holds = jax.jit(jax.vmap(difference))(theta, states)
    assert holds.tolist() == [True, True, False, False, False, True]
    assert np.isfinite(values).all()
    for index in (0, 1, 5):
        p = CELL | cases[index]
        exact = np.diff(total_calcium(states[index], p))[0] / p["volume"]
        np.testing.assert_allclose(values[index], exact, rtol=1e-9)


def test_a_failed_refit_is_recovered_from(buffered):
    model, conserved, _ = buffered
    broken = conserved.refitted(model.with_parameters({"washout": 1.0}).values, POINTS, ())
    assert not broken.holds(POINTS[0])
    assert broken.refitted(model.values, POINTS, ()).holds(POINTS[0])


@pytest.mark.slow
def test_first_and_second_derivatives_of_a_refit(buffered):
    model, conserved, _ = buffered
    moved = tuple(model.equations.parameter_names.index(name) for name in ("volume", "kd"))

    def found(x):
        theta = model.with_parameters({"volume": x[0], "kd": x[1]}).values
        refitted = conserved.refitted(theta, POINTS, moved)
        return (refitted(POINTS[2], theta) - refitted(POINTS[0], theta))[2]

    def exact(x):
        total = total_calcium(POINTS, CELL | {"volume": x[0], "kd": x[1]})
        return (total[2] - total[0]) / x[0]

    def derivatives(function):
        both = jax.jacfwd(lambda x: (jax.grad(function)(x),) * 2, has_aux=True)
        return jax.jit(both)(np.array([0.3, 0.05]))

    for value, expected in zip(derivatives(found), derivatives(exact), strict=True):
        np.testing.assert_allclose(value, expected, rtol=1e-8)


def test_a_refit_has_a_reverse_derivative_despite_samples_outside_the_domain():
    def f(t, y, p):
        flux = jnp.sqrt(p["volume"] * (y[0] - y[1])) - 0.1
        return -flux, flux / p["volume"]

    conserved, states = discover(ode(f, [1, 0.2], {"volume": 2.0}))

    def ratio(volume):
        refitted = conserved.refitted((volume,), states[:1], (0,))
        return refitted(jnp.array([0.0, 1.0]), ())[0] / refitted(jnp.array([1.0, 0.0]), ())[0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(ratio))(3.0), (3, 1), rtol=1e-12)


def test_a_parameter_hidden_by_a_zero_is_watched():
    def f(t, y, p):
        flux = (2 + jnp.sin(t)) * y[0] - y[1]
        return -flux, flux * (1 + p["a"] * p["b"])

    model = ode(f, [1.0, 0.5], {"a": 0.0, "b": 2.0}, period=2 * np.pi)
    conserved, states = discover(model)
    for changes in ({"a": 1.0}, {"a": 1.0, "b": 3.0}):
        conserved = conserved.refitted(model.with_parameters(changes).values, states[:1], ())
    weights = along(conserved, np.eye(2))[:, 0]
    assert weights[0] / weights[1] == pytest.approx(4)


@settings(max_examples=12)
@given(st.floats(0.3, 3), st.floats(0.3, 3), st.floats(0.02, 8))
def test_lotka_volterra(a, b, predators):
    model = ode(lotka_volterra, [1.0, predators], {"a": a, "b": b})
    conserved, states = discover(model, span=8.0, rtol=1e-6)
    assert conserved.count == 1
    x, y = (states[:: len(states) // 4][:4] * np.linspace([0.5, 2], [2, 9], 4)).T
    values = along(conserved, np.stack([x, y], axis=1))[:, 0]
    assert_affine(values, x - b * np.log(x) + y - a * np.log(y), 1e-8)


@pytest.mark.parametrize(
    ("f", "y0", "count"),
    [
        (lambda t, y, p: [y[1], -2 * y[0]], [1, 0], 1),
        (lambda t, y, p: [y[1], -jnp.sin(y[0])], [2.5, 0], 1),
        (lambda t, y, p: [y[1] * y[2], -2 * y[0] * y[2], 0.7 * y[0] * y[1]], [1, 0.3, 0.5], 2),
        # Poles at 0 and 1, near the orbit.
        (lambda t, y, p: y * (1 - y) * jnp.array([y[1] - 0.5, 0.5 - y[0]]), [0.9, 0.5], 1),
        # Not a number wherever y0 < y1, which is inside the sampled box.
        (lambda t, y, p: jnp.array([-1, 1]) * (jnp.sqrt(y[0] - y[1]) - 0.1), [1, 0.2], 1),
        (lambda t, y, p: [y[1], (1 - y[0] ** 2) * y[1] - y[0]], [2, 0], 0),
        (lambda t, y, p: [y[1], -y[0] - 1e-8 * y[1]], [1, 0], 0),
        (lambda t, y, p: [y[1] - y[0], y[0] - y[1] - 1e-9 * y[1]], [1, 0], 0),
        # These keep log x - log y and log x + 1e9 z, which are singular where they lead.
        (lambda t, y, p: [-y[0], -0.1 * y[1], 1e-9], [1, 1, 0], 0),
        # Frozen along this trajectory, but not a little beyond it.
        (lambda t, y, p: [1 - y[0], jnp.maximum(y[0] - 1.3, 0)], [1.01, 2], 0),
    ],
)
def test_small_systems(f, y0, count):
    conserved, states = discover(ode(f, y0))
    assert conserved.count == count
    assert np.ptp(along(conserved, states), axis=0).max(initial=0) < 1e-8


def test_slow_drift_and_a_brief_leak_are_not_conserved():
    def f(t, y, p):
        flux = (1 + jnp.sin(2 * jnp.pi * t)) * y[0] - y[1]
        return -flux, flux + p["leak"] * (t < 5e-4), 1e-9

    for leak, names in ((0.0, (("y0", "y1"),)), (1e-4, ())):
        model = ode(f, [1, 0, 0], {"leak": leak}, period=1.0)
        conserved, states = discover(model)
        assert conserved.involved(states[0], model.values) == names


def test_no_quantities_trace_nothing():
    model = NobleConcentration()
    conserved, states = discover(model, span=0.6, method=LSODA, rtol=1e-6)
    assert conserved(states[0], model.values).shape == (0,)
    assert conserved.refitted(model.values, states[:2], (0,)) is conserved
    assert not jax.tree.leaves(conserved)


def test_declared_quantities_are_checked_and_used():
    def declare(conserved):
        model = ode(lotka_volterra, [1.0, 3.0], {"a": 1.5, "b": 0.7}, conserved=conserved)
        return discover(model, span=8.0, rtol=1e-6)[0]

    def energy(y, p):
        return y.sum() - p["b"] * jnp.log(y[0]) - p["a"] * jnp.log(y[1])

    conserved, y = declare(energy), np.array([1.0, np.e])
    np.testing.assert_allclose(conserved(y, (2.0, 0.7)), [np.e - 1])
    assert conserved.refitted((2.0, 0.7), y[None], (0,)) is conserved
    assert conserved.involved(y, (2.0, 0.7)) == (("y0", "y1"),)
    assert declare([]).count == 0
    with pytest.raises(InputError, match="Quantity 1 of `conserved` is not conserved"):
        declare([energy, lambda y, p: y.sum()])
    with pytest.raises(InputError, match="not independent"):
        declare([energy, lambda y, p: energy(y, p) ** 2])


#: Linear and curved quantities of each shared model, frozen states among the linear ones. The
#: counts were recorded from the search; the test checks each quantity against a simulation.
COUNTS = {
    "ToRORd_dynCl_endo": (1, 1),
    "Trovato2020": (0, 1),
    "aslanidi_atrial_model_2009": (2, 0),
    "beeler_reuter_model_1977": (0, 0),
    "bondarenko_szigeti_bett_kim_rasmusson_2004_apical": (1, 0),
    "bueno_2007_epi": (0, 0),
    "clancy_rudy_2002": (4, 0),
    "courtemanche_ramirez_nattel_1998": (0, 0),
    "decker_2009": (0, 1),
    "difrancesco_noble_model_1985": (0, 0),
    "dokos_model_1996": (1, 0),
    "fox_mcharg_gilmour_2002": (0, 0),
    "grandi_pasqualini_bers_2010_ss": (1, 0),
    "hodgkin_huxley_squid_axon_model_1952_modified": (0, 0),
    "iyer_2004": (7, 1),
    "livshitz_rudy_2007": (2, 0),
    "luo_rudy_1991": (0, 0),
    "mahajan_shiferaw_2008": (0, 0),
    "maleckar_model_2009": (2, 0),
    "maltsev_2009": (1, 0),
    "matsuoka_model_2003": (1, 0),
    "noble_model_1962": (0, 0),
    "noble_model_1998": (0, 0),
    "ohara_rudy_2011_endo": (0, 1),
    "ohara_rudy_cipa_v1_2017": (4, 1),
    "paci_hyttinen_aaltosetala_severi_ventricularVersion": (0, 0),
    "pasek_simurda_orchard_christe_2008": (3, 0),
    "ramirez_nattel_courtemanche_2000": (1, 0),
    "ten_tusscher_model_2006_epi": (0, 1),
    "winslow_model_1999": (2, 0),
}


def myokit_beats(path, model):
    """Three beats from Myokit, or from SciPy if Myokit cannot simulate the file."""
    import myokit
    import myokit.formats
    from myokit.lib import guess

    if myokit.Sundials.version() is None:
        pytest.skip("needs SUNDIALS and a C compiler")
    equations = model.equations
    source = myokit.formats.importer("cellml").model(str(path))
    protocol, period = guess.remove_embedded_protocol(source), 1 / equations.seconds
    if equations.paced and protocol is None:
        return simulate(model, method=LSODA, rtol=1e-7)
    if equations.paced:
        _, duration, period = np.asarray(equations.edges(model.values))
        protocol = myokit.pacing.blocktrain(period, duration, level=protocol.head().level())
    simulation = myokit.Simulation(source, protocol if equations.paced else None)
    simulation.set_tolerance(1e-10, 1e-7)
    try:
        log = simulation.run(
            3 * period, log=myokit.LOG_STATE + myokit.LOG_BOUND, progress=myokit.Timeout(5)
        )
    except (myokit.SimulationError, myokit.SimulationCancelledError, ArithmeticError):
        return simulate(model, method=LSODA, rtol=1e-5)
    return np.array([log[name] for name in model.state_names]).T, np.array(log.time()) % period


def load(shared, name):
    path = shared / "cellml" / f"{name}.cellml"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = load_model(path)
        return model, *myokit_beats(path, model)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", COUNTS)
def test_published_models(shared, name):
    model, states, times = load(shared, name)
    conserved = find_conserved(model.equations, model.values, states, times)
    quantities = conserved.layout.quantities if conserved.count else ()
    curved = sum(bool(each.curved) for each in quantities)
    assert (conserved.count - curved, curved) == COUNTS[name]
    at_rest = find_conserved(model.equations, model.values, states[:1], times[:1])
    assert at_rest.count == conserved.count
    if not conserved.count:
        return
    scale = np.abs(conserved.linear) @ np.abs(states).max(axis=0)
    # The simulation's absolute tolerance is 1e-10.
    assert (np.ptp(along(conserved, states), axis=0) <= 1e-6 * scale + 1e-10).all()
    for case in json.loads((shared / "cellml" / "reference.json").read_text()):
        if case["file"] == f"{name}.cellml" and "states_at_onset" in case:
            settled = np.array([case["states_at_onset"][0][each] for each in model.state_names])
            assert conserved.holds(settled)
            # The reference's own integration error grows with its beats, up to 1e5 of them.
            allowed = max(1e-8, 5e-12 * case["beats_run"]) * scale
            assert (np.ptp(along(conserved, [states[0], settled]), axis=0) <= allowed).all()


@pytest.mark.slow
def test_ten_tusscher_after_a_change_of_volume(shared):
    model, states, times = load(shared, "ten_tusscher_model_2006_epi")
    conserved = find_conserved(model.equations, model.values, states, times)
    points = states[:: len(states) // 5]
    volume = float(model.parameters[model.parameter_name("V_c")])
    moved = (model.equations.parameter_names.index(model.parameter_name("V_c")),)

    def changes(volume, moved=()):
        theta = model.with_parameters({"V_c": volume}).values
        refitted = conserved.refitted(theta, points, moved)
        values = jax.vmap(lambda y: refitted(y, theta)[0])(points)
        return values - values[0]

    larger = model.with_parameters({"V_c": 1.4 * volume})
    fresh = along(find_conserved(model.equations, larger.values, states, times), points)[:, 0]
    assert np.ptp(fresh) > 1e-3
    for function in (changes, jax.jit(changes)):
        np.testing.assert_allclose(function(1.4 * volume), fresh - fresh[0], atol=1e-10)
    step = 1e-4 * volume
    difference = (changes(volume + step) - changes(volume - step)) / (2 * step)
    derivative = jax.jit(jax.jacrev(lambda v: changes(v, moved)))(volume)
    np.testing.assert_allclose(derivative, difference, atol=1e-6 * np.abs(difference).max())


def _chain(t, y, p):
    """A forced exchange along eight pools, the first of which may leak."""
    flows = (2 + jnp.sin(2 * np.pi * t)) * p["rate"] * y[:-1] - y[1:]
    return jnp.append(-flows, 0.0) + jnp.append(p["leak"] * (1 - y[0]), flows)


@pytest.mark.slow
def test_cold_starts_share_their_quantities_while_those_hold(monkeypatch):
    searches, search = [], discretisation.conserved_along
    monkeypatch.setattr(
        discretisation, "conserved_along", lambda *x: searches.append(x) or search(*x)
    )
    model = ode(_chain, np.ones(8), {"rate": 0.5, "leak": 0.0}, period=1.0)
    for rate in (0.5, 0.6):
        cycle = find_cycle(model.with_parameters({"rate": rate}))
        assert len(cycle.conserved) == len(searches) == 1
        assert cycle.y0.sum() == pytest.approx(8, rel=1e-9)
    leaking = find_cycle(model.with_parameters({"leak": 1.0}))
    assert not leaking.conserved and abs(leaking.y0.sum() - 8) > 0.01
