"""The problems that the benchmarks share, and the checks of an answer."""

from problems.checks import plain, proves, violation
from problems.sources import (
    PROBLEMS,
    available,
    data_folder,
    is_infeasible,
    model,
    quadratic_program,
    scan,
    tg119,
    tg119_goals,
    tg119_structures,
    tightened,
)

__all__ = [
    "PROBLEMS", "available", "data_folder", "is_infeasible", "model", "plain", "proves", "quadratic_program", "scan",
    "tg119", "tg119_goals", "tg119_structures", "tightened", "violation",
]  # fmt: skip
