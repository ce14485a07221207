"""One timed run of a solver, in a process of its own, since OR-Tools and highspy cannot share one."""

import contextlib
import json
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import peer_solvers

# Seconds beyond the limit, for imports and the warm-up. gpuproj may have to compile.
_GRACE, _OWN_GRACE = 4, 120


@contextlib.contextmanager
def stored(data: Any) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "problem.pickle")
        source.write_bytes(pickle.dumps(tuple(data)))
        yield source


def run_once(solver: str, setting: dict, source: Path, limit: float, script: str = peer_solvers.__file__) -> dict:
    """The solver's answer and its seconds, or nothing if it failed or ran over."""
    target = source.with_suffix(".npz")
    command = [sys.executable, script, solver, json.dumps(setting), str(limit), source, target]
    try:
        timeout = limit + (_OWN_GRACE if solver == "gpuproj" else _GRACE)
        run = subprocess.run(command, capture_output=True, text=True, timeout=timeout)
    except subprocess.TimeoutExpired:
        return {}
    if run.returncode:
        print(f"{solver} {setting} failed: {run.stderr.strip().splitlines()[-1:]}", file=sys.stderr)
        return {}
    with np.load(target) as answer:
        return {name: value[()] for name, value in answer.items()}
