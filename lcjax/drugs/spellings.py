"""How models name and mark each channel's currents and conductances.

Patterns are for names in lower case, without their component or punctuation.
"""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from lcjax.drugs.drug import plain


class Spelling(NamedTuple):
    """What a channel is called.

    Attributes:
        term: of the Oxford ontology, between "membrane_" and "_current".
        current: the names of its current.
        older: names that mean its current only in a model that has none of those.
        part: what may follow either, to name a part of the current.
        conductance: what follows the g or p of a conductance or permeability.
        component: words in the name of a component that holds it.
        is_transporter: whether it is a pump or an exchanger, which has no gates of a channel.
    """

    term: str
    current: str
    older: str
    part: str
    conductance: str
    component: str
    is_transporter: bool = False


#: ICaL is first, since its sodium part is sometimes called INaL.
SPELLINGS = {
    "ICaL": Spelling(
        "L_type_calcium", "ical|icav12", "ica|ilca|isi", "ca|na|k", "cal|si", "ltype|slowinward"
    ),
    "INaL": Spelling(
        "persistent_sodium",
        "inal|inalate",
        "ipna|inaps",
        "",
        "nal|nalate|pna|naps",
        "(late|persistent)(sodium|na)",
    ),
    "INa": Spelling(
        "fast_sodium", "ina(f|fast)?", "inav15", "na", "na(f|fast)?", "fast(sodium|na)"
    ),
    "IKr": Spelling(
        "rapid_delayed_rectifier_potassium",
        "ikr",
        "iherg",
        "[12fs]",
        "kr[12]?|herg",
        "(?<!ultra)rapid|herg",
    ),
    "IKs": Spelling(
        "slow_delayed_rectifier_potassium", "iks", "ikcnq1", "na|k", "ks", "slow(delayed|timedep)"
    ),
    "IK1": Spelling(
        "inward_rectifier_potassium",
        "ik1",
        "iki|ikir",
        "",
        "k1|ki|kir",
        "inwardrectif|timeindependent(potassium|k)",
    ),
    "Ito": Spelling(
        "transient_outward",
        "ik?to1?",
        "it|ikv43",
        "f|s|fast|slow",
        "k?to1?(f|s|fast|slow)?",
        "transientoutward(?!c[al]|chloride)",
    ),
    "IKur": Spelling(
        "ultrarapid_delayed_rectifier_potassium",
        "ikurd?",
        "isus|ikv15",
        "",
        "kur|sus",
        "ultrarapid",
    ),
    "If": Spelling(
        "hyperpolarisation_activated_funny",
        "if|ifunny",
        "ih|ihcn4?",
        "na|k",
        "f(na|k)?",
        "funny|hyperpolari[sz]",
    ),
    "INaCa": Spelling(
        "sodium_calcium_exchanger",
        "inaca|incx",
        "",
        "sssr|cai",
        "naca|ncx",
        "(sodiumcalcium|naca)exchang",
        is_transporter=True,
    ),
    "INaK": Spelling(
        "sodium_potassium_pump",
        "inak",
        "",
        "",
        "nak",
        "(sodiumpotassium|nak)pump",
        is_transporter=True,
    ),
}
# Currents through none of these channels: T-type, background, the calcium pump, and so on.
_OTHER = re.compile(
    r"i(cat|(na|ca|k|cl)(b|bk|leak)|b(na|ca|k)?|l(eak)?|p|pca|cap|to2|cl\w*"
    r"|kp|kss|katp|kach|ns\w*|stim\w*)"
)
# The ending that gives a part's compartment or its phosphorylation.
_PLACE = re.compile(r"_(s|t|i|j|ss|ds|cyt|np|pka|camk)$|_?(junc|jn|sl)$", re.IGNORECASE)


@functools.lru_cache(maxsize=4096)
def short(name: str) -> str:
    return plain(name.rpartition(".")[2])


def _spelled(pattern: str, name: str) -> bool:
    if not short(name).startswith(("i", "xi")):
        return False
    return any(re.fullmatch(pattern, short(each)) for each in (name, _PLACE.sub("", name)))


def is_called(wanted: str, name: str) -> bool:
    """Whether the variable `name` is the current `wanted`, or its part in some compartment."""
    return _spelled(re.escape(plain(wanted)), name)


def is_other_current(name: str) -> bool:
    return _spelled(_OTHER.pattern, name)


def is_total(stems: str, name: str) -> bool:
    """Whether `name` is that of a whole current, given a `Spelling`'s `current` or `older`."""
    return bool(re.fullmatch(rf"x?({stems})(tot|total)?", short(name)))


def is_part(spelling: Spelling, stems: str, name: str) -> bool:
    """Whether `name` is that of a current or of a part of it."""
    return _spelled(rf"x?({stems})({spelling.part})?", name) and not is_other_current(name)


def named_currents(names: Iterable[str], spelling: Spelling, stems: str) -> list[str]:
    """The names with these stems: whole currents, and then parts."""
    parts = [name for name in names if is_part(spelling, stems, name)]
    return sorted(parts, key=lambda name: not is_total(stems, name))


def may_be_calcium(name: str) -> bool:
    """Whether a current or its factor may be ICaL's, though it may be a synapse's or a pump's."""
    return bool(re.fullmatch(r"is|[gp]ca(max|bar)?", short(name)))


def is_in_component(spelling: Spelling, name: str) -> bool:
    component = plain(name.partition(".")[0])
    return bool(re.search(f"^({spelling.current})$|{spelling.component}", component))


def is_conductance(spelling: Spelling, name: str) -> bool:
    pattern = rf"[gp](max|bar)?({spelling.conductance})(max|bar|base|b|0)?"
    return bool(re.fullmatch(pattern, short(name)))


def is_surely_conductance(spelling: Spelling, name: str) -> bool:
    """For a name with no current to test it on: g_Na_b and P_Na may be another channel's."""
    return bool(re.fullmatch(rf"g({spelling.conductance})(max|bar)?", short(name)))


def marked_currents(spelling: Spelling, marks: Mapping[str, str]) -> list[str]:
    """The variables that a file's annotations or labels give as the whole current."""
    labels = [mark for mark in marks if is_total(spelling.current, mark)]
    return [marks[mark] for mark in (f"membrane_{spelling.term}_current", *labels) if mark in marks]


def marked_parts(spelling: Spelling, marks: Mapping[str, str]) -> list[str]:
    """The variables that they give as the current or as parts of it."""
    terms = [f"membrane_{speed}_{spelling.term}_current" for speed in ("fast", "slow")]
    parts = (mark for mark in marks if mark in terms or is_part(spelling, spelling.current, mark))
    return marked_currents(spelling, marks) + [marks[mark] for mark in parts]


def marked_conductances(spelling: Spelling, marks: Mapping[str, str]) -> list[str]:
    """The variables that are marked as factors of the current, with scaling factors first."""
    term = f"membrane_(fast_|slow_)?{spelling.term}_current"
    term += "(_[a-z]+_component)?_(conductance|permeability)"
    found = [
        mark
        for ending in ("_scaling_factor", r"\d?")
        for mark in sorted(marks)
        if re.fullmatch(term + ending, mark)
    ]
    found += [mark for mark in marks if re.fullmatch(f"({spelling.current})scaling", plain(mark))]
    found += [mark for mark in marks if is_conductance(spelling, mark)]
    return [marks[mark] for mark in found]
