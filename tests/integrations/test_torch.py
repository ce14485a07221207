import pickle
import warnings

import numpy as np
import pytest
from support import library, roomy, violation

import gpuproj

torch = library("torch")
FORMS = {
    "dense": lambda A: A,
    "with a gradient": lambda A: A.clone().requires_grad_(),
    "transposed": lambda A: A.T.contiguous().T,
    "coo": lambda A: A.to_sparse(),
    "csr": lambda A: A.to_sparse_csr(),
    "csc": lambda A: A.to_sparse_csc(),
    "bsr": lambda A: A.to_sparse_bsr((2, 2)),
}


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.device)])
def device(request):
    # PyTorch calls its own sparse tensors a beta.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .*")
        yield torch.zeros(1, device=request.param).device


@pytest.mark.parametrize("form", FORMS)
def test_a_tensor_in_and_a_tensor_back(device, form):
    problem, seen = roomy()[0], []
    A, lower, upper, *bounds = (
        torch.tensor(v, device=device) for v in (problem.A.toarray(), problem.lower, problem.upper, *problem.bounds)
    )
    result = gpuproj.solve(FORMS[form](A), upper, lower=lower, bounds=tuple(bounds), x0=bounds[1], callback=seen.append)
    assert result.x.device == seen[0].x.device == device and not result.x.requires_grad
    assert result.backend == ("numpy" if device.type == "cpu" else "cupy")
    assert violation(problem, result.x.cpu().numpy()) <= 1e-6


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.int32, torch.bool])
@pytest.mark.parametrize("form", ["dense", "coo"])
def test_every_type_and_the_certificate(device, dtype, form):
    A = FORMS[form](torch.ones((2, 2), dtype=dtype, device=device))
    result = gpuproj.solve(A, torch.tensor([1, 9]), lower=[0, 3], groups=torch.tensor([4, 5]), tol=torch.tensor(1e-6))
    assert result.certificate.device == device and result.certificate.tolist() == pytest.approx([0.5, -0.5])


def test_memory_is_shared(device):
    for form in ("dense", "csr"):
        A = FORMS[form](torch.eye(2, dtype=torch.float64, device=device))
        problem = gpuproj.Problem(A, -1)
        (A if form == "dense" else A.values()).mul_(-2)
        assert gpuproj.solve(problem).x.tolist() == pytest.approx([0.5, 0.5])


def test_sets_terms_and_a_warm_start(device):
    eye, point = torch.eye(3, device=device), torch.tensor([0.0, 3, 4], device=device, requires_grad=True)
    limits = [
        gpuproj.Cone(eye.to_sparse(), sizes=torch.tensor([3])),
        gpuproj.Ball(point, 9),
        gpuproj.TailMean(eye, 1, upper=9),
    ]
    terms = gpuproj.Distance(point) + 0 * (gpuproj.Quadratic(eye) + gpuproj.Squares(eye, point) + gpuproj.Linear(point))
    problem = pickle.loads(pickle.dumps(gpuproj.Problem(constraints=limits, minimize=terms)))
    result = gpuproj.solve(problem, x0=gpuproj.solve(problem), gap=1e-9)
    assert result.x.tolist() == pytest.approx([2.5, 1.5, 2], abs=1e-3) and result.multipliers.device == device


def test_functions_and_operators_get_tensors(device):
    class Doubling:
        shape = (2, 2)

        def matvec(self, x):
            return torch.mul(x, 2)

        rmatvec = matvec

    disc = gpuproj.Convex(lambda x: torch.sum(x**2) - 4, torch.func.grad(lambda x: torch.sum(x**2)))
    x = gpuproj.solve(Doubling(), lower=torch.tensor([2.0, 1], device=device), constraints=[disc], x0=9).x
    assert x.device == device and x @ x <= 4 + 1e-4 and x[0] >= 1 - 1e-5


def test_bad_tensors_are_named():
    with pytest.raises(ValueError, match="NaN or an infinity at row 1"):
        gpuproj.solve(torch.tensor([[1], [np.nan]]), 1)
    with pytest.raises(TypeError, match="must be real"):
        gpuproj.solve(torch.tensor([[1j]]).conj(), 1)


@pytest.mark.parametrize("form", FORMS)
def test_the_device_of_any_layout_can_be_asked_for(device, form):
    from gpuproj.integrations.torch import empty_beside

    empty = empty_beside(FORMS[form](torch.eye(4, device=device)))
    assert (empty.layout, empty.device, empty.numel()) == (torch.strided, device, 0)
