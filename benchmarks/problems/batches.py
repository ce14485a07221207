"""Batches of nearest points for the batch and the layer. The power grids are from the IEEE PES Power Grid Library."""

import gzip
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpuproj import Ball, Problem, generators, project
from problems.sources import data_folder


class Items(NamedTuple):
    problem: Problem
    points: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    """These three have a row for each item."""
    matrices: np.ndarray | None = None
    """One for each item, in place of A."""

    def part(self, items: Any) -> "Items":
        return Items(self.problem, *(None if each is None else each[items] for each in self[1:]))


def dense(count: int = 1024, n: int = 100, seed: int = 0) -> Items:
    """Half as many equations as variables, with sides that differ from item to item, and as many inequalities."""
    random, k = np.random.default_rng(seed), n // 2
    E, G, sides = random.normal(size=(k, n)), random.normal(size=(k, n)), random.uniform(-1, 1, (count, k))
    # So that the shortest solution of the equations meets the inequalities, whatever the sides.
    limits = np.tile(abs(G @ np.linalg.pinv(E)).sum(axis=1), (count, 1))
    lower, upper = np.hstack([sides, np.full((count, k), -np.inf)]), np.hstack([sides, limits])
    return Items(Problem(np.vstack([E, G])), random.normal(size=(count, n)), lower, upper)


class Grid(NamedTuple):
    problem: Problem
    """The variables are the generators' outputs and the buses' angles. The first rows balance the buses."""
    loads: np.ndarray
    costs: np.ndarray
    """Of a unit from each generator."""


def read_grid(path: Path) -> Grid:
    """A MATPOWER case, with powers divided by 100, and flows that are linear in the angles."""
    text = re.sub(r"%.*", "", (gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()).decode())

    def table(name: str) -> np.ndarray:
        return np.loadtxt(
            re.search(rf"mpc\.{name}\s*=\s*\[(.*?)\]", text, re.DOTALL)[1].replace(";", "").splitlines(), ndmin=2
        )

    buses, generators, lines, costs = map(table, ("bus", "gen", "branch", "gencost"))
    costs, generators, lines = costs[generators[:, 7] > 0], generators[generators[:, 7] > 0], lines[lines[:, 10] > 0]
    order = np.argsort(buses[:, 0])

    def at_buses(numbers: np.ndarray) -> scipy.sparse.csr_array:
        places = np.arange(numbers.size), order[np.searchsorted(buses[order, 0], numbers)]
        return scipy.sparse.csr_array((np.ones(numbers.size), places), shape=(numbers.size, len(buses)))

    ends = at_buses(lines[:, 0]) - at_buses(lines[:, 1])
    flows = scipy.sparse.diags_array(1 / lines[:, 3]) @ ends
    A = scipy.sparse.block_array([[at_buses(generators[:, 0]).T, -ends.T @ flows], [None, flows]], format="csr")
    loads, limits, angles = (
        buses[:, 2] / 100,
        np.where(lines[:, 5] > 0, lines[:, 5] / 100, np.inf),
        np.where(buses[:, 1] == 3, 0, np.inf),
    )
    bounds = np.append(generators[:, 9] / 100, -angles), np.append(generators[:, 8] / 100, angles)
    return Grid(
        Problem(A, np.append(loads, limits), lower=np.append(loads, -limits), bounds=bounds), loads, 100 * costs[:, -2]
    )


def loaded(grid: Grid, count: int, seed: int = 0) -> Items:
    """Each item has loads of its own, and a point with each generator anywhere within its limits."""
    random, (problem, loads, costs) = np.random.default_rng(seed), grid
    own = loads * random.uniform(0.8, 0.95, (count, 1)) * random.uniform(0.95, 1.05, (count, loads.size))
    lower, upper = (
        np.hstack([own, np.tile(side[loads.size :], (count, 1))]) for side in (problem.lower, problem.upper)
    )
    outputs = random.uniform(*(side[: costs.size] for side in problem.bounds), (count, costs.size))
    return Items(problem, np.hstack([outputs, np.zeros((count, loads.size))]), lower, upper)


def grid(buses: int, count: int = 256) -> Items:
    (path,) = (data_folder() / "grids").glob(f"*case{buses}_*")
    return loaded(read_grid(path), count)


def scans(size: int, angles: int, count: int) -> Items:
    """The image of least norm, for sinograms with noise of their own."""
    slices = [generators.tomography(size, angles, seed=seed) for seed in range(count)]
    sides = (np.array([getattr(each, name) for each in slices]) for name in ("lower", "upper"))
    return Items(slices[0], np.zeros((count, size * size)), *sides)


def in_a_ball(make: Callable[[], Items]) -> Items:
    """The ball is centred on the mean answer. Its radius is nine tenths of the median distance from there."""
    problem, points, lower, upper, _ = make()
    x = project(problem, points, lower=lower, upper=upper).x
    ball = Ball(x.mean(axis=0), 0.9 * np.median(np.linalg.norm(x - x.mean(axis=0), axis=1)))
    return Items(Problem(problem.A, bounds=problem.bounds, constraints=[ball]), points, lower, upper)


def own_matrices(count: int = 1024, n: int = 10, m: int = 20) -> Items:
    """Random inequalities that zero meets, as a safety filter has."""
    random = np.random.default_rng(0)
    matrices, upper = random.normal(size=(count, m, n)), random.uniform(0.1, 1, (count, m))
    return Items(
        Problem(np.zeros((m, n))), random.normal(size=(count, n)), np.full((count, m), -np.inf), upper, matrices
    )


def with_conflicts(name: str, share: float) -> Items:
    """That share of the items is infeasible. A grid's loads are too high, and the dense batch has one more row."""
    problem, points, lower, upper, _ = BATCHES[name]()
    is_spoilt, random = np.arange(len(points))[:, None] % 10 < 10 * share, np.random.default_rng(1)
    if name != "dense":
        factors = np.where(is_spoilt & (lower == upper), random.uniform(2.5, 3, is_spoilt.shape), 1)
        return Items(problem, points, factors * lower, factors * upper)
    # A sum of ten rows, half of them equations, has to reach a value that their sides allow, or that they do not.
    weights = np.isin(np.arange(upper.shape[1]), np.arange(0, upper.shape[1], 10)) * random.uniform(
        0.5, 1, upper.shape[1]
    )
    least = upper @ weights[:, None] + np.where(is_spoilt, 1, -40) * random.uniform(0.5, 1.5, is_spoilt.shape)
    sides = np.hstack([lower, least]), np.hstack([upper, least + np.inf])
    return Items(Problem(np.vstack([problem.A, weights @ problem.A])), points, *sides)


BATCHES = {
    "dense": dense,
    **{f"grid {buses}": partial(grid, buses) for buses in (118, 1354, 2869)},
    "scans 64": partial(scans, 64, 24, 32),
    "scans 128": partial(scans, 128, 45, 16),
}
FOR_LAYERS = {
    **{name: make for name, make in BATCHES.items() if "scans" not in name},
    **{f"{name}, ball": partial(in_a_ball, BATCHES[name]) for name in ("dense", "grid 118", "grid 1354")},
    "own matrices": own_matrices,
}
