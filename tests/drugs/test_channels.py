"""Which parameters block each channel, checked by Myokit's evaluation of the same equations."""

import myokit
import numpy as np
import pytest

import lcjax
from lcjax.cli.app import main
from lcjax.drugs.channels import find_binding, survey_channels
from lcjax.drugs.drug import CHANNELS
from lcjax.models.files.read import parse

VERAPAMIL = lcjax.Drug(
    "verapamil",
    {"hERG": 250.0, "ICaL": 200.0, "INa": 32500.0, "INaL": 7000.0},
    {"hERG": 0.9, "ICaL": 0.8},
)

CELL = """[[model]]
name: cell
membrane.V = -80
gate.m = 0.01
gate.h = 0.9
gate.d = 0.01
gate.f = 0.9
gate.x = 0.1
gate.y = 0.8
ion.Ca = 0.0002
ion.Na = 8
ion.K = 140
ion.Ca_ss = 0.0002

[engine]
time = 0 bind time
    in [ms]
pace = 0 bind pace

[membrane]
dot(V) = -(ion.sodium + ion.potassium + ion.calcium - 40 * engine.pace) / C
    in [mV]
C = 1.5

[gate]
use membrane.V
dot(m) = (1 / (1 + exp(-(V + 40) / 7)) - m) / 0.2
dot(h) = (1 / (1 + exp((V + 65) / 6)) - h) / 3
dot(d) = (1 / (1 + exp(-(V + 10) / 6)) - d) / 2
dot(f) = (1 / (1 + exp((V + 30) / 6)) - f) / 60
dot(x) = (1 / (1 + exp(-(V + 15) / 9)) - x) / 150
dot(y) = (1 / (1 + exp((V + 45) / 8)) - y) / 20

[ion]
ECa = 13 * log(2 / Ca)
ENa = 26 * log(140 / Na)
EK = 26 * log(5 / K)
Ib = 0.001 * (membrane.V - ENa)
sodium = Ib + {sodium}
potassium = {potassium}
calcium = {calcium}
dot(Ca) = -1e-5 * calcium - 0.05 * (Ca - 1e-4)
dot(Ca_ss) = -1e-3 * ({local}) - (Ca_ss - Ca)
dot(Na) = -1e-4 * sodium
dot(K) = -1e-4 * potassium

[{component}]
use membrane.V, ion.ECa, ion.ENa, ion.EK, gate.m, gate.h, gate.d, gate.f, gate.x, gate.y
{equations}

[[protocol]]
1 0 2 500 0
"""


def cell(folder, equations, sodium="", potassium="", calcium="", local="", component="c"):
    """A cell with these equations, whose named currents enter each ion's balance."""
    sums = {"sodium": sodium, "potassium": potassium, "calcium": calcium, "local": local}
    sums = {
        ion: " + ".join(f"{component}.{name}" for name in names.split()) or "0"
        for ion, names in sums.items()
    }
    lines = "\n".join(line.strip().replace("|", "\n    ") for line in equations.split(";"))
    (folder / "cell.mmt").write_text(CELL.format(equations=lines, component=component, **sums))
    return lcjax.load_model(folder / "cell.mmt")


def rates_when(model, reference, changes):
    """Myokit's rates at a state on the plateau, with some variables replaced."""
    state = np.array(reference.initial_values(as_floats=True))
    state = np.where((state >= 0) & (state <= 1), 0.05 + 0.9 * state, state)
    for index, each in enumerate(reference.states()):
        if "ca" in each.name().lower() and each.initial_value(as_float=True) > 0:
            state[index] = each.initial_value(as_float=True)
        if index == model.equations.section_state:
            state[index] = 0.17 * each.initial_value(as_float=True)
    before = {variable: variable.rhs() for variable in changes}
    for variable, formula in changes.items():
        variable.set_rhs(formula)
    rates = np.array(reference.evaluate_derivatives(list(state), ignore_errors=True))
    for variable, formula in before.items():
        variable.set_rhs(formula)
    return rates


def block_and_its_meaning(model, reference, channel, parts):
    """The change of each rate when lcjax blocks half of a channel, and when `parts` are halved."""
    dosed = lcjax.with_drug(model, lcjax.Drug("x", {channel: 1.0}), 1.0).parameters
    names = survey_channels(model)[channel].conductances
    blocked = {reference.get(name): myokit.Number(float(dosed[name])) for name in names}
    halved = {
        variable: myokit.Multiply(myokit.Number(0.5), variable.rhs())
        for variable in reference.variables(deep=True, const=False, state=False)
        if {variable.name(), variable.qname()} & set(parts)
    }
    assert len(halved) == len(parts)
    control = rates_when(model, reference, {})
    return [rates_when(model, reference, each) - control for each in (blocked, halved)]


def short_conductances(found):
    return {
        channel: "+".join(name.rpartition(".")[2] for name in each.conductances)
        for channel, each in found.items()
    }


CALCIUM, SODIUM = "d * f * (V - ECa)", "d * f * (V - ENa)"
# Each has a cell's equations, the currents of each ion, and each channel's parameters and parts.
WAYS = {
    "a permeability for each ion": (
        f"PCa = 0.1; PNa = 1e-3; PK = 2e-3; ICaL = a + b + c; a = PCa * {CALCIUM};"
        f"b = PNa * {SODIUM}; c = PK * d * f * (V - EK); gNa = 9; INa = gNa * m^3 * h * (V - ENa)",
        ("b INa", "c", "a"),
        {"ICaL": ("PCa+PNa+PK", "a b c"), "INa": ("gNa", "INa")},
    ),
    "permeabilities that follow one": (
        f"PCa_base = 0.1; PCa = 1.2 * PCa_base; PK = 0.01 * PCa; Pp = 1.1;"
        f"a = PCa * Pp * {CALCIUM}; b = PK * d * f * (V - EK); shown = a + b|label I_CaL",
        ("", "b", "a"),
        {"ICaL": ("PCa_base", "a b")},
    ),
    "a label on one part": (
        f"p1 = 0.1|label g_CaL; p2 = 0.01; a = p1 * {CALCIUM}|label I_CaL; b = p2 * {SODIUM}",
        ("b", "", "a"),
        {"ICaL": ("p1+p2", "a b")},
    ),
    "only a marked conductance": (
        "top = 0.1|oxmeta: membrane_rapid_delayed_rectifier_potassium_current_conductance;"
        "a = top * x * (V - EK); k = 0.2|label g_to; b = k * d * y * (V - EK)",
        ("", "a b", ""),
        {"IKr": ("top", "a"), "Ito": ("k", "b")},
    ),
    "a sodium part that is called inal": (
        f"pca = 0.1; pna = 0.01; ical = pca * {CALCIUM}; inal = pna * {SODIUM}",
        ("inal", "", "ical"),
        {"ICaL": ("pca+pna", "ical inal")},
    ),
    "compartments with no total": (
        "F = 0.1; gKs_jn = 0.2; gKs_sl = 0.3; IKs_jn = F * gKs_jn * x * (V - EK);"
        "IKs_sl = (1 - F) * gKs_sl * x * (V - EK)",
        ("", "IKs_jn IKs_sl", ""),
        {"IKs": ("gKs_jn+gKs_sl", "IKs_jn IKs_sl")},
    ),
    "a late current in the total of sodium": (
        "gNa = 9; gNaL = 0.01; INaF = gNa * m^3 * h * (V - ENa); INaL = gNaL * m^3 * (V - ENa);"
        "INa = INaF + INaL",
        ("INa", "", ""),
        {"INa": ("gNa", "INaF"), "INaL": ("gNaL", "INaL")},
    ),
    "a factor of the total that no ion sees": (
        f"gain = 1; PCa = 0.1; PK = 0.01; a = PCa * {CALCIUM}; b = PK * d * f * (V - EK);"
        "ICaL = gain * (a + b)",
        ("", "", "ICaL", "a"),
        {"ICaL": ("PCa+PK", "a b")},
    ),
    "a total in another unit": (
        f"size = 50; PCa = 0.1; PK = 0.01; a = PCa * {CALCIUM}; b = PK * d * f * (V - EK);"
        "ICaL = (a + b) / size",
        ("", "b", "a"),
        {"ICaL": ("PCa+PK", "a b")},
    ),
    "a part that another inhibits": (
        "Pscale = 2; PCa = 0.1 * Pscale; PK = 0.01 * Pscale; half = -0.3; top = PCa * (V - ECa);"
        "ICa = d * f * top; ICaK = PK * d * f * (V - EK) / (1 + top / half);"
        "ICaT = top / PCa * 0.01 * m * y",
        ("", "ICaK", "ICa ICaT"),
        {"ICaL": ("Pscale+PK+half", "ICa ICaK")},
    ),
    "phosphorylated channels": (
        f"Pnp = 0.1; Pp = 0.2; share = ion.Ca / (ion.Ca + 1e-3); ICaL_np = Pnp * {CALCIUM};"
        "ICaL_p = Pp * d * y * (V - ECa); ICaL = share * ICaL_p + (1 - share) * ICaL_np",
        ("", "", "ICaL"),
        {"ICaL": ("Pnp+Pp", "ICaL")},
    ),
    "a conductance that a switch has set": (
        "AF = 1; gto = 0.1 * (1 - 0.7 * AF); It = gto * d * y * (V - EK); gsus = 0.1;"
        "Isus = gsus * d * (V - EK); IK1_max = 0.3; IK1 = IK1_max * (V - EK) / (1 + exp(V / 20))",
        ("", "It Isus IK1", ""),
        {"Ito": ("gto", "It"), "IK1": ("IK1_max", "IK1"), "IKur": ("gsus", "Isus")},
    ),
    "numbered parameters": (
        "p1 = 0.1; p2 = 0.2; p3 = 0.3; gCai = 1; gCao = 0.3; K_Ito = 0.6; K_IK1 = 0.2;"
        "ICaL = d * f * p3 * (gCai * ion.Ca * exp(V / 13) - gCao * 2); Ito = K_Ito * (Itof + Itos);"
        "Itof = p1 * d * y * (V - EK); Itos = p2 * x * y * (V - EK);"
        "IK1 = K_IK1 * 0.35 * (V - EK) / (1 + exp(V / 20))",
        ("", "Ito IK1", "ICaL"),
        {"ICaL": ("p3", "ICaL"), "Ito": ("K_Ito", "Ito"), "IK1": ("K_IK1", "IK1")},
    ),
    "a total under a switch and a capacitance that varies": (
        f"PCa = 0.1; PK = 0.01; ICa = PCa * {CALCIUM}; b = PK * d * f * (V - EK); clamp = 0;"
        "total = if(clamp == 1, 0, (ICa + b) / (1 + ion.Na / 100))",
        ("", "total", ""),
        {"ICaL": ("PCa+PK", "ICa b")},
    ),
    "a current that is off below a threshold": (
        "gKr = 0.1; IKr = if(V < -30, 0, gKr * x * (V - EK))",
        ("", "IKr", ""),
        {"IKr": ("gKr", "IKr")},
    ),
    "a slow inward current": (
        f"gs = 0.1; Is = gs * {CALCIUM}",
        ("", "", "Is"),
        {"ICaL": ("gs", "Is")},
    ),
    "a chloride current in the total of Ito": (
        "g1 = 0.1; g2 = 0.2; Ito1 = g1 * d * y * (V - EK); Ito2 = g2 * y * (V + 40);"
        "Ito = Ito1 + Ito2; gT = 0.1; I_T = gT * m * f * (V - ECa); ICaT = I_T",
        ("", "Ito", "ICaT"),
        {"Ito": ("g1", "Ito1")},
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_block_scales_each_part_once_and_every_balance_follows(tmp_path, way):
    equations, currents, expected = WAYS[way]
    model = cell(tmp_path, equations, *currents)
    found = short_conductances(lcjax.find_channels(model))
    assert found == {channel: names for channel, (names, _) in expected.items()}
    reference = myokit.load_model(tmp_path / "cell.mmt")
    for channel, (_, parts) in expected.items():
        parts = [f"c.{part}" for part in parts.split()]
        blocked, halved = block_and_its_meaning(model, reference, channel, parts)
        assert halved[0] != 0
        np.testing.assert_allclose(blocked, halved, rtol=1e-9, atol=1e-14)


def test_a_component_names_its_current(tmp_path):
    model = cell(tmp_path, "G = 0.1; I = G * x * (V - EK)", potassium="I", component="ikr")
    assert lcjax.find_channels(model)["IKr"][:2] == (("ikr.G",), "ikr.I")


def test_a_current_that_is_written_inside_another_is_blocked_apart_from_it(tmp_path):
    equations = "gNa = 8; gNaL = 0.1; INa = (gNa * m^3 * h + gNaL * m * y) * (V - ENa)"
    found = lcjax.find_channels(cell(tmp_path, equations, "INa"))
    assert short_conductances(found) == {"INa": "gNa", "INaL": "gNaL"}
    with pytest.warns(lcjax.LcjaxWarning, match="seems to have INa,"):
        lcjax.find_channels(cell(tmp_path, equations.replace("0.1", "gNa / 80"), "INa"))


def test_a_current_that_is_switched_off_is_blocked_once_it_is_on(tmp_path):
    equations = "AF = 0; gNaL = 0.002 * AF; INaL = gNaL * m * y * (V - ENa)"
    model, drug = cell(tmp_path, equations, "INaL"), lcjax.Drug("x", {"INaL": 1.0})
    assert lcjax.with_drug(model, drug, 3.0).parameters["c.gNaL"] == 0
    dosed = lcjax.with_drug(model.with_parameters({"AF": 1.0}), drug, 3.0)
    assert dosed.parameters["c.gNaL"] == pytest.approx(0.0005)


# Each has a channel, equations, the currents of each ion, and the parts of the channel.
WITHOUT_CONDUCTANCE = {
    "no conductance": ("ICaL", f"ICaL = 0.1 * {CALCIUM}", ("", "", "ICaL"), "ICaL"),
    "a part with none": (
        "ICaL",
        f"PCa = 0.1|label g_CaL; ICaL = PCa * {CALCIUM}; b = 0.01 * {SODIUM}",
        ("b", "", "ICaL"),
        "ICaL b",
    ),
    "a gated summand with none": (
        "IKr",
        "g = 0.1|label g_Kr; IKr = (g * x + 0.2 * d) * (V - EK)",
        ("", "IKr", ""),
        "IKr",
    ),
    "a conductance that another current has": (
        "INa",
        "gNa = 9; INa = gNa * m^3 * h * (V - ENa); INaL = 0.001 * gNa * m * y * (V - ENa)",
        ("INa INaL", "", ""),
        "INa",
    ),
    "a conductance that is squared": (
        "IKs",
        "gKs = 0.3; IKs = gKs^2 * x * (V - EK)",
        ("", "IKs"),
        "IKs",
    ),
}
UNCERTAIN = {
    "a gated current of calcium": ("ICaL", f"k = 0.1; slow = k * {CALCIUM}", ("", "", "slow")),
    "a current inside it that follows its conductance": (
        "INa",
        "gNa = 8; gNaL = gNa / 80; INa = (gNa * m^3 * h + gNaL * m * y) * (V - ENa)",
        ("INa",),
    ),
}


@pytest.mark.parametrize("way", WITHOUT_CONDUCTANCE)
def test_a_current_without_a_conductance_of_its_own_is_blocked_as_it_stands(tmp_path, way):
    channel, equations, currents, parts = WITHOUT_CONDUCTANCE[way]
    model = cell(tmp_path, equations, *currents)
    assert lcjax.find_channels(model)[channel].conductances == ()
    dosed = lcjax.with_drug(model, lcjax.Drug("x", {channel: 1.0}), 1.0)
    reference, state = myokit.load_model(tmp_path / "cell.mmt"), 0.3 * model.initial_state + 0.2
    for part in (reference.get(f"c.{name}") for name in parts.split()):
        part.set_rhs(myokit.Multiply(myokit.Number(0.5), part.rhs()))
    expected = reference.evaluate_derivatives(state.tolist())
    np.testing.assert_allclose(dosed.vector_field(100.0, state), expected, rtol=1e-10)


@pytest.mark.parametrize("way", UNCERTAIN)
def test_an_uncertain_channel_is_refused_and_not_called_absent(tmp_path, way):
    channel, equations, currents = UNCERTAIN[way]
    model, drug = cell(tmp_path, equations, *currents), lcjax.Drug("x", {channel: 1.0})
    with pytest.raises(lcjax.InputError, match=f"x blocks {channel}.*--channel {channel}=NAME"):
        lcjax.with_drug(model, drug, 1.0)
    with pytest.warns(lcjax.LcjaxWarning, match="seems to have"):
        assert channel not in lcjax.find_channels(model)
    with pytest.warns(lcjax.LcjaxWarning, match=f"has no {channel}"):
        lcjax.with_drug(model, drug, 1.0, channels={channel: "none"})
    with pytest.warns(lcjax.LcjaxWarning, match="has no Ito"):
        lcjax.with_drug(model, lcjax.Drug("x", {"Ito": 1.0, channel: np.inf}), 1.0)


def test_the_command_refuses_an_uncertain_channel(tmp_path, capsys):
    cell(tmp_path, f"k = 0.1; i_slow = k * {CALCIUM}", calcium="i_slow")
    (tmp_path / "x.csv").write_text("drug,ICaL_IC50_nM\nx,5\n")
    files = [str(tmp_path / name) for name in ("cell.mmt", "x.csv")]
    assert main(["drug", *files, "--concentrations", "1"]) == 2
    assert "c.i_slow may belong to it" in capsys.readouterr().err


def test_a_function_whose_channel_is_uncertain_is_blocked_as_it_is_told():
    model = lcjax.ode(lambda t, y, p: -y, [1.0], {"g_Ca": 3.0, "g_Na": 4.0})
    drug = lcjax.Drug("x", {"ICaL": 1.0, "INa": 1.0})
    with pytest.raises(lcjax.InputError, match="--channel ICaL"):
        lcjax.with_drug(model, drug, 1.0)
    dosed = lcjax.with_drug(model, drug, 1.0, channels={"ICaL": "g_Ca"}).parameters
    assert (dosed["g_Ca"], dosed["g_Na"]) == (1.5, 2.0)
    assert lcjax.with_drug(lcjax.models.BeelerReuter(), drug, 1.0).parameters["g_s"] == 0.045


# For INa, INaL, ICaL, IKr, IKs, IK1 and Ito in each file, from its equations: the parameters, and
# the currents that they must scale. "-" is absent, and "?" has none. "~" is a current that
# cannot be compared so: it has a background or no variable, or more than the current reads its
# conductance.
FIRST = list(CHANNELS)[:7]
USUAL = "i_Na - i_Ca_L i_Kr i_Ks i_K1"
OHARA = "INa INaL ICaL+ICaNa+ICaK IKr IKs IK1 Ito"
MYOKIT = "INa INaL ICaLCa+ICaLNa+ICaLK IKr IKs IK1 Ito"
FABER = "i_Na - i_CaCa+i_CaNa+i_CaK i_Kr i_Ks i_K1 i_to"
PUBLISHED = {
    "ToRORd": (
        "GNa GNaL_b PCa_b GKr_b GKs_b GK1_b Gto_b",
        "INa INaL ICaL_ss+ICaL_i+ICaNa_ss+ICaNa_i+ICaK_ss+ICaK_i IKr IKs IK1 Ito",
    ),
    "Trovato": ("GNa GNaL PCa GKr GKs GK1 Gto", OHARA),
    "aslanidi_Purkinje": (
        "g_Na g_Na_L g_Ca_L g_Kr_max g_Ks_max g_K1_max g_to_1",
        "i_Na i_Na_L ~ i_Kr i_Ks ~ i_to_1",
    ),
    "aslanidi_atrial": ("P_Na - g_Ca_L g_Kr g_Ks g_K1 g_to", f"{USUAL} i_to"),
    "bartolucci": ("gNa gNaL PCa_base gKr gKs gK1 gto", MYOKIT),
    "beeler": ("g_Na - g_s G_Kr - G_K1 -", "~ - i_s i_x1 - i_K1 -"),
    "bondarenko": (
        "g_Na - g_CaL g_Kr g_Ks g_K1 g_Kto_f+g_Kto_s",
        "i_Na - i_CaL i_Kr i_Ks i_K1 i_Kto_f+i_Kto_s",
    ),
    "bueno": ("- - ? - - - -", "- - - - - - -"),
    "carro": (
        "gNa - PCa+PNa+PK gKr gKs gK1 gtof+gtos",
        "INa_jn+INa_sl - ICaL_Ca_jn+ICaL_Ca_sl+ICaL_Na_jn+ICaL_Na_sl+ICaL_K IKr IKs_jn+IKs_sl "
        "IK1 Itof+Itos",
    ),
    "clancy": ("g_Na - P_scale g_Kr_max g_Ks_max g_K1_max g_to_max", FABER),
    "constant_in_volts": ("- - - - - - -", "- - - - - - -"),
    "courtemanche": ("g_Na - g_Ca_L g_Kr g_Ks g_K1 g_to", f"{USUAL} i_to"),
    "decker": ("g_Na gNaL PCa gKr_max gKs_max g_K1_max gto1", "INa INaL ICaL IKr IKs IK1 Ito1"),
    "difrancesco": ("g_Na - P_si - - g_K1 g_to", "i_Na - i_siCa+i_siNa+i_siK - - i_K1 i_to"),
    "dokos": ("g_Na - g_CaL - - - -", "i_Na - i_CaL - - - -"),
    "faber": ("g_Na - P_Ca+P_Na+P_K G_Kr G_Ks G_K1 g_to", FABER),
    "fox": (
        "g_Na - P_Ca+P_CaK+i_Ca_half g_Kr g_Ks g_K1 g_to",
        "i_Na - i_Ca+i_CaK i_Kr i_Ks i_K1 i_to",
    ),
    "grandi": (
        "GNa - pCa_max+pNa+pK gkr_max GKs_factor g_ki_factor GtoFast_factor+GtoSlow_factor",
        "I_Na_junc+I_Na_sl - I_Ca_junc+I_Ca_sl+I_CaNa_junc+I_CaNa_sl+I_CaK I_kr I_ks I_ki "
        "I_tof+I_tos",
    ),
    "hodgkin": ("g_Na - - - - - -", "i_Na - - - - - -"),
    "initial_value_in_volts": ("- - - - - - -", "- - - - - - -"),
    "iyer": (
        "GNa - PCa_max+PK+ICahalf GKr GKs GK1 GtoFfactor+PtoSfactor",
        "INa - ICa+ICaK IKr IKs IK1 IKv43+IKv14_K+IKv14_Na",
    ),
    "kernik": (
        "g_Na - p_CaL g_Kr g_Ks g_K1 g_to",
        "i_Na - i_CaL_Ca+i_CaL_Na+i_CaL_K i_Kr i_Ks i_K1 i_to",
    ),
    "lindblad": ("P_Na - g_Ca_L g_Kr g_Ks g_K1 g_to", f"{USUAL} i_to"),
    "livshitz": ("GNa - pca+pna+pk gkrmax GKsmax GK1_ -", "ina - ilca+ilcana+ilcak ikr iks IK1 -"),
    "luo": ("g_Na - P_si - - g_K1_max -", "i_Na - i_si - - i_K1 -"),
    "mahajan": ("gna - pca gkr gks gkix gtof+gtos", "xina - rxa xikr xiks xik1 xitof+xitos"),
    "maleckar": ("P_Na - g_Ca_L g_Kr g_Ks g_K1 g_t", f"{USUAL} i_t"),
    "maltsev": ("- - g_CaL g_Kr g_Ks - g_to", "- - i_CaL i_Kr i_Ks - i_to"),
    "matsuoka": (
        "P_Na - P_CaL P_Kr P_Ks_K+P_Ks_Na P_K1_0 P_to_K+P_to_Na",
        "i_Na_Na+i_Na_K - i_CaL_Ca+i_CaL_Na+i_CaL_K i_Kr i_Ks_K+i_Ks_Na i_K1 i_to_K+i_to_Na",
    ),
    "noble_model_1962": ("g_Na_max - - - - G_K1_max -", "~ - - - - ~ -"),
    "noble_model_1998": (
        "g_Na g_pna P_Ca_L g_Kr1+g_Kr2 g_Ks g_K1 g_to",
        "i_Na i_p_Na i_Ca_L_Ca_cyt+i_Ca_L_Na_cyt+i_Ca_L_K_cyt+i_Ca_L_Ca_ds+i_Ca_L_Na_ds"
        "+i_Ca_L_K_ds i_Kr i_Ks i_K1 i_to",
    ),
    "nygren": ("P_Na - g_Ca_L g_Kr g_Ks g_K1 g_t", f"{USUAL} i_t"),
    "ohara-2011": ("gNa gNaL PCa_base gKr gKs gK1 gto", MYOKIT),
    "ohara_rudy_2011": ("GNa GNaL_b PCa_b GKr_b GKs_b GK1_b Gto_b", OHARA),
    "ohara_rudy_cipa": ("GNa GNaL_b PCa_b GKr_b GKs_b GK1_b Gto_b", OHARA),
    "paci-2018": ("g g P_CaL g g g g", "INa INaL ICaL IKr IKs IK1 Ito"),
    "paci_hyttinen": ("g_Na - g_CaL g_Kr g_Ks g_K1 g_to", "i_Na - i_CaL i_Kr i_Ks i_K1 i_to"),
    "pasek": (
        "g_Na g_Naps P_CaL+P_KL q_Kr q_Ks g_K1 g_Kto",
        "i_Na_s+i_Na_t i_Naps_s+i_Naps_t ~ i_Kr_s+i_Kr_t i_Ks_s+i_Ks_t i_K1_s+i_K1_t "
        "i_Kto_s+i_Kto_t",
    ),
    "priebe": (
        "g_Na - g_Ca_max g_Kr_max g_Ks_max g_K1_scale g_to_max_factor",
        "i_Na - i_Ca i_Kr i_Ks i_K1 i_to",
    ),
    "ramirez": ("g_Na - g_Ca g_Kr g_Ks g_K1 g_to", "i_Na - i_Ca i_Kr i_Ks i_K1 i_to"),
    "ten_tusscher": ("g_Na - g_CaL g_Kr g_Ks g_K1 g_to", "i_Na - i_CaL i_Kr i_Ks i_K1 i_to"),
    "winslow": (
        "g_Na - P_Ca+P_K+i_Ca_half g_Kr g_Ks g_K1 g_to1",
        "i_Na - i_Ca+i_Ca_K i_Kr i_Ks i_K1 i_to1",
    ),
}


def published(shared, name):
    (path,) = (p for kind in ("cellml", "mmt") for p in shared.glob(f"*/{name}*.{kind}"))
    return lcjax.load_model(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lcjax.LcjaxWarning")
@pytest.mark.parametrize("name", PUBLISHED)
def test_channels_of_published_models(shared, name):
    model = published(shared, name)
    found = short_conductances(survey_channels(model))
    assert " ".join(found.get(channel, "-") or "?" for channel in FIRST) == PUBLISHED[name][0]
    assert bool(find_binding(model)) == (name in ("ohara_rudy_cipa", "bartolucci"))


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::lcjax.LcjaxWarning")
@pytest.mark.parametrize("name", PUBLISHED)
def test_blocks_of_published_models_scale_their_currents_alone(shared, name):
    model = published(shared, name)
    reference = parse(model.origin.source)[0]
    for channel, parts in zip(FIRST, PUBLISHED[name][1].split(), strict=True):
        if parts not in ("-", "~"):
            blocked, halved = block_and_its_meaning(model, reference, channel, parts.split("+"))
            np.testing.assert_allclose(blocked, halved, rtol=1e-6, atol=1e-12, err_msg=channel)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lcjax.LcjaxWarning")
@pytest.mark.parametrize(("name", "change"), [("carro-2011", -31.6), ("ohara-2011", 81.376)])
def test_verapamil_blocks_every_part_of_the_calcium_current(shared, name, change):
    """The changes are from long pacing in Myokit, with each part of each current scaled."""
    model = lcjax.load_model(shared / "mmt" / f"{name}.mmt", period=1000)
    response = lcjax.dose_response(model, VERAPAMIL, concentrations=[243], progress=False)
    assert response.rows[1]["apd90_change"] == pytest.approx(change, abs=0.05)
