"""Plan to dose-volume goals, explain a prescription that cannot be met, and spare the core as far as one allows.

This is research software and no medical device. Do not use it to plan anyone's treatment.

With no arguments, the patient is a small two-dimensional C-shape that is made here. With the path of a folder that
holds dose.npz and voxels.npz, it is the AAPM TG-119 C-shape phantom, with doses computed by pyRadPlan (DKFZ).
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure

import gpuproj

STRUCTURES = np.array(["target", "core", "body"])
COLOURS = ["tab:red", "tab:blue", "tab:gray"]
# In Gy: the least and the most for the target, and the most for the core and for the body.
TIGHT, IMPOSSIBLE = (48.5, 53, 18, 50), (49.5, 50.5, 5, 30)
# TG-119's harder goals: a structure, the share of it that may pass a dose, on which side, and that dose.
GOALS = [(0, 0.05, "lower", 50), (0, 0.1, "upper", 55), (1, 0.1, "upper", 10)]


def load(folder):
    """The dose for each voxel and beamlet; each voxel's structure, and its flat position in a grid of some shape."""
    voxels = np.load(folder / "voxels.npz")
    return scipy.sparse.load_npz(folder / "dose.npz"), voxels["structure"], voxels["index"], voxels["grid"]


def make(size):
    """Nine beams of Gaussian pencils that fade with depth, on a disc 20 cm across."""
    y, x = np.mgrid[-10 : 10 : size * 1j, -10 : 10 : size * 1j].reshape(2, -1)
    index = np.flatnonzero(np.hypot(x, y) < 9.8)
    x, y, radius = x[index], y[index], np.hypot(x, y)[index]
    structure = np.select([(radius > 2.2) & (radius < 4.2) & (y < 1), radius < 1], [0, 1], 2)
    beams = []
    for angle in np.radians(np.arange(0, 360, 40)):
        across, along = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        depth = along + np.sqrt(100 - across**2)
        beams.append(np.exp(-0.04 * depth[:, None] - ((across[:, None] - np.arange(-5, 5.1, 0.5)) / 0.5) ** 2))
    return scipy.sparse.csr_array(np.hstack(beams).round(4)), structure, index, (1, size, size)


def limits(structure, prescription):
    return {"lower": np.where(structure == 0, prescription[0], -np.inf), "upper": np.take(prescription[1:], structure)}


def marks_of(prescription):
    """A limit on every voxel is a goal with no share."""
    return [
        (0, 0, "lower", prescription[0]),
        *((number, 0, "upper", dose) for number, dose in enumerate(prescription[1:])),
    ]


def draw(axes, title, dose, goals, structure, index, grid):
    doses, labels = np.full((2, np.prod(grid)), np.nan)
    doses[index], labels[index] = dose, structure
    level = int(np.median(np.unravel_index(index[structure == 0], grid)[0]))
    doses, labels = doses.reshape(grid)[level], labels.reshape(grid)[level]
    inside = np.ix_(*(np.isfinite(doses).any(axis=axis) for axis in (1, 0)))
    picture = axes[0].imshow(doses[inside], cmap="inferno", vmin=0, vmax=55)
    for number, colour in enumerate(["black", "cyan"]):
        axes[0].contour(labels[inside] == number, [0.5], colors=colour, linewidths=1)
    axes[0].set(title=title, xticks=[], yticks=[], frame_on=False)
    levels = np.linspace(0, 60, 601)
    for number, (name, colour) in enumerate(zip(STRUCTURES, COLOURS, strict=True)):
        own = np.sort(dose[structure == number])
        axes[1].plot(levels, 100 - 100 * np.searchsorted(own, levels) / own.size, color=colour, label=name)
    for number, share, side, level in goals:
        volume, marker = (100 - 100 * share, "^") if side == "lower" else (100 * share, "v")
        axes[1].plot(level, volume, marker, color=COLOURS[number], markeredgecolor="black", markersize=8)
    axes[1].set(xlabel="dose, Gy", xlim=(0, 60))
    return picture


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", nargs="?", type=Path, help="the TG-119 folder")
    parser.add_argument("--size", type=int, default=96, help="voxels across the patient that is made here")
    parser.add_argument("--out", default="radiotherapy.png")
    options = parser.parse_args()
    print("Research software, and no medical device.")
    A, structure, *geometry = load(options.path) if options.path else make(options.size)

    core, name_of = A[structure == 1], STRUCTURES.tolist()
    quotas = [
        gpuproj.Quota(A[structure == number], share, **{side: dose}, name=f"{name_of[number]}, {side} {dose} Gy")
        for number, share, side, dose in GOALS
    ]
    tight = gpuproj.Problem(A, **limits(structure, TIGHT), bounds=(0, None), groups=STRUCTURES[structure])
    gentle = tight.replace(minimize=gpuproj.Linear(core.mean(axis=0)))
    plans = {
        "TG-119's goals": (gpuproj.Problem(constraints=quotas, bounds=(0, None)), GOALS),
        "impossible": (tight.replace(**limits(structure, IMPOSSIBLE)), marks_of(IMPOSSIBLE)),
        "least dose to the core": (gentle, marks_of(TIGHT)),
    }
    figure = Figure((15, 6), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[3.3, 1])
    panels = left.subplots(2, 3, sharey="row", height_ratios=[3, 4])
    for axes, (name, (problem, goals)) in zip(panels.T, plans.items(), strict=True):
        result = gpuproj.solve(problem, gap=0.01)
        print(f"\n{name}: {result}\n{result.report()}")
        picture = draw(axes, f"{name}: {result.status}", A @ result.x, goals, structure, *geometry)
    panels[1, 0].set_ylabel("volume with at least that dose, %")
    panels[1, 0].legend(loc="center", bbox_to_anchor=(0.55, 0.55))
    left.colorbar(picture, ax=panels[0], label="dose, Gy", shrink=0.85, panchor=False)

    # Each solve goes on from the last one's point and multipliers.
    least_doses, means = TIGHT[0] - 0.5 * np.arange(6), []
    for least in least_doses:
        result = gpuproj.solve(gentle.replace(**limits(structure, (least, *TIGHT[1:]))), x0=result, gap=0.01)
        print(
            f"target from {least} Gy: core mean {result.objective:.2f} Gy, {result.status}, {result.iterations} steps"
        )
        means.append(result.objective)
    ax = right.subplots()
    ax.plot(least_doses, means, "o-", color=COLOURS[1])
    ax.set(title="the trade-off", xlabel="least dose in the target, Gy", ylabel="least mean dose in the core, Gy")
    figure.savefig(options.out, dpi=110)
    print(f"\nsaved {options.out}")


if __name__ == "__main__":
    main()
