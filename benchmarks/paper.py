"""The eight tables of Echebest, Guardarucci, Scolnik and Vacchino (2001), with our figures beside theirs.

The paper's seconds are from an 800 MHz Pentium III. It does not give Zlatev's c, the right-hand sides or the random
numbers, so the problems are of the same kinds and not the same.
"""

import argparse
import functools
import statistics

import scipy.sparse
from harness.reporting import add_output, print_table, save

import gpuproj
from gpuproj import generators

SIMULTANEOUS, BLOCKS = ("daccim", "epacim"), ("acipa", "ipacim")


def zlatev(index, *rows):
    """Rows for alpha = 2², 2⁴, 2⁸ and 2¹²."""
    return [
        (f"Zlatev {index}, alpha {alpha}", [functools.partial(generators.zlatev, index=index, alpha=alpha)], row)
        for alpha, row in zip((4, 16, 256, 4096), rows, strict=True)
    ]


def random(m, n, density, seeds, row):
    makers = [functools.partial(generators.random, m, n, density, seed=seed) for seed in range(seeds)]
    return f"random {m} × {n}", makers, row


# For each problem, the paper's (iterations, largest residual, seconds) with each of the two methods.
TABLES = {
    1: (SIMULTANEOUS, zlatev(
        20,
        [(163, 8.9e-7, 2.8), (858, 9.2e-7, 19.5)], [(231, 9.9e-7, 3.8), (888, 9.7e-7, 20.0)],
        [(182, 7.33e-7, 3.1), (882, 9.6e-7, 20.6)], [(344, 8.5e-7, 5.4), (896, 9.7e-7, 20.3)],
    )),
    2: (SIMULTANEOUS, zlatev(
        100,
        [(1064, 9.9e-7, 82.9), (5000, 1.3e-2, 589.5)], [(1130, 7.8e-7, 119.0), (5000, 9.4e-3, 631.1)],
        [(2070, 9.9e-7, 227.2), (5000, 1.2e-2, 813.8)], [(1094, 7.8e-7, 126.6), (5000, 6.6e-3, 518.7)],
    )),
    3: (SIMULTANEOUS, [
        random(800, 200, 1, 5, [(32, "", 0.44), (75, "", 1.11)]),
        random(400, 100, 1, 5, [(28, "", 0.09), (63, "", 0.22)]),
        random(200, 50, 1, 5, [(35, "", 0.01), (82, "", 0.03)]),
        random(100, 25, 1, 5, [(37, "", 0), (105, "", 0.01)]),
    ]),
    4: (BLOCKS, zlatev(
        20,
        [(59, 4.2e-7, 8.5), (115, 9.3e-7, 22.7)], [(82, 7.6e-7, 9.4), (71, 4.3e-7, 18.7)],
        [(71, 9.9e-7, 9.0), (898, 9.9e-7, 136.6)], [(75, 7.4e-7, 9.6), (92, 8.9e-7, 20.9)],
    )),
    5: (BLOCKS, zlatev(
        60,
        [(73, 9.4e-7, 22.2), (239, 8.7e-7, 154.6)], [(102, 4.8e-7, 25.6), (263, 8.5e-7, 154.7)],
        [(127, 2.2e-7, 27.7), (241, 9.1e-7, 149.8)], [(72, 5.4e-7, 22.7), (247, 8.2e-7, 150.9)],
    )),
    6: (BLOCKS, zlatev(
        100,
        [(118, 8.9e-7, 49.0), (537, 7.2e-7, 577.5)], [(147, 9.6e-7, 55.6), (637, 8.4e-7, 645.0)],
        [(166, 4.9e-7, 55.2), (568, 5.5e-7, 529.8)], [(216, 9.8e-7, 63.8), (551, 9.6e-7, 560.2)],
    )),
    7: (BLOCKS, [random(4000, 2000, 1, 5, [(245, 1.5e-5, 474.2), (5000, 6.0e-3, 8698.2)])]),
    8: (BLOCKS, [
        random(7500, 2500, 0.1, 1, [(73, 2.2e-6, 71.6), (654, 2.4e-6, 446.9)]),
        random(9500, 2000, 0.1, 1, [(27, 1.7e-6, 30.9), (106, 1.5e-6, 85.5)]),
        random(10000, 1900, 0.1, 1, [(23, 1.5e-6, 27.4), (74, 1.2e-6, 62.3)]),
    ]),
}  # fmt: skip


def run(problem, method, backend):
    """Iterations, the largest distance to a row, and seconds."""
    result = gpuproj.solve(problem, method=method, backend=backend, stop="initial", max_iter=5000)
    A = scipy.sparse.csr_array(problem.A)
    distance = ((A @ result.x - problem.upper) / scipy.sparse.linalg.norm(A, axis=1)).max(initial=0)
    return result.iterations, float(distance), result.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--backend", choices=["numpy", "cupy"], default="numpy")
    parser.add_argument("--seeds", type=int, default=5, help="at most this many random problems for a mean")
    add_output(parser)
    options = parser.parse_args()
    header = ["problem", "method", "iterations", "(paper)", "residual", "(paper)", "seconds", "(paper)"]
    results = {}
    for number in options.tables:
        (methods, cases), rows = TABLES[number], []
        for name, makers, published in cases:
            problems = [make() for make in makers[: options.seeds]]
            for method, theirs in zip(methods, published, strict=True):
                gpuproj.solve(problems[0], method=method, backend=options.backend, max_iter=2)
                runs = [run(problem, method, options.backend) for problem in problems]
                iterations, *rest = map(statistics.fmean, zip(*runs, strict=True))
                pairs = zip((round(iterations), *rest), theirs, strict=True)
                rows.append([name, method, *(figure for pair in pairs for figure in pair)])
        print(f"Table {number}")
        print_table(header, rows)
        results[number] = [header, *rows]
        save(options.out, "paper", results)


if __name__ == "__main__":
    main()
