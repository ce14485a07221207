"""The fused CUDA kernels beside cuSPARSE, the CPU and SupPy on CuPy: on rows, and on each kind of set and term.

The data is on the device before the clock starts, and its transfer is timed apart. Each job is warmed up, and the
device is synchronised before every reading of the clock. With `--backend numpy` the same is done on the CPU alone.
"""

import argparse
import functools
import importlib.util
import math
import time
from typing import Any

import numpy as np
import problems
from harness.reporting import add_output, draw_bars, interleaved, print_table, save
from peers import linear
from problems.features import features

import gpuproj
from gpuproj.backends.choice import choose_backend, usable_cores
from gpuproj.problem import home_of

DEFAULT = ["zlatev-20", "zlatev-100", "random", "tomography", "tg119-tight", "zlatev-100m"]
SUPPY_SECONDS, SOLVE_SECONDS = 10, 60


class Machine:
    """Where the benchmark's arrays live."""

    def __init__(self, backend: str) -> None:
        self.backend, self.xp, self.wait = backend, np, lambda: None
        if backend == "cupy":
            from gpuproj.backends.cuda.devices import usable_cupy

            cupy = self.xp = usable_cupy()
            self.wait = cupy.cuda.get_current_stream().synchronize

    def put(self, value: Any) -> Any:
        if self.backend == "cupy" and hasattr(value, "nnz"):
            import cupyx.scipy.sparse

            return cupyx.scipy.sparse.csr_array(value)
        return value if hasattr(value, "nnz") else self.xp.asarray(value)

    def copy_bandwidth(self, rounds: int) -> float:
        """Bytes read and written in a second."""
        source, target = self.xp.ones(2**25), self.xp.ones(2**25)
        seconds = interleaved({"copy": lambda: target.__setitem__(..., source)}, rounds, self.wait)["copy"]
        return 2 * source.nbytes / seconds


def time_passes(machine: Machine, problem: gpuproj.Problem, rounds: int) -> dict[str, float]:
    """Seconds for one pass with each kind of kernels, with every row violated so that none is skipped."""
    (m, n), xp, jobs = problem.shape, machine.xp, {}
    for kernels in ("fused", "library"):
        backend = choose_backend(problem.A, problem.A.nnz, home_of(problem), machine.backend, kernels, usable_cores())
        sides = xp.ones(m)
        jobs[kernels] = functools.partial(backend.matrix(problem.A, xp.float64).sweep, xp.zeros(n), sides, sides)
    # Ten at a time, as in a solve, where the host does not wait for each.
    tens = {name: lambda job=job: [job() for _ in range(10)] for name, job in jobs.items()}
    return {name: seconds / 10 for name, seconds in interleaved(tens, rounds, machine.wait).items()}


def time_suppy(machine: Machine, host: gpuproj.Problem) -> float:
    data = problems.plain(host)
    # Its set-up on the host and its transfer are done beforehand.
    prepared = tuple(map(machine.put, (*linear.unit_rows(data), *data.bounds)))
    for seconds in (0.1, SUPPY_SECONDS):
        machine.wait()
        started = time.perf_counter()
        x = linear.suppy_on(machine.xp, *prepared, started + seconds, "ExtrapolatedLandweberHyperslab")
        machine.wait()
    elapsed = time.perf_counter() - started
    return elapsed if problems.violation(host, x if machine.xp is np else x.get()) <= linear.TOL else math.inf


def measure(machine: Machine, host: gpuproj.Problem, rounds: int, with_suppy: bool) -> dict[str, Any]:
    def transfer() -> list[Any]:
        return [machine.put(part) for part in (host.A, host.upper, host.lower, *host.bounds)]

    def solve(A: Any, upper: Any, lower: Any, *bounds: Any, **settings: Any) -> None:
        result = gpuproj.solve(A, upper, lower=lower, bounds=bounds, **settings)
        assert result.success, result.message

    A, upper, lower, *bounds = parts = transfer()
    jobs = {kernels: functools.partial(solve, *parts, kernels=kernels) for kernels in ("fused", "library")}
    if machine.backend == "cupy":
        jobs |= {"CPU": functools.partial(solve, host.A, host.upper, host.lower, *host.bounds), "transfer": transfer}
    seconds = interleaved(jobs, rounds, machine.wait) | ({"SupPy": time_suppy(machine, host)} if with_suppy else {})
    passes = time_passes(machine, gpuproj.Problem(A, upper, lower=lower, bounds=tuple(bounds)), rounds)
    # What a pass has to read: the matrix on a device twice, as A and as its transpose; on the CPU, once.
    needed = (A.data.nbytes + A.indices.nbytes) * (2 if machine.backend == "cupy" else 1)
    return {
        "seconds": seconds,
        "seconds a pass": passes,
        "GB/s": {name: needed / t / 1e9 for name, t in passes.items()},
    }


def _matrix_bytes(parts: dict[str, Any]) -> int:
    terms = [term for _, term in parts["minimize"].as_objective().terms] if "minimize" in parts else []
    matrices = [parts.get("A"), *(getattr(each, "B", None) for each in (*parts.get("constraints", ()), *terms))]
    return sum(each.data.nbytes + each.indices.nbytes for each in matrices if each is not None)


def measure_features(machine: Machine, size: int, rounds: int) -> dict[str, Any]:
    on_device, on_host, found = features(size, machine.put), features(size, lambda value: value), {}
    for name, parts in on_device.items():
        cases = {kernels: parts | {"kernels": kernels} for kernels in ("fused", "library")}
        cases |= {"CPU": on_host[name]} if machine.backend == "cupy" else {}
        results: dict[str, gpuproj.Result] = {}

        def solve(job: str, cases: Any = cases, results: Any = results) -> None:
            results[job] = gpuproj.solve(**cases[job], gap=1e-3, time_limit=SOLVE_SECONDS)

        seconds = interleaved({job: functools.partial(solve, job) for job in cases}, rounds, machine.wait)
        found[name] = {
            "seconds": {job: seconds[job] if results[job].success else math.inf for job in cases},
            "steps": results["fused"].iterations,
            "ms a step": 1000 * seconds["fused"] / max(1, results["fused"].iterations),
            "GB/s": results["fused"].passes * 2 * _matrix_bytes(parts) / seconds["fused"] / 1e9,
        }
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=["cupy", "numpy"], default="cupy")
    parser.add_argument("--problems", nargs="+", choices=problems.PROBLEMS, default=DEFAULT)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--no-suppy", action="store_true")
    parser.add_argument("--size", type=int, default=256, help="pixels a side, for the sets and the terms")
    parser.add_argument("--quick", action="store_true", help="one round of the smallest problems")
    add_output(parser)
    options = parser.parse_args()
    if options.quick:
        options.problems, options.size, options.rounds = ["zlatev-20"], 32, 1
    machine, with_suppy = Machine(options.backend), not options.no_suppy and bool(importlib.util.find_spec("suppy"))
    copy = machine.copy_bandwidth(options.rounds) / 1e9
    names = problems.available(options.problems)
    results = {name: measure(machine, problems.PROBLEMS[name](), options.rounds, with_suppy) for name in names}
    jobs = list(results[names[0]]["seconds"])
    print(f"On {options.backend}. Copy bandwidth: {copy:.0f} GB/s")
    print_table(
        ["problem", *(f"{job}, s" for job in jobs), "fused GB/s", "library GB/s", "fused / copy"],
        [
            [name, *r["seconds"].values(), *r["GB/s"].values(), f"{r['GB/s']['fused'] / copy:.0%}"]
            for name, r in results.items()
        ],
    )
    others = measure_features(machine, options.size, options.rounds)
    print(f"Sets and objectives, on a scan of {options.size} × {options.size} pixels:")
    print_table(
        [
            "problem",
            *(f"{job}, s" for job in others["cones"]["seconds"]),
            "fused steps",
            "ms a step",
            "products / copy",
        ],
        [
            [name, *r["seconds"].values(), r["steps"], r["ms a step"], f"{r['GB/s'] / copy:.0%}"]
            for name, r in others.items()
        ],
    )
    save(options.out, "device", {"backend": options.backend, "copy GB/s": copy, "problems": results, "others": others})
    bars = {job: [found["seconds"][job] for found in results.values()] for job in jobs}
    draw_bars(options.out / "device.png", names, bars, f"seconds on {options.backend} (×: unsolved)")


if __name__ == "__main__":
    main()
