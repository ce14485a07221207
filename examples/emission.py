"""Reconstruct an emission scan with few counts by its Poisson likelihood, beside MLEM.

With the path of a measured transmission scan in the Data Exchange format, such as TomoPy's tooth.h5 (Argonne National
Laboratory), it fits the raw counts by their own likelihood, which is a `Loss` of a few lines.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import gpuproj

# The part of the counts that is scatter and random coincidences.
BACKGROUND = 0.15


def emission(size, total):
    truth, A = gpuproj.generators.phantom(size), gpuproj.generators.tomography(size, size // 2).A
    A = A * ((1 - BACKGROUND) * total / (A @ truth.ravel()).sum())
    background = BACKGROUND * total / A.shape[0]
    counts = np.random.default_rng(0).poisson(A @ truth.ravel() + background)

    def error(x):
        return np.linalg.norm(x - truth.ravel()) / np.linalg.norm(truth)

    steps, sensitivity = [np.ones(size * size)], A.sum(axis=0)
    for _ in range(200):
        steps.append(steps[-1] * (A.T @ (counts / (A @ steps[-1] + background))) / sensitivity)
    best = int(np.argmin([error(x) for x in steps]))

    # For the true image, each ray adds about a half to the loss. So no weight has to be guessed.
    likely = gpuproj.AtMost(gpuproj.Poisson(A, counts, background), counts.size / 2)
    variation = gpuproj.TotalVariation(truth.shape)
    smoothest = gpuproj.solve(constraints=[likely], minimize=variation, bounds=(0, None), gap=1e-2)
    penalised = gpuproj.solve(minimize=likely.term + 3 * variation, bounds=(0, None), gap=1e-3)
    print(smoothest, penalised, sep="\n")
    images = {"MLEM, 200 steps": steps[-1], f"MLEM, its best step ({best})": steps[best]}
    images |= {"gpuproj, limit on the loss": smoothest.x, "gpuproj, penalty": penalised.x}
    for name, x in images.items():
        print(f"{name}: relative error {error(x):.3f}")
    return {"phantom": truth} | {
        f"{name}\nerror {error(x):.1%}": x.reshape(truth.shape) for name, x in images.items()
    }, 0.5


class Transmission(gpuproj.Loss):
    """Half the deviance of counts whose mean is `blank · exp(−z)`, where z is the attenuation along a ray."""

    def __init__(self, B, counts, blank):
        super().__init__(B)
        self.counts, self.measured = counts, np.log(blank / counts)

    def value(self, z):
        return self.counts * (np.expm1(self.measured - z) + z - self.measured)

    def derivative(self, z):
        return -self.counts * np.expm1(self.measured - z)


def transmission(path, size):
    import h5py
    import scipy.ndimage

    with h5py.File(path) as file:
        raw, dark, white = (file[f"exchange/data{kind}"][:, 0].astype(float) for kind in ("", "_dark", "_white"))
        angles = np.radians(file["exchange/theta"][:])
    # The projector's views are spread evenly over half a turn.
    kept = angles < np.pi - 1e-6
    counts, blank, angles = (raw - dark.mean(axis=0))[kept], (white - dark.mean(axis=0)).mean(axis=0), angles[kept]

    # The centre of mass swings on a sinusoid about the axis of rotation, which is then moved to the middle.
    sinogram, width = np.log(blank / counts), counts.shape[1]
    centres = sinogram @ np.arange(width) / sinogram.sum(axis=1)
    axis = np.linalg.lstsq(np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)]), centres)[0][0]
    counts, blank = (
        scipy.ndimage.shift(each, (0, (width - 1) / 2 - axis), order=0, mode="nearest")
        for each in (counts, blank[None])
    )
    # Counts add up, so neighbouring detectors can be joined.
    binning = max(1, width // size)
    size = width // binning
    counts, blank = (each[:, : size * binning].reshape(-1, size, binning).sum(axis=2) for each in (counts, blank))

    # The detector counts in its own units. The noise of the rays through air says how many photons one unit is.
    air = np.log(blank / counts)[:, : size // 20 + 1]
    photons = 1 / (air.var(axis=0).mean() * blank[:, : air.shape[1]].mean())
    A, blank = gpuproj.generators.tomography(size, angles.size).A, np.broadcast_to(blank, counts.shape)
    loss = Transmission(A, photons * counts.ravel(), photons * blank.ravel())
    weight = 10 * np.sqrt(photons * counts.mean() * angles.size)
    result = gpuproj.solve(minimize=loss + weight * gpuproj.TotalVariation((size, size)), bounds=(0, None), gap=1e-2)
    print(result)
    image = result.x.reshape(size, size)[size // 6 : -size // 6, size // 6 : -size // 6]
    return {f"{angles.size} measured views: {result.status}, gap {result.gap:.1%}": image}, np.percentile(image, 99.8)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", nargs="?", help="a transmission scan in HDF5")
    parser.add_argument("--size", type=int, help="pixels along a side: 128 for the phantom, 320 for a scan")
    parser.add_argument("--counts", type=float, default=3e5, help="in the whole scan of the phantom")
    parser.add_argument("--out", default="emission.png")
    options = parser.parse_args()
    images, white = (
        transmission(options.path, options.size or 320)
        if options.path
        else emission(options.size or 128, options.counts)
    )
    figure = Figure((5, 5.3) if options.path else (13, 3.3), layout="constrained")
    for ax, (title, image) in zip(figure.subplots(1, len(images), squeeze=False)[0], images.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=white)
        ax.set_title(title, fontsize=11)
        ax.set_axis_off()
    figure.savefig(options.out, dpi=100)
    print(f"saved {options.out}")


if __name__ == "__main__":
    main()
