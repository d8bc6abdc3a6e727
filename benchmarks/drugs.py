"""The CiPA study on one core, beside Myokit: 12 training drugs, and 8,000 solves of bepridil."""

import functools
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import lcjax
from benchmarks.beside import Beside, as_a_command, hand_back, on_cores
from benchmarks.cardiac import ACCELERATED, path_of
from benchmarks.measure import Row, Settings, once, peak_megabytes
from benchmarks.peer_myokit import Peer
from lcjax.drugs.dosing import Target
from lcjax.drugs.screening import places_of

BEATS, PERIOD, CMAX = 1000, 2000.0, 33.0
#: Of bepridil's solves, the peer takes one in so many. It takes every dose of the 12 drugs.
EVERY = 32


def _study(folder: Path, study: str, count: int) -> tuple[list[lcjax.Drug], np.ndarray]:
    """So many drugs or samples, and the published qNet of each dose in nC/uF."""
    if study == "drugs":
        drugs = list(lcjax.read_drugs(folder / "drugs.csv").values())[:count]
        names, multiples, qnets = lcjax.read_table(folder / "qnet.csv").values()
        published = dict(zip(zip(names, multiples, strict=True), 1000 * qnets, strict=True))
        return drugs, np.array([published[each.name, k] for each in drugs for k in (1, 2, 3, 4)])
    tables = (folder / "fda" / name for name in ("IC50_samples.csv", "boot_pars.csv"))
    (drug,) = lcjax.read_drugs(*tables, cmax=CMAX).values()
    published = lcjax.read_table(folder / "fda" / "bepridil_qnet.csv")["qnet_nC_per_uF"]
    return [drug.blocking(["INa", "INaL", "ICaL"]).sample(slice(count))], published[: 4 * count]


def _solve(path: str, study: str, count: int, scratch: Path) -> dict[str, Any]:
    """CPU times of a process with no cache. The tables are beside the models."""
    as_a_command()
    model = lcjax.load_model(path, period=PERIOD)
    drugs, published = _study(Path(path).parents[1] / "drugs", study, count)
    first = lcjax.dose_response(model, drugs[0].sample(0), multiples=[0.01], progress=False)
    compiling, target = time.process_time(), Target.of(model, drugs, None)
    peer, control = Peer(target.base(), scratch), first.population.y0[0]
    every = 1 if study == "drugs" else EVERY
    beside = Beside(peer, control, lambda solved: places_of(target, solved.parameters), every)
    began = time.process_time()
    response = lcjax.dose_response(model, drugs, after_chunk=beside, progress=False)
    seconds = time.process_time() - began - beside.own_time
    errors = np.abs(1000 * response.members["qnet"][1:] - published)
    single = response.population.beats[1:] == 1
    note = (
        f"{single.sum()} rhythms of one beat are within {errors[single].max():.2g} nC/uF of the "
        f"published values; {peak_megabytes():.0f} MB"
    )
    plain = once(functools.partial(peer.repeat, control, PERIOD, 20), time.process_time) / 20
    times = {"seconds": seconds, "compiling": compiling, "beat": plain}
    return times | {"doses": len(errors), "note": note, "peer": beside.summary()}


def cipa_study(settings: Settings) -> Iterator[Row]:
    for study, count in {"drugs": (12, 1), "bepridil": (2000, 8)}.items():
        arguments = path_of(settings, "CiPA"), study, count[settings.quick], settings.scratch
        found = on_cores(1, __name__, *arguments)
        (each, agreement), doses = found["peer"], found["doses"]
        total, note = found["compiling"] + found["seconds"], f"{found['note']}; {agreement}"
        work = f"CiPA, {doses:,} doses of {'the training drugs' if study == 'drugs' else study}"
        yield Row(work, found["seconds"], ACCELERATED, doses * each, total, note)
        yield Row(f"{work}, with compiling", total, ACCELERATED, doses * each)
        yield Row(
            f"{work}, with compiling", total, f"{BEATS:,} beats", doses * BEATS * found["beat"]
        )


if __name__ == "__main__":
    hand_back(_solve(sys.argv[1], sys.argv[2], int(sys.argv[3]), Path(sys.argv[4])))
