"""What has no peer to race: passes on a scan, a volume with an operator, and plans for TG-119."""

import argparse
import tracemalloc

import numpy as np
import problems
import scipy.sparse.linalg
from harness.reporting import add_output, print_table, save

import gpuproj
from gpuproj import Linear, NormBound, Quota, Squares, TotalVariation, generators


def scan_passes() -> list[list]:
    data, rows = NormBound(*problems.scan()), []
    least = gpuproj.solve(constraints=[data], bounds=(0, 1), minimize=TotalVariation((128, 128))).objective
    for factor in (1.3, 1.1, 1.02, 0.9):
        problem = gpuproj.Problem(constraints=[data, TotalVariation((128, 128), factor * least)], bounds=(0, 1))
        default, linearised = (gpuproj.solve(problem, method=method, max_iter=500) for method in ("auto", "daccim"))
        rows.append([factor, default.status, default.passes, linearised.status, linearised.passes])
    print_table(["bound over the least", "default", "passes", "DACCIM", "passes"], rows)
    return rows


def volumes() -> list[list]:
    """Each slice is scanned from 30 directions, by an operator that holds only the matrix of one slice."""
    rows = []
    for size in (16, 64, 128):
        one, height = generators.tomography(size, 30).A, np.sqrt(1 - np.linspace(-0.9, 0.9, size) ** 2)
        volume = generators.phantom(size)[:, :, None] * height
        projector = scipy.sparse.linalg.LinearOperator(
            (one.shape[0] * size, size**3),
            matvec=lambda x, one=one, size=size: one @ x.reshape(-1, size),
            rmatvec=lambda y, one=one, size=size: one.T @ y.reshape(-1, size),
            dtype=float,
        )
        sinogram = projector @ volume.ravel()
        sets = [
            NormBound(projector, sinogram, 0.01 * np.linalg.norm(sinogram)),
            TotalVariation(volume.shape, TotalVariation.of(volume)),
        ]
        tracemalloc.start()
        result = gpuproj.solve(constraints=sets, bounds=(0, 1), kernels="fused")
        rows.append(
            [f"{size}³", result.status, result.iterations, result.seconds, tracemalloc.get_traced_memory()[1] / size**3]
        )
        tracemalloc.stop()
    # The first only loads the kernels.
    print_table(["volume", "status", "iterations", "seconds", "peak bytes a voxel"], rows[1:])
    return rows[1:]


def tg119() -> list[list]:
    target, core, _ = structures = problems.tg119_structures()
    rows, tight = [], problems.tg119()
    for limit in (25, 10):
        _, result = (gpuproj.solve(problems.tg119_goals(Quota, limit, structures)) for _ in range(2))
        counts = [np.mean(target @ result.x >= 50), np.mean(target @ result.x > 55), np.mean(core @ result.x > limit)]
        rows.append(
            [f"core over {limit} Gy", result.status, result.seconds, ", ".join(f"{share:.1%}" for share in counts)]
        )
    for name, term, limits in (("squared", Squares(core), (3, 3, 30)), ("mean", Linear(core.mean(axis=0)), (3, 3, 30))):
        for result in [gpuproj.solve(tight, minimize=term, time_limit=seconds) for seconds in limits][1:]:
            assert problems.violation(tight, result.x) <= 1e-6 or result.status not in ("feasible", "optimal")
            rows.append(
                [
                    f"least {name} dose",
                    result.status,
                    result.seconds,
                    f"{result.objective:.6g}, bound {result.bound:.6g}",
                ]
            )
    print_table(["plan", "status", "seconds", "shares of voxels, or objective"], rows)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {part.__name__: part for part in (scan_passes, volumes, tg119)}
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    add_output(parser)
    options = parser.parse_args()
    save(options.out, "plans", {name: parts[name]() for name in options.parts})


if __name__ == "__main__":
    main()
