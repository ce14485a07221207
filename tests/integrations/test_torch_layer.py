"""The layer's gradients, against finite differences and a dense solve of the optimality conditions."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from support import INF, library

import gpuproj
from gpuproj import Problem, generators

torch = library("torch")
from gpuproj.integrations.torch import Projection, ProjectionFailed  # noqa: E402

SIMPLEX = Problem([[1, 1, 1]], 1, lower=1, bounds=(0, None))


def tensor(values, dtype=torch.float64):
    return torch.tensor(np.asarray(values), dtype=dtype, requires_grad=True)


@pytest.mark.parametrize("seed", range(4))
def test_gradcheck(seed):
    """Three equations of rank two, and a row that is there twice. Their sides move together, or none would be met."""
    random = np.random.default_rng(seed)
    rows, inside = random.normal(size=(5, 5)), random.uniform(-0.5, 0.5, 5)
    mixing = torch.tensor(np.vstack([np.eye(5), [[1, -2, 0, 0, 0], [0, 0, 3, 0, 0]]]))
    A, has_room = mixing.numpy() @ rows, np.array([0, 0, 1, 1, 1.0])
    layer = Projection(Problem(scipy.sparse.csr_array(A) if seed % 2 else A), tol=1e-12, gap=1e-11)

    def projected(points, sides, below, above, low, high):
        lower, upper = ((sides + torch.tensor(has_room) * room) @ mixing.T for room in (-below, above))
        return layer(points, lower=lower, upper=upper, bounds=(low, high))

    inputs = 2 * random.normal(size=(2, 5)), rows @ inside, *random.uniform(0.3, 1, (2, 2, 5)), -0.7, np.full(5, 0.8)
    assert torch.autograd.gradcheck(projected, tuple(map(tensor, inputs)), eps=1e-5, atol=1e-5, fast_mode=seed > 0)
    assert (layer.last.multipliers[:, 2:5] != 0).any()


def test_the_pull_back_on_every_backend(engine):
    """Against a dense solve, with the active set read off the point."""
    from gpuproj.project import gradients_of

    random = np.random.default_rng(1)
    A, (points, incoming) = random.normal(size=(6, 8)), 2 * random.normal(size=(2, 4, 8))
    problem = Problem(engine.put(scipy.sparse.csr_array(A)), [0, 1, 1, 1, 1, 1], lower=[0, *[-INF] * 5], bounds=(-1, 1))
    settings = {"tol": 1e-9, "gap": 1e-8, "kernels": engine.kernels}
    batch = gpuproj.project(problem, engine.put(points), **settings)
    found, _ = gradients_of(problem, engine.put(points), batch.x, batch.multipliers, engine.put(incoming), **settings)
    of_points, lower, upper, low, high = map(engine.get, found)
    for k, x in enumerate(engine.get(batch.x)):
        is_active = np.append(A @ x >= [-1e-7, *[1 - 1e-7] * 5], abs(x) >= 1 - 1e-7)
        normals, expected = np.vstack([A, np.eye(8)])[is_active], np.zeros(14)
        expected[is_active] = np.linalg.lstsq(normals.T, incoming[k], rcond=None)[0]
        assert of_points[k] == pytest.approx(incoming[k] - expected[is_active] @ normals, abs=1e-6)
        assert np.append(lower[k] + upper[k], low[k] + high[k]) == pytest.approx(expected, abs=1e-6)
        assert not (lower[k, 1:].any() or low[k, x > 0].any() or high[k, x < 0].any())


def test_redundant_rows_get_the_gradients_of_least_norm():
    upper = tensor([1, 1])
    Projection(Problem([[1, 0], [1, 0]]))(tensor([3, 0]), upper=upper)[0].backward()
    assert upper.grad.tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_leading_axes_and_types(dtype):
    points, totals = tensor(np.tile([1, 0.5, -1], (2, 4, 1)), dtype), tensor([[[1]], [[2]]], dtype)
    x = (layer := Projection(SIMPLEX))(points, lower=totals, upper=totals)
    assert (x.shape, x.dtype, len(layer.last)) == (points.shape, dtype, 8)
    assert x[:, 3].flatten().tolist() == pytest.approx([0.75, 0.25, 0, 1.25, 0.75, 0], abs=1e-7)
    x.mul_(2)[..., 0].sum().backward()
    assert points.grad[1, 2].tolist() == pytest.approx([1, -1, 0], abs=1e-6) and points.grad.dtype == dtype
    assert totals.grad.flatten().tolist() == pytest.approx([4, 4])
    with torch.no_grad():
        assert not layer(points[0, 0]).requires_grad and layer(points[:0]).shape == (0, 4, 3)


def test_redundant_equations_with_sides_in_float32():
    sides = torch.tensor([0.1, 0.7, 0.8])
    x = Projection(Problem([[1, 0, 0], [0, 1, 0], [1, 1, 0]]))(torch.ones(3), lower=sides, upper=sides)
    assert x.tolist() == pytest.approx([0.1, 0.7, 1], abs=1e-6)


def test_in_a_model_that_is_compiled_copied_and_stored():
    torch.manual_seed(0)
    model, features = torch.nn.Sequential(torch.nn.Linear(2, 3), Projection(SIMPLEX)), torch.randn(5, 2)

    def gradient(own, run=None):
        own.zero_grad()
        (run or own)(features)[:, 0].sum().backward()
        return own[0].weight.grad.clone()

    expected, fresh = gradient(model), torch.nn.Sequential(torch.nn.Linear(2, 3), Projection(SIMPLEX))
    fresh.load_state_dict(model.state_dict())
    assert expected.abs().sum() > 0.1
    for other in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert other[1].last is None and torch.allclose(gradient(other), expected)
    assert torch.allclose(gradient(model, torch.compile(model, backend="aot_eager")), expected)


def test_an_item_that_fails():
    points, totals = tensor(np.ones((2, 2, 3))), tensor([[[1], [1]], [[-1], [1]]])
    with pytest.raises(ProjectionFailed, match=r"item \(1, 0\) is infeasible") as caught:
        Projection(SIMPLEX)(points, lower=totals, upper=totals)
    assert caught.value.item == 2 and caught.value.batch[2].certificate is not None
    x = (layer := Projection(SIMPLEX, on_failure="mask"))(points, lower=totals, upper=totals)
    x[..., 0].sum().backward()
    assert layer.last.success.tolist() == [True, True, False, True] and x[1, 0].tolist() == [0, 0, 0]
    assert totals.grad.flatten().tolist() == pytest.approx([1 / 3, 1 / 3, 0, 1 / 3]) and not points.grad[1, 0].any()


def test_an_overflow_in_the_gradient_is_passed_on():
    points = tensor(np.ones((2, 3)))
    Projection(SIMPLEX)(points).backward(torch.tensor([[INF, 0, 0], [1e-30, 0, 0]], dtype=torch.float64))
    assert points.grad[0].isnan().all() and (3e30 * points.grad[1]).tolist() == pytest.approx([2, -1, -1])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: Projection(Problem(tensor([[1, 1]]), 1)), "problem's A requires a gradient"),
        (lambda: Projection(Problem(gpuproj.SharedMatrix(tensor([[1, 1]])), 1)), "problem's A requires a gradient"),
        (lambda: Projection(SIMPLEX.replace(upper=tensor([1]))), "upper requires a gradient.*pass it to the layer"),
        (lambda: Projection(Problem([[1]], bounds=(0, tensor([1])))), "bounds requires a gradient"),
        (lambda: Projection(Problem([[1]], constraints=[gpuproj.Ball(0, 1)])), "not for Ball"),
        (lambda: Projection(SIMPLEX.replace(minimize=gpuproj.Distance())), "minimize"),
        (lambda: Projection(SIMPLEX, on_failure="skip"), "on_failure"),
        (lambda: Projection(SIMPLEX, tolerance=1), "no setting 'tolerance'"),
        (lambda: Projection(SIMPLEX)(torch.ones(2, 4)), r"\(\.\.\., 3\), not \(2, 4\)"),
        (lambda: Projection(SIMPLEX)(torch.ones(3, dtype=int)), "tensor of floats"),
        (lambda: Projection(SIMPLEX)(torch.ones(2, 3), upper=torch.ones(3, 1)), r"upper must .*\(2, 1\), not \(3, 1\)"),
        (lambda: Projection(SIMPLEX)(torch.tensor([[0, 0, 0], [0, np.nan, 0]])), "item 1"),
    ],
)
def test_what_is_refused(use, message):
    with pytest.raises((ValueError, TypeError), match=message):
        use()


def test_a_second_derivative_is_refused():
    points = tensor([1, 0.5, 0.2])
    (first,) = torch.autograd.grad(Projection(SIMPLEX)(points).square().sum(), points, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        first[0].backward()


def test_both_passes_run_on_pytorchs_stream(double, monkeypatch):
    monkeypatch.setattr("gpuproj.integrations.torch_layer._current_stream", lambda _: (0, 1234))
    # PyTorch cannot take the double's arrays.
    monkeypatch.setattr("gpuproj.integrations.torch_layer.as_given", lambda array, _: torch.tensor(array.get()))
    points = tensor([[1, 0.5, -1]])
    Projection(SIMPLEX, backend="cupy", kernels="library")(points)[0, 0].backward()
    assert points.grad[0].tolist() == pytest.approx([0.5, -0.5, 0], abs=1e-6)
    assert {stream.ptr for stream in double.ledger.streams} == {1234}


@pytest.mark.device
def test_cuda_tensors_stay_on_their_device_and_stream():
    with torch.cuda.stream(torch.cuda.Stream()):
        points = torch.tensor([[1, 0.5, -1]], device="cuda", requires_grad=True)
        x = (layer := Projection(SIMPLEX))(points)
        x[0, 0].backward()
        assert x.is_cuda and layer.last[0].backend == "cupy"
        assert points.grad[0].tolist() == pytest.approx([0.5, -0.5, 0], abs=1e-6)


def test_memory_goes_with_the_entries_and_the_batch_and_not_the_steps():
    problem, peaks = generators.tomography(24, 10), []
    for steps in (20, 20, 120):
        layer, points = Projection(problem, max_iter=steps, on_failure="mask"), tensor(np.zeros((4, 576)))
        tracemalloc.start()
        layer(points).sum().backward()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] <= 1.2 * peaks[1] and peaks[2] <= 4 * 600 * sum(problem.shape)
