"""The formula of docs/methods.md."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj import generators


def network(nodes):
    """Flows on five arcs a node, a third of them fixed."""
    random, arcs = np.random.default_rng(0), 5 * nodes
    ends = random.integers(0, nodes, 2 * arcs).astype(np.int32), np.tile(np.arange(arcs, dtype=np.int32), 2)
    A, flow = scipy.sparse.csr_array((np.repeat([1.0, -1], arcs), ends)), random.random(arcs)
    fixed = np.arange(arcs) % 3 == 0
    return gpuproj.Problem(A, A @ flow, lower=A @ flow, bounds=(np.where(fixed, flow, 0), np.where(fixed, flow, 1)))


@pytest.mark.parametrize("presolve", [False, True])
@pytest.mark.parametrize("make", [network, lambda size: generators.zlatev(6 * size, 5 * size)], ids=["wide", "tall"])
def test_memory_keeps_to_its_formula_at_ten_times_the_size(make, presolve):
    settings = {"method": "limap", "kernels": "fused", "threads": 2, "presolve": presolve, "max_iter": 250, "tol": 0}
    shares = []
    for size in (4000, 4000, 40_000):
        problem = make(size)
        tracemalloc.start()
        gpuproj.solve(problem, **settings | {"max_iter": 250 if size == 4000 else 30})
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        (m, n), z = problem.shape, problem.A.nnz
        sliced = size == 4000
        shares.append(peak / (8 * (30 * m + 45 * n + sliced * 6 * z) + presolve * 8 * (7 * z + 40 * m + 50 * n)))
    # The first run also loads the kernels.
    assert 0.05 < shares[2] <= 1 and shares[1] <= 1, shares
