"""What drugs did to many cells: how often, by how much, and to which of them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lcjax.cycles.rhythms import ABNORMAL
from lcjax.drugs.drug import Z_95

Columns = Mapping[str, np.ndarray]
Rows = list[dict[str, Any]]

#: The results that count as abnormal. Any other but "successful" leaves the rhythm undecided.
AFFECTED = (*ABNORMAL, "not_periodic", "not_excited", "at_rest")
#: The results whose share is given even if it is zero throughout.
ALWAYS = "successful", "afterdepolarisation", "alternans", "not_repolarised"
_PERCENTILES = {"low": 2.5, "lower_quartile": 25, "median": 50, "upper_quartile": 75, "high": 97.5}


class Dose(NamedTuple):
    """A drug, a concentration and a multiple; and its members, a row of samples for each cell."""

    labels: dict[str, Any]
    members: np.ndarray


def _wilson(share: float, count: int, side: int) -> float:
    """One end of the 95% interval of a share of so many (Wilson 1927)."""
    reach = Z_95 * np.sqrt(share * (1 - share) / count + (Z_95 / (2 * count)) ** 2)
    end = (share + Z_95**2 / (2 * count) + side * reach) / (1 + Z_95**2 / count)
    return share if share == (side > 0) else float(end)


def incidence(columns: Columns, doses: Sequence[Dose]) -> Rows:
    """`DoseResponse.incidence`."""
    names = dict.fromkeys([*ALWAYS, *sorted(set(columns["result"]))])
    kinds = {name: columns["result"] == name for name in names}
    kinds["abnormal"] = np.isin(columns["result"], AFFECTED)
    kinds["any_afterdepolarisation"] = kinds["afterdepolarisation"] | (columns.get("hump", 0) > 0)
    rows = []
    for labels, members in doses:
        row = labels | {"cells": len(members)}
        for name, is_so in kinds.items():
            by_sample = is_so[members].mean(axis=0)
            low, high = np.percentile(by_sample, [_PERCENTILES["low"], _PERCENTILES["high"]])
            row[name] = share = float(by_sample.mean())
            row[f"{name}_low"] = _wilson(min(float(low), share), len(members), -1)
            row[f"{name}_high"] = _wilson(max(float(high), share), len(members), 1)
        rows.append(row)
    return rows


def _dosed(columns: Columns, doses: Sequence[Dose]) -> Iterator[Dose]:
    """The doses above zero, with only the cells that are normal without a drug."""
    is_normal = columns["result"][doses[0].members[:, 0]] == "successful"
    return (Dose(own, members[is_normal]) for own, members in doses if own["concentration"])


def changes(columns: Columns, doses: Sequence[Dose]) -> Rows:
    """`DoseResponse.changes`."""
    rows = []
    for labels, members in _dosed(columns, doses):
        normal = members[columns["result"][members] == "successful"]
        count = int(np.isin(members, normal).any(axis=1).sum())
        for name in (name for name in columns if name.endswith("_change")):
            values = columns[name][normal]
            found = np.percentile(values, [*_PERCENTILES.values()]).tolist() if count else []
            own = dict.fromkeys(_PERCENTILES) | dict(zip(_PERCENTILES, found, strict=False))
            rows.append(labels | {"biomarker": name.removesuffix("_change"), "cells": count} | own)
    return rows


def susceptibility(columns: Columns, doses: Sequence[Dose], cells: Columns) -> Rows:
    """`DoseResponse.susceptibility`."""
    from scipy.stats import mannwhitneyu

    rows = []
    for labels, members in _dosed(columns, doses):
        results, own = columns["result"][members], columns["cell"][members[:, 0]]
        affected = own[np.isin(results, AFFECTED).mean(axis=1) >= 0.5]
        others = own[(results == "successful").mean(axis=1) > 0.5]
        found = []
        for name, values in cells.items() if len(affected) and len(others) else ():
            test = mannwhitneyu(values[affected], values[others])
            found.append(
                {
                    "parameter": name,
                    "affected": len(affected),
                    "unaffected": len(others),
                    "median_affected": float(np.median(values[affected])),
                    "median_unaffected": float(np.median(values[others])),
                    "auc": float(test.statistic) / (len(affected) * len(others)),
                    "p_value": float(np.nan_to_num(test.pvalue, nan=1.0)),
                }
            )
        rows += [labels | each for each in sorted(found, key=lambda x: -abs(x["auc"] - 0.5))]  # type: ignore[operator]
    return rows
