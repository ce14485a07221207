"""pyRadPlan's TG-119 phantom from patient to dose: by its own optimiser, and through the adapter with hard limits.

It needs the pyradplan extra. The phantom is the AAPM's, and the doses are by pyRadPlan (DKFZ).
"""

import argparse
import time

import numpy as np
import pyRadPlan
from harness.reporting import add_output, print_table, save

import gpuproj.integrations.pyradplan  # noqa: F401

LIMITS = {
    "OuterTarget": {"min": 47.5, "max": 55, "min_dvh": (50, 95)},
    "Core": {"max": 25, "max_mean": 15},
    "BODY": {"max": 55},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_output(parser)
    options, (ct, cst), pln = parser.parse_args(), pyRadPlan.load_tg119(), pyRadPlan.PhotonPlan(machine="Generic")
    pln.prop_stf = {"gantry_angles": list(range(0, 360, 40)), "couch_angles": [0] * 9, "bixel_width": 7}
    pln.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", 6)}}
    stf = pyRadPlan.generate_stf(ct, cst, pln)
    dij = pyRadPlan.calc_dose_influence(ct, cst, stf, pln)
    on_grid, rows = cst.apply_overlap_priorities().resample_on_new_ct(ct.resample_to_grid(dij.dose_grid)), []
    plans = {
        "pyRadPlan": {"problem": "nonlin_fluence", "solver": "scipy"},
        "gpuproj": {"problem": "gpuproj", "limits": LIMITS},
    }
    for name, pln.prop_opt in plans.items():
        started = time.perf_counter()
        weights = pyRadPlan.fluence_optimization(ct, cst, stf, dij, pln)
        seconds, dose = time.perf_counter() - started, dij.physical_dose.flat[0] @ weights
        doses = {voi.name: dose[voi.indices_numpy] for voi in on_grid.vois}
        value = sum(
            each.priority * each.compute_objective(doses[voi.name]) for voi in cst.vois for each in voi.objectives
        )
        target, core = doses["OuterTarget"], doses["Core"]
        figures = target.min(), target.max(), 100 * np.mean(target >= 50), core.max(), core.mean(), doses["BODY"].max()
        rows.append([name, *(f"{figure:.2f}" for figure in figures), float(value), seconds])
    print_table(
        ["plan", "target min", "max", "% with 50 Gy", "core max", "mean", "body max", "objective", "seconds"], rows
    )
    save(options.out, "treatment", rows)


if __name__ == "__main__":
    main()
