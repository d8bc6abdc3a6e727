"""`load_model`: from a CellML, SBML or Myokit file to a model."""

import dataclasses
import functools
import hashlib
import math
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from lcjax.control import has_tracers
from lcjax.custom_types import Real, Reals
from lcjax.errors import InputError, LcjaxWarning, require_float64, resolve_name
from lcjax.models.equations import Equations, pacing_jumps, pacing_period
from lcjax.models.files.build import build_program
from lcjax.models.files.cellml_names import respelling_notes
from lcjax.models.files.events import Schedule
from lcjax.models.files.file_model import Clock, FileModel, Origin
from lcjax.models.files.plan import Decision, Request, deciding_constants, plan_forcing
from lcjax.models.files.protocol import clamp_waveform
from lcjax.models.files.read import Source, parse
from lcjax.models.files.sbml.read import is_sbml
from lcjax.models.files.sbml.translate import translate_sbml
from lcjax.models.files.sources import read_source
from lcjax.models.files.time_switches import ComputedPeriod
from lcjax.models.files.translate import Contents, Translation, translate
from lcjax.models.files.units import find_scales
from lcjax.models.model import Model, as_scalar, as_state, check_pacing

_READS_TIME = (
    "The equations depend on time other than through a stimulus. Time restarts from zero in each "
    "period, so the result is right only if that dependence repeats with pacing.period."
)


class _Loaded(NamedTuple):
    equations: Equations
    origin: Origin
    constants: dict[str, float]
    settings: dict[str, float | None]
    initial_state: tuple[float, ...]
    cautions: tuple[str, ...]
    stops: float | None


def load_model(
    path: str | os.PathLike[str],
    *,
    period: Real | None = None,
    duration: Real | None = None,
    amplitude: Real | None = None,
    paced: bool | None = None,
    stimulus: str | None = None,
    observe: str | None = None,
    clamp: tuple[Reals, Reals] | None = None,
    import_from: str | os.PathLike[str] | None = None,
) -> Model:
    """Read a CellML (1.0 to 2.0), SBML (level 2 or 3) or Myokit (.mmt) model.

    Every constant is a parameter, by its qualified name or by its short name where that is unique.
    `model.equations.notes` says what was assumed. All values are in the file's own units.

    Args:
        path: the file, a COMBINE archive, or a file in one, as in `study.omex/model.xml`. A
            script in it is never run.
        period: the time between stimuli. Giving one paces a model that beats on its own. A
            protocol of several steps starts again after it, and an SBML file's periodic forcing
            is stretched to it.
        duration: the length of the pulse, which starts at time zero.
        amplitude: the value of the stimulus variable during the pulse, with the file's sign.
        paced: False drops the stimulus. By default a model is paced if its file has a usable
            periodic stimulus, whose settings are then the defaults of the three above.
        stimulus: the name of the stimulus variable, if it is not recognised.
        observe: the state or variable that recordings are compared with; the membrane voltage by
            default.
        clamp: `(times, voltages)` for the membrane voltage to follow, in straight lines, in each
            period. The period is their span by default.
        import_from: a folder from which CellML files may be imported, besides the model's own.
    """
    require_float64()
    options = {"period": period, "duration": duration, "amplitude": amplitude}
    given = {name: value for name, value in options.items() if value is not None}
    if paced not in (None, True, False):
        raise InputError(f"paced must be True, False or None, not {paced!r}.")
    if given and paced is not None and not paced:
        raise InputError(f"paced=False drops the stimulus, so leave out {' and '.join(given)}.")
    if clamp is not None and paced is not None and not paced:
        raise InputError("A clamped model is forced, so leave out paced=False.")
    for option, name in (("stimulus", stimulus), ("observe", observe)):
        if not isinstance(name, str | None):
            raise InputError(f"{option} must be the name of a variable, not {name!r}.")
    source = read_source(path, import_from)
    wanted = True if given else None if paced is None else bool(paced)
    waveform = None if clamp is None else clamp_waveform(clamp)
    request = Request(wanted, stimulus, observe, waveform, bool(given.keys() - {"period"}))
    return _model(source, request, given)


def _model(source: Source, request: Request, given: dict[str, Any]) -> FileModel:
    """The model, with the pacing that was `given` in place of the file's."""
    period = given.get("period")
    known = None if period is None or has_tracers(period) else _positive(period)
    loaded = _load_for(source, request, known)
    pacing = _pacing_values(source, loaded.settings, given)
    if loaded.origin.protocol and known:
        loaded.origin.protocol.check_period(known)
        loaded.origin.protocol.warn_of_period(known)
    for caution in loaded.cautions:
        warnings.warn(f"{source.name}: {caution}", LcjaxWarning, stacklevel=3)
    constants = jax.device_put([np.asarray(value) for value in loaded.constants.values()])
    state = as_state(loaded.initial_state, loaded.equations.state_names)
    formulas = len(loaded.origin.program.initial)
    in_use = jax.device_put(np.ones(formulas)) if formulas else None
    return FileModel(loaded.equations, (*constants, *pacing), state, loaded.origin, in_use)


def _positive(period: Real) -> float:
    with jax.core.eval_context():
        value = float(as_scalar(period, "period"))
    check_pacing({"pacing.period": value})
    return value


def _load_for(source: Source, request: Request, period: float | None) -> _Loaded:
    """The period is passed on only where it shapes the equations, so that others share them."""
    loaded = _load(source, request)
    if loaded and period and not request.one_pulse and period >= (loaded.stops or math.inf):
        request = request._replace(whole=True)
        loaded = _load(source, request)
    if loaded is None and period:
        loaded = _load(source, request._replace(period=period))
    if loaded is None or (loaded.origin.protocol and not (period or loaded.settings["period"])):
        raise InputError(
            f"{source.name} depends on time through a protocol of one or several different events "
            "that does not repeat. Give the period at which to repeat it, as a plain number."
        )
    return loaded


def _pacing_values(
    source: Source, settings: dict[str, float | None], given: dict[str, Any]
) -> list[jax.Array]:
    if extra := given.keys() - settings.keys():
        raise InputError(
            f"{source.name} is forced by its own equations and has no pulse, so leave out "
            f"{' and '.join(sorted(extra))}, or name the variable to replace with stimulus=."
        )
    chosen = settings | given
    if missing := [name for name, value in chosen.items() if value is None]:
        raise InputError(
            f"{source.name} does not say what {' or '.join(missing)} to pace with. "
            f"Give {' and '.join(missing)}, in the file's units."
        )
    values = {f"pacing.{name}": as_scalar(value, name) for name, value in chosen.items()}
    check_pacing(values)
    return list(values.values())


def _contents(source: Source) -> Contents:
    if is_sbml(source):
        return translate_sbml(source)
    model, events, gaps = parse(source)
    translation = translate(model, source.name)
    scales = find_scales(model, _values(translation))
    notes = respelling_notes([*translation.states, *translation.variables])
    scales = dataclasses.replace(scales, notes=scales.notes + notes)
    return Contents(translation, scales, gaps, (), model, events)


def _values(translation: Translation) -> dict[str, float]:
    nodes = translation.variables | translation.states
    return {name: translation.graph.values[node] for name, node in nodes.items()}


@functools.lru_cache(maxsize=16)
def _load(source: Source, request: Request) -> _Loaded | None:
    """The model, or None if that takes a period in the request."""
    contents = _contents(source)
    scales, values = contents.scales, _values(contents.translation)
    if broken := [name for name in contents.translation.states if not math.isfinite(values[name])]:
        raise InputError(f"The initial value of {broken[0]} is not finite. Correct {source.name}.")
    if (plan := plan_forcing(source.name, contents, request)) is None:
        return None
    translation, pacing, forcing, schedule = plan
    states, found, protocol = tuple(translation.states), pacing.stimulus, pacing.protocol
    choices = repr((source.name, tuple(pacing.settings), found and found.node, protocol))
    choices += repr(request.edits) if request.edits else ""
    samples = protocol.waveform.content if protocol and protocol.waveform else b""
    key = hashlib.sha256(choices.encode() + samples + source.content).hexdigest()
    built = build_program(
        key, source.name, translation, pacing, forcing.own_period if forcing else None
    )
    settings = tuple(f"pacing.{name}" for name in pacing.settings)
    if clashes := [name for name in settings if name in built.constants]:
        raise InputError(f"{source.name} has its own {clashes[0]}, a reserved name. Rename it.")
    cautions = contents.cautions + (forcing.cautions if forcing else ())
    cautions += (_READS_TIME,) * built.reads_time
    cautions += protocol.cautions if protocol else ()
    cautions += _schedule_cautions(schedule, request, protocol is not None) if settings else ()
    notes = [*filter(None, [pacing.note]), *scales.notes, *cautions]
    if schedule.stops:
        notes.append(f"The file's protocol stops at time {schedule.stops:g}, and here goes on.")
    names = (*states, *built.program.variables)
    with_units = {*names, *built.constants}
    stretched = "pacing.period" in built.program.computed
    # A state that only events change shows little of the rhythm.
    rates = zip(states, built.program.rates, strict=True)
    moving = (name for name, rate in rates if built.program.graph.literal(rate) != 0)
    shown = next(moving, states[0]) if built.resets else states[0]
    period: Any = ComputedPeriod(built.program) if stretched else pacing_period
    equations = Equations(
        name=Path(source.name).stem,
        state_names=states,
        parameter_names=(*built.constants, *settings),
        field=built.program,
        observed=resolve_name("variable", request.observe or scales.voltage or shown, names),
        period=period if settings else None,
        jumps=pacing_jumps if "duration" in pacing.settings else built.edges,
        section_state=states.index(scales.voltage) if scales.voltage in states else None,
        variable_names=tuple(built.program.variables),
        seconds=scales.seconds,
        units=tuple((name, unit) for name, unit in scales.units if name in with_units),
        stiff=True,
        notes=tuple(notes),
        resets=built.resets,
    )
    stimulus = found.name if found else None
    clock = Clock(forcing.settled, built.own_period, forcing.held) if forcing else None
    pulsed = stimulus, pacing.state, built.replaced
    deciding = deciding_constants(contents.translation, plan, request) & built.constants.keys()
    decision = None
    if deciding:
        again = functools.partial(_model, source)
        decision = Decision(source.name, contents, request, plan, frozenset(deciding), again)
    origin = Origin(source, built.program, *pulsed, protocol, clock, contents.snapshots, decision)
    initial_state = tuple(values[name] for name in states)
    if contents.done or translation.events:
        starts = contents.translation.initial.values()
        initial_state = tuple(contents.translation.graph.values[node] for node in starts)
    defaults = built.constants, pacing.settings, initial_state
    return _Loaded(equations, origin, *defaults, cautions, schedule.stops)


def _schedule_cautions(schedule: Schedule, request: Request, kept: bool) -> tuple[str, ...]:
    """What a user may not expect of the way in which the file's events are used."""
    cautions = {
        f"The protocol has {schedule.left_out} event(s) that end while the others go on. They are "
        "no part of the cycle, and are left out.": schedule.left_out,
        "The period is longer than the protocol's whole train, so all of that is repeated. For one "
        "pulse a period, give its duration too.": request.whole,
        "The protocol has several different events, and only its first pulse is used. To keep "
        "them all, leave out duration and amplitude.": not (kept or schedule.is_pulse),
    }
    return tuple(caution for caution, applies in cautions.items() if applies)
