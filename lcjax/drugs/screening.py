"""`dose_response`: doses of drugs as the members of a population."""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from lcjax.cycles.find import find_cycle, solve
from lcjax.cycles.methods import AbstractSimulation, Method
from lcjax.cycles.policy import FULL, MEMBER
from lcjax.cycles.rhythms import normal_beat
from lcjax.drugs.cells import Cells, as_table, require_own_cells
from lcjax.drugs.channels import describe_channels
from lcjax.drugs.dosing import Target
from lcjax.drugs.drug import Drug, channel_meant
from lcjax.drugs.factors import with_factors_named
from lcjax.drugs.measures import DrugFamily, net_currents
from lcjax.drugs.response import SCORED_MULTIPLES, DoseResponse
from lcjax.errors import InputError, LcjaxWarning, NoCycleError, count
from lcjax.models.equations import FACTOR
from lcjax.models.model import Model
from lcjax.populations.population import checked_budget, solve_family
from lcjax.populations.solved import Population, has_cycle

Columns = dict[str, np.ndarray]

# The period, in seconds, at which CiPA's thresholds were fitted.
_CIPA_PERIOD = 2.0
# Samples from a stated sd or interval. So many give the ends of a 95% interval to about 4%.
_SAMPLES = 101
# A trial counts rhythms, and a cell can be irregular for hundreds of beats on the way to its own.
_TRIAL_BUDGET = 1500.0
# Rough weights, which only choose neighbours: what counts as much as an e-fold block. The first
# keeps a complete block at a finite distance.
_LEAST_SHARE, _PER_E_FOLD_OF_RATE, _PER_MILLIVOLT = 0.02, 0.3, 0.005


def _listed(drugs: Any) -> list[Drug]:
    given = drugs.values() if isinstance(drugs, Mapping) else drugs
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not listed or not all(isinstance(drug, Drug) for drug in listed):
        raise InputError("Give drugs from `lcjax.read_drugs`, or made with `lcjax.Drug`.")
    if len({drug.name for drug in listed}) < len(listed):
        raise InputError("Two drugs have the same name. Rename one.")
    return listed


def _doses(drug: Drug, multiples: Any, concentrations: Any) -> np.ndarray:
    """The concentrations above zero, in order."""
    if multiples is not None and concentrations is not None:
        raise InputError("Give multiples of Cmax or concentrations, and not both.")
    given = next(x for x in (concentrations, multiples, SCORED_MULTIPLES) if x is not None)
    try:
        doses = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        doses = np.zeros(0)
    if not (np.isfinite(doses).all() and (doses >= 0).all() and doses.any()):
        raise InputError(f"Doses must be numbers of zero or more, and not all zero: not {given!r}.")
    if concentrations is not None:
        return doses[doses > 0]
    if drug.cmax is None:
        raise InputError(
            f"{drug.name} has no Cmax to take multiples of. Add a column cmax_nM, give `cmax` "
            "(`--cmax`), or give concentrations."
        )
    return doses[doses > 0] * float(drug.cmax)


def _sampled(drug: Drug, samples: int | None, seed: int, is_trial: bool) -> Drug:
    """With samples from its intervals, or with no more of its own than were asked for."""
    if not (drug.ic50_interval or drug.hill_interval):
        return drug if samples is None else drug.sample(slice(samples))
    wanted = samples or (1 if is_trial else _SAMPLES)
    note = f"{wanted} samples are drawn from the stated sds and intervals, with the seed {seed}."
    if wanted == 1:
        note = "The stated sds and intervals are left out. Ask for `samples` (`--samples`) of them."
    return dataclasses.replace(drug.with_samples(wanted, seed), notes=(*drug.notes, note))


def _members(target: Target, drugs: list[Drug], doses: list[np.ndarray]) -> tuple[Columns, Columns]:
    """The parameters that vary, and the labels. The control is first."""
    varied = [name for drug in drugs for name in target.shares(drug, 0.0)]
    control: dict[str, Any] = dict.fromkeys(varied, 1.0) | target.bound(None, 0.0)
    undosed = {"drug": "control", "sample": 0, "concentration": 0.0, "multiple": 0.0}
    rows = [control | undosed | {"absent_channels": ""}]
    shapes = [(1, 1)]
    for drug, dose in zip(drugs, doses, strict=True):
        # Doses go down and samples across.
        dose = dose[:, None]
        labels: dict[str, Any] = {"drug": drug.name, "sample": np.arange(drug.samples) + 1}
        labels |= {"concentration": dose, "absent_channels": " ".join(target.absent(drug))}
        labels["multiple"] = np.round(dose / drug.cmax, 12) if drug.cmax else None
        rows.append(control | target.shares(drug, dose) | target.bound(drug, dose) | labels)
        shapes.append((len(dose), drug.samples))

    def joined(name: str, kind: type) -> np.ndarray:
        values: list[np.ndarray] = [np.asarray(row[name], kind) for row in rows]
        blocks = map(np.broadcast_to, values, shapes)
        return np.concatenate([block.T.ravel() for block in blocks])

    own = target.model.parameters
    columns = {name: joined(name, float) for name in control}
    columns |= {name: columns[name] * float(own[name]) for name in varied}
    return columns, {name: joined(name, object) for name in rows[0] if name not in control}


def _for_each_cell(cells: Cells, columns: Columns, labels: Columns) -> tuple[Columns, Columns]:
    """Those of `_members` for one cell after another. A block multiplies a cell's own factor."""
    number, size = len(cells.states), len(labels["drug"])
    tiled = {name: np.tile(column, number) for name, column in columns.items()}
    for name, own in cells.parameters.items():
        if name in columns and not (name.startswith(FACTOR) and columns[name][0]):
            raise InputError(f"The drugs set {name}, so the cells cannot. Remove that column.")
        shares = columns[name] / columns[name][0] if name in columns else np.ones(size)
        tiled[name] = np.outer(own, shares).ravel()
    numbers = {"cell": np.repeat(np.arange(number), size).astype(object)}
    return tiled, numbers | {name: np.tile(column, number) for name, column in labels.items()}


def places_of(target: Target, columns: Columns) -> np.ndarray:
    """Coordinates in which the control is at zero, and distance is roughly the change of cycle."""
    names = target.binding or {}
    shares = [each / (each[0] or 1) for name, each in columns.items() if name not in names.values()]
    places = [np.log(share + _LEAST_SHARE) for share in shares]
    if names:
        affinity = columns[names["Kmax"]] / 2
        bound = affinity / (1 + affinity)
        rates = (_PER_E_FOLD_OF_RATE * np.log(columns[names[rate]]) for rate in ("Ku", "Kt"))
        kinetics = *rates, _PER_MILLIVOLT * columns[names["Vhalf"]]
        # How a drug binds matters as far as it does bind.
        places += [np.log1p(affinity), *(bound * (each - np.median(each)) for each in kinetics)]
    return np.column_stack(places) - np.column_stack(places)[0]


def _notes(target: Target, drugs: list[Drug], classified: bool) -> tuple[str, ...]:
    notes = [note for drug in drugs for note in drug.notes] + describe_channels(target.channels)
    if bound := [drug.name for drug in drugs if target.binds(drug)]:
        who = "every drug" if len(bound) == len(drugs) > 1 else ", ".join(bound)
        notes.append(f"hERG follows the model's binding scheme, and no Hill curve, for {who}.")
    if curved := [d.name for d in drugs if d.binding and "IKr" in target.blocked(d)]:
        notes.append(f"With no binding scheme, hERG follows a Hill curve for {', '.join(curved)}.")
    if not net_currents(target.channels):
        notes.append("There is no qNet, as the charge that some current carries is not known.")
    elif not (classified or target.by_factors):
        notes.append(
            "No risk class is given: the thresholds are for the CiPA model, paced every 2000 ms, "
            "with hERG binding parameters."
        )
    return tuple(dict.fromkeys(notes))


def _is_cipa(target: Target, drugs: list[Drug]) -> bool:
    """Whether the model, its pacing and the assay are of the kind that CiPA's thresholds suit."""
    model = target.model
    period = float(model.parameters.get("pacing.period", 0.0)) * model.equations.seconds
    if target.by_factors or target.binding is None or not np.isclose(period, _CIPA_PERIOD):
        return False
    if curved := [drug.name for drug in drugs if "IKr" in target.blocked(drug)]:
        warnings.warn(
            f"The hERG block by {', '.join(curved)} is a Hill curve, but the thresholds were "
            "fitted with binding parameters. Do not rely on its class.",
            LcjaxWarning,
            stacklevel=3,
        )
    return True


def dose_response(
    model: Model,
    drugs: Drug | Mapping[str, Drug] | Sequence[Drug],
    *,
    multiples: Sequence[float] | None = None,
    concentrations: Sequence[float] | None = None,
    cells: Population | Mapping[str, Any] | None = None,
    samples: int | None = None,
    seed: int = 0,
    channels: Mapping[str, str] | None = None,
    method: Method | None = None,
    budget: float | None = None,
    resume: Population | None = None,
    after_chunk: Callable[[Population], None] | None = None,
    progress: bool = True,
) -> DoseResponse:
    """The cycle of `model` at each dose of each drug and sample, as paced from the control.

    Args:
        model: without any drug. It must have a cycle.
        drugs: as from `read_drugs`.
        multiples: of each drug's Cmax; 1, 2, 3 and 4 by default.
        concentrations: in nM, in place of those.
        cells: for a trial, a population or columns of parameters, such as `factor.IKr`. Each cell
            gets every dose, which is paced from that cell's own control and compared with it.
        samples: how many to draw for a drug with stated intervals; by default 101, and in a trial
            only the estimate. Of a drug's own samples, at most so many are used.
        seed: of those draws.
        channels: as for `with_channel_factors`.
        method: `Collocation` by default.
        budget: the most work for one dose, in simulated beats: 500, or in a trial 1,500.
        resume: the population of an unfinished run of the same doses.
        after_chunk: called with the population so far, to save it.
        progress: show the notes, progress and the time left on stderr.

    Returns:
        A `DoseResponse`, in nM and the model's units.

    Example:
        >>> kept = population.select(population.within({"apd90": (180, 440)}))
        >>> lcjax.dose_response(model, drugs, multiples=(1, 10), cells=kept).incidence
    """
    if isinstance(method, AbstractSimulation) or (method and not method.periodic):
        raise InputError("Doses are solved by continuation. Use Collocation or Shooting.")
    usual = MEMBER.budget if cells is None else _TRIAL_BUDGET
    budget = checked_budget(usual if budget is None else budget)
    samples = samples if samples is None else count(samples, "`samples`")
    listed = [_sampled(drug, samples, seed, cells is not None) for drug in _listed(drugs)]
    doses = [_doses(drug, multiples, concentrations) for drug in listed]
    table = {} if cells is None else as_table(cells)
    if cells is not None:
        require_own_cells(model, table)
        model = with_factors_named(model, table, channels or {})
    # A name that is no channel's only says what a factor scales.
    known, named = model.equations.parameter_names, dict(channels or {})
    named = {n: x for n, x in named.items() if channel_meant(n) or FACTOR + n not in known}
    target = Target.of(model, listed, named, by_factors=cells is not None)
    given = None if cells is None else Cells.of(target.model, table)
    columns, labels = _members(target, listed, doses)
    if not columns:
        raise InputError(
            f"No drug acts on a channel that was found in {model.equations.name}. Name the "
            "conductances with `channels` (`--channel IKr=NAME`)."
        )
    classified = _is_cipa(target, listed)
    notes = _notes(target, listed, classified)
    if progress and jax.process_index() == 0:
        print(*notes, sep="\n", file=sys.stderr, flush=True)
    try:
        base = find_cycle(target.base(), method=method)
    except NoCycleError as error:
        raise NoCycleError(f"The model has no cycle without a drug. {error}") from None
    normal, currents = normal_beat(base, is_cell=True), net_currents(target.channels)
    # The base has the conserved quantities of a dosed model, and so does a control solved from it.
    undosed = base.model.with_parameters({name: column[0] for name, column in columns.items()})
    control = solve(undosed, base, None, FULL)
    places, starts = places_of(target, columns), None
    if given is not None:
        columns, labels = _for_each_cell(given, columns, labels)
        places, starts = np.tile(places, (len(given.states), 1)), given.starts(control)
    family = DrugFamily(base, control, tuple(columns), (50.0, 90.0), normal, currents, bool(given))
    population = solve_family(
        family, columns, labels, places, budget, resume, after_chunk, progress, starts
    )
    first = population.results[0]
    if given is None and (first == "not_excited" or not has_cycle(first)):
        raise NoCycleError(f"The model has no cycle without a drug: {first}.")
    population = dataclasses.replace(population, labels=labels | {"rhythm": population.rhythms})
    units = {drug.name: drug.unit for drug in listed}
    return DoseResponse(
        base.model, population, classified, notes, given.parameters if given else {}, units
    )
