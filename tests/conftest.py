import gc
import json
import os
from pathlib import Path

import jax
import jaxtyping
import numpy as np
import pytest
import shapes
from hypothesis import settings

jaxtyping.install_import_hook(shapes.PACKAGES, "shapes.check")
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
STORED = Path(__file__).resolve().parent / "stored"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which is not part of the repository."""
    if not SHARED.is_dir():
        pytest.skip("needs the reference data in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def noble_reference(shared):
    return json.loads((shared / "noble" / "reference.json").read_text())


@pytest.fixture(scope="session")
def noble_csv(tmp_path_factory):
    """A file with a noisy beat of the Noble concentration model."""
    from systems import noble

    import lcjax

    trace = lcjax.synthetic_trace(noble(), jax.random.key(0))
    path = tmp_path_factory.mktemp("data") / "recording.csv"
    np.savetxt(path, np.column_stack([trace.times, trace.values]), delimiter=",")
    return path


@pytest.fixture
def run(capsys, monkeypatch):
    """Call a command in this process, without touching the user's cache."""
    from lcjax.cli import main

    monkeypatch.setattr("lcjax.cli.app._set_up_jax", lambda options: None)

    def call(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return call


def pytest_configure(config):
    """Share compiled code between workers, subprocesses and runs: compiling is most of the time."""
    # Tracing makes millions of objects that live on, and looking through them is slow.
    gc.set_threshold(100_000)
    folder = Path(__file__).resolve().parents[1] / ".pytest_cache" / "jax"
    settings = {"compilation_cache_dir": str(folder), "persistent_cache_min_compile_time_secs": 0.2}
    for name, default in settings.items():
        value = os.environ.setdefault(f"JAX_{name.upper()}", str(default))
        jax.config.update(f"jax_{name}", type(default)(value))
