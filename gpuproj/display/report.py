"""The table that explains an answer, group by group."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuproj.helpers.arrays import NativeArray, to_host

# Groups are named as part of a conflict, largest first, until they carry this much of it.
_CONFLICT_COVERED = 0.999
# What numbers the rows of one family in a model: supply_7, R012, flow[3,a] or link(2)_5.
_INDEX = re.compile(r"(?:[-_.#, ]*(?:\d+|\[.*\]|\(.*\)))+$")
_WORST_ROWS = 3


class Findings(NamedTuple):
    """What the final check saw. The arrays have an entry for each row, and stay on their device until asked for."""

    groups: NativeArray | None
    excess: NativeArray
    violated: NativeArray
    conflict: NativeArray | None
    """The size of each row's multiplier in the certificate, on unit rows."""
    convex: list[tuple[str, int, int, float]]
    """For each convex constraint: its name, its rows, how many are violated, and the worst excess."""
    convex_shares: Sequence[float] = ()
    """For each of them, what `conflict` or `prices` is for a row."""
    prices: NativeArray | None = None
    """The size of each row's multiplier for the objective, in the user's units."""


class _Line(NamedTuple):
    group: str
    rows: int
    violated: int
    worst: float
    share: float = 0.0
    members: Sequence["_Line"] = ()
    """For a family of rows, the worst of them."""


def _lines(findings: Findings) -> list[_Line]:
    shares = findings.convex_shares or [0.0] * len(findings.convex)
    lines = _row_groups(findings) + [_Line(*entry, share) for entry, share in zip(findings.convex, shares, strict=True)]
    if findings.conflict is not None and (total := sum(line.share for line in lines)):
        lines = [line._replace(share=line.share / total) for line in lines]
    return _worst_first(lines)


def _worst_first(lines: list[_Line]) -> list[_Line]:
    return sorted(lines, key=lambda line: (-line.share, line.violated == 0, -line.worst))


def _by_family(lines: list[_Line]) -> list[_Line]:
    """Join the single rows whose names differ only in an index. The lines come with the worst first."""
    families, others = dict[str, list[_Line]](), list[_Line]()
    for line in lines:
        stem = _INDEX.sub("", line.group) if line.rows == 1 else ""
        (families.setdefault(stem, []) if stem else others).append(line)
    for stem, rows in families.items():
        violated, share = sum(row.violated for row in rows), sum(row.share for row in rows)
        whole = _Line(stem, len(rows), violated, max(row.worst for row in rows), share, rows[:_WORST_ROWS])
        others.append(whole if rows[1:] else rows[0])
    return _worst_first(others)


def in_conflict(findings: Findings) -> list[str]:
    """The groups that carry the proof, or with no proof those that are violated."""
    lines = _lines(findings)
    return [line.group for line in lines if line.violated] if findings.conflict is None else _carrying(lines)


def _carrying(lines: list[_Line]) -> list[str]:
    count = int(np.searchsorted(np.cumsum([line.share for line in lines]), _CONFLICT_COVERED)) + 1
    return [line.group for line in lines[:count]]


def describe(message: str, findings: Findings, limit: int | None) -> str:
    lines = _lines(findings)
    lines = _by_family(lines) if limit is not None and len(lines) > limit else lines
    groups, hidden = (lines, []) if limit is None else (lines[:limit], lines[limit:])
    shown = [
        each for line in groups for each in (line, *(row._replace(group=f"  {row.group}") for row in line.members))
    ]
    proved, priced = findings.conflict is not None, findings.prices is not None
    width = max([len("group"), *(len(line.group) for line in shown)])
    header = f"{'group':<{width}}  {'rows':>9}  {'violated':>9}  {'worst excess':>12}"
    text = [message, "", header + ("  share of conflict" if proved else "  cost per unit" if priced else "")]
    for line in shown:
        row = f"{line.group:<{width}}  {line.rows:>9}  {line.violated:>9}  {line.worst:>12.4g}"
        text.append(row + (f"  {line.share:>17.1%}" if proved else f"  {line.share:>13.4g}" if priced else ""))
    if hidden:
        text.append(f"... and {len(hidden)} more groups, {sum(line.violated > 0 for line in hidden)} of them violated")
    if proved and any(line.share for line in lines):
        text += ["", f"The conflict is carried by: {_listed(_carrying(lines), limit)}."]
    if priced and lines:
        text += ["", "Cost per unit: how fast the objective improves as all limits of that group are eased."]
    return "\n".join(text)


def _row_groups(findings: Findings) -> list[_Line]:
    excess, violated = to_host(findings.excess), to_host(findings.violated)
    labels, group = np.unique(
        np.full(excess.size, "all rows") if findings.groups is None else findings.groups, return_inverse=True
    )
    worst = np.zeros(labels.size)
    np.maximum.at(worst, group, excess)
    sizes = findings.prices if findings.conflict is None else findings.conflict
    share = np.zeros(labels.size) if sizes is None else np.bincount(group, to_host(sizes))
    columns = zip(labels, np.bincount(group), np.bincount(group, violated), worst, share, strict=True)
    return [
        _Line(str(label), int(rows), int(count), float(top), float(part)) for label, rows, count, top, part in columns
    ]


def _listed(names: list[str], limit: int | None) -> str:
    more = f" and {len(names) - limit} more" if limit is not None and len(names) > limit else ""
    return ", ".join(names[:limit]) + more
