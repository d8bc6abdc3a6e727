"""Steady states of published models, against long pacing in Myokit."""

import functools
import json

import jax
import numpy as np
import pytest
from systems import approx

import lcjax

pytestmark = pytest.mark.slow
TEN_TUSSCHER = "ten_tusscher_model_2006_epi.cellml"


@functools.cache
def cold(path, period):
    return lcjax.find_cycle(lcjax.load_model(path, period=period, paced=period is not None))


def cases(shared, name):
    everything = json.loads((shared / "cellml" / "reference.json").read_text())
    return [case for case in everything if case["file"].startswith(name) and case["settled"]]


def check(cycle, case):
    if not case["paced"]:
        assert cycle.period == approx(case["period"], rel=1e-5)
        return
    assert cycle.beats == case["beats_per_cycle"]
    found = np.asarray(cycle.evaluate(case["pacing_period"] * np.arange(int(cycle.beats))))
    # The longer beat comes first.
    beats = sorted(
        zip(case["beats"], case["states_at_onset"], strict=True), key=lambda pair: -pair[0]["t_90"]
    )
    expected = [[state[name] for name in cycle.model.state_names] for _, state in beats]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    "name",
    [
        "ten_tusscher",
        "fox",
        "ohara_rudy_cipa",
        "dokos",
        "ToRORd",
    ],
)
def test_reference_steady_states(name, shared):
    for case in cases(shared, name):
        path = shared / "cellml" / case["file"]
        start = cold(path, 1000.0 if case["paced"] else None)
        changes = {
            key: factor * start.model.parameters[key] for key, factor in case["scale"].items()
        }
        changes |= {"pacing.period": case["pacing_period"]} if case["paced"] else {}
        model = start.model.with_parameters(changes)
        check(lcjax.find_cycle(model, start), case)
        if case["scale"] or case.get("beats_per_cycle", 1) > 1:
            check(lcjax.find_cycle(model), case)


@pytest.mark.slow
def test_derivatives_of_apd_and_of_the_conserved_charge(shared):
    start = cold(shared / "cellml" / TEN_TUSSCHER, 1000.0)
    model = start.model

    def apd(factor, potassium):
        changed = model.with_parameters(
            {"g_Kr": factor * model.parameters[model.parameter_name("g_Kr")]}
        )
        return lcjax.biomarkers(
            lcjax.find_cycle(changed.with_shifted_state({"K_i": potassium}), start)
        )["apd90"]

    by_conductance, by_charge = jax.grad(apd, (0, 1))(1.0, 0.0)
    assert by_conductance == approx((apd(1.01, 0.0) - apd(0.99, 0.0)) / 0.02, rel=1e-3)
    assert by_charge == approx((apd(1.0, 0.5) - apd(1.0, -0.5)) / 1.0, rel=1e-2)
    assert abs(by_charge) > 1e-3


@pytest.mark.exhaustive
def test_alternans_begins_at_the_period_doubling(shared, tmp_path):
    from benchmarks.peer_myokit import Peer, sundials

    if not sundials():
        pytest.skip("Myokit's simulations need SUNDIALS")
    start = cold(shared / "cellml" / "fox_mcharg_gilmour_2002.cellml", 1000.0)
    model = start.model.with_parameters({"pacing.period": 260.0})
    branch = lcjax.trace_branch(model, "pacing.period", (185.0, 260.0), start=start)
    (point,) = branch.special_points
    assert point.kind == "period_doubling"
    assert len(lcjax.plot_restitution(branch).axes) == 1

    def alternation(period):
        peer = Peer(model.with_parameters({"pacing.period": period}), tmp_path, 1e-9, 1e-11)
        state = peer.repeat(branch.y0[0], period, 2500)
        return (np.abs(peer.run(state, period)[0] - state) / (np.abs(state) + 1e-3)).max()

    assert alternation(point.value + 1) < 1e-4
    assert alternation(point.value - 1) > 1e-2
