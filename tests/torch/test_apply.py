"""cgpu.torch against the explicit matrix, with the real PyTorch."""

import types
from unittest import mock

import numpy as np
import pytest

import cgpu
from tests.helpers import assert_close

torch = pytest.importorskip("torch")

from cgpu._operators.foreign import multiply_into  # noqa: E402
from cgpu.torch import _apply, apply  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta", "ignore:Sparse invariant")

N = 23
OPERATORS = {
    "countgauss": cgpu.CountGauss(4, N, 6, seed=2**64 - 1),
    "stacked block": cgpu.CountSketch(7, N + 5, 2, seed=1)[:, 5:],
    "gaussian": cgpu.Gaussian(5, N, seed=2),
    "adjoint": cgpu.CountGauss(N, 30, seed=3).T,
}
T = OPERATORS["countgauss"]


def explicit(T, x, dim=-1):
    x = x.to_dense()
    x = x if x.is_complex() else x.double()
    return (x.movedim(dim, -1) @ torch.from_numpy(T.toarray()).to(x.dtype).T).movedim(-1, dim)


def random(*shape, **options):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64, **options)


def assert_same(actual, expected):
    assert_close(actual.detach().numpy(), expected.detach().numpy())


@pytest.mark.parametrize("T", OPERATORS.values(), ids=OPERATORS)
def test_any_batch_dimensions_and_strides(T):
    for x, dim in [
        (random(N), 0),
        (random(3, N), -1),
        (random(N, 3), 0),
        (random(3, N).T, 0),
        (random(2, N, 3), 1),
        (random(2, 3, N)[:, ::2], -1),
        (random(N, 2, 3, 4).permute(2, 1, 3, 0), 3),
        (random(1, N).expand(4, N), 1),
        (random(0, N), 1),
        (random(2, N, 0), 1),
    ]:
        before = x.clone()
        assert_same(apply(T, x, dim), explicit(T, x, dim))
        assert torch.equal(x, before)


@pytest.mark.parametrize(
    ("given", "result"),
    [
        ("float16", "float32"),
        ("bfloat16", "float32"),
        ("float32", "float32"),
        ("int16", "float64"),
        ("complex64",) * 2,
    ],
)
def test_dtypes(given, result):
    x = (9 * random(3, N)).to(getattr(torch, given))
    x = (x + 1j * x.flip(0)).conj() if x.is_complex() else x
    assert apply(T, x).dtype == getattr(torch, result)
    assert_same(apply(T, x), explicit(T, x))
    if x.is_floating_point():
        [gradient] = torch.autograd.grad(apply(T, x.requires_grad_()).sum(), x)
        torch.testing.assert_close(gradient, torch.from_numpy(T.toarray().sum(axis=0)).expand(3, N).to(x.dtype))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.bool])
def test_sparse(layout, dtype):
    plain = random(N, N).clamp(min=0.5).sub(0.5).to(dtype)
    x = getattr(plain, f"to_sparse_{layout}")()
    for dim in (0, 1):
        assert_same(apply(T, x, dim), explicit(T, plain, dim))
    assert_close(T @ x, explicit(T, plain, 0).numpy())


def test_sparse_batches_vectors_repeats_and_gradients():
    batch = random(2, N, 3).clamp(min=0)
    assert_same(apply(T, batch.to_sparse(), 1), explicit(T, batch, 1))
    repeated = torch.sparse_coo_tensor([[3, 9, 3]], [1.0, 2, 4], (N,))
    assert_same(apply(T, repeated), explicit(T, repeated))
    x = batch[0].to_sparse_csr().requires_grad_()
    apply(T, x, 0).sum().backward()
    assert_same(x.grad.to_dense(), torch.from_numpy(T.toarray().sum(axis=0))[:, None].expand(N, 3))


@pytest.mark.parametrize("T", OPERATORS.values(), ids=OPERATORS)
def test_gradcheck(T):
    x, function = random(2, N, requires_grad=True), lambda x: apply(T, x).sin()
    assert torch.autograd.gradcheck(function, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, x, check_fwd_over_rev=True)


def test_the_custom_op_by_itself():
    torch.library.opcheck(torch.ops.cgpu.product, (random(2, N, 3, requires_grad=True), T._text, False, 1))


TRANSFORMS = {
    "grad": lambda f: torch.func.grad(lambda x: f(x).sin().sum()),
    "jacrev": torch.func.jacrev,
    "jacfwd": torch.func.jacfwd,
    "hessian": lambda f: torch.func.hessian(lambda x: f(x).sin().sum()),
    "vmap": lambda f: lambda x: torch.vmap(f, in_dims=1, out_dims=1)(x.T),
    "vmap of grad": lambda f: torch.vmap(torch.func.grad(lambda x: f(x).sin().sum())),
    "nested vmap": lambda f: lambda x: torch.vmap(torch.vmap(f))(torch.stack([x, 2 * x])),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_function_transforms(name):
    x, transform = random(3, N), TRANSFORMS[name]
    assert_same(transform(lambda x: apply(T, x))(x), transform(lambda x: explicit(T, x))(x))


def test_compiled_forwards_and_backwards_as_operators_and_shapes_change():
    compiled = torch.compile(lambda T, x: apply(T, x.cos()).sin(), fullgraph=True)
    for operator, batch in ((T, 3), (cgpu.CountGauss(4, N, 6, seed=5), 3), (OPERATORS["adjoint"], 5)):
        x = random(batch, N, requires_grad=True)
        ours, expected = compiled(operator, x), explicit(operator, x.cos()).sin()
        assert_same(ours, expected)
        assert_same(*(torch.autograd.grad(result.sum(), x)[0] for result in (ours, expected)))


def test_compiled_transforms_and_transposes():
    x, transform = random(3, N), TRANSFORMS["vmap of grad"]
    compiled = torch.compile(transform(lambda x: apply(T, x)), fullgraph=True, backend="aot_eager")
    assert_same(compiled(x), transform(lambda x: explicit(T, x))(x))
    adjoint = T.T
    there_and_back = torch.compile(lambda x: apply(adjoint, apply(T, x)), fullgraph=True, backend="aot_eager")
    assert_same(there_and_back(x), explicit(T.T, explicit(T, x)))


def test_nan_passes_through_to_its_own_example():
    x = random(3, N)
    x[1, 4] = torch.nan
    assert apply(T, x).isnan().any(dim=1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: apply(T, random(3, 22)), "size of 23, but x has 22"),
        (lambda: apply(T, random(N), 1), "one of the 1 axes"),
        (lambda: apply(T, np.ones(N)), "must be a torch.Tensor, not ndarray"),
        (lambda: apply(np.ones((4, N)), random(N)), "T must be a CountGauss"),
        (lambda: apply(T, random(N, 3).to_sparse(1), 0), "sparse in some dimensions only"),
        (lambda: apply(T, random(N).to(torch.float8_e4m3fn)), r"float\(\)"),
        (lambda: T @ random(N, requires_grad=True), "use cgpu.torch.apply"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_plain_product_with_a_tensor_gives_numpy():
    assert type(T @ random(N, 2)) is np.ndarray


class CudaTensor(torch.Tensor):
    """A CPU build has no CUDA tensors. This one says that it is, and lends a CuPy array through DLPack."""

    device = torch.device("cuda", 0)
    current = (0,)

    @classmethod
    def around(cls, array):
        tensor = torch.empty(array.shape, dtype=torch.float64).as_subclass(cls)
        tensor.array = array
        return tensor

    def __dlpack__(self, **options):
        if self.device.index != self.current[-1]:  # as in torch.Tensor.__dlpack__
            raise BufferError("Can't export tensors on a different CUDA device index.")
        return self.array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    detach = resolve_conj = resolve_neg = lambda self: self


@pytest.fixture
def torch_devices(monkeypatch):
    """torch's own current device, which need not be CuPy's."""
    monkeypatch.setattr(
        torch.cuda, "device", lambda device: mock.patch.object(CudaTensor, "current", (0, device.index))
    )


def test_a_tensor_on_another_device_than_the_current_one(cupy, machine, monkeypatch, torch_devices):
    monkeypatch.setattr(CudaTensor, "device", torch.device("cuda", 1))
    host = random(N, 3).numpy()
    with cupy.cuda.Device(1):
        x = CudaTensor.around(cupy.asarray(host))
    result = T @ x
    assert result.device.id == 1 and cupy.cuda.Device().id == 0
    assert_close(result.get(), T.toarray() @ host)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
def test_the_operator_stays_out_of_cuda_graphs():
    assert torch.Tag.cudagraph_unsafe in torch.ops.cgpu.product.default.tags


@pytest.mark.parametrize("is_default", [False, True])
def test_cuda_tensors_are_used_in_place_on_torchs_stream(cupy, machine, monkeypatch, torch_devices, is_default):
    stream = cupy.cuda.Stream.null if is_default else cupy.cuda.Stream(non_blocking=True)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: types.SimpleNamespace(cuda_stream=stream.ptr))
    host = random(3, N).numpy()
    x, out = cupy.asarray(host), cupy.zeros((3, 4))
    with machine.delaying():
        with stream:
            x *= 2
        with machine.recording() as calls, _apply.on_current_stream(CudaTensor.device):
            multiply_into(CudaTensor.around(out), T, CudaTensor.around(x), 1)
        with stream:
            assert_close(out.get(), 2 * host @ T.toarray().T)
    assert {call[2] for call in calls if call[0] == "kernel"} == {stream.ptr}
    assert all(call[1] == "dd" and call[2] < x.nbytes for call in calls if call[0] == "copy")


def test_without_cupy_the_error_names_the_extra(monkeypatch):
    monkeypatch.setattr(cgpu.backends, "why_unavailable", cgpu.backends.why_unavailable.__wrapped__)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: types.SimpleNamespace(cuda_stream=0))
    with (
        pytest.raises(RuntimeError, match=r"CuPy is not installed.*\[cuda12\]"),
        _apply.on_current_stream(CudaTensor.device),
    ):
        pytest.fail("it went on")
