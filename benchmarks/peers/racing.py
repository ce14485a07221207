"""One timed run of a solver, in a process of its own, since OR-Tools and highspy cannot share one."""

import contextlib
import json
import math
import pickle
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

# Seconds beyond the limit, for imports and the warm-up. gpuproj may have to compile.
_GRACE, _OWN_GRACE = 4, 120
# A peer this many times slower than the fastest peer is timed only once.
_OUT_OF_THE_RACE = 2


@contextlib.contextmanager
def stored(data: Any) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "problem.pickle")
        source.write_bytes(pickle.dumps(tuple(data)))
        yield source


def run_once(solver: str, setting: dict, source: Path, limit: float, module: str = "peers.linear") -> dict:
    """The solver's answer and its seconds, or nothing if it failed or ran over."""
    target = source.with_suffix(".npz")
    command = [sys.executable, "-m", module, solver, json.dumps(setting), str(limit), source, target]
    try:
        timeout = limit + (_OWN_GRACE if "gpuproj" in solver else _GRACE)
        run = subprocess.run(command, capture_output=True, text=True, timeout=timeout, cwd=Path(__file__).parents[1])
    except subprocess.TimeoutExpired:
        return {}
    if run.returncode:
        print(f"{solver} {setting} failed: {run.stderr.strip().splitlines()[-1:]}", file=sys.stderr)
        return {}
    with np.load(target) as answer:
        return {name: value[()] for name, value in answer.items()}


def race(
    settings: dict[str, list], time_once: Callable[[str, Any, float], float], rounds: int, limit: float
) -> dict[str, dict]:
    """A first round tries each solver's settings. Its best is then timed in turns with the others, if it is close."""
    found = {}
    for solver, choices in settings.items():
        best = found[solver] = {"setting": None, "runs": [math.inf]}
        for setting in choices:
            if (seconds := time_once(solver, setting, min(limit, best["runs"][0]))) < best["runs"][0]:
                best |= {"setting": setting, "runs": [seconds]}
    peers = [best["runs"][0] for solver, best in found.items() if not solver.startswith("gpuproj")]
    slowest = _OUT_OF_THE_RACE * min(peers, default=math.inf)
    close = {
        s: best
        for s, best in found.items()
        if best["setting"] is not None and (best["runs"][0] <= slowest or s.startswith("gpuproj"))
    }
    # The first round chose the best of several, which would flatter it.
    for best in close.values():
        best["runs"] = []
    for _ in range(rounds):
        for solver, best in close.items():
            best["runs"].append(time_once(solver, best["setting"], limit))
    return {solver: {**best, "median": statistics.median(best["runs"])} for solver, best in found.items()}
