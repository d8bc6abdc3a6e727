"""Published CellML models, against Myokit."""

import functools
import itertools
import json
import warnings

import jax
import jax.numpy as jnp
import myokit
import myokit.formats
import myokit.lib.guess
import numpy as np
import pytest
from conftest import SHARED
from scipy.integrate import solve_ivp

from lcjax import load_model, save_model
from lcjax.models.equations import Equations

FILES = sorted(path.name for path in (SHARED / "cellml").glob("*.cellml"))
rate = jax.jit(Equations.rate, static_argnums=0)
PACI = "paci_hyttinen_aaltosetala_severi_ventricularVersion.cellml"


@pytest.fixture(scope="module")
def cases(shared):
    return json.loads((shared / "cellml" / "reference.json").read_text())


def import_model(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return myokit.formats.importer("cellml").model(str(path))


def myokit_rates(path, stimulus, heights, states):
    """Myokit's own NumPy code for the file, evaluated on all the states at once."""
    model, writer = import_model(path), myokit.numpy_writer()
    writer.set_lhs_function(lambda lhs: f"values[{str(lhs)!r}]")
    values = {state.qname(): states[:, state.index()] for state in model.states()}
    for equations in model.solvable_order().values():
        for equation in equations:
            with np.errstate(all="ignore"):
                value = eval(writer.ex(equation.rhs), {"numpy": np, "values": values})
            values[str(equation.lhs)] = heights if str(equation.lhs) == stimulus else value
    return np.stack([values[str(s.lhs())] + 0 * heights for s in model.states()], axis=1)


def one_beat(model, state, end, tolerance):
    """The solver's own steps over one beat."""
    theta = jnp.array(model.values)
    edges = [0, float(model.parameters.get("pacing.duration", end / 2)), end]
    times, states, calls = [], [], itertools.count()

    def field(start, _, y):
        assert next(calls) < 100_000, "LSODA has stalled, as it can at a discontinuity"
        return np.asarray(rate(model.equations, start, y, theta))

    for start, stop in itertools.pairwise(edges):
        solution = solve_ivp(
            functools.partial(field, float(start)),
            (start, stop),
            state,
            "LSODA",
            rtol=tolerance,
            atol=tolerance * 1e-3,
        )
        assert solution.success
        state = solution.y[:, -1]
        times += [start] * len(solution.t)
        states += list(solution.y.T)
    return np.array(times, dtype=float), np.array(states)


def test_pacing_follows_the_references(shared, cases):
    first = {case["file"]: case for case in reversed(cases)}
    for name in ("beeler_reuter_model_1977.cellml", "maleckar_model_2009.cellml", PACI):
        model = load_model(shared / "cellml" / name)
        assert model.equations.paced == first[name]["paced"]
        assert model.parameters.get("pacing.period") == first[name].get("pacing_period")


def test_a_constant_stimulus_with_its_timing_beside_it_is_recognised(shared):
    model = load_model(shared / "cellml" / "ramirez_nattel_courtemanche_2000.cellml")
    assert [float(value) for value in model.values[-3:]] == [1000, 1, -2900]


def test_a_spontaneous_model_in_volts_can_be_paced(shared):
    model = load_model(shared / "cellml" / PACI, period=1)
    assert (model.equations.seconds, dict(model.equations.units)["Membrane.Vm"]) == (1, "V")
    assert all(model.parameter_name(name) for name in ("g_Na", "g_CaL", "g_Kr", "g_K1", "g_f"))
    _, states = one_beat(model, model.initial_state, 0.02, 1e-5)
    assert states[0, 0] < -0.07 and states[:, 0].max() > 0


def test_a_saved_file_differs_only_in_its_values(shared, tmp_path):
    source = shared / "cellml" / "beeler_reuter_model_1977.cellml"
    model = load_model(source, period=400)
    save_model(model, model.initial_state * 1.01, tmp_path / "copy.cellml")
    before, after = import_model(source), import_model(tmp_path / "copy.cellml")
    np.testing.assert_array_equal(after.initial_values(True), model.initial_state * 1.01)
    changed = {
        variable.name(): variable.eval()
        for variable in after.variables()
        if variable.rhs().code() != before.get(variable.qname()).rhs().code()
    }
    assert changed == {"IstimStart": 0, "IstimPeriod": 400, "IstimEnd": 1e17}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", FILES)
def test_the_field_matches_myokit_along_a_beat(shared, name):
    path = shared / "cellml" / name
    model = load_model(path)
    stored, theta = model.equations.named(model.values), jnp.array(model.values)
    end = float(stored.get("pacing.period", 1 / model.equations.seconds))
    times, states = one_beat(model, model.initial_state, end, 1e-6)
    heights = (times == 0) * float(stored.get("pacing.amplitude", 0))
    stimulus = myokit.lib.guess.stimulus_current(import_model(path))
    expected = myokit_rates(path, str(stimulus), heights, states)
    points = zip(times.tolist(), states, strict=True)
    found = np.array([rate(model.equations, t, y, theta) for t, y in points])
    assert (np.abs(found - expected) <= 1e-9 * np.abs(expected).max(axis=0)).all()

    some = states[np.linspace(0, len(states) - 1, 100).astype(int)]
    field = jax.vmap(model.equations.rate, (None, 0, None))
    _, pullback = jax.vjp(field, 0.0, some, theta)
    slopes = pullback(np.ones_like(some))
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))

    check_references(shared, name)


def check_references(shared, name):
    """One beat from a steady state that Myokit reached leads to the next onset."""
    path = shared / "cellml" / name
    cases = json.loads((path.parent / "reference.json").read_text())
    for case in (case for case in cases if case["file"] == name):
        assert load_model(path).equations.paced == case["paced"]
        if not (case["paced"] and case["settled"]):
            continue
        period = case["pacing_period"]
        model = load_model(path, period=period)
        scaled = {key: model.parameters[key] * factor for key, factor in case["scale"].items()}
        onsets = [[y[key] for key in model.state_names] for y in case["states_at_onset"]]
        _, states = one_beat(model.with_parameters(scaled), onsets[0], period, 1e-8)
        np.testing.assert_allclose(states[-1], onsets[-1], rtol=1e-4, atol=1e-8)


def test_a_held_state_whose_rate_is_read_is_saved_as_it_is_solved(shared, tmp_path):
    model = load_model(shared / "cellml" / "ramirez_nattel_courtemanche_2000.cellml")
    model = model.with_held_states(["Ca_CSQN"])
    save_model(model, model.initial_state, tmp_path / "held.mmt")
    both = model, load_model(tmp_path / "held.mmt")
    np.testing.assert_allclose(*(each.vector_field(5.0, model.initial_state) for each in both))
