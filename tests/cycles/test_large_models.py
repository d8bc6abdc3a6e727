"""A model that cannot fit in memory is refused at once, by a stated limit."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import lcjax
from lcjax import memory_limits

GB = 10**9


def ring(t, y, p):
    return jnp.roll(y, 1) - y - y**3 + 1


def ring_file(size):
    values = "".join(f"c.x{i} = 0.5\n" for i in range(size))
    rates = "".join(f"dot(x{i}) = x{(i - 1) % size} - x{i} - x{i}^3 + 1\n" for i in range(size))
    return f"[[model]]\n{values}[c]\nt = 0 bind time\n{rates}"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells its limits")
def test_a_command_refuses_2000_states_under_a_cap_of_8_gb(tmp_path):
    (tmp_path / "ring.mmt").write_text(ring_file(2000))
    capped = 'ulimit -v 8000000 && exec "$0" -m lcjax cycle "$1"'
    command = ["sh", "-c", capped, sys.executable, tmp_path / "ring.mmt"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "2,000 states, so Collocation needs at least" in done.stderr


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Writes the files in which Linux tells its limits. The machine has 64 GB free."""
    monkeypatch.setattr(memory_limits, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory_limits, "_CGROUPS", tmp_path / "cgroup")

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    write({"proc/meminfo": "MemAvailable:  62500000 kB\nSwapFree:  0 kB"})
    return write


ADDRESS_SPACE = {
    "proc/self/limits": f"Max data size  unlimited  unlimited\nMax address space  {8 * GB}  0",
    "proc/self/status": "VmSize:\t 1953125 kB\nVmData:\t 5 kB",
}
VERSION_1 = {
    "proc/self/cgroup": "5:cpu:/\n4:memory:/outside/the/container",
    "cgroup/memory/memory.limit_in_bytes": 8 * GB,
    "cgroup/memory/memory.usage_in_bytes": 3 * GB,
    "cgroup/memory/memory.stat": f"cache 0\ntotal_cache {GB}",
}
VERSION_2 = {
    "proc/self/cgroup": "0::/job/step",
    "cgroup/job/step/memory.max": "max",
    "cgroup/job/memory.max": 8 * GB,
    "cgroup/job/memory.current": 3 * GB,
    "cgroup/job/memory.stat": f"file_mapped 7\nfile {GB}",
}


@pytest.mark.parametrize("files", [ADDRESS_SPACE, VERSION_1, VERSION_2])
def test_the_tightest_limit_counts(files, system):
    assert memory_limits.available_memory() == 64 * GB
    system(files)
    assert memory_limits.available_memory() == 6 * GB


@pytest.mark.parametrize(
    ("method", "options", "work"),
    [
        (lcjax.Collocation(), {"conserved": []}, "Collocation"),
        (lcjax.Equilibrium(), {}, "the search for conserved quantities"),
        pytest.param(lcjax.Shooting(), {"stiff": True}, "Shooting with", marks=pytest.mark.slow),
    ],
)
def test_what_cannot_fit_is_named(method, options, work, system):
    system(VERSION_2)
    model = lcjax.ode(ring, np.full(2000, 0.5), **options)
    with pytest.raises(lcjax.InputError, match=f"2,000 states, so {work}.* leaves 6 GB"):
        lcjax.find_cycle(model, method=method)


def test_running_out_all_the_same_is_named():
    named = memory_limits.exhaustion_as_input_error()
    with pytest.raises(lcjax.InputError, match="more memory"), named:
        np.empty(2**57)
