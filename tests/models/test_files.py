"""Small model files, each written to show one thing."""

import pickle

import jax
import jax.numpy as jnp
import myokit
import myokit.formats
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import bernoulli, factorial

from lcjax import load_model, save_model
from lcjax.errors import InputError, LcjaxWarning
from lcjax.models import Noble1962
from lcjax.models.files.read import MAX_BYTES
from lcjax.models.structure import structure_of

CELL = """[[model]]
membrane.V = -80
gate.n = 0.25

[engine]
time = 0 [ms] in [ms] bind time
pace = 0 bind pace

[membrane]
C = 2
stim_amplitude = -30
stim_period = 500
stim_start = 50
stim_duration = 2
i_stim = {stimulus}
dot(V) = -(gate.current + i_stim) / C
    in [mV]

[gate]
g_base = 49
g = g_base * 1
twice = 2 * g
shift = g_base - 49
C = 3
current = twice * n * (membrane.V + 90 + shift)
dot(n) = (1 - n) / C
"""
EMBEDDED = (
    "if(engine.time >= stim_start and (engine.time - stim_start) % stim_period < stim_duration,"
    " stim_amplitude / C, 0)"
)
PROTOCOL = "[[protocol]]\n1 100 0.5 800 0\n"
RESTING_RATE = -98 * 0.25 * 10 / 2


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    def write(text, name="model.mmt"):
        path = tmp_path_factory.mktemp("model") / name
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.fixture(scope="module")
def cell_file(write):
    return write(CELL.format(stimulus=EMBEDDED))


def mmt(rates, others=""):
    """A model with x' = 0 and one more state for each rate."""
    states = "".join(f"c.s{i} = 0\n" for i in range(len(rates)))
    equations = "".join(f"dot(s{i}) = {rate}\n" for i, rate in enumerate(rates))
    return f"[[model]]\nc.x = 1\n{states}[c]\nt = 0 bind time\n{others}\ndot(x) = 0\n{equations}"


def rates_at(model):
    return lambda x: model.vector_field(0.0, model.initial_state.at[0].set(x))[1:]


def pacing(model):
    return [float(value) for name, value in model.parameters.items() if name.startswith("pacing.")]


def voltage_rate(model, t):
    return float(model.vector_field(t, model.initial_state)[0])


def test_every_operation_matches_myokit(write):
    rates = [
        "+x - 2 * -x / (3 + x) + x^2 + x^-3 + x^1.7 + x^0.5 + 2^x + x^k + x^x + exp(x)^2",
        "sqrt(x) + exp(x) + log(x) + log(x, k) + log10(x) + abs(1 - x) + exp(k * log(x))",
        "sin(x) + cos(x) + tan(x) + asin(x / 4) + acos(x / 4) + atan(x)",
        "floor(-x) + ceil(x) + (-7 * x) // k + (-7 * x) % k + x / exp(x) + x / (k + exp(x))",
        "piecewise(x < 1 and not (x <= 0.5), 1, x > 2 or x == 1.5, 2, x != 1.25, 3, 4)",
        "if(x >= 1, dot(s0), k) + 1 / (3 + exp(x))",
    ]
    path = write(mmt(rates, "k = 2.5"))
    model, reference = load_model(path), myokit.load_model(str(path))
    for x in (0.25, 0.75, 1.25, 1.5, 2.5):
        expected = reference.evaluate_derivatives([x] + [0] * len(rates))[1:]
        np.testing.assert_allclose(rates_at(model)(x), expected, rtol=1e-13)


# Each equals U / (exp(U) - 1) for U = (x - half) / slope.
ARRANGEMENTS = [
    "U / (exp(U) - 1)",
    "-U / (1 - exp(U))",
    "(x - half) / slope / (-1 + exp((half - x) / -slope))",
    "U * exp(-U) / (1 - exp(-U))",
    "inverse * (2 * x - 2 * half) / (2 * slope)",
    "1 / ((exp(U) - 1) / U)",
    "U / (exp(U / 2) - exp(-U / 2)) / exp(U / 2)",
    "(U * exp(U) - U * 3) / (exp(U) - 1) - U + 2 * U * inverse + U / (exp(U) - 1)",
    "U * (2 / (exp(U) - 1) + 1 / (1 - exp(U)))",
    "sqrt(U^2 / (exp(U) - 1)^2)",
    "U * exp(-U) / (1 - 1 / exp(U))",
    "U * (exp(U) + 1) / (exp(U)^2 - 1)",
    "(x - s0 - half) / slope / (exp((x - s0 - half) / slope) - 1)",
    "(x - half) / (slope + s0) / (exp((x - half) / (slope + s0)) - 1)",
    "(x - same_as_half) / slope * inverse",
    "(0.25 * x - 0.75) / (exp((x - 3) / 4) - 1)",
    "if(x == half, 1, U * inverse)",
    "if(abs(U) < 1e-6, 1, U * inverse)",
    "if(-1e-7 <= U and U <= 1e-7, 1 - U / 2, U * inverse)",
    "if(x < 2.9999 or x > 3.0001, U * inverse, 1)",
    "(nudged - 3) / 4 / (exp((nudged - 3) / 4) - 1)",
]
SINGULAR = """half = 3
same_as_half = 3
slope = 4
U = (x - half) / slope
inverse = 1 / (exp(U) - 1)
nudged = if(x == 3, 3.00001, x)"""


def test_removable_singularities_have_their_limits_and_derivatives(write):
    function = rates_at(load_model(write(mmt(ARRANGEMENTS, SINGULAR))))
    series = np.polynomial.Polynomial(bernoulli(30) / factorial(np.arange(31)))
    u = np.array([0, 1e-15, -1e-11, 1e-7, -1e-5, 1e-3, 0.3, -1])
    both = jax.jit(jax.vmap(lambda x: (function(x), jax.jacrev(function)(x))))(3 + 4 * u)
    curvature = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(function))))(3 + 4 * u)
    for order, found in enumerate([*both, curvature]):
        expected = series.deriv(order)(u) / 4**order
        for column, rate in zip(found.T, ARRANGEMENTS, strict=True):
            np.testing.assert_allclose(column, expected, rtol=1e-10, err_msg=rate)


def test_true_poles_and_wide_guards_keep_their_values(write):
    rates = [
        "(x - same_as_half) / slope * inverse",
        "(U + 1) * inverse",
        "if(abs(U) < 1e-3, 1, U * inverse)",
        "if(abs(U) < 1, 7, U * inverse)",
    ]
    model = load_model(write(mmt(rates, SINGULAR))).with_parameters({"same_as_half": 2.0})
    u = 5e-4
    values, slopes = jax.jvp(rates_at(model), (3 + 4 * u,), (4.0,))
    np.testing.assert_allclose(values, [(u + 0.25) / np.expm1(u), (u + 1) / np.expm1(u), 1, 7])
    np.testing.assert_allclose(slopes[2:], [u / 6 - 0.5, 0])


def test_unused_branches_spoil_no_derivative(write):
    rates = [
        "if(x > 0, k * log(x), k * x)",
        "if(x < 0, k * x, k * exp(-1000 * x) * x)",
        "piecewise(x > 5, root * k, x > 0, 1 / root, k * x)",
        "if(x < 0, k * x, if(x < 1, acos(k * x), root^k))",
        "if(x == -2, k * x, k / (x + 2))",
        "if(k > 5, log(k - 5) * x, k * x)",
    ]
    model = load_model(write(mmt(rates, "k = 3\nroot = sqrt(k * x)")))

    def function(x, k):
        return rates_at(model.with_parameters({"k": k}))(x)

    np.testing.assert_allclose(function(-2.0, 3.0), -6)
    for mode in (jax.jacfwd, jax.jacrev):
        by_x, by_k = jax.jit(mode(function, argnums=(0, 1)))(-2.0, 3.0)
        np.testing.assert_allclose(by_x, 3)
        np.testing.assert_allclose(by_k, -2)


def test_zero_and_negative_constants_spoil_no_derivative(write):
    rates = [
        "x + dose^n + sqrt(dose) + dose^0.3",
        "x + exp(n * log(dose)) / (exp(n * log(dose)) + 2)",
        "x + 1 / (1 + (2 / dose)^n)",
        "(-x)^two / 2",
        "x + 1 / (1 + exp(5000 * x))",
    ]
    model = load_model(write(mmt(rates, "dose = 0\nn = 0.8\ntwo = 2")))
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(mode(lambda m: m.vector_field(0.0, m.initial_state)[1:]))(model)
        assert np.isfinite(slopes.values).all()
        np.testing.assert_allclose(slopes.initial_state[:, 0], 1)


def test_only_real_conditionals_are_switches(write):
    rates = ["if(x < -40, exp(x), sqrt(x))", "if(abs(U) < 1e-7, 1, U * inverse)", "x^half"]
    rates.append("if(abs(U) < 1e-4, 1, U * inverse)")
    model = load_model(write(mmt(rates, SINGULAR)))
    structure = structure_of(model.equations)
    assert structure.switches == 1
    assert structure.distances(0.0, model.initial_state, model.values).tolist() == [41]


def test_a_file_describes_itself(cell_file):
    model = load_model(cell_file)
    equations = model.equations
    assert model.state_names == ("membrane.V", "gate.n")
    assert (equations.observed, equations.section_state) == ("membrane.V", 0)
    assert (equations.seconds, dict(equations.units)["membrane.V"]) == (1e-3, "mV")
    assert equations.read("gate.current", 0.0, model.initial_state, model.values) == 245
    assert load_model(cell_file, observe="current").equations.observed == "gate.current"
    assert pickle.loads(pickle.dumps(model)).equations == equations


def test_loading_again_compiles_nothing_unless_the_file_changed(write):
    text = CELL.format(stimulus=EMBEDDED)
    first, again = load_model(write(text)), load_model(write(text), period=300, amplitude=-1)
    assert first.equations == again.equations
    assert jax.tree.structure(first) == jax.tree.structure(again)
    assert load_model(write(text.replace("+ 90", "+ 91"))).equations != first.equations


@given(base=st.floats(0.1, 100), g=st.floats(0, 100, allow_subnormal=False), shift=st.floats(-5, 5))
def test_computed_constants_follow_and_can_be_set(cell_file, base, g, shift):
    model = load_model(cell_file)
    assert [model.parameters[f"gate.{name}"] for name in ("g", "twice", "shift")] == [49, 98, 0]
    followed = model.with_parameters({"g_base": base})
    assert followed.parameters["gate.twice"] == pytest.approx(2 * base)
    assert voltage_rate(followed, 9.0) == pytest.approx(-base * 0.25 * (base - 39))
    both = model.with_parameters({"shift": shift, "g": g, "g_base": base})
    assert both.parameters["gate.g"] == pytest.approx(g)
    assert both.parameters["gate.shift"] == pytest.approx(shift)
    assert voltage_rate(both, 9.0) == pytest.approx(-g * 0.25 * (10 + shift))


def test_computed_constants_are_differentiable(cell_file):
    model = load_model(cell_file)

    def rate(changes):
        return model.with_parameters(changes).vector_field(9.0, model.initial_state)[0]

    assert jax.grad(rate)({"g": 49.0})["g"] == pytest.approx(-2.5)
    assert jax.grad(rate)({"g_base": 49.0})["g_base"] == pytest.approx(-2.5 - 49 / 4)
    assert jax.grad(rate)({"g": 49.0, "g_base": 49.0})["g_base"] == pytest.approx(-49 / 4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"C": 1}, r"ambiguous. Use one of: membrane\.C, gate\.C"),
        ({"stim_period": 1}, r"Set pacing\.period"),
        ({"g_bass": 1}, r"Did you mean 'gate\.g_base'"),
        ({"pacing.duration": 500}, "must be shorter"),
        ({"g_base": 0, "g": 1}, "make it zero"),
    ],
)
def test_bad_parameters_are_named(cell_file, changes, message):
    with pytest.raises(InputError, match=message):
        load_model(cell_file).with_parameters(changes)


def test_an_embedded_stimulus_starts_at_zero_and_follows_the_capacitance(cell_file):
    model = load_model(cell_file)
    assert pacing(model) == [500, 2, -15]
    np.testing.assert_array_equal(model.equations.edges(model.values), [0, 2, 500])
    extra = [voltage_rate(model, t) - RESTING_RATE for t in (0.0, 1.99, 2.0, 51.0, 500.0)]
    assert extra == [7.5, 7.5, 0, 0, 7.5]
    halved = model.with_parameters({"membrane.C": 1})
    assert voltage_rate(halved, 0.0) - voltage_rate(halved, 9.0) == pytest.approx(30)
    unpaced = load_model(cell_file, paced=False)
    assert not unpaced.equations.paced
    assert voltage_rate(unpaced, 51.0) == RESTING_RATE


@pytest.mark.parametrize(
    ("stimulus", "protocol", "options", "expected"),
    [
        ("engine.pace * stim_amplitude", PROTOCOL, {}, [800, 0.5, -30]),
        ("engine.pace * stim_amplitude", PROTOCOL, {"duration": 3}, [800, 3, -30]),
        ("engine.pace * -40", "[[protocol]]\n2 0 1 0 0\n2 300 1 0 0\n", {}, [300, 1, -80]),
        ("engine.pace * -40", "", {}, []),
        ("engine.pace * -40", "", {"period": 100}, [100, 2, -40]),
        ("if(engine.time > 10 and engine.time < 11.5, -9, 0)", "", {}, []),
        ("if(engine.time > 10 and engine.time < 11.5, -9, 0)", "", {"period": 50}, [50, 1.5, -9]),
        ("if(engine.time % 90 < 3, -1e9, 0)", "", {}, []),
        ("if(engine.time % 90 < 4, -1e9, 0)", "", {"paced": True}, [90, 4, -20]),
        ("if(engine.time / 90 - floor(engine.time / 90) < 0.002, -9, 0)", "", {}, [90, 0.18, -9]),
        ("if((engine.time * 0.001) % 0.4 < 0.0013, -9, 0)", "", {}, [400, 1.3, -9]),
        ("0", "", {}, []),
        ("-7", "", {}, [500, 2, -7]),
        ("if(sin(engine.time) > 0, -1, 0)", "", {"stimulus": "i_stim", "period": 9}, [9, 2, -40]),
    ],
)
def test_pacing_comes_from_the_file_unless_given(write, stimulus, protocol, options, expected):
    model = load_model(write(CELL.format(stimulus=stimulus) + protocol), **options)
    assert pacing(model) == pytest.approx(expected)
    assert voltage_rate(model, 0.0) == pytest.approx(RESTING_RATE - (expected or [0])[-1] / 2)
    assert voltage_rate(model, 8.0) == RESTING_RATE


def test_a_stimulus_inside_an_equation_is_found(write):
    model = load_model(write(mmt(["-s0 + if(t % 10 < 0.25, 4, 0)"])))
    assert pacing(model) == [10, 0.25, 4]


def test_a_model_without_a_stimulus_gets_a_default_in_its_own_units(write):
    path = write("[[model]]\nc.V = -0.07\n[c]\nt = 0 in [s] bind time\ndot(V) = -V\n    in [V]\n")
    assert "stimulus=" in load_model(path).equations.notes[0]
    model = load_model(path, period=1)
    assert pacing(model) == pytest.approx([1, 0.002, 20])
    assert voltage_rate(model, 0.001) == pytest.approx(20.07)


def test_smooth_forcing_needs_a_period_and_is_said(write):
    path = write(mmt(["-s0 + sin(t)"]))
    with pytest.raises(InputError, match="depends on time"):
        load_model(path)
    with pytest.warns(LcjaxWarning, match="depend on time"):
        model = load_model(path, period=2 * np.pi)
    assert model.vector_field(1.0, model.initial_state)[1] == pytest.approx(np.sin(1))


def test_initial_values_may_use_constants(write):
    model = load_model(write(mmt(["k"], "k = 3").replace("c.x = 1", "c.x = 2 * c.k")))
    assert model.initial_state[0] == 6
    assert model.with_parameters({"k": 5}).initial_state[0] == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 2}, "must be shorter"),
        ({"period": -1}, "must be positive"),
        ({"duration": 0}, "must be positive"),
        ({"period": np.inf}, "must be finite"),
        ({"period": "fast"}, "must be numeric"),
        ({"period": 300, "paced": False}, "leave out period"),
        ({"stimulus": "current"}, "depends on the state"),
        ({"stimulus": "istim"}, "Did you mean"),
        ({"observe": "U"}, "Unknown variable"),
    ],
)
def test_bad_options_are_named(cell_file, options, message):
    with pytest.raises(InputError, match=message):
        load_model(cell_file, **options)


def cellml(version, unit, rate, extra=""):
    """x' = -x + y' in milliseconds, and y' = rate * (x - y) in `unit`."""
    namespace = f"http://www.cellml.org/cellml/{version}#"
    new = version == "2.0"

    def variable(name, units, direction, value=""):
        interface = 'interface="public"' if new else f'public_interface="{direction}"'
        initial = f'initial_value="{value}"' if value else ""
        return f'<variable name="{name}" units="{units}" {interface} {initial}/>'

    def connection(a, b, *names):
        ends = f'component_1="{a}" component_2="{b}"'
        maps = "".join(f'<map_variables variable_1="{n}" variable_2="{n}"/>' for n in names)
        start = f"<connection {ends}>" if new else f"<connection><map_components {ends}/>"
        return f"{start}{maps}</connection>"

    def dot(name):
        return f"<apply><diff/><bvar><ci>t</ci></bvar><ci>{name}</ci></apply>"

    math = '<math xmlns="http://www.w3.org/1998/Math/MathML">'
    per = "hertz" if unit == "second" else "per_ms"
    return f"""<?xml version="1.0"?>{extra}
<model name="two" xmlns="{namespace}" xmlns:cellml="{namespace}"><!-- kept -->
<units name="ms"><unit units="second" prefix="milli"/></units>
<units name="per_ms"><unit units="ms" exponent="-1"/></units>
<component name="clock">{variable("t", "ms", "out")}</component>
<component name="a">{variable("t", "ms", "in")}{variable("x", "dimensionless", "out", 1)}
{variable("flux", "per_ms", "in")}{math}
<apply><eq/>{dot("x")}<apply><minus/><ci>flux</ci><ci>x</ci></apply></apply></math></component>
<component name="b">{variable("t", unit, "in")}{variable("x", "dimensionless", "in")}
{variable("y", "dimensionless", "out", 0.25)}{variable("k", per, "out", rate)}
{variable("flux", per, "out")}{math}<apply><eq/><ci>flux</ci>{dot("y")}</apply>
<apply><eq/>{dot("y")}<apply><times/><ci>k</ci><apply><minus/><ci>x</ci><ci>y</ci></apply></apply>
</apply></math></component>
{connection("clock", "a", "t")}{connection("clock", "b", "t")}{connection("a", "b", "x", "flux")}
</model>"""


@pytest.mark.parametrize("version", ["1.0", "1.1", "2.0"])
@pytest.mark.parametrize(("unit", "rate"), [("ms", 0.2), ("second", 200)])
def test_components_in_seconds_and_milliseconds_agree(write, tmp_path, version, unit, rate):
    model = load_model(write(cellml(version, unit, rate), "two.cellml"))
    assert model.equations.seconds == 1e-3
    assert model.variable_name("flux") == "b.flux"
    for suffix in (".cellml", ".mmt"):
        save_model(model, model.initial_state, tmp_path / f"copy{suffix}")
    for each in (model, *map(load_model, tmp_path.iterdir())):
        rates = dict(zip(each.state_names, each.vector_field(0.0, each.initial_state), strict=True))
        assert rates == pytest.approx({"a.x": -0.85, "b.y": 0.15})


def test_a_missing_value_is_said(write):
    text = cellml("1.0", "ms", 0.2).replace('initial_value="0.25"', "")
    with pytest.warns(LcjaxWarning, match="no initial value"):
        load_model(write(text, "gap.cellml"))


GOOD = cellml("1.0", "ms", 0.2)
DOUBLINGS = "f0(a) = a + a\n" + "".join(f"f{i + 1}(a) = f{i}(f{i}(a))\n" for i in range(8))
BAD_FILES = {
    "empty": ("", "is empty"),
    "truncated XML": (GOOD[:700], "truncated"),
    "truncated mmt": (CELL.format(stimulus=0)[:-12], "incomplete"),
    "table": ("time,voltage\n0,-80\n", "not a model file"),
    "binary": (bytes(range(256)), "not a model file"),
    "other XML": ("<html><p/></html>", "not a model file"),
    "no states": ("[[model]]\n[c]\nt = 0 bind time\n", "no differential equations"),
    "unsupported": (GOOD.replace("<times/>", "<gcd/>"), "unsupported construct.*gcd"),
    "cycle": (mmt(["a"], "a = b\nb = a"), "[Cc]yclical"),
    "too large": (b"#" * (MAX_BYTES + 1), "limit of 10 MB"),
    "deep XML": ("<a>" * 200 + "</a>" * 200, "limit of 100 levels"),
    "deep mmt": (mmt(["(" * 200 + "x" + ")" * 200]), "limit of 100 levels"),
    "long sum": (mmt([" + ".join(["x"] * 5000)]), "nested too deeply"),
    "functions": (mmt(["f8(x)"]).replace("c.x", DOUBLINGS + "c.x"), "expand to more than"),
    "entity": (cellml("1.0", "ms", "&k;", '<!DOCTYPE model [<!ENTITY k "2">]>'), "entity 'k'"),
    "switch": (mmt(["if(t > 5, 1, 0)"]), "depends on time"),
    "two events": (
        CELL.format(stimulus="engine.pace") + "[[protocol]]\n1 0 1 0 0\n2 9 1 0 0\n",
        "several different events",
    ),
}


@pytest.mark.parametrize("kind", BAD_FILES)
def test_bad_files_get_one_line_that_names_the_cause(write, kind):
    text, message = BAD_FILES[kind]
    with pytest.raises(InputError, match=message) as error:
        load_model(write(text))
    assert "\n" not in str(error.value)


def test_an_entity_never_reads_another_file(write):
    other = write("0.2", "value.txt")
    doctype = f'<!DOCTYPE model [<!ENTITY k SYSTEM "{other.as_uri()}">]>'
    with pytest.raises(InputError, match="never expanded or fetched"):
        load_model(write(cellml("1.0", "ms", 0.2, doctype), "two.cellml"))


def test_paths_that_are_no_files_are_named(tmp_path):
    for path, message in ((tmp_path / "no.mmt", "does not exist"), (tmp_path, "is not a file")):
        with pytest.raises(InputError, match=message):
            load_model(path)


def test_long_but_reasonable_files_load(write):
    chain = "a0 = x\n" + "".join(f"a{i + 1} = (a{i} + a{i}) / 2\n" for i in range(60))
    text = mmt([" + ".join(["x"] * 150), "f(a60)"], chain).replace("c.x", "f(a) = a * a\nc.x")
    model = load_model(write(b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode()))
    np.testing.assert_allclose(rates_at(model)(2.0), [300, 4])


def test_a_script_is_kept_but_never_run(write, tmp_path):
    script = f"[[script]]\nopen({str(tmp_path / 'ran')!r}, 'w')\n"
    model = load_model(write(CELL.format(stimulus="engine.pace") + PROTOCOL + script))
    save_model(model, model.initial_state, tmp_path / "copy.mmt")
    assert [path.name for path in tmp_path.iterdir()] == ["copy.mmt"]
    assert (tmp_path / "copy.mmt").read_text().endswith(script)


def read_with_myokit(path):
    if path.suffix == ".mmt":
        return myokit.load(str(path))[:2]
    return myokit.formats.importer("cellml").model(str(path)), None


@pytest.mark.parametrize("suffix", [".mmt", ".cellml"])
@pytest.mark.parametrize(
    ("stimulus", "protocol"),
    [(EMBEDDED, ""), ("engine.pace * stim_amplitude", PROTOCOL), ("-7", ""), ("0", "")],
    ids=["embedded", "protocol", "constant", "zero"],
)
def test_myokit_reads_back_the_saved_model(write, tmp_path, stimulus, protocol, suffix):
    source = write(CELL.format(stimulus=stimulus) + protocol)
    model = load_model(source, period=300, duration=1.5, amplitude=-11)
    model = model.with_parameters({"g_base": 50, "twice": 7, "membrane.C": 4})
    state, path = [-71.123456789012345, 1 / 3], tmp_path / f"copy{suffix}"
    save_model(model, jnp.array(state), path)
    copy, events = read_with_myokit(path)
    order = [copy.get(name).index() for name in model.state_names]
    assert np.array(copy.initial_values(True))[order].tolist() == state
    for t in (0.0, 1.4, 1.6, 51.0, 300.5):
        pace = myokit.PacingSystem(events).advance(t) if events else 0
        found = np.array(copy.evaluate_derivatives(inputs={"time": t, "pace": pace}))[order]
        np.testing.assert_allclose(found, model.vector_field(t, state), rtol=1e-12)
    save_model(load_model(source, paced=False), state, path, overwrite=True)
    assert not load_model(path).equations.paced


def test_a_saved_cellml_file_keeps_its_comments(write, tmp_path):
    model = load_model(write(GOOD, "two.cellml")).with_parameters({"k": 0.5})
    save_model(model, [3, 4], tmp_path / "copy.cellml")
    assert "<!-- kept -->" in (tmp_path / "copy.cellml").read_text()
    assert read_with_myokit(tmp_path / "copy.cellml")[0].get("b.k").eval() == 0.5


def test_saving_loses_nothing(cell_file, tmp_path, monkeypatch):
    model, before = load_model(cell_file), cell_file.read_bytes()
    for arguments, message in [
        ((model, [0, 0], cell_file), "already exists"),
        ((model, [0], tmp_path / "a.mmt"), "shape"),
        ((model, [0, np.nan], tmp_path / "a.mmt"), "finite"),
        ((model, [0, 0], tmp_path / "a.txt"), "format"),
        ((model, [0, 0], tmp_path / "missing" / "a.mmt"), "Cannot write"),
        ((Noble1962(), [0] * 4, tmp_path / "a.mmt"), "from a file"),
    ]:
        with pytest.raises(InputError, match=message):
            save_model(*arguments)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match="No space"):
        save_model(model, [0, 0], cell_file, overwrite=True)
    assert cell_file.read_bytes() == before
    assert list(cell_file.parent.iterdir()) == [cell_file]
    assert not list(tmp_path.iterdir())
