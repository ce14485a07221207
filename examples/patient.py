"""Plan a head-and-neck patient from the CT, to dose-volume goals, and set the plan beside the clinical one.

This is research software and no medical device. Do not use it to plan anyone's treatment.

The folder holds one patient of OpenKBP (Babier, Zhang, Mahmood, Moore, Purdie, McNiven and Chan, Medical Physics 48,
2021). pyRadPlan (DKFZ) computes the doses, for its generic machine. The clinical plan was made with another beam model
and under limits that are not known here, so the two do not show which planner is the better.
"""

import argparse
from pathlib import Path

import numpy as np

TARGETS = {"PTV70": 70, "PTV63": 63, "PTV56": 56}
# The most that any voxel may get, in Gy.
ORGANS = {"Brainstem": 50, "SpinalCord": 45, "Mandible": 73.5, "Body": 80}
PAROTIDS = ["LeftParotid", "RightParotid"]
# So many per cent of each target get the first part of its dose, and every voxel of it the second.
COVERED, NEARLY, FLOOR = 99, 0.95, 0.9
SIZE = 128


def read(folder):
    """Hounsfield units, the clinical dose and each structure's mask, on the axes z, y, x; and a voxel's size."""

    def cube(name):
        table, values = np.genfromtxt(path(name), delimiter=",", skip_header=1, filling_values=1), np.zeros(SIZE**3)
        values[table.reshape(-1, 2)[:, 0].astype(int)] = table.reshape(-1, 2)[:, 1]
        return np.ascontiguousarray(values.reshape(SIZE, SIZE, SIZE).T)

    def path(name):
        return next(folder.glob(f"{name}.csv*"), folder / f"{name}.csv")

    masks = {name: cube(name) > 0 for name in [*TARGETS, *ORGANS, *PAROTIDS] if path(name).exists()}
    masks["Body"] = np.any([cube("possible_dose_mask") > 0, *masks.values()], axis=0)
    higher = np.zeros_like(masks["Body"])
    for name in (name for name in TARGETS if name in masks):
        masks[name], higher = masks[name] & ~higher, masks[name] | higher
    return cube("ct").clip(0, 4095) - 1024, cube("dose"), masks, np.loadtxt(path("voxel_dimensions"))


def set_up(units, masks, spacing, beamlet=5.0, beams=9):
    """pyRadPlan's CT, structures, beams, dose matrices and plan, on the CT's own grid."""
    import pyRadPlan
    import SimpleITK
    from pyRadPlan.cst import StructureSet, create_voi

    def image(cube):
        found = SimpleITK.GetImageFromArray(cube)
        found.SetSpacing(spacing.tolist())
        return found

    ct, kinds = pyRadPlan.ct.create_ct(cube_hu=image(units)), dict.fromkeys(TARGETS, "TARGET") | {"Body": "EXTERNAL"}
    vois = [
        create_voi(name=name, voi_type=kinds.get(name, "OAR"), ct_image=ct, mask=image(mask.astype(np.uint8)))
        for name, mask in masks.items()
    ]
    cst, pln = StructureSet(vois=vois, ct_image=ct), pyRadPlan.PhotonPlan(machine="Generic")
    angles = [360 * number / beams for number in range(beams)]
    pln.prop_stf = {"gantry_angles": angles, "couch_angles": [0] * beams, "bixel_width": beamlet}
    pln.prop_dose_calc = {"dose_grid": ct.grid}
    stf = pyRadPlan.generate_stf(ct, cst, pln)
    return ct, cst, stf, pyRadPlan.calc_dose_influence(ct, cst, stf, pln), pln


def coarser(units, clinical, masks, spacing, step):
    """Every so many voxels along each axis."""
    every = (slice(None, None, step),) * 3
    masks = {name: np.ascontiguousarray(mask[every]) for name, mask in masks.items() if mask[every].any()}
    return np.ascontiguousarray(units[every]), clinical[every], masks, step * spacing


def plan(ct, cst, stf, dij, pln):
    """The weights with the least squared dose, which counts ten times in the parotids, within the goals."""
    import pyRadPlan
    from pyRadPlan.optimization.objectives import SquaredDeviation

    import gpuproj.integrations.pyradplan  # noqa: F401

    for voi in cst.vois:
        # pyRadPlan's objectives are means.
        weight = {"Body": 1, **dict.fromkeys(PAROTIDS, 9)}.get(voi.name, 0) * voi.indices_numpy.size
        voi.objectives = [SquaredDeviation(d_ref=0, priority=weight / 2)] if weight else []
    limits = {name: {"min_dvh": (NEARLY * dose, COVERED), "min": FLOOR * dose} for name, dose in TARGETS.items()}
    limits |= {name: {"max": dose} for name, dose in ORGANS.items()}
    limits = {voi.name: limits[voi.name] for voi in cst.vois if voi.name in limits}
    pln.prop_opt, info = {"problem": "gpuproj", "limits": limits, "apply_overlap": False, "options": {"gap": 1e-2}}, {}
    weights = pyRadPlan.fluence_optimization(ct, cst, stf, dij, pln, opt_info=info)
    return weights, info["result_info"]["result"]


def draw(path, units, doses, masks, spacing):
    from matplotlib.figure import Figure

    figure = Figure((14, 5), layout="constrained")
    *pictures, histograms = figure.subplots(1, 3, width_ratios=[2, 2, 3])
    named = {name: f"C{number}" for number, name in enumerate(masks) if name != "Body"}
    # The slice that shows most structures, and of those the most target.
    targets = np.any([masks[name] for name in TARGETS if name in masks], axis=0).mean(axis=(1, 2))
    level = np.argmax(sum(masks[name].any(axis=(1, 2)) for name in named) + targets)
    inside = np.ix_(*(masks["Body"][level].any(axis=axis) for axis in (1, 0)))
    levels = np.linspace(0, 82, 411)
    for ax, (title, dose), style in zip(pictures, doses.items(), ("-", "--"), strict=True):
        shape = {"aspect": spacing[0] / spacing[1]}
        ax.imshow(units[level][inside].T, cmap="gray", vmin=-400, vmax=1000, **shape)
        shown = np.where(masks["Body"], dose, np.nan)[level][inside].T
        picture = ax.imshow(shown, cmap="inferno", vmin=0, vmax=80, alpha=0.65, **shape)
        ax.set(title=f"{title} ({'solid' if style == '-' else 'dashed'})", xticks=[], yticks=[])
        for name, colour in named.items():
            if masks[name][level].any():
                ax.contour(masks[name][level][inside].T, [0.5], colors=colour, linewidths=1.2)
            own = np.sort(dose[masks[name]])
            volumes = 100 - 100 * np.searchsorted(own, levels) / own.size
            histograms.plot(levels, volumes, style, color=colour, label=name if style == "-" else None)
    figure.colorbar(picture, ax=pictures, label="dose, Gy", shrink=0.8)
    histograms.set(xlabel="dose, Gy", ylabel="volume with at least that dose, %", xlim=(0, 82))
    histograms.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.suptitle("The two plans have different beam models. Research software, and no medical device.")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path, help="the folder of one OpenKBP patient")
    parser.add_argument("--coarse", type=int, default=1, help="make voxels and beamlets so many times as wide")
    parser.add_argument("--out", default="patient.png")
    options = parser.parse_args()
    print("Research software, and no medical device. The clinical plan has another beam model.")
    units, clinical, masks, spacing = coarser(*read(options.path), options.coarse)
    ct, cst, stf, dij, pln = set_up(units, masks, spacing, 5.0 * options.coarse)
    weights, result = plan(ct, cst, stf, dij, pln)
    doses = {"gpuproj": (dij.physical_dose.flat[0] @ weights).reshape(units.shape), "clinical": clinical}
    print(f"{result}\n{result.report()}\n\nGy: least, that of {COVERED}%, mean and most; gpuproj, then clinical")
    for name, mask in masks.items():
        own = [dose[mask] for dose in doses.values()]
        figures = [(d.min(), np.percentile(d, 100 - COVERED, method="higher"), d.mean(), d.max()) for d in own]
        print(f"{name:13}", " |".join("".join(f"{value:6.1f}" for value in each) for each in figures))
    draw(options.out, units, doses, masks, spacing)
    print(f"\nsaved {options.out}")


if __name__ == "__main__":
    main()
