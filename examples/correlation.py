"""Repair a matrix that should be a correlation matrix, keep its trusted blocks, and prove a pattern impossible.

With no file it makes up a matrix. With `Rocky_Mountain_Region_CORR.mat`, it takes the U.S. Geological Survey's real one
of order 94, as Nicholas J. Higham and Nataša Strabić collected it.
"""

import argparse

import numpy as np
import scipy.io
import scipy.sparse
from matplotlib.figure import Figure

import gpuproj

# The diagonal blocks of the real matrix were each estimated from complete data, so they have to stay.
BLOCKS = [12, 5, 1, 14, 12, 1, 10, 4, 5, 9, 13, 8]


def made_up(groups):
    """Valid blocks, with guesses between them."""
    random = np.random.default_rng(0)
    samples = random.normal(size=(groups.size, 200)) + random.normal(size=(len(BLOCKS), 200))[groups]
    guesses = random.choice([0, 0.2, 0.6], (len(BLOCKS),) * 2)
    return np.where(groups[:, None] == groups, np.corrcoef(samples), np.maximum(guesses, guesses.T)[groups][:, groups])


def nearest(C, is_fixed):
    """x is the matrix, row by row. Each fixed entry of the upper triangle is an equation, named by its place."""
    rows, columns = np.nonzero(np.triu(is_fixed))
    picks, values = scipy.sparse.eye_array(C.size, format="csr")[rows * len(C) + columns], C[rows, columns]
    return gpuproj.solve(
        picks,
        values,
        lower=values,
        groups=[f"entry ({i}, {j})" for i, j in zip(rows, columns, strict=True)],
        constraints=[gpuproj.Semidefinite(len(C))],
        minimize=gpuproj.Distance(C),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    file, groups = parser.parse_args().file, np.repeat(np.arange(len(BLOCKS)), BLOCKS)
    C, is_fixed = made_up(groups) if file is None else scipy.io.loadmat(file)["A"], groups[:, None] == groups

    result = nearest(C, is_fixed)
    X = result.x.reshape(C.shape)
    before, after = np.linalg.eigvalsh(C), np.linalg.eigvalsh(X)
    print(result)
    print(f"least eigenvalue: {before[0]:.3g} before, {after[0]:.1e} after")
    print(f"largest change: {abs(X - C).max():.3g}, and within the blocks {abs(X - C)[is_fixed].max():.1e}")

    # Two variables that both go with a third cannot go against each other.
    stressed, is_stressed = C.copy(), np.eye(len(C), dtype=bool)
    for (i, j), value in {(0, 20): 0.9, (20, 40): 0.9, (0, 40): -0.5}.items():
        stressed[i, j] = stressed[j, i] = value
        is_stressed[i, j] = True
    conflict = nearest(stressed, is_stressed)
    print(conflict, conflict.report(), sep="\n")

    figure = Figure((12, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    for ax, image, title in ((left, C, "Given"), (middle, X - C, "Change")):
        figure.colorbar(ax.imshow(image, cmap="RdBu_r", vmin=-abs(image).max(), vmax=abs(image).max()))
        ax.set(title=title, xticks=[], yticks=[])
    right.plot(before[:20], "o", label="given")
    right.plot(after[:20], ".", label="repaired")
    right.axhline(0, color="grey", linewidth=0.5)
    right.set(title="The 20 least eigenvalues", xticks=[])
    right.legend(frameon=False)
    figure.savefig("correlation.png", dpi=90)


if __name__ == "__main__":
    main()
