"""What each rank runs for test_mpi.py: `mpiexec -n 3 python mpi_cases.py GROUP`. Any failed assertion aborts all."""

import os
import signal
import sys
import time
from types import SimpleNamespace
from unittest import mock

import conic
import numpy as np
import pytest
import scipy.sparse.linalg
import table
from mpi4py import MPI
from numpy.testing import assert_allclose
from support import (
    HAS_GPU,
    METHODS,
    ROOT,
    Engine,
    assert_proves,
    conflicting,
    few_rows_matter,
    half_squares,
    ill_conditioned,
    ill_conditioned_among_loose_rows,
    model_like,
    roomy,
    violation,
)

import gpuproj
from gpuproj import Problem, generators

comm = MPI.COMM_WORLD
rank, size = comm.rank, comm.size
is_last = rank == size - 1


def own(problem, edges=None):
    edges = np.linspace(0, problem.shape[0], size + 1).astype(int) if edges is None else edges
    rows = slice(edges[rank], edges[rank + 1])
    weights = None if problem.weights is None else problem.weights[rows]
    sides = {"lower": problem.lower[rows], "bounds": problem.bounds, "weights": weights}
    return Problem(
        problem.A[rows], problem.upper[rows], constraints=problem.constraints, minimize=problem.minimize, **sides
    )


def solve(problem, edges=None, **settings):
    result = gpuproj.solve(own(problem, edges), comm=comm, **settings)
    assert len(set(comm.allgather((result.x.tobytes(), result.status, result.violation, result.iterations)))) == 1
    assert result.violation == pytest.approx(violation(problem, result.x), abs=1e-12) or problem.constraints
    return result


class Counting:
    """A communicator that counts its collective calls."""

    calls = 0

    def __getattr__(self, name):
        self.calls += not name.startswith("Get_")
        return getattr(comm, name)


def answers():
    problem, point = roomy(m=40)
    for method in METHODS:
        for kernels in ("library", "fused"):
            assert solve(problem, method=method, kernels=kernels).success
        # The first rank has no rows, or only one that is never violated.
        assert solve(problem, [0] * size + [40], method=method).success
        assert solve(
            problem.replace(upper=np.append(np.inf, problem.upper[1:])), [0, *range(1, size), 40], method=method
        ).success
    assert solve(problem, dtype="float32").success
    assert solve(Problem(problem.A, problem.upper, constraints=[gpuproj.Ball(point, 0.5)])).success
    assert solve(ill_conditioned(), max_iter=400).success
    assert solve(ill_conditioned_among_loose_rows(), presolve=False, max_iter=500).success

    for whole in (generators.tomography(12, 8), few_rows_matter()):
        for method in ("auto", "daccim", "epacim"):
            serial, spread = [], []
            gpuproj.solve(whole, method=method, max_iter=15, callback=lambda step, path=serial: path.append(step.x))
            # Only one rank has a callback.
            solve(
                whole,
                method=method,
                max_iter=15,
                callback=(lambda step, path=spread: path.append(step.x)) if is_last else None,
            )
            assert not is_last or np.allclose(spread, serial, atol=1e-8)

    problem = conflicting(bounds=(0, None), weights=np.geomspace(1, 9, 30))
    for dtype in ("float32", "float64"):
        result = solve(problem, dtype=dtype)
        assert result.certificate.shape == own(problem).upper.shape
        assert_proves(problem, np.concatenate(comm.allgather(result.certificate)), result.x)
    assert_allclose(half_squares(problem, result.x), half_squares(problem, gpuproj.solve(problem).x), rtol=1e-6)
    big_m = Problem(scipy.sparse.csr_array([[1, 1.0], [1, -1e9]]), [50, 0], bounds=([1, 0], [9, 0]))
    assert solve(big_m).status == "infeasible" and not solve(big_m, method="daccim", max_iter=5).success
    assert gpuproj.solve([[float(not is_last)]], -1, comm=comm).status == "infeasible"
    part = own(roomy()[0])
    assert gpuproj.solve(scipy.sparse.linalg.aslinearoperator(part.A), part.upper, comm=comm).success

    with mock.patch("gpuproj.run.scheduler.feasibility.steps_before_presolve", return_value=0):
        for seed in range(8):
            problem = model_like(seed, conflict=seed % 2)
            result = solve(problem, [0] * size + [40] if seed < 2 else None)
            assert result.status == gpuproj.solve(problem).status
            if not result.success:
                assert_proves(problem, np.concatenate(comm.allgather(result.certificate)), result.x)

    calls = []
    for iterations in (10, 30):
        gpuproj.solve(
            own(generators.tomography(12, 8)), comm=(counting := Counting()), method="daccim", max_iter=iterations
        )
        calls.append(counting.calls)
    assert calls[1] - calls[0] == 2 * 20


def sets_and_objectives():
    for seed in range(14):
        problem = conic.random_problem(seed, sets=seed % 3, terms=seed % 2 * 2)
        alone, result = gpuproj.solve(problem, method="limap"), solve(problem)
        assert result.status == alone.status
        if result.status == "infeasible":
            m = own(problem).shape[0]
            conic.assert_proves(
                problem, np.concatenate([*comm.allgather(result.certificate[:m]), result.certificate[m:]])
            )
        elif result.status == "optimal":
            assert result.objective == pytest.approx(alone.objective, rel=2e-4, abs=1e-6)
            assert solve(problem, x0=result).iterations <= result.iterations
    problem = model_like().replace(minimize=gpuproj.Distance(3))
    assert solve(problem).objective == pytest.approx(gpuproj.solve(problem).objective, rel=2e-4)
    rows = [[1, 1, 1, 1], [0, 0, 0, 0], [0, 1, 0, 1]]
    far = Problem(rows, [2, -7e-18, 3], bounds=(0, 1), minimize=gpuproj.Distance([1e7, 1e7 - 0.25, -np.inf, 1e9]))
    result = solve(far)
    assert result.success and np.allclose(result.x, [0.625, 0.375, 0, 1], atol=1e-3) and "as zero" in result.message
    assert solve(Problem([[1, -1]], 1, bounds=(0, None), minimize=gpuproj.Linear(-1))).status == "unbounded"
    quota = gpuproj.Quota(np.eye(8), 0.5, upper=0)
    assert conic.excess(quota, solve(Problem(roomy(m=4)[0].A, 9, constraints=[quota]), x0=1).x) <= 0


def the_table():
    """The engines that the command line names take turns."""
    if not HAS_GPU:
        sys.path.insert(0, str(ROOT / "tests" / "doubles"))
    names = sys.argv[2:]
    for turn, cell in enumerate(table.cells("ranks")):
        if not table.why_skipped(cell, name := names[turn // 2 % len(names)]):
            print(name, cell, flush=True)
            table.run(cell, Engine(name), comm)


def batches():
    """With fewer items than ranks too, and one that is infeasible."""
    problem = gpuproj.Problem([[1.0, 1]], bounds=(0, 9))
    for count in (1, 7):
        totals = np.arange(count)[::-1, None] - 1.0
        batch = gpuproj.project(problem, np.zeros((count, 2)), lower=totals, upper=totals, comm=comm)
        assert list(batch.status) == [*["optimal"] * (count - 1), "infeasible"] and batch[-1].certificate is not None
        assert np.allclose(batch.x[:-1], totals[:-1] / 2, atol=1e-6)
    crossed = gpuproj.project(problem, [3, 0], lower=[[0], [2], [0]], upper=1, comm=comm)
    assert list(crossed.status) == ["optimal", "infeasible", "optimal"] and np.allclose(crossed.x[::2], [1, 0])


def endings():
    problem = generators.tomography(12, 8)
    endless = {"method": "epacim", "tol": 0, "max_iter": 10**7}

    def at_third(action):
        return (lambda step: step.iteration == 3 and action()) if is_last else None

    assert (
        solve(
            problem, time_limit=0.2 if is_last else None, callback=at_third(lambda: time.sleep(0.3)), **endless
        ).status
        == "time_limit"
    )
    for method in ("auto", "daccim", "acipa"):
        assert solve(problem, method=method, callback=at_third(lambda: True)).status == "stopped"
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(problem, method=method, callback=at_third(lambda: os.kill(os.getpid(), signal.SIGINT)))
        assert len(set(comm.allgather(caught.value.result.x.tobytes()))) == 1
        with pytest.raises(ZeroDivisionError if is_last else RuntimeError, match="by zero"):
            solve(problem, method=method, callback=at_third(lambda: 1 / 0))

    for bad in ({"A": [[np.nan, 1]]}, {"upper": [1, 2]}, {"tol": -1}, {"A": [[1e-320, 0]]}):
        with pytest.raises(ValueError, match="" if is_last else f"rank {size - 1} failed"):
            gpuproj.solve(**{"A": [[1, 1]], "upper": -1} | (bad if is_last else {}), comm=comm)
    differences = {"variables": {"A": [[1, 1, 1]]}, "tol": {"tol": 1e-3}, "method": {"method": "acipa"}}
    differences |= {"bounds": {"bounds": (0, 1)}, "x0": {"x0": 1}}
    for name, different in differences.items() if size > 1 else ():
        with pytest.raises(ValueError, match=f"disagree on .*{name}"):
            gpuproj.solve(**{"A": [[1, 1]], "upper": -1} | (different if is_last else {}), comm=comm)
    # The communicator is still in step.
    assert solve(problem).success


def cores():
    from gpuproj.backends.choice import usable_cores
    from gpuproj.backends.cpu import rows

    shards, sweep = set(), rows.sweep
    rows.sweep = lambda count, *arguments: shards.add(count) or sweep(count, *arguments)
    solve(generators.zlatev(index=40), method="daccim", kernels="fused", max_iter=2)
    assert comm.allreduce(max(shards)) <= max(size, usable_cores())


def devices():
    if not HAS_GPU:
        sys.path.insert(0, str(ROOT / "tests" / "doubles"))
    import cupy

    used = set()
    for method in ("auto", "daccim", "acipa"):
        for kernels in ("library", "fused"):
            watch = lambda step: used.add(step.x.device.id)  # noqa: E731
            assert solve(roomy(m=16, n=6)[0], method=method, backend="cupy", kernels=kernels, callback=watch).success
    assert used == {rank % cupy.cuda.runtime.getDeviceCount()}
    assert HAS_GPU or cupy.ledger.contexts == used
    assert solve(conflicting(), backend="cupy", kernels="library", dtype="float32").status == "infeasible"
    if size == 1:
        # Alone, a rank's sum is what it has, so a stand-in can note what MPI would be handed.
        for aware, expected in (("0", np.ndarray), ("1", cupy.ndarray)):
            os.environ["GPUPROJ_CUDA_AWARE_MPI"], handed, stand_in = aware, set(), Counting()
            stand_in.Allreduce = stand_in.Bcast = lambda *buffers, handed=handed: handed.add(type(buffers[-1]))
            sys.modules["gpuproj.backends.mpi.distributed"]._is_cuda_aware.cache_clear()
            assert gpuproj.solve(roomy()[0], backend="cupy", kernels="library", comm=stand_in).success
            assert handed == {expected}
        del os.environ["GPUPROJ_CUDA_AWARE_MPI"]
        module = sys.modules["gpuproj.backends.mpi.distributed"]
        module.ctypes = SimpleNamespace(CDLL=lambda _: SimpleNamespace(MPIX_Query_cuda_support=lambda: 1))
        for version, is_sure in (((4, 1, 6), False), ((5, 0, 3), True)):
            MPI.get_vendor = lambda version=version: ("Open MPI", version)
            assert module._is_cuda_aware.__wrapped__() == is_sure


if __name__ == "__main__":
    # With `-m mpi4py`, an exception on one rank aborts the others.
    globals()[sys.argv[1]]()
    print("done")
