"""Channel factors, against files that are edited by hand and against their own conductances."""

import json

import jax
import numpy as np
import pytest
from conftest import SHARED, STORED
from hypothesis import given
from hypothesis import strategies as st

import lcjax
from lcjax.drugs.drug import CHANNELS

CELL = """[[model]]
membrane.V = -60
k.n = 0.3
k.u = 0.2
k.f = 0.1
ions.Na = 10
ions.K = 140

[engine]
time = 0 bind time
    in [ms]

[membrane]
dot(V) = -(k.IKr + k.IKur + k.IfNa + k.IfK + ions.INaK + ions.IbNa + ions.INa)
    in [mV]
    label membrane_potential

[k]
use membrane.V as V
gKr_base = 0.2
gKr = 1.5 * gKr_base
IKr = gKr * n * (V + 85)
IKur = {IKur} * 0.05 * u^3 * (V + 85)
IfNa = {If} * 0.01 * f * (V - ions.ENa)
IfK = {If} * 0.02 * f * (V + 85)
dot(n) = (1 / (1 + exp(-(V + 20) / 9)) - n) / 90
dot(u) = (1 / (1 + exp(-(V + 30) / 9)) - u) / 5
dot(f) = (1 / (1 + exp((V + 85) / 9)) - f) / 400

[ions]
use membrane.V as V
ENa = 26.7 * log(140 / Na)
gNa = 2
INa = gNa * (V - ENa) / (1 + exp(-0.1 * (V - ENa + 90)))
INaK = {INaK} * 1.2 * (Na / (Na + 12))
IbNa = {IbNa} * 0.003 * (V - ENa)
dot(Na) = -1e-4 * (INa + IbNa + k.IfNa + 3 * INaK)
dot(K) = -1e-4 * (k.IKr + k.IKur + k.IfK - 2 * INaK)
"""
WITHOUT_CONDUCTANCE = "IKur", "If", "INaK", "IbNa"
FILES = sorted(
    path for each in ("cellml", "mmt", "hard") for path in (SHARED / each).glob("*.*m[lt]")
)
FILES = [path for path in FILES if path.parent.name != "hard" or "_model_" in path.name]


def written(folder, **factors):
    text = CELL
    for name in WITHOUT_CONDUCTANCE:
        text = text.replace(f"{{{name}}} * ", f"{factors[name]} * " if name in factors else "")
    (path := folder / "cell.mmt").write_text(text)
    return path


def rates(model, seed=0):
    """From the graph, which compiles nothing, at a state where no gate is shut."""
    program, y = model.equations.field, np.asarray(model.initial_vector)
    y = np.where((y >= 0) & (y <= 1), 0.05 + 0.9 * y, y)
    # Some currents are switched off at rest.
    y[model.equations.section_state] = (
        0.17 * model.initial_vector[model.equations.section_state] or 0.5
    )
    y = y * np.random.default_rng(seed).uniform(0.9, 1, len(y))
    given = dict(
        zip((*program.states, *program.parameters), (*y, *map(float, model.values)), strict=True)
    )
    return np.array([program.graph.evaluate(rate, given) for rate in program.rates])


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    plain = lcjax.load_model(written(tmp_path_factory.mktemp("cell")))
    return lcjax.with_channel_factors(plain, {"IbNa": "IbNa"})


@pytest.mark.parametrize("name", WITHOUT_CONDUCTANCE)
def test_a_current_without_a_conductance_is_scaled_and_saved_as_if_edited(cell, name, tmp_path):
    scaled = cell.with_parameters({f"factor.{name}": 0.4})
    edited = rates(lcjax.load_model(written(tmp_path, **{name: 0.4})))
    assert not np.allclose(rates(cell), edited, 1e-3, 0)
    np.testing.assert_allclose(rates(scaled), edited, 1e-12)
    lcjax.save_model(scaled, scaled.initial_state, tmp_path / "saved.mmt")
    np.testing.assert_allclose(rates(lcjax.load_model(tmp_path / "saved.mmt")), edited, 1e-12)


@given(st.integers(0, 1000))
def test_charge_stays_conserved(cell, seed):
    names = [name for name in cell.parameters if name.startswith("factor.")]
    values = np.random.default_rng(seed).uniform(0, 3, len(names))
    voltage, *_, sodium, potassium = rates(
        cell.with_parameters(dict(zip(names, values, strict=True))), seed
    )
    assert voltage == pytest.approx(1e4 * (sodium + potassium), rel=1e-10)


def test_a_factor_acts_on_a_conductance_that_is_set_with_it(cell, tmp_path):
    both = cell.with_parameters({"k.gKr": 0.8, "factor.IKr": 0.5})
    np.testing.assert_allclose(rates(both), rates(cell.with_parameters({"k.gKr": 0.4})), 1e-12)
    assert both.parameters["k.gKr"] == pytest.approx(0.8)
    lcjax.save_model(both, both.initial_state, tmp_path / "saved.mmt")
    np.testing.assert_allclose(rates(lcjax.load_model(tmp_path / "saved.mmt")), rates(both), 1e-12)


def test_a_drug_blocks_a_current_without_a_conductance(cell, tmp_path):
    drug = lcjax.Drug("x", {"Kv1.5": 10.0, "HCN4": 30.0, "Na/K pump": 90.0})
    dosed = lcjax.with_drug(lcjax.load_model(written(tmp_path)), drug, 10.0)
    edited = lcjax.load_model(written(tmp_path, IKur=0.5, If=0.75, INaK=0.9))
    np.testing.assert_allclose(rates(dosed), rates(edited), 1e-12)


def test_adding_factors_again_changes_nothing_and_another_meaning_is_refused(cell):
    assert lcjax.with_channel_factors(cell).equations == cell.equations
    with pytest.raises(lcjax.InputError, match="scales something else"):
        lcjax.with_channel_factors(cell, {"IKr": "gNa"})


def test_factors_of_a_python_model_come_with_derivatives():
    model, y = lcjax.models.BeelerReuter(), np.array([-20, 0.5, 0.5, 0.5, 1e-6, 0.5, 0.5, 0.5])

    def rate(model, name, value):
        return model.with_parameters({name: value}).vector_field(5.0, y)[0]

    by_factor = jax.value_and_grad(rate, 2)(lcjax.with_channel_factors(model), "factor.ICaL", 0.5)
    value, slope = jax.value_and_grad(rate, 2)(model, "g_s", 0.045)
    np.testing.assert_allclose(by_factor, [value, 0.09 * slope], 1e-12)


def test_factors_go_before_or_after_an_added_term(tmp_path):
    def with_term(model):
        return model.with_added_term(lambda t, y, p: p["a"] * y[0], "V", parameters={"a": 0.1})

    plain, changes = lcjax.load_model(written(tmp_path)), {"factor.IKr": 0.3, "term.a": 2.0}
    orders = (
        with_term(lcjax.with_channel_factors(plain)),
        lcjax.with_channel_factors(with_term(plain)),
    )
    found = [
        each.with_parameters(changes).vector_field(0.0, plain.initial_state) for each in orders
    ]
    expected = plain.with_parameters({"k.gKr": 0.09}).vector_field(0.0, plain.initial_state)
    np.testing.assert_allclose(found, 2 * [expected - 120 * np.eye(6)[0]], 1e-12)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("factor.IKs", "has no IKs"),
        ("factor.Ixyz", "Unknown current 'Ixyz'"),
        ("factor.ENa", "not a current that the voltage's equation adds up"),
        ("factor.hERG", "Did you mean"),
    ],
)
def test_an_unknown_current_is_named(run, tmp_path, name, cause):
    status, _, err = run("cycle", written(tmp_path), "--set", f"{name}=0.5")
    assert (status, cause in err) == (2, True)


def test_a_model_without_factors_says_how_to_add_them():
    with pytest.raises(lcjax.InputError, match="with_channel_factors"):
        lcjax.models.BeelerReuter().with_parameters({"factor.INa": 0.5})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lcjax.LcjaxWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_factor_at_a_half_is_half_of_the_files_conductances(path):
    model = lcjax.load_model(path)
    found, scaled = lcjax.find_channels(model), lcjax.with_channel_factors(model)
    assert {
        f"factor.{name}" for name in found
    } == scaled.parameters.keys() - model.parameters.keys()
    np.testing.assert_allclose(rates(scaled), rates(model), 1e-12)
    for name, channel in found.items():
        own = {each: model.parameters[each] / 2 for each in channel.conductances}
        halved = rates(scaled.with_parameters({f"factor.{name}": 0.5}))
        if own:
            np.testing.assert_allclose(
                halved, rates(model.with_parameters(own)), 1e-9, err_msg=name
            )
        else:
            assert not np.allclose(halved, rates(model), 1e-9, 0, equal_nan=True), name


@pytest.mark.parametrize(
    ("file", "conductances"),
    [
        ("mmt/paci-2018.mmt", {"If": ["g"], "INaCa": ["kNaCa"], "INaK": ["PNaK"]}),
        ("cellml/maleckar_model_2009.cellml", {"IKur": ["g_kur"], "INaK": ["i_NaK_max"]}),
        (
            "cellml/difrancesco_noble_model_1985.cellml",
            {"If": ["g_f_K", "g_f_Na"], "INaK": ["I_p"]},
        ),
        ("cellml/matsuoka_model_2003.cellml", {"INaK": ["P_NaK"]}),
        ("cellml/courtemanche_ramirez_nattel_1998.cellml", {"IKur": []}),
    ],
)
def test_pumps_exchangers_and_further_channels_are_found(shared, file, conductances):
    found = lcjax.find_channels(lcjax.load_model(shared / file))
    assert set(found) <= set(CHANNELS)
    for name, expected in conductances.items():
        assert sorted(each.rpartition(".")[2] for each in found[name].conductances) == expected


@pytest.mark.slow
def test_factors_work_in_every_command(run, tmp_path):
    model = STORED / "paced_cell.mmt", "--channel", "IKr=g_out", "--channel", "INa=g_in", "--json"

    def answer(*arguments):
        status, out, err = run(*arguments)
        assert status == 0, err
        return json.loads(out)

    cycle = answer("cycle", *model, "--set", "factor.IKr=0.5", "--sensitivities")
    assert cycle["biomarkers"] == pytest.approx(
        answer("cycle", *model, "--set", "g_out=0.3")["biomarkers"], rel=1e-5
    )
    slopes = cycle["sensitivities"]["triangulation"]
    assert slopes["factor.IKr"] == pytest.approx(slopes["currents.g_out"], rel=1e-9)
    branch = answer("branch", *model, "--parameter", "factor.i_leak", "--bounds", 0.9, 1.1)
    assert [end["value"] for end in branch["ends"]] == pytest.approx([0.9, 1.1])
    data = STORED / "paced_cell.csv", "--stimulus-time", 0, "--period", 0.4, "--iterations", 0
    fit = answer(
        "fit",
        model[0],
        *data,
        *model[1:],
        "--parameters",
        "factor.INa,factor.IKr",
        "--out",
        tmp_path,
    )
    # The estimate of g_in and g_out from the same data, in tests/stored/estimate_1.nc.
    expected = {"currents.g_in": 1.19389, "currents.g_out": 0.597543}
    assert fit["mle"]["factor.IKr"] == pytest.approx(expected["currents.g_out"] / 0.6, rel=1e-4)
    fitted = lcjax.load_model(tmp_path / "fitted.mmt")
    assert {name: fitted.parameters[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    np.testing.assert_allclose(lcjax.find_cycle(fitted).y0, fitted.initial_state, 1e-5)
    estimates, curve = (lcjax.read_table(tmp_path / name) for name in ("estimate.csv", "fit_1.csv"))
    assert dict(zip(estimates["name"], estimates["unit"], strict=True))["sigma"] == "mV"
    assert np.std(curve["data (mV)"] - curve["model (mV)"]) == pytest.approx(
        fit["rms"][0], rel=0.02
    )
