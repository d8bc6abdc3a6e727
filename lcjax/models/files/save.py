"""`save_model`: write a state, with the parameters and pacing that it belongs to, into a copy."""

import dataclasses
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lcjax.atomic import write_whole
from lcjax.custom_types import Reals
from lcjax.errors import InputError, LcjaxWarning
from lcjax.models.equations import Factor
from lcjax.models.expressions.graph import Graph
from lcjax.models.expressions.program import Program
from lcjax.models.factors import in_conductances
from lcjax.models.files.file_model import FileModel, suffixes_for
from lcjax.models.files.read import Source, parse
from lcjax.models.files.sbml.read import is_sbml
from lcjax.models.files.sbml.write import edit_sbml
from lcjax.models.files.stimulus import find_stimulus
from lcjax.models.files.translate import Translation, translate
from lcjax.models.files.write import Edits, Pulse, Share, edit_cellml, export
from lcjax.models.model import Model, as_state

# An end time for the stimulus that no simulation reaches.
_NEVER = 1e17
# Values read back agree to this, which allows for unit conversions.
_SAME = 1e-12
# A small current is a small part of a rate, so its share has fewer digits.
_SAME_CHANGE = 1e-4
# A late beat to check, which shows that the stimulus does not stop.
_LATE_BEAT = 10_000
# A share of the period at which a pulse is over.
_LAST_MOMENT = 1 - 1e-9


def save_model(
    model: Model, state: Reals, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a copy of the model's file that starts from `state`, such as `cycle.y0`.

    Changed parameters are written too, and the stimulus is set to the model's, starting at time
    zero. Held states and a carrier of the stimulus are written into the equations, and a channel's
    factor into its conductances. The copy is read back and checked before it takes its name.

    Args:
        model: a model from `load_model`.
        state: one value for each of `model.state_names`.
        path: where to write. Its suffix, .cellml or .mmt, chooses the format. An SBML model
            stays SBML, as .xml or .sbml.
        overwrite: whether to replace a file that is already there.
    """
    if not isinstance(model, FileModel):
        raise InputError("Only a model from a file can be saved as one. Use lcjax.load_model.")
    if model.equations.terms:
        raise InputError("A file cannot hold a term written in JAX. Save the model without it.")
    target = Path(path)
    if target.suffix.lower() not in (suffixes := suffixes_for(model)):
        raise InputError(
            f"Cannot tell the format of {target.name}, or write this model in it. End it in "
            f"{' or '.join(suffixes)}."
        )
    if os.path.lexists(target) and not overwrite:
        raise _exists(target)
    values = np.asarray(as_state(state, model.state_names)).tolist()
    named = dict(zip(model.state_names, values, strict=True))
    content = _content(in_conductances(model), named, target)
    try:
        write_whole(target, content, overwrite)
    except FileExistsError:
        raise _exists(target) from None
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another path.") from None


def _exists(target: Path) -> InputError:
    return InputError(f"{target} already exists. Choose another name, or ask to overwrite it.")


def _content(model: FileModel, state: dict[str, float], target: Path) -> bytes:
    """The least altered copy that reads back as `model`."""
    source, origin = model.origin.source, model.origin
    if is_sbml(source):
        _scaled_currents(model, None)
        return edit_sbml(model, state, _pulse(model, state))
    original, protocol, _ = parse(source)
    translation = translate(original, source.name)
    pulse, as_cellml = _pulse(model, state), target.suffix.lower() == ".cellml"
    stimulus = events = None
    if origin.protocol:
        events = origin.protocol.to_save(float(model.parameters["pacing.period"]), as_cellml)
    else:
        stimulus = find_stimulus(original, protocol, translation, origin.stimulus)
    scale = pulse.height / stimulus.amplitude if stimulus and stimulus.amplitude else None
    parameters = _changed(model, translation)
    timing = {}
    if not origin.protocol:
        timing = _stimulus_constants(model, original, translation, pulse, scale)
    level = stimulus.during.get(translation.graph.clock("pace"), 1.0) if stimulus else 1.0
    edits = Edits(state, parameters | timing, pulse, level * (1.0 if scale is None else scale))
    held = tuple(model.state_names[index] for index in model.equations.held)
    carried = _carried(model, state, pulse)
    scaled = _scaled_currents(model, translation)
    edits = dataclasses.replace(edits, events=events, held=held, carried=carried, scaled=scaled)
    if stimulus and not origin.stimulus:
        warnings.warn(
            f"The stimulus of {source.name} is not a variable of its own, so the copy may not be "
            "paced as the model was. Check its stimulus.",
            LcjaxWarning,
            stacklevel=3,
        )
    rewritten = dataclasses.replace(edits, stimulus=origin.stimulus, paced_state=origin.paced_state)
    attempts = [lambda: export(source, rewritten, as_cellml)]
    if origin.paced_state is None:
        attempts.insert(0, lambda: export(source, edits, as_cellml))
        if as_cellml and source.is_xml and not (held or carried or scaled):
            attempts.insert(0, lambda: edit_cellml(source, edits))
    for attempt in attempts:
        try:
            content = attempt()
            if _reads_back(Source(target.name, content), state, parameters, origin.stimulus, pulse):
                return content
        except InputError:
            continue
    other = ".mmt" if as_cellml else ".cellml"
    raise InputError(f"{source.name} cannot be written faithfully as {target.suffix}. Try {other}.")


def _pulse(model: FileModel, state: dict[str, float]) -> Pulse:
    stored = model.equations.named(model.values)
    if "pacing.duration" not in stored:
        return Pulse(0.0, 0.0, 0.0)
    height = stored["pacing.amplitude"]
    if model.origin.stimulus in model.equations.variable_names:
        y = np.array(list(state.values()))
        height = model.equations.read(str(model.origin.stimulus), 0.0, y, model.values)  # type: ignore[arg-type]
    return Pulse(float(stored["pacing.period"]), float(stored["pacing.duration"]), float(height))


def _carried(model: FileModel, state: dict[str, float], pulse: Pulse) -> Share | None:
    """The share of the stimulus that the carrier gets, at the model's parameters."""
    index, origin = model.equations.carrier, model.origin
    if index is None or (not pulse.height and not origin.protocol):
        return None
    if origin.protocol or not (origin.stimulus or origin.paced_state):
        raise InputError(
            f"A carrier can be saved only for a stimulus that is one pulse in a variable of its "
            f"own, and that of {origin.source.name} is not. Save the model without the carrier."
        )
    y, times = np.array(list(state.values())), (pulse.duration / 2, pulse.period * _LAST_MOMENT)
    on, off = (float(model.vector_field(t, y)[index]) for t in times)
    return Share(model.state_names[index], (on - off) / pulse.height, origin.stimulus)


def _scaled_currents(model: FileModel, translation: Translation | None) -> dict[str, float]:
    """The variables to multiply, for the factors of currents that have no conductance."""
    scaled: dict[str, float] = {}
    for factor in model.equations.factors:
        if (value := float(model.parameters[factor.name])) == 1:
            continue
        if translation is None or not _is_same_scaling(model.origin.program, translation, factor):
            raise InputError(
                f"{factor.name} cannot be written into {model.origin.source.name}. Give that "
                "current a conductance in the file."
            )
        scaled |= {name: scaled.get(name, 1.0) * value for name in factor.parts}
    return scaled


def _is_same_scaling(program: Program, translation: Translation, factor: Factor) -> bool:
    """Whether halving a factor's variables in the file changes the rates as the factor does."""

    def changes(graph: Graph, states: Iterable[int], rates: Iterable[int], nodes: Any) -> Any:
        # Gates that start shut would hide their currents.
        given = {leaf: 0.97 * graph.values[leaf] + 1e-3 for leaf in states}
        halved = given | {node: graph.evaluate(node, given) / 2 for node in nodes}
        return np.array([graph.evaluate(x, halved) - graph.evaluate(x, given) for x in rates])

    variables = [translation.variables[name] for name in factor.parts]
    ours = changes(program.graph, program.states, program.rates, factor.nodes)
    theirs = changes(translation.graph, translation.states.values(), translation.rates, variables)
    return bool(np.allclose(ours, theirs, _SAME_CHANGE, 0, equal_nan=True))


def _changed(model: FileModel, translation: Translation) -> dict[str, float]:
    """The constants that were set. Those that only follow others keep their formulas."""
    stored, parameters = model.equations.named(model.values), model.parameters
    return {
        name: float(parameters[name])
        for name, node in translation.variables.items()
        if name in stored and float(stored[name]) != translation.graph.values[node]
    }


def _stimulus_constants(
    model: FileModel, original: Any, translation: Translation, pulse: Pulse, scale: float | None
) -> dict[str, float]:
    """New values for the file's stimulus constants, going by their names."""
    changes = {}
    for name in model.origin.replaced:
        variable = original.get(name)
        if not variable.is_literal():
            continue
        old = translation.graph.values[translation.variables[name]]
        meanings = {"amp": pulse.height if scale is None else old * scale}
        if pulse.period:
            timing = {"period": pulse.period, "dur": pulse.duration, "start": 0.0, "offset": 0.0}
            meanings |= timing | {"end": _NEVER}
        words = [word for word in meanings if word in variable.name().lower()]
        if words:
            changes[name] = meanings[words[0]]
    return changes


def _reads_back(
    copy: Source,
    state: dict[str, float],
    parameters: dict[str, float],
    stimulus: str | None,
    pulse: Pulse,
) -> bool:
    model, protocol, _ = parse(copy)
    translation = translate(model, copy.name)
    graph, nodes = translation.graph, translation.variables | translation.states
    # CellML has no nested variables, so those of an .mmt file change their names.
    wanted = state | {name: value for name, value in parameters.items() if name.count(".") == 1}
    found = [graph.values[nodes[name]] if name in nodes else np.nan for name in wanted]
    if not np.allclose(found, list(wanted.values()), _SAME, 0):
        return False
    if stimulus not in nodes:
        return True
    phases = np.array([0.001, 0.999, 1.001]) * pulse.duration
    times = np.concatenate([phases, phases + pulse.period * _LATE_BEAT])
    heights = np.tile([pulse.height, pulse.height, 0.0], 2)
    if not pulse.period:
        measured = find_stimulus(model, protocol, translation, stimulus)
        silent = graph.values[nodes[stimulus]] == 0 and not protocol
        paced_by_protocol = measured and graph.clock("pace") in measured.during
        return bool(silent and (paced_by_protocol or not (measured and measured.amplitude)))
    level = next(iter(protocol)).level() if protocol else 0.0
    clocks = {graph.clock(): times, graph.clock("pace"): level * (heights != 0)}
    return bool(np.allclose(graph.evaluate(nodes[stimulus], clocks), heights, _SAME, 0))
