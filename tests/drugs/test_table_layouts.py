"""One drug, written in many layouts, units and formats, reads back the same or is refused."""

import csv
import math
import random
import warnings

import pytest
from workbooks import write_workbook

import lcjax

UNITS = {"nM": 1, "nmol/L": 1, "µM": 1e3, "\u03bcM": 1e3, "uM": 1e3, "µmol/l": 1e3, "mM": 1e6}
UNITS |= {"M": 1e9, "pM": 1e-3}
UNKNOWN_UNITS = ["?M", "ng/mL", "µg/ml", "nmol/kg"]
CHANNELS = {
    "IKr": ["hERG", "IKr", "Kv11.1"],
    "ICaL": ["Cav1.2", "ICa,L", "ICaL"],
    "INa": ["Nav1.5 peak", "INa"],
    "INaL": ["Nav1.5 (late)", "late INa"],
    "IKs": ["KvLQT1/minK", "IKs"],
}
GAPS = ["", "n.d.", "ND", "N/A", "not determined", "\u2014", "-", "NT"]
EXTRAS = {"n": 5, "SD": 0.25, "Notes": "stock, 10 mM; DMSO", "MW (g/mol)": 454.6, "Time (h)": 2}


class Writer:
    """Makes the random choices of one table. A column is its name, its unit and its cells."""

    def __init__(self, seed, unknown):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.is_workbook = seed % 4 == 0
        self.delimiter, self.decimal = self.pick([",.", ";,", "\t.", "\t,", ";."])
        self.place = self.pick(["name", "name", "row", "cell", "column"])
        self.unknown = unknown and self.pick(UNKNOWN_UNITS)

    def text(self, number):
        # Written in full, a number such as 1,234 would leave its mark in doubt.
        return f"{number:.8e}".replace(".", self.decimal)

    def cell(self, number, unit=""):
        if number is None:
            return self.pick(GAPS)
        forms = ["{}", "{}", "{} ± " + self.text(abs(number) / 10), "{} (n=4)"]
        form = self.pick([">{}", "> {}", "≥{}"] if number < 0 else forms)
        if form == "{}" and not unit and self.is_workbook:
            return number
        return f"{form.format(self.text(abs(number)))} {unit}".strip()

    def concentrations(self, name, numbers, unit=None):
        """One column, or two if the units have their own."""
        size = UNITS[known := self.pick(list(UNITS))]
        unit = unit or known
        own = unit * (self.place == "cell")
        cells = [self.cell(number and number / size, own) for number in numbers]
        if self.place == "name":
            return [(self.pick(["{} ({})", "{} [{}]", "{}_{}"]).format(name, unit), "", cells)]
        columns = [(name, unit * (self.place == "row"), cells)]
        return columns + [(f"{name} unit", "", [unit] * len(cells))] * (self.place == "column")

    def rows(self, name, cmax, curves):
        ic50, hill = self.pick(["IC50", "IC₅₀", "ic50"]), self.pick(["h", "Hill", "HillSlope"])
        names = [self.pick(CHANNELS[channel]) for channel in curves]
        numbers, hills = zip(*curves.values(), strict=True)
        if self.random.random() < 0.5:
            count = len(curves)
            columns = [("Channel", "", names), (hill, "", list(map(self.cell, hills)))]
            columns += self.concentrations(ic50, numbers, self.unknown)
        else:
            count, columns, form = 1, [], self.pick(["{0} {1}", "{0}_{1}", "{1} {0}"])
            for channel, number, slope in zip(names, numbers, hills, strict=True):
                columns += self.concentrations(form.format(channel, ic50), [number], self.unknown)
                columns.append((form.format(channel, hill), "", [self.cell(slope)]))
        columns += self.concentrations(self.pick(["Cmax", "EFTPC", "Free Cmax"]), [cmax] * count)
        spelled = [name] + [self.pick([name, name.upper()])] * (count - 1)
        spelled = self.pick([spelled, [name] + [""] * (count - 1)])
        columns.append((self.pick(["drug", "Compound name", "Test article"]), "", spelled))
        for extra in self.random.sample(list(EXTRAS), self.pick([0, 1, 3])):
            cell = EXTRAS[extra]
            columns.append(
                (extra, "", [self.text(cell) if isinstance(cell, float) else cell] * count)
            )
        self.random.shuffle(columns)
        headers, units, cells = zip(*columns, strict=True)
        title = self.pick([[], [["Screen 12: block of hERG"], []]])
        return [*title, headers, *[units] * any(units), *zip(*cells, strict=True)]

    def write(self, folder, rows):
        if self.is_workbook:
            return write_workbook(folder / "t.xlsx", rows)
        encoding = self.pick(["utf-8", "utf-8-sig", "utf-16"])
        with (folder / "t.csv").open("w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=self.delimiter).writerows(rows)
        return folder / "t.csv"


def written(folder, seed, unknown=False):
    """A path, and the drug in it. A negative IC50 is a lower bound, and None is not measured."""
    writer = Writer(seed, unknown)
    draw = writer.random
    name = draw.choice(["verapamil", "007", "1.10", "NA", "Compound 4, HCl", "1e5"])
    cmax, curves = 10 ** draw.uniform(0, 4), {"IKr": (288.0, 0.9)}
    for channel in draw.sample(list(CHANNELS)[1:], draw.randint(0, 4)):
        measured = 10 ** draw.uniform(0, 6), draw.uniform(0.5, 2)
        curves[channel] = draw.choice([measured, measured, (-3e4, None), (None, None)])
    return writer.write(folder, writer.rows(name, cmax, curves)), name, cmax, curves


SEEDS = [range(100), pytest.param(range(100, 3000), marks=pytest.mark.exhaustive)]


@pytest.mark.parametrize("seeds", SEEDS)
def test_every_layout_gives_the_same_drug(tmp_path, seeds):
    for seed in seeds:
        path, name, cmax, curves = written(tmp_path, seed)
        with warnings.catch_warnings(action="error"):
            (drug,) = lcjax.read_drugs(path).values()
        ic50 = {c: value if value > 0 else math.inf for c, (value, _) in curves.items() if value}
        hill = {c: value for c, (_, value) in curves.items() if value}
        assert (drug.name, drug.samples, drug.cmax) == (name, 1, pytest.approx(cmax)), seed
        assert {c: float(value) for c, value in drug.ic50.items()} == pytest.approx(ic50), seed
        assert {c: float(value) for c, value in drug.hill.items()} == pytest.approx(hill), seed


@pytest.mark.parametrize("seeds", SEEDS)
def test_in_every_layout_an_unknown_unit_is_refused_by_name(tmp_path, seeds):
    for seed in seeds:
        with pytest.raises(lcjax.InputError, match=r"column '[^']*(IC50|IC₅₀|ic50)"):
            lcjax.read_drugs(written(tmp_path, seed, unknown=True)[0])
