"""Where a solve runs: its processes, which have to agree on what they solve, and its backends."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from gpuproj.backends import compile_time
from gpuproj.backends.choice import BackendChoice, choose_backend, size_of, usable_cores
from gpuproj.backends.communicator import Communicator
from gpuproj.backends.protocol import Backend
from gpuproj.helpers.arrays import HOST, Array, is_operator, to_host
from gpuproj.helpers.foreign import in_float64
from gpuproj.problem import Problem, cache_of, entries_of, home_of, tensor_device_of
from gpuproj.run.options import Options

Answer = TypeVar("Answer")


class Backends(NamedTuple):
    ranks: Communicator
    search: Backend
    verifier: Backend
    """Where the float64 data is checked. Nearly always, that is the backend of the search."""


def within_time_limit(attempt: Callable[[Options], Answer], options: Options, ranks: Communicator) -> Answer:
    """Run a call, and run it again on the library kernels if compiling takes too much of its limit before any step."""
    # Ranks have to round alike, and would not give up together.
    with compile_time.counted(options.deadline - options.started, options.kernels == "auto" and ranks.size == 1):
        with contextlib.suppress(compile_time.TooLongCompiling):
            return attempt(options)
        return attempt(dataclasses.replace(options, kernels="library"))


@contextlib.contextmanager
def open_backends(problem: Problem, options: Options, ranks: Communicator) -> Iterator[Backends]:
    home, share = home_of(problem), ranks.share_of(usable_cores())
    threads = options.threads or share
    with home.active(), in_float64(tensor_device_of(problem)), contextlib.ExitStack() as stack:
        ranks.require_same(lambda: _shared_facts(problem, options))
        # The same kernels on every rank, so that all round alike.
        size = max(ranks.gather(size_of(problem.A, entries_of(problem))))
        stack.enter_context(ranks.resources(home, options.backend, threads))

        def open_backend(name: BackendChoice, kernels: str) -> Backend:
            backend = ranks.wrap(choose_backend(problem.A, size, home, name, kernels, threads))
            stack.enter_context(backend.running(problem.A, options.dtype))
            return backend

        search = verifier = open_backend(options.backend, options.kernels)
        if options.dtype == "float32" and home is HOST and search.place is not HOST and not _has_user_code(problem):
            # The float64 data stays on the host and is checked there, or float32 would save no device memory.
            verifier = open_backend("numpy", "library")
        # Ranks would have to agree on what each still has.
        if options.reusable and options.warm is not None and ranks.size == 1:
            stack.enter_context(search.kept.stored_in(cache_of(problem), ("kept", search.storage)))
        yield Backends(ranks, search, verifier)


def _shared_facts(problem: Problem, options: Options) -> dict[str, Any]:
    """What all ranks must have in common."""

    def digest(*vectors: Array) -> str:
        return "checksum " + hashlib.sha256(b"".join(to_host(vector).tobytes() for vector in vectors)).hexdigest()[:8]

    settings = ("method", "kernels", "tol", "stop", "dtype", "max_iter", "presolve", "compromise", "gap", "abs_gap")
    return {
        "the number of variables": problem.shape[1],
        **{name: getattr(options, name) for name in settings},
        "backend": getattr(options.backend, "__name__", options.backend) or home_of(problem).library,
        "whether A is on the host": home_of(problem) is HOST,
        "bounds": digest(*problem.bounds),
        "x0": digest(options.x0),
        "whether there are weights": problem.weights is not None,
        "whether A is an operator": is_operator(problem.A),
        "constraints": [constraint.name for constraint in problem.constraints],
        "minimize": repr(problem.minimize),
        "whether x0 has multipliers": getattr(options.warm, "multipliers", None) is not None,
    }


def _has_user_code(problem: Problem) -> bool:
    """Operators and convex functions expect the arrays of the backend that was asked for."""
    return is_operator(problem.A) or bool(problem.constraints) or problem.minimize is not None
