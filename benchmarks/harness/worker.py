"""A process that solves the cases of `problems/suites.py` on request, with any checkout of gpuproj.

A change to gpuproj is a dotted name and a value: a constant or a field of a settings object gets that value, and a
function is replaced by one that only returns it.
"""

import contextlib
import dataclasses
import functools
import json
import os
import pkgutil
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

BENCHMARKS = Path(__file__).resolve().parents[1]
_WARM_UP = [
    ("headline", "zlatev-20"), ("sets", "scan, 1.1"), ("objectives", "nearest random"), ("large feasible", "osa-14"),
    ("large infeasible", "IC-wdbc-LB"), ("quadratic programs", "QGROW7"),
]  # fmt: skip


class Run(NamedTuple):
    is_decided: bool
    seconds: float
    iterations: int
    passes: float
    used: list[str]
    """Of the names that were watched."""


class Worker:
    def __init__(self, checkout: Path = BENCHMARKS.parent, threads: int | None = None) -> None:
        self._threads, blas = threads, {"OPENBLAS_NUM_THREADS": str(threads)} if threads else {}
        self._process = subprocess.Popen(
            [sys.executable, "-m", "harness.worker"], cwd=BENCHMARKS, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            text=True, env=os.environ | blas | {"PYTHONPATH": str(checkout.resolve())},
        )  # fmt: skip

    def run(self, suite: str, case: str, limit: float, changes: Any = (), watched: Any = ()) -> Run:
        request = [suite, case, {"time_limit": limit, "threads": self._threads}, dict(changes), list(watched)]
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return Run(*json.loads(self._process.stdout.readline()))

    def warm_up(self) -> None:
        """Load the kernels."""
        for suite, case in _WARM_UP:
            self.run(suite, case, 60)

    def close(self) -> None:
        self._process.communicate()


@contextlib.contextmanager
def _changed(name: str, value: Any = ..., used: list[str] | None = None) -> Iterator[None]:
    """With no value, it only notes in `used` that gpuproj has looked at the name."""
    owner, _, attribute = f"gpuproj.{name}".rpartition(".")
    owner = pkgutil.resolve_name(owner)
    original = getattr(owner, attribute)

    def read() -> Any:
        if used is not None and name not in used:
            used.append(name)
        return original if value is ... else value

    if dataclasses.is_dataclass(owner):
        patch = mock.patch.object(type(owner), attribute, property(lambda _: read()))
    elif not callable(original):
        patch = mock.patch.object(owner, attribute, read())
    else:
        patch = mock.patch.object(owner, attribute, lambda *args: read()(*args) if value is ... else value)
    with patch:
        yield


def _serve() -> None:
    from problems.suites import suites

    import gpuproj

    warnings.simplefilter("ignore")
    cases = suites()
    arguments = functools.lru_cache(1)(lambda suite, case: cases[suite][case]())
    for line in sys.stdin:
        suite, case, keywords, changes, watched = json.loads(line)
        keywords, used = arguments(suite, case) | keywords, []
        with contextlib.ExitStack() as stack:
            for name, value in (dict.fromkeys(watched, ...) | changes).items():
                stack.enter_context(_changed(name, value, used))
            result = gpuproj.solve(**keywords)
        is_decided = result.success or result.status in ("infeasible", "unbounded")
        is_decided = is_decided or (suite == "cut short" and result.status == "feasible")
        print(json.dumps(Run(is_decided, result.seconds, result.iterations, result.passes, used)), flush=True)


if __name__ == "__main__":
    _serve()
