"""Reconstruct an image from its projections.

With no arguments: a head phantom from few noisy views, with and without the least total variation, beside
scikit-image's filtered back-projection and SART.

With the path of a scan in the Data Exchange format, such as TomoPy's tooth.h5 (Argonne National Laboratory): its
first slice, with ASTRA's projector in place of a matrix.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from skimage.transform import iradon, iradon_sart, radon

import gpuproj


def phantom(size, views):
    truth, degrees = gpuproj.generators.phantom(size), np.arange(views) * 180 / views
    clean = radon(truth, degrees)
    noise = 0.01 * clean.mean()
    sinogram = clean + np.random.default_rng(0).normal(0, noise, clean.shape)

    def error(image):
        return np.linalg.norm(image - truth) / np.linalg.norm(truth)

    # scikit-image turns about the centre of a pixel, as a scan of odd size does. So this is one of those, cropped.
    odd = size // 2 * 2 + 1
    kept = np.arange(odd) < size
    A = gpuproj.generators.tomography(odd, views).A[np.tile(kept, views)][:, np.outer(kept, kept).ravel()]
    data = gpuproj.NormBound(A, sinogram.T.ravel(), noise * np.sqrt(sinogram.size))
    plain = gpuproj.solve(constraints=[data], bounds=(0, 1))
    smoothest = gpuproj.solve(constraints=[data], bounds=(0, 1), minimize=gpuproj.TotalVariation(truth.shape), gap=1e-3)
    print(smoothest)

    # SART gets the same bounds, and its best number of sweeps.
    sweeps = [iradon_sart(sinogram, degrees, clip=(0, 1))]
    for _ in range(49):
        sweeps.append(iradon_sart(sinogram, degrees, image=sweeps[-1].copy(), clip=(0, 1)))
    images = {"filtered back-projection": iradon(sinogram, degrees).clip(0, 1), "SART": min(sweeps, key=error)}
    images |= {"gpuproj": plain.x.reshape(truth.shape), "gpuproj, total variation": smoothest.x.reshape(truth.shape)}
    for name, image in images.items():
        print(f"{name}: relative error {error(image):.3f}")
    return {"phantom": truth} | {f"{name}\nerror {error(image):.1%}": image for name, image in images.items()}, 0.5


def scan(path, size):
    import astra
    import h5py

    with h5py.File(path) as file:
        counts, dark, white = (file[f"exchange/data{kind}"][:, 0].astype(float) for kind in ("", "_dark", "_white"))
        angles = np.radians(file["exchange/theta"][:])
    sinogram = -np.log((counts - dark.mean(axis=0)) / (white.mean(axis=0) - dark.mean(axis=0)))
    binning = max(1, sinogram.shape[1] // size)
    size = sinogram.shape[1] // binning
    sinogram = sinogram[:, : size * binning].reshape(-1, size, binning).mean(axis=2)

    # The centre of mass swings on a sinusoid about the axis of rotation.
    centres = sinogram @ np.arange(size) / sinogram.sum(axis=1)
    axis = np.linalg.lstsq(np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)]), centres)[0][0]
    rays = astra.geom_postalignment(astra.create_proj_geom("parallel", 1, size, angles), (size - 1) / 2 - axis)
    projector = astra.OpTomo(astra.create_projector("linear", rays, astra.create_vol_geom(size, size)))

    # The outermost rays pass through air, so they show the noise.
    slack, measured = 3 * sinogram[:, : size // 20 + 1].std(), sinogram.ravel()
    # Further iterations would only fit the noise.
    result = gpuproj.solve(projector, measured + slack, lower=measured - slack, bounds=(0, None), max_iter=22)
    print(f"axis at detector pixel {(axis + 0.5) * binning - 0.5:.1f}\n{result}")
    image = result.x.reshape(size, size)
    spans = np.quantile(np.nonzero(image > image.max() / 3), [0.005, 0.995], axis=1).astype(int).T
    crop = image[tuple(slice(max(0, first - size // 16), last + size // 16) for first, last in spans)]
    return {f"{len(angles)} measured views": crop}, np.percentile(crop, 99.8)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", nargs="?", help="a scan in HDF5")
    parser.add_argument("--size", type=int, help="pixels along a side: 128 for the phantom, 320 for a scan")
    parser.add_argument("--views", type=int, default=30, help="of the phantom")
    parser.add_argument("--out", default="tomography.png")
    options = parser.parse_args()
    images, white = (
        scan(options.path, options.size or 320) if options.path else phantom(options.size or 128, options.views)
    )
    figure = Figure((5.5, 6) if options.path else (13, 3.3), layout="constrained")
    for ax, (title, image) in zip(figure.subplots(1, len(images), squeeze=False)[0], images.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=white)
        ax.set_title(title, fontsize=11)
        ax.set_axis_off()
    figure.savefig(options.out, dpi=130)
    print(f"saved {options.out}")


if __name__ == "__main__":
    main()
