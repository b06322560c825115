"""cgpu.torch with real CUDA tensors. These tests need a GPU and a CUDA build of torch, and cannot be simulated."""

import numpy as np
import pytest

import cgpu
from cgpu.estimators import PCA
from tests.helpers import assert_close

torch = pytest.importorskip("torch")

from cgpu.torch import TrakProjector, apply, project_gradients, sketch_gradients  # noqa: E402
from tests.torch.test_apply import OPERATORS, TRANSFORMS, N, T, explicit, random  # noqa: E402
from tests.torch.test_per_example import assert_rows_close, by_a_loop, operator  # noqa: E402

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="torch finds no GPU"),
    pytest.mark.usefixtures("cupy"),
    pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta", "ignore:Sparse invariant"),
]


def assert_same(on_device, expected):
    assert on_device.is_cuda
    assert_close(on_device.detach().cpu().numpy(), expected.detach().numpy())


@pytest.mark.parametrize("T", OPERATORS.values(), ids=OPERATORS)
@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", "bfloat16", "int16"])
def test_dtypes_and_strides(T, dtype):
    whole = (9 * random(N, 6, N)).to(getattr(torch, dtype))
    views = [(lambda x: x[0, 0], 0), (lambda x: x[1], 1), (lambda x: x[:, 1:, 2], 0), (lambda x: x[:, ::2], 2)]
    for view, dim in views:
        assert_same(apply(T, view(whole.cuda()), dim), explicit(T, view(whole), dim))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("dtype", ["float64", "bfloat16"])
def test_sparse(layout, dtype):
    plain = random(N, N).clamp(min=0.5).sub(0.5).to(getattr(torch, dtype))
    for dim in (0, 1):
        assert_same(apply(T, getattr(plain, f"to_sparse_{layout}")().cuda(), dim), explicit(T, plain, dim))


@pytest.mark.parametrize("name", TRANSFORMS)
def test_function_transforms(name):
    x, transform = random(3, N), TRANSFORMS[name]
    assert_same(transform(lambda x: apply(T, x))(x.cuda()), transform(lambda x: explicit(T, x))(x))


def test_compiled_forwards_and_backwards():
    compiled = torch.compile(lambda x: apply(T, x.cos()).sin(), fullgraph=True, backend="aot_eager")
    x = random(3, N, requires_grad=True)
    on_device = x.detach().cuda().requires_grad_()
    ours, expected = compiled(on_device), explicit(T, x.cos()).sin()
    assert_same(ours, expected)
    assert_same(torch.autograd.grad(ours.sum(), on_device)[0], torch.autograd.grad(expected.sum(), x)[0])


@pytest.mark.parametrize("product", [lambda x: apply(T, x, 0).cpu().numpy(), lambda x: (T @ x).get()])
def test_it_waits_for_work_that_is_still_queued_on_torchs_stream(product):
    x = random(N, 3)
    late, source = torch.zeros_like(x, device="cuda"), x.cuda()
    product(source)  # so that compiling does not outlast the delay
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(2 * 10**8)  # clock cycles
        late.copy_(source)
        assert_close(product(late), T.toarray() @ x.numpy())


def test_an_estimator_takes_a_tensor(cupy):
    x = random(200, 7)
    scores = PCA(2).fit_transform(x.cuda())
    assert isinstance(scores, cupy.ndarray)
    np.testing.assert_allclose(scores.get(), PCA(2).fit_transform(x.numpy()), atol=1e-10)


def test_joined_gradients_and_the_projector():
    grads = [random(5, 20, 30).float(), random(5, 20).float(), random(30, 5).float().T]
    T, on_device = cgpu.CountGauss(8, 650, seed=0), [each.cuda() for each in grads]
    assert_same(project_gradients(T, on_device), explicit(T, torch.cat([each.flatten(1) for each in grads], 1)))
    assert_same(TrakProjector(650, 8, 0).project(on_device, 0), TrakProjector(650, 8, 0).project(grads, 0))


def test_per_example_gradients():
    nn = torch.nn
    torch.manual_seed(0)
    layers = nn.Embedding(50, 16), nn.Linear(16, 32), nn.GELU(), nn.LayerNorm(32), nn.Linear(32, 4)
    model, tokens = nn.Sequential(*layers), torch.randint(50, (6, 9))
    T = operator(model)
    expected = by_a_loop(T, model, lambda: model(tokens).sin().sum(dim=(1, 2)))
    model.cuda()
    result = sketch_gradients(T, model, lambda: model(tokens.cuda()).sin().sum(dim=(1, 2)))
    assert result.is_cuda
    assert_rows_close(result.cpu(), expected, 1e-4)
