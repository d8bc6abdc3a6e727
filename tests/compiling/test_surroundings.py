"""Damaged and full caches, scarce memory maps, no home folder, and a JAX that lacks features."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import STORED

from lcjax.compiling import upkeep
from lcjax.compiling.kernel import _accepts

START = """
import json, sys, jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
"""
on_linux = pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")


def run(script, *arguments, **variables):
    """What a fresh process prints, as JSON. It starts without a cache."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    command = [sys.executable, "-c", START + script, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment | variables))


@pytest.mark.slow
def test_a_truncated_entry_mends_itself(tmp_path):
    script = """
import lcjax
lcjax.use_cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
value = jax.jit(lambda x: jnp.sin(x) + 1)(0.0)
print(json.dumps([float(value), sum("cache_hits" in event for event in events)]))
"""
    assert run(script, tmp_path) == [1, 0]
    [entry] = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:-5])
    assert run(script, tmp_path) == [1, 0]
    assert run(script, tmp_path) == [1, 1]


def test_the_least_recently_used_entries_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(upkeep, "MOST_BYTES", 250)
    (tmp_path / "programs").mkdir()
    paths = [tmp_path / "programs" / f"step-{digit * 64}" for digit in "0123"]
    paths += [tmp_path / "notes.txt", tmp_path / f"jit_f-{'a' * 64}-cache"]
    for path, used in zip(paths, (40, 10, 30, 20, 1, 50), strict=True):
        path.write_bytes(bytes(0 if path is paths[-1] else 100))
        os.utime(path, (used, 1))
    upkeep.tidy(tmp_path)
    # The last is recent, but empty.
    assert [path.exists() for path in paths] == [True, False, True, False, True, False]


FILL_MAPS = """
import mmap, lcjax
count = lambda: open("/proc/self/maps").read().count("\\n")
limit = int(open("/proc/sys/vm/max_map_count").read())
jnp.ones(3).sum()
held = [mmap.mmap(-1, 1) for _ in range(limit - count() - int(sys.argv[1]))]
"""


def skip_if_maps_are_plentiful():
    if int(Path("/proc/sys/vm/max_map_count").read_text()) > 2**20:
        pytest.skip("too many maps to fill")


@on_linux
@pytest.mark.slow
def test_compiling_goes_on_near_the_limit_of_maps():
    skip_if_maps_are_plentiful()
    script = """
from lcjax.compiling.kernel import kernel

@kernel("power", hot=False)
def raised(x, power):
    for _ in range(8):
        x = jnp.cumsum(jnp.diff(x, prepend=0.0))
    return x[-1] ** power

values, counts = zip(*((float(raised(np.arange(3.0), n)), count()) for n in range(12)))
print(json.dumps([values, int(np.maximum(np.diff(counts), 0).sum())]))
"""
    values, taken = run(FILL_MAPS + script, 300)
    assert values == [2.0**n for n in range(12)] and taken > 300


@on_linux
@pytest.mark.exhaustive
def test_a_loop_over_many_models_finishes():
    skip_if_maps_are_plentiful()
    script = """
slopes = []
for k in range(1, 6):
    field = lambda t, y, p, k=k: p["a"] + jnp.sin(t) - k * y
    model = lcjax.ode(field, [0.0], {"a": 1.0}, period=2 * np.pi)
    start = lcjax.find_cycle(model)
    y0 = lambda a: lcjax.find_cycle(model.with_parameters({"a": a}), start).y0[0]
    slopes.append(float(jax.grad(y0)(1.1)))
print(json.dumps(slopes))
"""
    np.testing.assert_allclose(run(FILL_MAPS + script, 8000), 1 / np.arange(1, 6), rtol=1e-5)


@pytest.mark.slow
def test_a_model_loads_without_a_home_folder(tmp_path):
    (tmp_path / "file").touch()
    home = str(tmp_path / "file" / "home")
    script = """
import os, lcjax
print(json.dumps([lcjax.load_model(sys.argv[1]).initial_state.tolist(), os.environ["HOME"]]))
"""
    assert run(script, STORED / "paced_cell.mmt", HOME=home) == [[-80, 0.01, 0.95, 0.02], home]


def test_an_unknown_compiler_option_is_left_out():
    assert _accepts("xla_backend_optimization_level", 0)
    assert not _accepts("xla_option_that_was_removed", False)


@pytest.mark.slow
def test_missing_experimental_features_cost_only_speed(tmp_path):
    script = """
import diffrax, optimistix
for name in "xla_metadata", "compilation_cache.compilation_cache":
    sys.modules[f"jax.experimental.{name}"] = None
del jax.custom_batching.sequential_vmap, jax.export.export
import lcjax
lcjax.use_cache(sys.argv[1])
model = lcjax.ode(lambda t, y, p: jnp.sin(t) - p["k"] * y, [0.0], {"k": 2.0}, period=2 * np.pi)
from lcjax.compiling.kernel import kernel
assert kernel()(lambda x: x + 1)(1.0) == 2
print(json.dumps(float(lcjax.find_cycle(model).y0[0])))
"""
    assert run(script, tmp_path) == pytest.approx(-1 / 5, rel=1e-6)
