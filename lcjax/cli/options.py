"""The options that choose a model and a method, and what they build."""

import argparse
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from lcjax.cycles.methods import METHODS, Method
from lcjax.errors import InputError, chosen, unknown_name
from lcjax.models import BUILT_IN
from lcjax.models.files.file_model import FileModel, suffixes_for
from lcjax.models.files.load import load_model
from lcjax.models.model import Model

_NAMING_PARAMETERS: tuple[str, ...]
_NAMING_PARAMETERS = "set", "scale", "vary", "range", "parameter", "locus", "parameters", "block"
_NAMING_PARAMETERS += "separate", "blocks", "changes", "target_block"
_FACTOR = re.compile(r"(?<![\w.])factor\.[\w.]+", re.I)


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 1,2,3") from None


def words(text: str) -> list[str]:
    """The parts between commas, other than those within an entry such as W[0,1]."""
    return [word.strip() for word in re.split(r",(?![\d\s,-]*\])", text) if word.strip()]


def named(form: str, convert: Callable[[str], Any] = float) -> Callable[[str], tuple[str, Any]]:
    """A parser of NAME=VALUE, whose error shows the expected `form`."""

    def parse(text: str) -> tuple[str, Any]:
        name, _, value = text.partition("=")
        try:
            return name.strip(), convert(value)
        except InputError:
            raise
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form {form}") from None

    return parse


def span(text: str) -> tuple[float, float]:
    """LOW:HIGH, where an end that is left out is infinite."""
    low, high = text.split(":")
    return float(low or "-inf"), float(high or "inf")


def add_named(
    group: Any, flag: str, form: str, help: str, convert: Callable[[str], Any] = float
) -> None:
    """An option of the form NAME=VALUE that may be repeated."""
    group.add_argument(
        flag, type=named(form, convert), action="append", default=[], metavar=form, help=help
    )


def add_model_options(parser: argparse.ArgumentParser, with_period: bool = True) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help=f"a CellML, SBML, .mmt or .omex file, or: {', '.join(BUILT_IN)}",
    )
    group = parser.add_argument_group("model (values are in its own units)")
    if with_period:
        group.add_argument("--period", type=float, metavar="P", help="pace with this period")
        group.add_argument("--observe", metavar="NAME", help="the variable to measure and draw")
    group.add_argument("--unpaced", action="store_true", help="drop the stimulus")
    group.add_argument("--duration", type=float, help="of the stimulus")
    group.add_argument("--amplitude", type=float, help="of the stimulus, with the file's sign")
    group.add_argument(
        "--stimulus", metavar="NAME", help="the stimulus variable, if it is not recognised"
    )
    group.add_argument(
        "--import-from", metavar="DIR", help="let CellML import files from this folder too"
    )
    add_named(
        group,
        "--channel",
        "IKr=NAME",
        "a channel's conductance or current, or NAME:CURRENT, for its factor and its block",
        str,
    )
    add_named(group, "--set", "NAME=V", "set a parameter; factor.IKr and its like scale a current")
    add_named(group, "--scale", "NAME=F", "multiply a parameter")
    add_named(group, "--initial", "STATE=V", "set the initial value of a state")
    add_named(
        group, "--shift", "STATE=D", "add to an initial value, which shifts the conserved charge"
    )
    group.add_argument(
        "--carry-stimulus", metavar="STATE", help="let this ion carry the stimulus, such as K_i"
    )
    group.add_argument("--hold", metavar="A,B", help="keep these states at their initial values")
    group.add_argument(
        "--angles", metavar="A,B", help="states in radians that may gain whole turns"
    )
    group = parser.add_argument_group("solver")
    group.add_argument("--method", type=str.lower, choices=METHODS, help="(default: collocation)")
    group.add_argument("--rtol", type=float, help="relative tolerance")
    group.add_argument("--atol", type=float, help="absolute tolerance")
    group.add_argument(
        "--max-steps", type=positive_integer, metavar="N", help="the most steps in one orbit"
    )


def _prior(text: str) -> Any:
    from lcjax.inference.posterior import priors

    kind, *given = filter(None, re.split(r"[(),:\s]", text))
    known = {name.lower(): getattr(priors, name) for name in priors.__all__}
    prior = chosen("prior", re.sub("[-_]", "", kind.lower()), known)
    first, second = map(float, given)
    return prior(first, second)


def add_prior_option(group: Any) -> None:
    kinds = "uniform, loguniform, normal, lognormal or inversegamma"
    add_named(group, "--prior", "NAME=KIND:A:B", f"KIND is {kinds}", _prior)


def channels_of(options: argparse.Namespace) -> dict[str, str]:
    """Those of --channel that a drug can block. Any other only names a factor."""
    from lcjax.drugs.drug import channel_meant

    return {name: given for name, given in options.channel if channel_meant(name)}


def add_device_options(parser: argparse.ArgumentParser, distributed: bool = True) -> None:
    group = parser.add_argument_group("devices")
    group.add_argument(
        "--cores", type=positive_integer, metavar="N", help="CPU cores to use (default: all)"
    )
    parser.set_defaults(distributed=False)
    if distributed:
        text = "join the other processes of a SLURM or MPI job"
        group.add_argument("--distributed", action="store_true", help=text)


def add_budget_option(parser: argparse.ArgumentParser, solved: str, default: str) -> None:
    parser.add_argument(
        "--budget",
        type=float,
        metavar="BEATS",
        help=f"the most work for one {solved}, in simulated beats (default: {default})",
    )


def method_of(options: argparse.Namespace) -> Method:
    given = {name: getattr(options, name, None) for name in ("rtol", "atol", "max_steps", "beats")}
    if given["beats"] and options.method not in (None, "standard"):
        raise InputError("--beats simulates from the initial state. Leave out --method.")
    kind = METHODS[options.method or ("standard" if given["beats"] else "collocation")]
    return kind(**{name: value for name, value in given.items() if value is not None})


def _built_in(options: argparse.Namespace, pacing: dict[str, Any], observe: str | None) -> Model:
    model = BUILT_IN[options.model]()
    if options.stimulus or (observe and observe != model.equations.observed):
        raise InputError("--stimulus and --observe are for model files. Leave them out.")
    if pacing and not model.equations.paced:
        raise InputError(f"{options.model} has no stimulus. Leave out --{next(iter(pacing))}.")
    if options.unpaced and model.equations.paced:
        raise InputError(
            f"{options.model} is always paced. Leave out --unpaced, or use a model file."
        )
    return model.with_parameters({f"pacing.{name}": value for name, value in pacing.items()})


def copy_suffix(options: argparse.Namespace, model: Model) -> str:
    """What the name of a copy of the model's file ends in; empty if it has no file."""
    suffixes = suffixes_for(model) if isinstance(model, FileModel) else ("",)
    return own if (own := Path(options.model).suffix.lower()) in suffixes else suffixes[0]


def _with_factors(options: argparse.Namespace, model: Model, columns: Iterable[str]) -> Model:
    """The model with channel factors, if an option or one of these `columns` names any."""
    given = str([getattr(options, name, None) for name in _NAMING_PARAMETERS])
    if not (names := [*_FACTOR.findall(given), *filter(_FACTOR.fullmatch, columns)]):
        return model
    from lcjax.drugs.factors import with_factors_named

    return with_factors_named(model, names, dict(options.channel))


def model_of(
    options: argparse.Namespace,
    period: float | None,
    observe: str | None = None,
    columns: Iterable[str] = (),
) -> Model:
    """The model that the options describe, paced with `period` if one is given.

    `columns` are those of a table that sets its parameters.
    """
    given = {"period": period, "duration": options.duration, "amplitude": options.amplitude}
    pacing = {name: value for name, value in given.items() if value is not None}
    path = Path(options.model)
    if options.model in BUILT_IN:
        model = _built_in(options, pacing, observe)
    elif not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown_name("model", options.model, BUILT_IN)
    else:
        paced = False if options.unpaced else None
        named = {"stimulus": options.stimulus, "import_from": options.import_from}
        model = load_model(path, paced=paced, observe=observe, **named, **pacing)
    # A file's own constants go first, since they may decide how it is forced.
    factors = {name: value for name, value in options.set if _FACTOR.fullmatch(name)}
    model = model.with_parameters({name: x for name, x in options.set if name not in factors})
    model = _with_factors(options, model, columns).with_parameters(factors)
    for name, factor in options.scale:
        model = model.with_parameters(
            {name: factor * float(model.parameters[model.parameter_name(name)])}
        )
    if options.carry_stimulus:
        model = model.with_stimulus_carried_by(options.carry_stimulus)
    if options.hold not in (None, "none"):
        model = model.with_held_states(options.hold.split(","))
    if options.angles:
        model = model.with_angles(options.angles.split(","))
    if options.initial:
        model = model.with_initial_state(dict(options.initial))
    return model.with_shifted_state(dict(options.shift)) if options.shift else model
