"""Reconstruct a stack of slices in one call, from noisy scans that share their geometry.

Each slice is the image nearest to a first guess that has its pixels in [0, 1], and every ray within the noise.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import gpuproj
from gpuproj import generators

# The most that noise moves a ray's sum, as a part of the mean sum.
NOISE = 0.02


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=int, default=64, help="pixels across a slice")
    parser.add_argument("--slices", type=int, default=24)
    parser.add_argument("--out", default="slices.png")
    options = parser.parse_args()
    size, count = options.size, options.slices

    # A head that narrows towards its top.
    widths, middle = np.sqrt(1 - np.linspace(0, 0.85, count) ** 2), (size - 1) / 2
    places = (middle + (np.arange(size) - middle) / widths[:, None]).round().clip(0, size - 1).astype(int)
    volume = generators.phantom(size)[places[:, :, None], places[:, None, :]]
    A = generators.tomography(size, size // 2).A
    exact = volume.reshape(count, -1) @ A.T
    noise = NOISE * exact.mean()
    sinograms = exact + np.random.default_rng(0).uniform(-noise, noise, exact.shape)

    scanner = gpuproj.Problem(A, bounds=(0, 1))
    batch = gpuproj.project(scanner, np.zeros_like(volume), lower=sinograms - noise, upper=sinograms + noise, gap=1e-2)
    images = batch.x.reshape(volume.shape)
    print(f"{batch}\nrelative error {np.linalg.norm(images - volume) / np.linalg.norm(volume):.3f}")

    shown, figure = np.linspace(0, count - 1, 6).astype(int), Figure((11, 4), layout="constrained")
    for axes, k in zip(figure.subplots(2, shown.size).T, shown, strict=True):
        for ax, image, title in zip(axes, (volume[k], images[k]), (f"slice {k}", batch.status[k]), strict=True):
            ax.imshow(image, cmap="gray", vmin=0, vmax=0.6)
            ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.out, dpi=90)
    print(f"saved {options.out}")


if __name__ == "__main__":
    main()
