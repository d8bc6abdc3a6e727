"""Run the benchmarks, each section in a process of its own, and write JSON, a table and figures."""

import argparse
import dataclasses
import functools
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax

from benchmarks import (
    cardiac,
    commands,
    compiling,
    design,
    drugs,
    oscillators,
    paper,
    peer_myokit,
    populations,
    protocols,
    report,
    resets,
    reverse_mode,
    sampling,
    scaling,
)
from benchmarks.accelerated import SUNDIALS_VARIABLE
from benchmarks.measure import Settings, peak_megabytes

_ANYWHERE = {
    "perturbations": paper.perturbations,
    "inference": paper.inference,
    "branch": paper.branch,
    "folds": oscillators.folds,
    "reverse-mode": reverse_mode.gradients,
    "fit-command": commands.fit,
    "scaling-states": scaling.states,
    "scaling-files": scaling.files,
    "scaling-data": scaling.data,
    "scaling-members": scaling.members,
}
#: These need the model files, and SUNDIALS for Myokit.
_WITH_MODELS = {
    **{
        name.lower().replace(" ", "-"): functools.partial(cardiac.steady_states, name=name)
        for name in cardiac.MODELS
    },
    "cardiac-inference": cardiac.inference,
    "sampling-ten-tusscher": functools.partial(sampling.effective_samples, name="ten Tusscher"),
    "sampling-tor-ord": functools.partial(sampling.effective_samples, name="ToR-ORd"),
    "compiling": compiling.later_jobs,
    "cipa-gradient": cardiac.gradient,
    "cycle-command": commands.cycle,
    "population": functools.partial(populations.population, name="ten Tusscher"),
    "population-bartolucci": functools.partial(populations.population, name="Bartolucci"),
    "drugs": drugs.cipa_study,
    "trial": protocols.trial,
    "restitution": protocols.restitution,
    "design-ten-tusscher": functools.partial(design.candidates, name="ten Tusscher"),
    "design-tor-ord": functools.partial(design.candidates, name="ToR-ORd"),
    "clock-sensitivities": oscillators.clock,
    "yeast": resets.yeast,
    "cipa-sensitivities": oscillators.cipa,
}
SECTIONS: dict[str, Any] = _ANYWHERE | _WITH_MODELS


def _machine() -> dict[str, Any]:
    information = Path("/proc/cpuinfo")
    lines = information.read_text().splitlines() if information.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    packages = "jax", "diffrax", "optimistix", "blackjax", "myokit"
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in packages},
        "sundials": peer_myokit.sundials(),
    }


def _measure(name: str, options: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    with tempfile.TemporaryDirectory() as scratch:
        rows = list(SECTIONS[name](Settings(options.quick, options.models, Path(scratch))))
    section = {
        "machine": _machine(),
        "megabytes": peak_megabytes(),
        "rows": list(map(dataclasses.asdict, rows)),
    }
    (options.out / f"{name}.json").write_text(json.dumps(section, indent=1))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    parser.add_argument(
        "--models", type=Path, help="a folder with the CellML files of Chaste/cellml"
    )
    parser.add_argument(
        "--only", nargs="+", choices=SECTIONS, metavar="SECTION", help=", ".join(SECTIONS)
    )
    parser.add_argument(
        "--sundials", type=Path, help="where the fastest SUNDIALS is installed, for Myokit"
    )
    parser.add_argument("--out", type=Path, default=Path("output/benchmarks"))
    parser.add_argument(
        "--quick", action="store_true", help="a short run, whose figures mean little"
    )
    parser.add_argument("--section", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.sundials:
        if not (options.sundials / "include" / "sundials").is_dir():
            parser.exit(2, f"{options.sundials} has no include/sundials. Name its prefix.\n")
        os.environ[SUNDIALS_VARIABLE] = str(options.sundials.resolve())
    if options.section:
        return _measure(options.section, options)
    try:
        jax.devices(options.device)
    except RuntimeError:
        parser.exit(
            2,
            "JAX finds no GPU. Install its CUDA build where there is one, or use --device cpu.\n",
        )
    options.out.mkdir(parents=True, exist_ok=True)
    environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if options.device == "cpu" else {})
    sections = {}
    for name in options.only or SECTIONS:
        if name in _WITH_MODELS and not (options.models and peer_myokit.sundials()):
            print(f"Skipping {name}: it needs --models, and SUNDIALS for Myokit.", file=sys.stderr)
            continue
        subprocess.run(
            [sys.executable, "-m", "benchmarks", *sys.argv[1:], "--section", name],
            env=environment,
            check=True,
        )
        sections[name] = json.loads((options.out / f"{name}.json").read_text())
        print(report.table({name: sections[name]}), flush=True)
    report.write(sections, options.out)


main()
