"""All the benchmark problems, in suites. A case is a function that makes the arguments of `solve`."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from peers import linear

import gpuproj
from gpuproj import Distance, Linear, NormBound, Problem, Quota, Squares, TailMean, TotalVariation, generators
from problems import conic_files, losses, sources
from problems.checks import plain
from problems.sources import PROBLEMS

sys.path.append(str(Path(__file__).parents[2] / "tests"))

Case = Callable[[], dict[str, Any]]
HEADLINE = ("zlatev-20", "zlatev-100", "random", "tomography", "tg119-tight", "tg119-impossible")
# Of the scan in `sources`, as best.py finds it.
_LEAST_VARIATION = 724.93
# Small problems from the generators of the hunts, with the hunts' own iteration limit.
_PLANTED, _EXACT, _HUNT_ITERATIONS = 300, 300, 1000
# Too few for most quadratic programs, so that only the way a solve ends can give a feasible point.
_FEW_ITERATIONS = 100


def cold(make: Callable[[], Problem], **keywords: Any) -> dict[str, Any]:
    """Not as a `Problem`, which would keep what is prepared from A."""
    problem = make()
    parts = {name: getattr(problem, name) for name in ("A", "upper", "lower", "bounds", "constraints", "minimize")}
    return parts | keywords


def warm(name: str) -> dict[str, Any]:
    """From SciPy's answer, so that every checkout gets the same problem."""
    problem = PROBLEMS[name]()
    x = linear.lbfgsb(plain(problem), 60, memory=10, blas_threads=1)
    return {"A": problem.replace(upper=sources.tightened(problem, x)), "x0": x}


def scan(factor: float | None) -> Problem:
    data = NormBound(*sources.scan())
    if factor is None:
        return Problem(constraints=[data], bounds=(0, 1), minimize=TotalVariation((128, 128)))
    return Problem(constraints=[data, TotalVariation((128, 128), factor * _LEAST_VARIATION)], bounds=(0, 1))


def sparing_the_core(squared: bool) -> Problem:
    core = sources.tg119_structures()[1]
    return sources.tg119().replace(minimize=Squares(core) if squared else Linear(core.mean(axis=0)))


def on_all_voxels(kind: str) -> Problem:
    """A sum of squares on the whole dose matrix: within the limits, or as a fit to the prescription."""
    limits = sources.tg119()
    dose, is_target = gpuproj.SharedMatrix(limits.A), np.isfinite(limits.lower)
    if kind == "fit":
        return Problem(bounds=(0, None), minimize=Squares(dose, 50.0 * is_target, weights=1 + 99.0 * is_target))
    return Problem(dose, limits.upper, lower=limits.lower, bounds=(0, None), minimize=Squares(dose))


def with_bounds_as_rows() -> Problem:
    """As CVXPY hands them over."""
    problem = generators.tomography(96, 60)
    sides = (np.concatenate(each) for each in zip((problem.lower, problem.upper), problem.bounds, strict=True))
    A = scipy.sparse.vstack([problem.A, scipy.sparse.eye_array(problem.shape[1])], format="csr")
    return Problem(A, lower=next(sides), upper=next(sides), minimize=Distance())


def penalised(kind: str) -> Problem:
    """With only bounds, and a term that is not smooth but for the first."""
    task, random = losses.emission(128, 60, False), np.random.default_rng(0)
    variation, image = TotalVariation((128, 128)), generators.phantom(128).ravel()
    X = random.normal(size=(3000, 200))
    objectives = {
        "counts and squares": lambda: gpuproj.Poisson(task.R, task.counts, task.background) + 20 * Squares(task.D),
        "counts": lambda: gpuproj.Poisson(task.R, task.counts, task.background) + 4 * variation,
        "no background": lambda: gpuproj.Poisson(task.R, random.poisson(task.R @ image)) + 4 * variation,
        "scan": lambda: Squares(task.R, task.counts - task.background) + 300 * variation,
        "denoising": lambda: Distance(image + random.normal(0, 0.1, image.size)) + 0.1 * variation,
        "1-norm": lambda: gpuproj.Norm(X, X @ random.random(200) + random.laplace(size=3000), 1),
    }
    return Problem(minimize=objectives[kind](), bounds=(0, None))


def transport(clusters: int) -> Problem:
    task = losses.transport(500, clusters)
    totals, objective = np.r_[task.supply, task.demand], Linear(task.cost) + task.epsilon * gpuproj.RelativeEntropy()
    return Problem(task.matrix(), totals, lower=totals, minimize=objective)


def suites() -> dict[str, dict[str, Case]]:
    import curved
    import exact
    import planted
    import projections

    data = sources.data_folder()

    def models(*folders: str, keep: Callable[[Path], bool] = bool, **options: Any) -> dict[str, Case]:
        paths = sorted(path for folder in folders for path in (data / folder).glob("*.mps*") if keep(path))
        return {path.name.split(".mps")[0]: partial(cold, partial(sources.model, path, **options)) for path in paths}

    def programs(**keywords: Any) -> dict[str, Case]:
        paths = sorted((data / "qp").glob("*.mat"))
        return {path.stem: partial(cold, partial(sources.quadratic_program, path), **keywords) for path in paths}

    def projection(seed: int) -> Problem:
        case = projections.case(seed)
        return case.problem().replace(minimize=Distance(case.point))

    def hunt(make: Callable[[int], Problem], count: int, **keywords: Any) -> dict[str, Case]:
        options = {"max_iter": _HUNT_ITERATIONS, "method": "limap", "kernels": "library"} | keywords
        return {str(seed): partial(cold, partial(make, seed), **options) for seed in range(count)}

    def cones(**keywords: Any) -> dict[str, Case]:
        paths = conic_files.least_values(data / "cones")
        return {path.name.split(".")[0]: partial(cold, partial(conic_files.read, path), **keywords) for path in paths}

    nearest = {name: PROBLEMS[name] for name in ("zlatev-20", "random", "tg119-tight")}
    nearest["tomography"] = partial(generators.tomography, 96, 60)
    return {
        "headline": {name: partial(cold, PROBLEMS[name]) for name in HEADLINE},
        "warm": {name: partial(warm, name) for name in ("zlatev-100", "tomography", "tg119-tight")},
        "sets": {
            **{f"scan, {factor}": partial(cold, partial(scan, factor)) for factor in (1.1, 0.9)},
            **{f"quotas, {most}": partial(cold, partial(sources.tg119_goals, Quota, most)) for most in (25, 10)},
            "tail means": partial(cold, partial(sources.tg119_goals, TailMean, 25)),
        },
        "objectives": {
            **{f"nearest {name}": partial(cold, make, minimize=Distance()) for name, make in nearest.items()},
            "bounds as rows": partial(cold, with_bounds_as_rows),
            "least variation": partial(cold, partial(scan, None)),
            "least squared dose": partial(cold, partial(sparing_the_core, True)),
            "least mean dose": partial(cold, partial(sparing_the_core, False)),
        },
        "whole doses": {kind: partial(cold, partial(on_all_voxels, kind)) for kind in ("limits", "fit")},
        "only bounds": {
            kind: partial(cold, partial(penalised, kind), method="limap")
            for kind in ("counts and squares", "counts", "no background", "scan", "denoising", "1-norm")
        },
        "transport": {str(clusters): partial(cold, partial(transport, clusters)) for clusters in (0, 3, 10)},
        "large feasible": models("large", keep=lambda path: not sources.is_infeasible(path)),
        "large infeasible": models("large", keep=sources.is_infeasible),
        "small models": models("netlib", "infeasible"),
        "linear programs": models("netlib", objective=True),
        "infeasible programs": {
            name: partial(cold, partial(sources.model, data / "infeasible" / f"{name}.mps.gz"), minimize=Distance())
            for name in models("infeasible")
        },
        "quadratic programs": programs(),
        "quadratic programs, LIMAP alone": programs(method="limap"),
        "cut short": programs(max_iter=_FEW_ITERATIONS),
        "cones": cones(compromise=False),
        "planted cones": hunt(lambda seed: curved.planted(seed).problem, _PLANTED),
        "planted optima": hunt(lambda seed: planted.planted(seed).problem, _PLANTED),
        "projections": hunt(projection, _EXACT),
        "projections in float32": hunt(projection, _EXACT, dtype="float32"),
        "raw units": {name: partial(dict, case, method="limap") for name, (case, _) in planted.RAW_UNITS.items()},
        "exact systems": hunt(lambda seed: next(exact.systems([seed]))[1].problem(), _EXACT),
    }
