"""Setting a parameter of a file gives what editing the file gives."""

import warnings

import jax
import numpy as np
import pytest
from systems import approx

import lcjax
from lcjax.branches.axis import Axis

pytest.importorskip("libsbml")
from test_sbml import NETWORK, assert_same_flow, light_of, listed, lit, reaction, sbml, species

pytestmark = pytest.mark.filterwarnings("ignore:.*(switch|their limit):lcjax.LcjaxWarning")


def written(folder, text, name="model.xml"):
    (folder / name).write_text(text)
    return folder / name


def loaded(folder, text, name="model.xml", **options):
    return lcjax.load_model(written(folder, text, name), **options)


@pytest.mark.slow
def test_a_smaller_compartment_concentrates_the_amounts_that_a_file_gives(shared):
    model = lcjax.load_model(shared / "hard" / "brusselator_amounts.xml")
    smaller = model.with_parameters({"cell": 0.8})
    assert smaller.initial_state == approx([1.25, 1.25])
    assert lcjax.find_cycle(smaller).period == approx(6.1237, abs=5e-5)


def test_a_switch_in_time_follows_its_constant(shared):
    model = lcjax.load_model(shared / "hard" / "switch_in_time.xml")
    for a, source in ((1, 2), (0, 1), (-1, 1), (1e-3, 2)):
        changed = model.with_parameters({"a": a})
        assert changed.equations == model.equations
        assert changed.vector_field(0.0, np.zeros(2)) == approx([source, 0])


@pytest.mark.parametrize(
    ("name", "value", "old", "new"),
    [
        ("nucleus", 0.5, 'size="0.3"', 'size="0.5"'),
        ("total", 5, 'id="total" value="3"', 'id="total" value="5"'),
        ("S", 2, 'initialAmount="1.2"', 'initialConcentration="2"'),
    ],
)
def test_amounts_and_assignments_follow_as_in_roadrunner(name, value, old, new, tmp_path):
    model = loaded(tmp_path, NETWORK).with_parameters({name: value})
    assert_same_flow(model, written(tmp_path, NETWORK.replace(old, new), "edited.xml"), 2.0)
    lcjax.save_model(model, model.initial_state, tmp_path / "copy.xml")
    assert lcjax.load_model(tmp_path / "copy.xml").parameters == approx(model.parameters)


def test_a_constant_that_is_computed_from_initial_values_follows_their_constants(tmp_path):
    initial = {"x": "2 * start", "total": "x + doubled + time"}
    text = sbml({"x": 0, "start": 1, "total": 0}, {"x": "total - x"}, {"doubled": "2 * x"}, initial)
    model = loaded(tmp_path, text).with_parameters({"start": 3})
    assert (model.initial_state[0], model.parameters["total"]) == approx((6, 18))
    with pytest.warns(lcjax.LcjaxWarning, match="computes total from the initial value of x"):
        model.with_initial_state({"x": 1})
    lcjax.save_model(model, [1.0], tmp_path / "copy.xml")
    assert lcjax.load_model(tmp_path / "copy.xml").parameters["total"] == approx(18)


def test_a_state_that_was_given_a_value_keeps_it(tmp_path):
    text = sbml({"x": 0, "y": 0, "k": 1}, {"x": "-x", "y": "-y"}, initial={"x": "k", "y": "2 / k"})
    model = loaded(tmp_path, text)
    starts = {
        (7, 0.5): model.with_initial_state({"x": 7}),
        (1, 2): model.with_initial_state([1, 2]),
        (4.25, 0.5): model.with_shifted_state({"x": 0.25}),
    }
    for expected, each in starts.items():
        assert each.with_parameters({"k": 4}).initial_state == approx(list(expected))
        assert jax.tree.structure(each) == jax.tree.structure(model)
    with pytest.raises(lcjax.InputError, match="initial value of y is not finite"):
        model.with_parameters({"k": 0})


@pytest.fixture(scope="module")
def binding(tmp_path_factory):
    """A <-> B from an amount of A, so that B ends at 3/4 of `amount / cell`."""
    more = listed("Compartments", ['<compartment id="cell" size="2" constant="true"/>'])
    more += listed(
        "Species",
        [species("B", "cell", 'initialAmount="0"'), species("A", "cell", 'initialAmount="8"')],
    )
    more += listed("Reactions", [reaction("bind", {"A": 1}, {"B": 1}, "cell * (3 * A - B)")])
    return loaded(tmp_path_factory.mktemp("binding"), sbml(more=more))


@pytest.mark.slow
def test_a_conserved_total_follows_in_a_gradient_and_a_population(binding):
    method = lcjax.Equilibrium()
    rest = lcjax.find_cycle(binding, method=method)

    def bound(cell):
        return lcjax.find_cycle(binding.with_parameters({"cell": cell}), rest).y0[0]

    assert jax.value_and_grad(bound)(4.0) == approx((1.5, -6 / 16))
    sizes = np.array([1.0, 3.0, 5.0])
    population = lcjax.solve_population(binding, {"cell": sizes}, method=method, progress=False)
    assert population.y0[:, 0] == approx(6 / sizes)


@pytest.mark.slow
def test_a_conserved_total_follows_along_a_branch(binding):
    branch = lcjax.trace_branch(binding, "cell", (1, 5), method=lcjax.Equilibrium())
    assert branch.values[[0, -1]] == approx([1, 5])
    assert branch.y0[:, 0] == approx(6 / branch.values)


MMT = """[[model]]
c.x = c.total
c.y = 0
[c]
t = 0 bind time
total = 2
on = {}
start = {}
drive = if(t >= start and (t - start) % 10 < 4, on, 0) + if((t + 1) % 10 < 0.5, 1, 0)
dot(x) = y - drive * x
dot(y) = drive * x - y
"""


@pytest.mark.exhaustive
def test_a_conserved_total_follows_in_sensitivities(tmp_path):
    cycle = lcjax.find_cycle(loaded(tmp_path, MMT.format(1, 1), "model.mmt"))
    assert lcjax.sensitivities(cycle, "peak")["peak"]["c.total"] == approx(1, rel=1e-6)


@pytest.mark.parametrize("start", [3, 8, 12])
def test_a_protocol_that_starts_later_is_taken_as_it_repeats(start, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lcjax.LcjaxWarning)
        model = loaded(tmp_path, MMT.format(1, 1), "model.mmt")
        model = model.with_parameters({"on": 2, "total": 3}).with_parameters({"start": start})
    times = np.arange(0.25, 10, 0.5)
    drive = 2 * ((times - start) % 10 < 4) + ((times + 1) % 10 < 0.5)
    assert [model.vector_field(t, np.array([1.0, 0.0]))[1] for t in times] == approx(drive)
    assert model.initial_state == approx([3, 0])


@pytest.mark.parametrize(
    ("light", "old", "new", "options"),
    [
        ("piecewise(2, a * time > 5, 1)", 0, 1, {}),
        ("piecewise(2, time > a, 1)", 1e20, 10, {}),
        ("piecewise(day, time < a, 3) + piecewise(1, time - a > 5, 0)", 10, 1e20, {}),
        ("1 + exp(-a * time)", 0, 1, {}),
        ("1 + a * sin(2 * pi * time / day)", 0, 0.5, {}),
        ("1 + sin(a * time)", 0, 2, {}),
        ("piecewise(1 + sin(time), a > 0.5, 1)", 0, 1, {}),
        ("piecewise(2 + sin(time), time < a, 7)", 100, 1e20, {}),
        ("piecewise(2 + sin(time), time < a, cos(3 * time))", 1e20, 100, {}),
        ("2 + a * sin(time)", 1, -1, {"paced": False}),
    ],
)
def test_what_a_constant_decides_about_forcing_is_decided_again(light, old, new, options, tmp_path):
    model = loaded(tmp_path, lit(light, a=old), **options).with_parameters({"day": 30})
    model = model.with_initial_state([0.3]).with_parameters({"a": new})
    edited = loaded(tmp_path, lit(light, a=new, day=30), "edited.xml", **options)
    times = np.linspace(0.1, 50, 7)
    assert model.parameters == approx(edited.parameters)
    assert light_of(model, times) == approx(light_of(edited, times))
    assert model.initial_state == approx([0.3])
    lcjax.save_model(model, [0.3], tmp_path / "copy.xml")
    assert light_of(lcjax.load_model(tmp_path / "copy.xml"), times) == approx(
        light_of(model, times)
    )


def test_a_saved_copy_starts_after_a_switch_that_was_moved(tmp_path):
    model = loaded(tmp_path, lit("piecewise(2, a * time > 5, 1)", a=0)).with_parameters({"a": 1})
    lcjax.save_model(model, model.initial_state, tmp_path / "copy.xml")
    assert_same_flow(model, tmp_path / "copy.xml", 2.0)


def test_forcing_that_is_off_cannot_be_differentiated(tmp_path):
    model = loaded(tmp_path, lit("1 + a * sin(time)", a=0))
    with pytest.raises(lcjax.InputError, match=r"a decides how model\.xml is forced"):
        jax.grad(lambda a: model.with_parameters({"a": a}).vector_field(0.0, np.ones(1))[0])(0.0)


def test_a_branch_cannot_switch_forcing_on(tmp_path):
    model = loaded(tmp_path, lit("1 + a * sin(time)", a=0))
    with pytest.raises(lcjax.InputError, match="forced in another way"):
        Axis(model, "a").across((0, 1))


PULSED = """[[model]]
c.V = -80
c.w = 0
[c]
t = 0 bind time
P = {P}
mode = {mode}
i_stim = if(t % P < 2, -30 * mode, 0)
dot(V) = -(V + 80) / 10 - i_stim
    label membrane_potential
dot(w) = mode - w / P
"""


@pytest.mark.parametrize(("mode", "change"), [(1, {"P": 50}), (0, {"mode": 1})])
def test_a_constant_that_the_cell_shares_with_its_stimulus_sets_both(mode, change, tmp_path):
    values = {"P": 100, "mode": mode}
    model = loaded(tmp_path, PULSED.format(**values), "model.mmt").with_parameters(change)
    edited = loaded(tmp_path, PULSED.format(**values | change), "edited.mmt")
    assert model.parameters == approx(edited.parameters)
    paced = lcjax.load_model(tmp_path / "edited.mmt", period=70)
    assert paced.with_parameters({"P": 30}).equations == paced.equations
