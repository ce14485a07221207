"""Timing, tables, JSON and plots for the benchmarks."""

import argparse
import json
import math
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import gpuproj


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for JSON and plots")


def interleaved(
    jobs: dict[str, Callable[[], Any]], rounds: int, wait: Callable[[], Any] = lambda: None
) -> dict[str, float]:
    """The median seconds of each job, after a warm-up. They take turns, so that a noisy machine treats all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(1 + rounds):
        for name, job in jobs.items():
            wait()
            started = time.perf_counter()
            job()
            wait()
            times[name].append(time.perf_counter() - started)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def shifted_mean(seconds: Sequence[float], limit: float, shift: float = 0.1) -> float:
    """The geometric mean of the shifted times, less the shift. An undecided run counts as the limit."""
    return statistics.geometric_mean(min(value, limit) + shift for value in seconds) - shift


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    def text(cell: Any) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return "unsolved" if cell == math.inf else f"{cell:.0f}" if 1000 <= cell < 1e6 else f"{cell:.3g}"

    lines = [list(header), *([text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print("\n" + "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines) + "\n", flush=True)


def save(folder: Path, name: str, results: Any) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    record = {"gpuproj": gpuproj.__version__, "platform": platform.platform(), "results": results}
    # JSON has no infinity, so an unsolved run is null.
    record = json.loads(json.dumps(record), parse_constant=lambda _: None)
    (folder / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")


def draw_bars(path: Path, groups: list[str], bars: dict[str, list[float]], label: str) -> None:
    """An infinite height is marked with a cross, and a NaN with a circle."""
    from matplotlib.figure import Figure

    ax = Figure((2 + 1.4 * len(groups), 4), layout="constrained").subplots()
    width = 0.8 / len(bars)
    for number, (name, heights) in enumerate(bars.items()):
        places = np.arange(len(groups)) + (number + 0.5) * width - 0.4
        ax.bar(places, np.where(np.isfinite(heights), heights, np.nan), width, label=name, color=f"C{number}")
        style = {"color": f"C{number}", "fillstyle": "none", "transform": ax.get_xaxis_transform()}
        for marker, missing in (("x", np.isinf(heights)), ("o", np.isnan(heights))):
            ax.plot(places[missing], np.full(missing.sum(), 0.97), marker, **style)
    ax.set(yscale="log", ylabel=label, xticks=range(len(groups)), xticklabels=groups)
    ax.margins(y=0.12)
    ax.figure.legend(loc="outside upper center", ncols=len(bars), frameon=False)
    ax.figure.savefig(path, dpi=130)
