"""cgpu.jax against the explicit matrix, with the real JAX."""

import functools
import types

import numpy as np
import pytest

import cgpu
from tests.gpusim import has_real_gpu
from tests.helpers import assert_close

jax = pytest.importorskip("jax")

import jax.numpy as jnp  # noqa: E402

from cgpu.jax import _apply, apply  # noqa: E402

pytestmark = [pytest.mark.gpu] if has_real_gpu() else []  # JAX then puts every array on the device

N = 23
T = cgpu.CountGauss(4, N, 6, seed=2**64 - 1)


def explicit(T, x, axis=-1):
    return jnp.moveaxis(jnp.moveaxis(x, axis, -1) @ T.toarray().T, -1, axis)


def random(*shape):
    return jnp.asarray(np.random.default_rng(0).standard_normal(shape))


def assert_same(actual, expected):
    assert isinstance(actual, jax.Array)
    assert_close(np.asarray(actual), np.asarray(expected))


@pytest.mark.parametrize("T", [T, cgpu.CountSketch(7, N + 5, 2, seed=1)[:, 5:], cgpu.Gaussian(N, 30, seed=3).T])
def test_any_axis(T):
    for shape, axis in [((N,), 0), ((3, N), -1), ((N, 3), 0), ((2, N, 3), 1), ((N, 2, 3), 0), ((0, N), 1)]:
        assert_same(apply(T, random(*shape), axis), explicit(T, random(*shape), axis))


TRANSFORMS = {
    "jit": jax.jit,
    "grad": lambda f: jax.grad(lambda x: jnp.sin(f(x)).sum()),
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (x * x,))[1],
    "vmap": lambda f: lambda x: jax.vmap(f, 1, 1)(x.T),
    "jacrev": jax.jacrev,
    "hessian": lambda f: jax.jit(jax.hessian(lambda x: jnp.sin(f(x)).sum())),
    "jit of vmap of grad": lambda f: jax.jit(jax.vmap(jax.grad(lambda x: jnp.sin(f(x)).sum()))),
    "scan": lambda f: functools.partial(jax.lax.map, f),
    "without jit": jax.disable_jit(),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms(name):
    x, transform = random(3, N), TRANSFORMS[name]
    assert_same(transform(lambda x: apply(T, x))(x), transform(lambda x: explicit(T, x))(x))


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "int32", "bool", "complex64"])
def test_dtypes(dtype):
    x = (9 * random(3, N)).astype(dtype)
    result = apply(T, x)
    assert result.dtype == ("complex64" if dtype == "complex64" else "float32")
    assert_same(result, explicit(T, x.astype(result.dtype)))
    if "float" in dtype:
        assert jax.grad(lambda x: apply(T, x).sum())(x).dtype == dtype


def test_float64():
    jax.config.update("jax_enable_x64", True)
    try:
        assert apply(T, random(N)).dtype == "float64"
        assert_same(apply(T, random(N)), explicit(T, random(N)))
    finally:
        jax.config.update("jax_enable_x64", False)


def test_the_way_through_the_host():
    function = functools.partial(_apply._lowered, None, text=T._text, adjoint=False, axis=1)
    assert_same(jax.jit(function)(random(3, N)), explicit(T, random(3, N)))


def test_the_gpu_callback_works_in_place_on_xlas_stream(cupy, machine):
    """With CuPy's arrays for XLA's buffers, which also lend themselves through DLPack."""

    def buffer(array):
        return types.SimpleNamespace(__dlpack__=array.__dlpack__, __dlpack_device__=array.__dlpack_device__)

    host, stream = np.asarray(random(3, N)), cupy.cuda.Stream(non_blocking=True)
    x, out = cupy.asarray(host), cupy.zeros((3, 4), np.float32)
    with machine.recording() as calls:
        _apply._on_cuda(T, 1, types.SimpleNamespace(stream=stream.ptr), buffer(out), buffer(x))
    assert {call[2] for call in calls if call[0] == "kernel"} == {stream.ptr}
    assert all(call[1] == "dd" for call in calls if call[0] == "copy")
    assert_close(out.get(), host @ T.toarray().T)


def test_bad_input():
    from jax.experimental.sparse import BCOO

    with pytest.raises(ValueError, match="size of 23, but x has 22"):
        jax.jit(lambda x: apply(T, x))(random(22))
    for product in (lambda x: apply(T, x), lambda x: T @ x):
        with pytest.raises(TypeError, match="BCOO"):
            product(BCOO.fromdense(random(N, N)))
