"""Pictures of a solve."""

import os
from typing import Any

import numpy as np

from gpuproj.helpers.arrays import NativeArray
from gpuproj.helpers.extras import require


def draw_history(history: NativeArray, label: str, ax: Any, path: str | os.PathLike[str] | None) -> Any:
    if ax is None and path is None:
        ax = require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
    elif ax is None:
        # A figure that only goes to a file stays out of pyplot, which would keep it open and may need a screen.
        ax = require("matplotlib.figure", "plot", "Plotting").Figure(layout="constrained").subplots()
    # A logarithmic axis has no place for an exact zero, so it is drawn a little below the rest.
    violation = history["violation"]
    floor = violation[violation > 0].min(initial=1.0) / 10
    ax.semilogy(history["passes"], np.maximum(violation, floor), label=label, marker="o", markevery=[-1], markersize=4)
    ax.set(xlabel="passes over the matrix", ylabel="violation")
    if "gap" in history.dtype.names:
        name, colour = f"{label}: gap (objective {history['objective'][-1]:.6g})", ax.lines[-1].get_color()
        gap = np.where(np.isfinite(history["gap"]), np.maximum(history["gap"], floor), np.nan)
        ax.semilogy(history["passes"], gap, "--", color=colour, label=name, marker="s", markevery=[-1], markersize=4)
        ax.set(ylabel="violation and gap")
    ax.grid(visible=True, alpha=0.3)
    ax.legend()
    if path is not None:
        ax.figure.savefig(path, dpi=150)
    return ax
