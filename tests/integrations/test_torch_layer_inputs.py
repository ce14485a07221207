"""Gradients for the matrix and the metric, and through sets; `torch.func`, the compiler and `to`."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from batch_cases import SETS, N, with_sets
from support import library

import gpuproj
from gpuproj import Problem
from gpuproj.helpers.arrays import place_of
from gpuproj.problem import home_of

torch = library("torch")
from gpuproj.integrations.torch import Projection  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CSR tensor support|invariant checks)")
EXACT = {"tol": 1e-11, "gap": 1e-10}
K, M = 3, 4
FREE = Problem(np.zeros((0, N)))


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64, requires_grad=True)


def arguments(matrix, metric, count=K):
    """The first row is an equation, and zero meets the others."""
    random = np.random.default_rng(3)
    root = random.normal(size=(N, N))
    matrices = {"shared": random.normal(size=(M, N)), "own": random.normal(size=(count, M, N))}
    metrics = {
        "dense": root @ root.T + np.eye(N),
        "diagonal": random.uniform(0.5, 3, N),
        "own": random.uniform(0.5, 3, (count, N)),
    }
    points, upper = 2 * random.normal(size=(count, N)), random.uniform(0.1, 0.3, (count, M))
    return tuple(map(tensor, (points, upper, -0.9, np.full(N, 0.8), matrices[matrix], metrics[metric])))


def projected(layer, points, upper, low, high, matrix, metric):
    lower = torch.cat([upper[..., :1], -upper[..., 1:]], dim=-1)
    return layer(points, lower=lower, upper=upper, bounds=(low, high), matrix=matrix, metric=metric)


def gradcheck(function, inputs):
    return torch.autograd.gradcheck(function, inputs, eps=1e-5, atol=2e-5, rtol=1e-4, fast_mode=True)


@pytest.mark.parametrize("metric", ["dense", "diagonal", "own"])
@pytest.mark.parametrize("matrix", ["shared", "own"])
@pytest.mark.parametrize("sets", [[], [gpuproj.Ball(0, 1.1)]], ids=["alone", "in a ball"])
def test_gradcheck_for_all_inputs(matrix, metric, sets):
    layer, inputs = Projection(Problem(np.zeros((0, N)), constraints=sets), **EXACT), arguments(matrix, metric)
    assert gradcheck(lambda *given: projected(layer, *given), inputs)
    projected(layer, *inputs)[:, 0].sum().backward()
    assert all(each.grad.any() for each in (inputs[0], inputs[1], *inputs[4:]))
    assert layer.last.multipliers[:, M:].any() if sets else inputs[2].grad.any() or inputs[3].grad.any()


@pytest.mark.parametrize("alone", range(6))
def test_gradcheck_for_each_input_alone(alone):
    layer, inputs = Projection(FREE, **EXACT), [each.detach() for each in arguments("shared", "dense")]
    inputs[alone].requires_grad_()
    assert gradcheck(lambda *given: projected(layer, *given), inputs)


@pytest.mark.parametrize("name", SETS)
def test_gradcheck_through_each_set(name):
    layer, points = Projection(problem := with_sets(name), **EXACT), 2 * np.random.default_rng(1).normal(size=(8, N))
    limit = tensor(problem.upper[1:])
    assert gradcheck(
        lambda p, u: layer(p, upper=torch.cat([torch.tensor(problem.upper[:1]), u])), (tensor(points), limit)
    )
    assert layer.last.multipliers[:, 3:].any()


def test_a_tight_set_counts_whatever_its_multiplier():
    """At (1, 0) the row and both limits are tight, but the limit on the first entry could do without the others."""
    box = gpuproj.NormBound(np.eye(2), [0.5, 0.5], 0.5, order=np.inf)
    layer = Projection(Problem([[1, 1]], 1, constraints=[box]))
    assert torch.func.jacrev(layer)(tensor([3, 0])).abs().max() <= 1e-6


def test_no_items_and_no_freedom():
    layer = Projection(Problem(np.eye(2), [0.1, 0.2], lower=[0.1, 0.2], constraints=[gpuproj.Ball(0, 1)]))
    for count in (0, 1):
        points, metric = tensor(np.full((count, 2), 3)), tensor([[2, 1], [1, 2]])
        (x := layer(points, metric=metric)).sum().backward()
        assert x.flatten().tolist() == pytest.approx([0.1, 0.2] * count)
        assert points.grad.abs().sum() + metric.grad.abs().sum() <= 1e-6


def test_as_many_items_as_variables():
    layer = Projection(FREE, **EXACT)
    for metric in ("dense", "own"):
        assert gradcheck(lambda *given: projected(layer, *given), arguments("shared", metric, count=N))


@pytest.mark.parametrize("form", ["to_sparse_csr", "to_sparse_coo"])
def test_a_sparse_matrix_gets_a_gradient_on_its_entries(form):
    *others, dense, metric = arguments("shared", "diagonal")
    is_stored = torch.tensor(np.add.outer(range(M), range(N)) % 3 > 0)
    sparse = getattr((dense * is_stored).detach(), form)().requires_grad_()
    for matrix in (dense * is_stored, sparse):
        projected(Projection(FREE), *others, matrix, metric).sin().sum().backward()
    assert sparse.grad.layout == sparse.layout and sparse.grad._nnz() == is_stored.sum()
    assert dense.grad.any() and torch.allclose(sparse.grad.to_dense(), dense.grad, atol=1e-7)
    by_scipy = projected(Projection(FREE), *others, scipy.sparse.csr_array(sparse.detach().to_dense()), metric)
    assert torch.allclose(by_scipy, projected(Projection(FREE), *others, sparse, metric))


def test_the_gradient_of_a_sparse_matrix_takes_no_dense_one():
    """That would be 80 GB."""
    n = 100_000
    values = torch.full((n,), 2.0, dtype=torch.float64, requires_grad=True)
    matrix = torch.sparse_coo_tensor(torch.arange(n).expand(2, n), values, check_invariants=True)
    tracemalloc.start()
    Projection(Problem(np.zeros((0, n))))(torch.ones(2, n), matrix=matrix, upper=1).sum().backward()
    assert tracemalloc.get_traced_memory()[1] <= 1000 * 2 * n
    tracemalloc.stop()
    assert torch.allclose(values.grad, torch.tensor(-0.5, dtype=torch.float64))


@pytest.mark.parametrize(("matrix", "metric"), [("shared", "dense"), ("own", "own")])
def test_grad_and_jacrev_agree_with_autograd(matrix, metric):
    layer, inputs = Projection(Problem(np.zeros((0, N)), constraints=[gpuproj.Ball(0, 1.3)])), arguments(matrix, metric)

    def two_sums(*given):
        return projected(layer, *given).sum(dim=0)[:2]

    expected, everything = torch.autograd.functional.jacobian(two_sums, inputs), tuple(range(6))
    torch.testing.assert_close(torch.func.jacrev(two_sums, everything)(*inputs), expected, atol=1e-6, rtol=0)
    found = torch.func.grad(lambda *given: two_sums(*given)[1], everything)(*inputs)
    torch.testing.assert_close(found, tuple(each[1] for each in expected), atol=1e-6, rtol=0)


@pytest.mark.parametrize("metric", ["own", "dense"])
def test_vmap_gives_each_item_its_own_gradient(metric):
    layer, (points, upper, low, high, matrices, metrics) = Projection(FREE), arguments("own", metric)
    metrics = metrics if metric == "own" else torch.stack([metrics + k * torch.eye(N) for k in range(K)])

    def loss(point, upper, matrix, metric):
        return projected(layer, point, upper, low, high, matrix, metric).sin().sum()

    gradient = torch.func.grad(loss, (0, 1, 2, 3))
    found = torch.func.vmap(gradient, in_dims=(1, 0, 0, 0))(points.T, upper, matrices, metrics)
    assert len(layer.last) == (K if metric == "own" else 1)
    for k, given in enumerate(zip(points, upper, matrices, metrics, strict=True)):
        expected = torch.autograd.grad(loss(*given), given)
        torch.testing.assert_close(tuple(each[k] for each in found), expected, atol=1e-6, rtol=0)


def test_jacrev_for_the_entries_of_a_sparse_matrix():
    layer, values = Projection(Problem(np.zeros((0, 2)))), tensor([2, 4])

    def at(values):
        return layer(tensor([1, 1]), matrix=torch.diag(values).to_sparse(), upper=1)

    assert torch.autograd.functional.jacobian(at, values).flatten().tolist() == pytest.approx([-1 / 4, 0, 0, -1 / 16])


def test_the_whole_graph_compiles():
    layer, inputs = Projection(Problem(np.zeros((0, N)), constraints=[gpuproj.Ball(0, 1.1)])), arguments("own", "dense")

    def loss(*given):
        return projected(layer, *given).sin().sum()

    found = torch.autograd.grad(torch.compile(loss, backend="aot_eager", fullgraph=True)(*inputs), inputs)
    assert layer.last.success.all()
    torch.testing.assert_close(found, torch.autograd.grad(loss(*inputs), inputs))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize(
    ("transform", "message"), [("jacfwd", "no forward-mode derivative"), ("hessian", "Projection has no")]
)
def test_other_transforms_are_refused_by_name(transform, message):
    layer = Projection(Problem([[1, 1]], 1))
    with pytest.raises(RuntimeError, match=message):
        getattr(torch.func, transform)(lambda p: layer(p).square().sum())(tensor([3, 1]))


def test_a_masked_item_adds_nothing_to_a_shared_gradient():
    points, upper, low, high, matrix, metric = arguments("shared", "dense")
    layer, spoilt = Projection(FREE, on_failure="mask"), torch.cat([points, torch.full((1, N), torch.nan)])
    losses = [
        projected(layer, each, sides, low, high, matrix, metric).sin().sum()
        for each, sides in ((points, upper), (spoilt, upper[[0, 1, 2, 0]]))
    ]
    torch.testing.assert_close(*(torch.autograd.grad(each, (matrix, metric)) for each in losses))


def test_the_passes_keep_to_the_problem_of_their_call():
    layer, point = Projection(Problem([[1, 1]], 1)), tensor([3, 1])
    x = layer(point)
    layer.problem = Problem([[1, 0]], 9)
    x[0].backward()
    assert point.grad.tolist() == pytest.approx([0.5, -0.5]) and layer(point).tolist() == [3, 1]


def test_moving_the_layer_moves_its_problem_once(double, monkeypatch):
    """PyTorch cannot make a CUDA tensor here, so a "meta" one stands for it."""
    from gpuproj.integrations import torch_layer

    monkeypatch.setattr(torch_layer, "_place_for", lambda name: place_of(double.empty(0) if name == "meta" else None))
    # Nor can it take the double's arrays.
    monkeypatch.setattr("gpuproj.run.batch.outcome.as_given", lambda array, _: torch.tensor(array.get()))
    A = np.ones((50, 200))
    layer = Projection(Problem(A, 1, constraints=[gpuproj.NormBound(A, 0, 99)]), backend="cupy", kernels="library")
    torch.nn.Sequential(layer).to("meta").float()
    assert home_of(layer.problem).library == "cupy" and double.ledger.uploaded >= 2 * A.size
    layer(torch.ones(200))
    double.ledger.reset()
    layer(torch.ones(200))
    assert double.ledger.uploaded < A.size and double.ledger.largest_read < A.size
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert isinstance(other.problem.A, np.ndarray) and isinstance(other.problem.constraints[0].B, np.ndarray)
