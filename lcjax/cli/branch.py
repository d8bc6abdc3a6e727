"""`lcjax branch`: follow a cycle in one parameter, and locate its bifurcations."""

import argparse
import functools
import json
import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import lcjax
from lcjax.branches.axis import Axis
from lcjax.branches.branch import Branch
from lcjax.branches.locus import KINDS, Locus
from lcjax.branches.special import SpecialPoint
from lcjax.cli.curves import curve_table
from lcjax.cli.options import add_model_options, method_of, model_of, positive_integer
from lcjax.cli.output import Folder, Report, add_output_options, say
from lcjax.errors import InputError, NoCycleError
from lcjax.models.model import Model
from lcjax.text import table

# Special points whose values agree to this share of the bounds are one.
_SAME = 1e-5
#: The curves that start from a special point, by the name of their files.
_FURTHER = {
    "switched": "crossing branch",
    "cycles": "branch of cycles",
    "doubled": "doubled branch",
    "locus": "locus",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    group = parser.add_argument_group("branch")
    group.add_argument(
        "--parameter", required=True, metavar="NAME", help="such as g_na or pacing.period"
    )
    group.add_argument("--bounds", required=True, type=float, nargs=2, metavar=("LOW", "HIGH"))
    group.add_argument(
        "--max-points", type=positive_integer, default=1000, metavar="N", help="in each direction"
    )
    group.add_argument(
        "--doubled",
        action="store_true",
        help="also follow the branch that leaves each period doubling",
    )
    group.add_argument(
        "--cycles",
        action="store_true",
        help="with --method equilibrium, also follow the cycles that leave each Hopf point",
    )
    group.add_argument(
        "--switch",
        action="store_true",
        help="also follow the branch that crosses at each branch point",
    )
    group.add_argument(
        "--locus",
        nargs=3,
        metavar=("NAME", "LOW", "HIGH"),
        help="also follow each special point in this second parameter",
    )
    add_output_options(parser, "the branches and loci as netCDF and CSV, and their diagrams")


def _values(branch: Branch) -> dict[str, Any]:
    ends = zip(branch.ends, branch.values[[0, -1]].tolist(), strict=True)
    return {
        "parameter": branch.parameter,
        "points": len(branch.values),
        "untrusted_points": int((~branch.trusted).sum()),
        "missed": [list(between) for between in branch.missed],
        "ends": [{"reason": reason, "value": value} for reason, value in ends],
        "special_points": [
            {"kind": point.kind, "value": point.value, "period": point.period}
            | ({"subcritical": point.subcritical} if point.kind == "hopf" else {})
            for point in branch.special_points
        ],
    }


def _side(point: dict[str, Any]) -> str:
    sides = {True: "subcritical", False: "supercritical", None: "degenerate"}
    return sides[point["subcritical"]] if "subcritical" in point else ""


def _locus_values(locus: Locus) -> dict[str, Any]:
    ends = zip(locus.ends, locus.values[[0, -1]].tolist(), strict=True)
    return {
        "kind": locus.kind,
        "parameters": list(locus.parameters),
        "ends": [{"reason": reason, "values": values} for reason, values in ends],
        "values": locus.values.tolist(),
        "periods": locus.periods.tolist(),
    }


def _locus_text(locus: Locus) -> str:
    ends = zip(locus.values[[0, -1]], locus.ends, strict=True)
    path = " to ".join(f"({a:.6g}, {b:.6g}) ({reason})" for (a, b), reason in ends)
    names = ", ".join(locus.parameters)
    return f"{locus.kind} locus in ({names}): {len(locus.values)} points, from {path}"


def _text(title: str, values: dict[str, Any]) -> str:
    ends = " to ".join(f"{end['value']:.6g} ({end['reason']})" for end in values["ends"])
    rows = [
        (each["kind"], f"{each['value']:.9g}", f"{each['period']:.7g}", _side(each))
        for each in values["special_points"]
    ]
    points = (
        table([("kind", values["parameter"], "period", ""), *rows], "  ")
        if rows
        else "  no special points"
    )
    for low, high in values["missed"]:
        points += f"\n  a bifurcation was missed between {low:.9g} and {high:.9g}"
    if values["untrusted_points"]:
        points += f"\n  the multipliers of {values['untrusted_points']} points cannot be trusted"
    return f"{title}: {values['points']} points, from {ends}\n{points}"


def _plane(options: argparse.Namespace, model: Model) -> dict[str, Any]:
    """The bounds of the loci, checked before any work."""
    if not options.locus:
        return {}
    names = [model.parameter_name(name) for name in (options.parameter, options.locus[0])]
    if names[0] == names[1]:
        raise InputError("--locus needs another parameter than --parameter.")
    second = Axis(model, names[1])
    return {names[0]: options.bounds, names[1]: second.checked(options.locus[1:], second.value)}


def _save(folder: Folder, model: Model, stem: str, curve: Branch | Locus) -> None:
    if folder.writes:
        save: Any = lcjax.save_locus if isinstance(curve, Locus) else lcjax.save_branch
        save(curve, folder / f"{stem}.nc", overwrite=True)
        folder.tabulate(f"{stem}.csv", *curve_table(model.equations, curve))


def _from_each(
    points: Iterable[SpecialPoint],
    kind: str,
    trace: Callable[..., Any],
    save: Callable[..., None],
    earlier: int = 0,
) -> list[Any]:
    """A curve from each point, which is reported and saved as soon as it ends."""
    curves = []
    for point in points:
        try:
            curves.append(trace(point))
        except NoCycleError:
            say(f"warning: the {_FURTHER[kind]} at {point.value:.6g} could not be started.")
        else:
            save(f"{kind}_{earlier + len(curves)}", curves[-1])
            say(f"The {_FURTHER[kind]} from {point.value:.6g} has {len(curves[-1].y0)} points.")
    return curves


def _unreached(
    points: Iterable[SpecialPoint], reached: list[SpecialPoint], span: float
) -> Iterable[SpecialPoint]:
    """Those of `points` that are none of `reached`, which may grow meanwhile."""
    for point in points:
        same = (each for each in reached if each.kind == point.kind)
        if not any(
            abs(each.value - point.value) < _SAME * span
            and math.isclose(each.period, point.period, rel_tol=100 * _SAME)
            for each in same
        ):
            reached.append(point)
            yield point


def run(options: argparse.Namespace) -> Report:
    began = time.perf_counter()
    numbered = [f"{kind}_[0-9]*.{suffix}" for kind in _FURTHER for suffix in ("nc", "csv")]
    names = ["branch.nc", "branch.json", "branch.png", "multipliers.png", "apd.png", "locus.png"]
    folder = Folder(options, [*names, "branch.csv", *numbered])
    model, method = model_of(options, options.period, options.observe), method_of(options)
    if options.cycles and method.periodic:
        raise InputError("--cycles starts from a branch of equilibria. Add --method equilibrium.")
    plane, span = _plane(options, model), options.bounds[1] - options.bounds[0]
    reached: list[SpecialPoint] = []
    save = functools.partial(_save, folder, model)

    def settings(point: SpecialPoint | None) -> dict[str, Any]:
        own = point is None or method.periodic == (point.period > 0)
        return {"method": method if own else None, "max_points": options.max_points}

    def trace(start: SpecialPoint | None, reached: list[SpecialPoint] = reached) -> Branch:
        branch = lcjax.trace_branch(
            model,
            options.parameter,
            options.bounds,
            start=start,
            biomarkers=folder.writes,
            **settings(start),
        )
        # Cycles may join two Hopf points, and are then traced from the first alone.
        reached.extend(branch.special_points if start else ())
        return branch

    def points(kinds: Iterable[str], *branches: Branch) -> list[SpecialPoint]:
        return [each for branch in branches for each in branch.special_points if each.kind in kinds]

    say(*model.equations.notes, "Tracing; the first run on a model also compiles it.")
    first = trace(None)
    save("branch", first)
    folder.keep_only(["branch.nc", "branch.csv"])
    if options.switch or options.cycles or options.doubled or plane:
        say(_text(model.equations.name, _values(first)))

    def crossing(*branches: Branch) -> list[Branch]:
        """One branch may cross at several of the points, and is then traced from the first."""
        met: list[SpecialPoint] = []
        starts = _unreached(points(["branch_point"] * options.switch, *branches), met, span)
        return _from_each(
            starts, "switched", functools.partial(trace, reached=met), save, len(switched)
        )

    switched: list[Branch] = []
    switched += crossing(first)
    starts = _unreached(points(["hopf"] * options.cycles, first, *switched), reached, span)
    cycles = _from_each(starts, "cycles", trace, save)
    switched += crossing(*cycles)
    doublings = points(["period_doubling"] * options.doubled, first, *cycles, *switched)
    doubled = _from_each(doublings, "doubled", trace, save)
    branches = [first, *switched, *cycles, *doubled]
    if options.switch and not points(["branch_point"], first, *cycles):
        say("warning: the branch has no branch point, so no other crosses it.")
    starts = _unreached(points(KINDS if plane else (), *branches), [], span)
    loci = _from_each(
        starts,
        "locus",
        lambda each: lcjax.trace_locus(model, each, plane, **settings(each)),
        save,
    )
    if plane and not points(KINDS, *branches):
        say("warning: the branch has no special point, so there is no locus.")
    more = {"switched": switched, "cycles": cycles, "doubled": doubled}
    values = _values(first) | {kind: list(map(_values, each)) for kind, each in more.items()}
    values |= {"loci": list(map(_locus_values, loci)), "seconds": time.perf_counter() - began}

    def finish() -> None:
        folder.write("branch.json", json.dumps(values, indent=2))
        folder.draw("branch.png", lcjax.plot_branch(branches))
        folder.draw("multipliers.png", lcjax.plot_multipliers(first.multipliers))
        if model.equations.paced:
            folder.draw("apd.png", lcjax.plot_restitution(branches))
        if loci:
            folder.draw("locus.png", lcjax.plot_locus(loci))

    texts = [
        _text(model.equations.name, values),
        *(_text("crossing branch", each) for each in values["switched"]),
        *(_text("cycles from a Hopf point", each) for each in values["cycles"]),
        *(_text("doubled branch", each) for each in values["doubled"]),
        *map(_locus_text, loci),
    ]
    return Report("\n".join(texts), values, finish=finish)
