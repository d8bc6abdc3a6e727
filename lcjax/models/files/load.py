"""`load_model`: from a CellML or Myokit file to a model."""

import functools
import hashlib
import math
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from lcjax.custom_types import Real
from lcjax.errors import InputError, LcjaxWarning, require_float64, resolve_name
from lcjax.models.equations import Equations, pacing_jumps, pacing_period
from lcjax.models.files.build import build_program
from lcjax.models.files.file_model import FileModel, Origin
from lcjax.models.files.pacing import plan_pacing
from lcjax.models.files.read import Source, parse, read_source
from lcjax.models.files.stimulus import find_stimulus
from lcjax.models.files.translate import translate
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


def load_model(
    path: str | os.PathLike[str],
    *,
    period: Real | None = None,
    duration: Real | None = None,
    amplitude: Real | None = None,
    paced: bool | None = None,
    stimulus: str | None = None,
    observe: str | None = None,
) -> Model:
    """Read a CellML (1.0 to 2.0) or Myokit (.mmt) model.

    Every constant is a parameter, by its qualified name or by its short name where that is unique.
    `model.equations.notes` says what was assumed. All values are in the file's own units.

    Args:
        path: the file. A script in it is never run.
        period: the time between stimuli. Giving one paces a model that beats on its own.
        duration: the length of the pulse, which starts at time zero.
        amplitude: the value of the stimulus variable during the pulse, with the file's sign.
        paced: False drops the stimulus. By default a model is paced if its file has a usable
            periodic stimulus, whose settings are then the defaults of the three above.
        stimulus: the name of the stimulus variable, if it is not recognised.
        observe: the state or variable that recordings are compared with; the membrane voltage by
            default.
    """
    require_float64()
    options = {"period": period, "duration": duration, "amplitude": amplitude}
    given = {name: value for name, value in options.items() if value is not None}
    if paced not in (None, True, False):
        raise InputError(f"paced must be True, False or None, not {paced!r}.")
    if given and paced is not None and not paced:
        raise InputError(f"paced=False drops the stimulus, so leave out {' and '.join(given)}.")
    for option, name in (("stimulus", stimulus), ("observe", observe)):
        if not isinstance(name, str | None):
            raise InputError(f"{option} must be the name of a variable, not {name!r}.")
    source = read_source(path)
    wanted = True if given else None if paced is None else bool(paced)
    loaded = _load(source, wanted, stimulus, observe)
    pacing = _pacing_values(source, loaded.settings, given)
    for caution in loaded.cautions:
        warnings.warn(f"{source.name}: {caution}", LcjaxWarning, stacklevel=2)
    constants = jax.device_put([np.asarray(value) for value in loaded.constants.values()])
    state = as_state(loaded.initial_state, loaded.equations.state_names)
    return FileModel(loaded.equations, (*constants, *pacing), state, loaded.origin)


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


@functools.lru_cache(maxsize=16)
def _load(source: Source, paced: bool | None, stimulus: str | None, observe: str | None) -> _Loaded:
    model, protocol, gaps = parse(source)
    translation = translate(model, source.name)
    graph, states = translation.graph, tuple(translation.states)
    nodes = translation.variables | translation.states
    values = {name: graph.values[node] for name, node in nodes.items()}
    if broken := [name for name in states if not math.isfinite(values[name])]:
        raise InputError(f"The initial value of {broken[0]} is not finite. Correct {source.name}.")
    scales = find_scales(model, values)
    found = find_stimulus(model, protocol, translation, stimulus)
    pacing = plan_pacing(translation, found, scales, paced)
    choices = repr((source.name, tuple(pacing.settings), found and found.node))
    key = hashlib.sha256(choices.encode() + source.content).hexdigest()
    built = build_program(key, source.name, translation, pacing)
    settings = tuple(f"pacing.{name}" for name in pacing.settings)
    if clashes := [name for name in settings if name in built.constants]:
        raise InputError(f"{source.name} has its own {clashes[0]}, a reserved name. Rename it.")
    cautions = gaps + (_READS_TIME,) * built.reads_time
    notes = [pacing.note, *scales.notes, *cautions]
    if formulas := [s.qname() for s in model.states() if s.initial_value().references()]:
        notes.append(
            f"The initial value of {', '.join(formulas)} was computed from the file's constants, "
            "and does not follow later changes to them."
        )
    names = (*states, *built.program.variables)
    equations = Equations(
        name=Path(source.name).stem,
        state_names=states,
        parameter_names=(*built.constants, *settings),
        field=built.program,
        observed=resolve_name("variable", observe or scales.voltage or states[0], names),
        period=pacing_period if settings else None,
        jumps=pacing_jumps if "duration" in pacing.settings else None,
        section_state=states.index(scales.voltage) if scales.voltage in states else None,
        variable_names=tuple(built.program.variables),
        seconds=scales.seconds,
        units=tuple((name, unit) for name, unit in scales.units if name in names),
        stiff=True,
        notes=tuple(notes),
    )
    origin = Origin(
        source, built.program, found.name if found else None, pacing.state, built.replaced
    )
    initial_state = tuple(values[name] for name in states)
    return _Loaded(equations, origin, built.constants, pacing.settings, initial_state, cautions)
