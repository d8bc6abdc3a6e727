"""The README's code, every example in its short form, and the package as it is installed."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if path.stem != "common")


def python(*arguments, folder, **settings):
    environment = os.environ | settings
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def test_the_readme(tmp_path):
    code = "\n".join(
        re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    )
    assert "0.5177" in python("-c", code, folder=tmp_path)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path):
    python(path, "--quick", folder=tmp_path)
    assert list((tmp_path / "output").glob("*.png"))


def test_a_wheel_runs_outside_the_checkout(tmp_path):
    python(
        "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, ROOT, folder=tmp_path
    )
    with zipfile.ZipFile(next(tmp_path.glob("lcjax-*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    code = (
        "import lcjax.cli; print(lcjax.__file__); lcjax.cli.main(['cycle', 'noble-concentration'])"
    )
    out = python("-c", code, folder=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    assert str(tmp_path / "site") in out
    assert "0.5177349" in out
    assert (tmp_path / "site" / "lcjax" / "py.typed").exists()
