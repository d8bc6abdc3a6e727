"""What a second process takes from the cache."""

import json
import os
import subprocess
import sys

import pytest
from conftest import STORED
from systems import approx

import lcjax
from lcjax.compiling.description import UndescribableError, describe

SCRIPT = """
import json, sys, jax
jax.config.update("jax_enable_x64", True)
import lcjax
lcjax.use_cache(sys.argv[1])
misses = []
jax.monitoring.register_event_listener(lambda event, **_: misses.append("cache_misses" in event))
cycle = lcjax.find_cycle(lcjax.load_model(sys.argv[2]))
traced = "diffrax" in sys.modules or "optimistix" in sys.modules
print(json.dumps([cycle.y0.tolist(), traced, sum(misses), cycle.y0.committed]))
"""


@pytest.mark.slow
def test_a_second_process_neither_traces_nor_compiles(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    model, text = tmp_path / "cell.mmt", (STORED / "paced_cell.mmt").read_text()

    def solve():
        command = [sys.executable, "-c", SCRIPT, tmp_path / "cache", model]
        return json.loads(subprocess.check_output(command, env=environment))

    model.write_text(text)
    state, traced, compiled, committed = solve()
    assert traced and compiled and not committed
    assert solve() == [state, False, 0, False]
    for path in (tmp_path / "cache" / "programs").iterdir():
        path.write_bytes(path.read_bytes()[:-10])
    assert solve()[:2] == [state, True]
    # The same name and the same constants, in another equation.
    model.write_text(text.replace("0.12 * (V + 80)", "0.12 * (V + 78)"))
    assert solve()[0] == approx(lcjax.find_cycle(lcjax.load_model(model)).y0, rel=1e-6)


def test_a_cache_that_cannot_be_used_is_named():
    with pytest.raises(lcjax.InputError, match="path of a folder"):
        lcjax.use_cache(3)
    with pytest.raises(lcjax.InputError, match="local folder"):
        lcjax.use_cache("gs://bucket/cache")


def test_only_equations_that_text_can_tell_apart_are_described():
    cell = lcjax.load_model(STORED / "paced_cell.mmt")
    models = cell, cell.with_held_states("n"), lcjax.models.Noble1962(), lcjax.models.BeelerReuter()
    assert len({describe(model.equations) for model in models}) == len(models)
    with pytest.raises(UndescribableError):
        describe(lcjax.ode(lambda t, y, p: -y, [1.0]).equations)
