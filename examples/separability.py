"""Find a hyperplane that separates two classes, or prove that there is none.

With no arguments: the Wisconsin breast-cancer data (Wolberg, Street and Mangasarian) and two of Fisher's iris species,
as scikit-learn ships them. With the path of a CSV file that has a header, numbers, and one of two labels in its last
column: that file.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from sklearn import datasets

import gpuproj


def examples(path):
    if path:
        table = np.loadtxt(path, str, delimiter=",", skiprows=1, ndmin=2)
        return {path: (table[:, :-1].astype(float), table[:, -1])}
    cancer, iris = datasets.load_breast_cancer(), datasets.load_iris()
    overlapping = iris.target > 0
    return {
        "breast cancer": (cancer.data, cancer.target_names[cancer.target]),
        "iris": (iris.data[overlapping], iris.target_names[iris.target[overlapping]]),
    }


def separate(ax, name, features, labels):
    classes, member = np.unique(labels, return_inverse=True)
    if classes.size != 2:
        raise SystemExit(f"{name} has {classes.size} classes, and two are needed")
    features = (features - features.mean(axis=0)) / features.std(axis=0).clip(1e-300)
    points = np.column_stack([features, np.ones(len(features))])
    # w·x + b >= 1 on one class, and <= -1 on the other.
    result = gpuproj.solve(np.where(member, 1, -1)[:, None] * points, lower=1, groups=labels)
    print(f"{name}: {result}\n{result.report()}\n")

    score, spread = points @ result.x, features @ np.linalg.svd(features, full_matrices=False)[2][0]
    for number, label in enumerate(classes):
        ax.scatter(score[member == number], spread[member == number], s=14, alpha=0.7, linewidths=0, label=label)
    if result.certificate is not None:
        # The proof is a blend of points of one class that equals a blend of points of the other.
        proof = result.certificate != 0
        ax.scatter(score[proof], spread[proof], s=70, facecolors="none", edgecolors="black", label="in the proof")
    verdict = {"feasible": "separated", "infeasible": "proved inseparable"}.get(result.status, "undecided")
    ax.axvline(0, color="black", linewidth=1)
    ax.set_xscale("symlog", linthresh=1, linscale=0.6)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(
        title=f"{name}, {features.shape[1]} features: {verdict}", xlabel="w·x + b", ylabel="first principal component"
    )
    ax.legend()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", nargs="?", help="a CSV file")
    parser.add_argument("--out", default="separability.png")
    options = parser.parse_args()
    data = examples(options.path)
    figure = Figure((5.8 * len(data), 4.2), layout="constrained")
    for ax, (name, columns) in zip(figure.subplots(1, len(data), squeeze=False)[0], data.items(), strict=True):
        separate(ax, name, *columns)
    figure.savefig(options.out, dpi=120)
    print(f"saved {options.out}")


if __name__ == "__main__":
    main()
