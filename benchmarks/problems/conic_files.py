"""Readers for the models with cones: CBLIB's `.cbf` and SDPLIB's `.dat-s`, as far as those use the formats."""

import csv
import gzip
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse

import gpuproj
from gpuproj.objectives import Objective

_SIDES = {"F": (-np.inf, np.inf), "L+": (0, np.inf), "L-": (-np.inf, 0), "L=": (0, 0)}


def read(path: Path) -> gpuproj.Problem:
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rt", encoding="utf-8-sig") as file:
        lines = [line.strip() for line in file]
    try:
        return _cbf(lines) if ".cbf" in path.name.lower() else _sdpa(lines)
    except (StopIteration, IndexError, KeyError, ValueError) as error:
        raise ValueError(f"{path.name} is cut short, or has what this reader does not know: {error!r}") from error


def least_values(folder: Path) -> dict[Path, float]:
    """Return each model's file with its least value: infinite if it is infeasible, or unbounded."""
    with open(folder / "optima.csv", encoding="utf-8") as file:
        return {next(folder.glob(f"{row['problem']}.*")): float(row["optimum"]) for row in csv.DictReader(file)}


def _table(lines: Iterator[str], count: int) -> list[list[str]]:
    rows = [line.split() for line in itertools.islice(lines, count)]
    if len(rows) < count:
        raise ValueError(f"{count} lines were announced")
    return rows


def _cbf(text: list[str]) -> gpuproj.Problem:
    lines, found = (line for line in text if line and not line.startswith("#")), {}
    for keyword in lines:
        if keyword in ("VER", "OBJSENSE", "OBJBCOORD"):
            found[keyword] = next(lines)
        elif keyword in ("VAR", "CON"):
            found[keyword] = [(kind, int(size)) for kind, size in _table(lines, int(next(lines).split()[1]))]
        elif keyword in ("OBJACOORD", "ACOORD", "BCOORD"):
            found[keyword] = np.array(_table(lines, int(next(lines))), float).T
        elif keyword == "POWCONES":
            weights = [np.array(_table(lines, int(next(lines))), float) for _ in range(int(next(lines).split()[0]))]
            found[keyword] = [(first / (first + second)).item() for first, second in weights]
        else:
            raise KeyError(keyword)
    n, m = (sum(size for _, size in found.get(part, ())) for part in ("VAR", "CON"))

    def vector(keyword: str, size: int) -> np.ndarray:
        places, values = found.get(keyword, np.zeros((2, 0)))
        return np.bincount(places.astype(int), values, size)

    rows, columns, values = found.get("ACOORD", np.zeros((3, 0)))
    A = scipy.sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=(m, n))
    M, offset = (
        scipy.sparse.vstack([scipy.sparse.eye_array(n), A], format="csr"),
        np.r_[np.zeros(n), vector("BCOORD", m)],
    )
    runs = found["VAR"] + found.get("CON", [])
    if any(kind not in _SIDES and (size != 3 or not re.fullmatch(r"EXP|@\d+:POW", kind)) for kind, size in runs):
        raise KeyError("a cone other than EXP, or POW with three entries")
    kinds = np.repeat(*zip(*runs, strict=True))
    lower, upper = np.transpose([_SIDES.get(kind, _SIDES["F"]) for kind in kinds]) - offset
    # The format has the entries of an exponential cone in reverse.
    exponential, power = np.flatnonzero(kinds == "EXP")[::-1], np.flatnonzero(np.char.endswith(kinds, "POW"))
    exponents = [found["POWCONES"][int(kind[1:-4])] for kind in kinds[power[::3]]]
    cones = [
        gpuproj.ExponentialCone(M[exponential], offset[exponential]),
        gpuproj.PowerCone(M[power], exponents, offset[power]),
    ]
    sense, linear = {"MIN": 1, "MAX": -1}[found["OBJSENSE"]], n + np.flatnonzero(np.isin(kinds[n:], list(_SIDES)))
    cost = gpuproj.Linear(sense * vector("OBJACOORD", n))
    return gpuproj.Problem(
        M[linear], upper[linear], lower=lower[linear], bounds=(lower[:n], upper[:n]),
        constraints=[each for each in cones if each.B.shape[0]],
        minimize=Objective(((1.0, cost),), sense * float(found.get("OBJBCOORD", 0)), sense),
    )  # fmt: skip


def _sdpa(text: list[str]) -> gpuproj.Problem:
    """The least cᵀx with Σ x_i F_i − F_0 semidefinite. A negative size stands for a diagonal block."""
    lines = (re.sub(r"[,(){}]", " ", line).split() for line in text if line and line[0] not in '"*')
    n, count = int(next(lines)[0]), int(next(lines)[0])
    sizes, cost = np.array(next(lines)[:count], int), np.array(next(lines)[:n], float)
    *places, values = np.array(list(lines), float).T
    matrix, block, i, j = np.array(places, int) - [[0], [1], [1], [1]]
    lengths = np.where(sizes < 0, -sizes, sizes**2)
    first, stride, is_mirrored = (np.cumsum(lengths) - lengths)[block], np.maximum(sizes, 0)[block], i != j
    rows = np.r_[first + stride * i + j, (first + stride * j + i)[is_mirrored]]
    entries = np.r_[values, values[is_mirrored]], (rows, np.r_[matrix, matrix[is_mirrored]])
    F = scipy.sparse.csr_array(entries, shape=(lengths.sum(), n + 1))
    B, sides, of_rows = F[:, 1:], F[:, [0]].toarray().ravel(), np.repeat(sizes, lengths)
    cones = [
        gpuproj.Semidefinite(size, B[of_rows == size], -sides[of_rows == size]) for size in np.unique(sizes[sizes > 1])
    ]
    return gpuproj.Problem(B[of_rows <= 1], lower=sides[of_rows <= 1], constraints=cones, minimize=gpuproj.Linear(cost))
