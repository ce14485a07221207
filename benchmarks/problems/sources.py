"""Generated and real problems. Real data is looked for in the folder that GPUPROJ_DATA names."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

import gpuproj
from gpuproj import Problem, generators

# In Gy: the least and the most for the target, and the most for the core and for the body.
PRESCRIPTIONS = {"tight": (48.5, 53, 18, 50), "impossible": (49.5, 50.5, 5, 30)}


def data_folder() -> Path:
    if "GPUPROJ_DATA" not in os.environ:
        raise FileNotFoundError("set GPUPROJ_DATA to the folder that holds the real problems")
    return Path(os.environ["GPUPROJ_DATA"])


def tg119(prescription: str = "tight") -> Problem:
    """The AAPM TG-119 C-shape phantom, with a dose matrix computed by pyRadPlan (DKFZ)."""
    folder = data_folder() / "tg119"
    structure = np.load(folder / "voxels.npz")["structure"]
    least, *most = PRESCRIPTIONS[prescription]
    lower = np.where(structure == 0, least, -np.inf)
    return Problem(scipy.sparse.load_npz(folder / "dose.npz"), np.take(most, structure), lower=lower, bounds=(0, None))


def model(path: Path, objective: bool = False) -> Problem:
    with warnings.catch_warnings(action="ignore"):
        return gpuproj.read(path, relax=True, objective=objective)


def is_infeasible(path: Path) -> bool:
    return path.parent.name == "infeasible" or path.name.startswith(("INF", "IC-"))


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "zlatev-20": lambda: generators.zlatev(index=20),
    "zlatev-100": lambda: generators.zlatev(index=100),
    "random": lambda: generators.random(7500, 2500, 0.1),
    "tomography": lambda: generators.tomography(256, 120),
    "tg119-tight": tg119,
    "tg119-impossible": lambda: tg119("impossible"),
    "random-20m": lambda: generators.random(25_000, 8000, 0.1),
    "zlatev-100m": lambda: generators.zlatev(1_000_000, 800_000, 100),
    # Ten times the nonzeros.
    "zlatev-20-x10": lambda: generators.zlatev(120_000, 100_000, 20),
    "zlatev-100-x10": lambda: generators.zlatev(120_000, 100_000, 100),
    "random-x10": lambda: generators.random(23_700, 7900, 0.1),
    "tomography-x10": lambda: generators.tomography(552, 258),
}


def available(names: list[str]) -> list[str]:
    """`names`, without those whose data is missing."""
    missing = [name for name in names if name.startswith("tg119") and "GPUPROJ_DATA" not in os.environ]
    if missing:
        print(f"Skipping {', '.join(missing)}: GPUPROJ_DATA is not set.")
    return [name for name in names if name not in missing]


def tightened(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Upper sides that ask the ten rows nearest to theirs to go 0.1% below where they are at x."""
    z, upper = problem.A @ x, problem.upper.copy()
    rows = np.argsort(np.where(z != 0, upper - z, np.inf))[:10]
    upper[rows] = z[rows] - 1e-3 * abs(z[rows])
    return upper


def scan(size: int = 128, angles: int = 60) -> tuple[Any, np.ndarray, float]:
    """The matrix, the noisy sinogram, and the length of the noise."""
    problem = generators.tomography(size, angles)
    sinogram = (problem.lower + problem.upper) / 2
    return problem.A, sinogram, float(np.linalg.norm(problem.A @ generators.phantom(size).ravel() - sinogram))


def tg119_structures() -> list[Any]:
    """The doses of the target, the core and the body."""
    folder = data_folder() / "tg119"
    structure, dose = np.load(folder / "voxels.npz")["structure"], scipy.sparse.load_npz(folder / "dose.npz")
    return [dose[structure == number] for number in range(3)]


def tg119_goals(kind: Any, core_limit: float, structures: list[Any] | None = None) -> Problem:
    """TG-119's own: 95% of the target gets 50 Gy, 10% of it at most 55, and 10% of the core at most 25 or 10."""
    target, core, _ = structures or tg119_structures()
    goals = [kind(target, 0.05, lower=50), kind(target, 0.1, upper=55), kind(core, 0.1, upper=core_limit)]
    return Problem(constraints=goals, bounds=(0, None))


def quadratic_program(path: Path) -> Problem:
    """One of Maros and Mészáros. Its last n rows are the bounds."""
    data = scipy.io.loadmat(path)
    A, n = scipy.sparse.csr_array(data["A"], dtype=float), data["A"].shape[1]
    lower, upper, c = (data[name].ravel().astype(float) for name in "luq")
    objective = gpuproj.Quadratic(scipy.sparse.csr_array(data["P"], dtype=float), c)
    return Problem(A[:-n], upper[:-n], lower=lower[:-n], bounds=(lower[-n:], upper[-n:]), minimize=objective)
