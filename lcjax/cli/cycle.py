"""`lcjax cycle`: find the settled rhythm of a model."""

import argparse
import json
import time
from typing import Any

import numpy as np

import lcjax
from lcjax.cli import responses
from lcjax.cli.options import add_model_options, copy_suffix, method_of, model_of, positive_integer
from lcjax.cli.output import Folder, Report, add_output_options, columns_of, say
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import solve, solve_guessed, warn_about
from lcjax.cycles.interface import is_solved, states_at
from lcjax.cycles.policy import SINGLE_ANSWER
from lcjax.cycles.rhythms import ABNORMAL, never_repolarises
from lcjax.measures.biomarkers import biomarkers, calcium_name, needs_apd, unit_of
from lcjax.names import short_names
from lcjax.results import FALLBACKS, result_name
from lcjax.text import table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument(
        "--rivals",
        type=positive_integer,
        metavar="N",
        help="also list what N scattered initial states lead to",
    )
    parser.add_argument(
        "--beats",
        type=positive_integer,
        metavar="N",
        help="give the state after N beats, settled or not, in place of a cycle",
    )
    parser.add_argument(
        "--guess",
        type=float,
        metavar="PERIOD",
        help="find the cycle of about this period near the initial state, stable or not",
    )
    parser.add_argument(
        "--phase-response",
        action="store_true",
        help="also give the time that is gained by a small kick to each state",
    )
    parser.add_argument(
        "--sensitivities",
        action="store_true",
        help="also give d log(biomarker) / d log(parameter), for all of both",
    )
    add_output_options(
        parser,
        "the trace as CSV, figures, the summary, and a copy of the model file at its steady state",
    )


def _values(cycle: Cycle) -> dict[str, Any]:
    model, beating = cycle.model, bool(is_solved(cycle) and float(cycle.period) > 0)
    rhythm = cycle.rhythm
    untimed = never_repolarises(rhythm, cycle)
    beats = [
        {
            name: None if untimed and needs_apd(name) else float(value)
            for name, value in biomarkers(cycle, beat=beat).items()
        }
        for beat in range(int(cycle.beats) if beating else 0)
    ]
    stats = {name: np.asarray(value).item() for name, value in cycle.stats.items()}
    return {
        "result": result_name(cycle.result),
        "rhythm": rhythm,
        "message": cycle.message,
        "period": float(cycle.period),
        "beats": int(cycle.beats),
        "stable": bool(cycle.stable),
        "spikes": list(cycle.spikes),
        "turns": {name: int(count) for name, count in cycle.turns.items()},
        "multipliers": [[z.real, z.imag] for z in np.asarray(cycle.multipliers).tolist()],
        "state": dict(zip(model.state_names, np.asarray(cycle.y0_vector).tolist(), strict=True)),
        "biomarkers": beats[0] if beats else {},
        "biomarkers_by_beat": beats,
        "conserved": cycle.conserved,
        "stats": stats | {"fallback": FALLBACKS[stats["fallback"]]},
        "notes": list(model.equations.notes),
    }


def _text(cycle: Cycle, values: dict[str, Any]) -> str:
    equations = cycle.model.equations
    lines = [f"{equations.name}: {values['result']}", *filter(None, [values["message"]])]
    if not is_solved(cycle):
        return "\n".join(lines)
    leading = ", ".join(
        f"{re:.6g}{im:+.3g}i" if im else f"{re:.6g}" for re, im in values["multipliers"][:3]
    )
    rows = [("period", f"{values['period']:.9g} {equations.time_unit}"), ("beats", values["beats"])]
    if max(values["spikes"], default=0) > 1 and not equations.paced:
        rows.append(("spikes in each burst", ", ".join(map(str, values["spikes"]))))
    rows += [(f"turns of {name}", count) for name, count in values["turns"].items()]
    if values["rhythm"] in ABNORMAL:
        rows.append(("rhythm", f"{values['rhythm']}. {ABNORMAL[values['rhythm']]}"))
    if values["result"] != "not_settled":
        rows += [
            ("stable", "yes" if values["stable"] else "no"),
            ("leading multipliers", leading or "none"),
        ]
    rows += [
        ("conserved in", ", ".join(short_names(names, equations.state_names)))
        for names in values["conserved"]
    ]
    lines.append(table([*rows, ("seconds", f"{values['seconds']:.3g}, compiling included")], "  "))
    if beats := values["biomarkers_by_beat"]:
        names = [name for name in beats[0] if name != "period"]
        lines += [
            "biomarkers",
            table([(name, *(beat[name] for beat in beats)) for name in names], "  "),
        ]
    lines += ["state at time zero", table(values["state"].items(), "  ")]
    lines += responses.text(values)
    if "attractors" in values:
        rows = [
            ("cycle", f"period {each['period']:.9g}") if each["period"] else ("equilibrium", "")
            for each in values["attractors"]
        ]
        lines += ["attractors found", table(rows, "  ") or "  none"]
    return "\n".join(lines)


def _write_tables(folder: Folder, cycle: Cycle, values: dict[str, Any]) -> None:
    from lcjax.drugs.channels import main_currents
    from lcjax.plot.cycles import drawing_times

    model, equations = cycle.model, cycle.model.equations
    times = np.unique(drawing_times(cycle).round(12))
    first = equations.observed, calcium_name(equations), *main_currents(model)
    names = dict.fromkeys(filter(None, (*first, *model.state_names)))
    time = "time" + "_" * ("time" in names)
    units = {name: equations.unit_of(name) for name in names} | {time: equations.time_unit}
    states = dict(zip(model.state_names, states_at(cycle, times).T, strict=True))
    columns = {n: states[n] if n in states else np.asarray(cycle.observe(times, n)) for n in names}
    folder.tabulate("trace.csv", {time: times} | columns, units)
    if beats := values["biomarkers_by_beat"]:
        units = {name: unit_of(equations, name) for name in beats[0]}
        folder.tabulate(
            "biomarkers.csv", {"beat": range(1, len(beats) + 1)} | columns_of(beats), units
        )
    if values["multipliers"] and values["result"] != "not_settled":
        parts = zip(("real", "imaginary"), zip(*values["multipliers"], strict=True), strict=True)
        folder.tabulate("multipliers.csv", dict(parts), {})


def run(options: argparse.Namespace) -> Report:
    began = time.perf_counter()
    model = model_of(options, options.period, options.observe)
    model, suffix = responses.with_factors(options, model), copy_suffix(options, model)
    copies = [f"steady_state{suffix}", f"unsettled_state{suffix}"] if suffix else []
    names = ["cycle.json", "cycle.png", "phase_plane.png", "multipliers.png", *copies]
    names += ["trace.csv", "biomarkers.csv", "multipliers.csv"]
    folder = Folder(options, [*names, *responses.FILES])
    responses.check(options, model)
    say(*model.equations.notes, "Solving; the first run on a model also compiles it.")
    if options.guess is None:
        cycle = solve(model, None, method_of(options), SINGLE_ANSWER)
    else:
        cycle = solve_guessed(model, (model.initial_vector, options.guess), method_of(options))
    warn_about(cycle, cold=options.guess is None)
    values, rivals = _values(cycle), []
    found = values["result"] in ("successful", "not_settled")
    found |= options.guess is not None and values["result"] == "unstable"
    copies = [copies[bool(options.beats)]] if found and suffix else []

    def save() -> None:
        values["seconds"] = time.perf_counter() - began
        if folder.writes:
            folder.write("cycle.json", json.dumps(values, indent=2))

    save()
    for name in copies if folder.writes else ():
        lcjax.save_model(model, cycle.y0_vector, folder / name, overwrite=options.overwrite)
    folder.keep_only(["cycle.json", *copies])
    if options.rivals or options.phase_response or options.sensitivities:
        say(f"{model.equations.name}: {values['result']}, with period {values['period']:.9g}.")
    if options.rivals:
        rivals = lcjax.find_attractors(model, options.rivals)
        values["attractors"] = [_values(rival) for rival in rivals]
        save()
    if is_solved(cycle) and values["result"] != "neutral":
        values |= responses.values(options, cycle)
        save()

    def finish() -> None:
        responses.write(folder, cycle, values)
        if is_solved(cycle):
            _write_tables(folder, cycle, values)
            folder.draw("cycle.png", lcjax.plot_cycle(cycle))
            folder.draw("phase_plane.png", lcjax.plot_phase_plane(rivals or cycle))
        if is_solved(cycle) and not options.beats:
            folder.draw("multipliers.png", lcjax.plot_multipliers(np.asarray(cycle.multipliers)))

    return Report(_text(cycle, values), values, found, finish)
