"""Plan a C-shaped target with limits on gEUD, and find the least gEUD of the core that it wraps around.

With no argument the patient is the small one of radiotherapy.py. With the TG-119 folder it is the AAPM's phantom.
This is research software and no medical device.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from radiotherapy import STRUCTURES, load, make

import gpuproj


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", nargs="?", type=Path, help="the TG-119 folder")
    parser.add_argument("--size", type=int, default=96, help="voxels across the patient that is made here")
    parser.add_argument("--out", default="geud.png")
    options = parser.parse_args()
    print("Research software, and no medical device.")
    A, structure, *_ = load(options.path) if options.path else make(options.size)
    target, core, body = (A[structure == number] for number in range(3))

    def limits(body_limit):
        return [
            gpuproj.PowerMean(target, -20, lower=49, name="target, cold spots"),
            gpuproj.PowerMean(target, 20, upper=51.5, name="target, hot spots"),
            gpuproj.PowerMean(body, 4, upper=body_limit, name="body"),
        ]

    ax, loose = Figure((7, 4), layout="constrained").subplots(), 24 if options.path else 32
    for exponent, style in ((8, "-"), (1, "--")):
        result = gpuproj.solve(
            constraints=limits(loose), minimize=gpuproj.PowerMean(core, exponent), bounds=(0, None), gap=1e-2
        )
        print(result, result.report(), sep="\n")
        for number, name in enumerate(STRUCTURES):
            doses = np.sort((A @ result.x)[structure == number])
            label = f"{name}, least gEUD with a = {exponent}" if number == 1 else name if exponent == 8 else None
            ax.plot(doses, np.linspace(100, 0, doses.size), style, color=f"C{number}", label=label)
    conflict = gpuproj.solve(constraints=limits(loose / 2), bounds=(0, None), compromise=False)
    print(conflict, conflict.report(), sep="\n")
    ax.set(xlabel="dose, Gy", ylabel="volume with at least that dose, %", xlim=(0, 60))
    ax.legend(frameon=False, loc="center", bbox_to_anchor=(0.52, 0.75))
    ax.figure.savefig(options.out, dpi=100)
    print(f"saved {options.out}")


if __name__ == "__main__":
    main()
