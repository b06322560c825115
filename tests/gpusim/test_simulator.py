"""The simulator itself: CuPy's own kernels must match NumPy, and planted bugs must be caught."""

import numpy as np
import pytest

from tests.gpusim import traffic
from tests.gpusim.machine import KernelFault

TOTAL = """
extern "C" __global__ void total(const double* x, double* out, int n) {
    __shared__ double partial[4];
    double sum = 0;
    for (int i = blockIdx.x * blockDim.x + threadIdx.x; i < n; i += gridDim.x * blockDim.x) sum += x[i];
    for (int step = 16; step; step /= 2) sum += __shfl_down_sync(~0u, sum, step);
    if (threadIdx.x % 32 == 0) partial[threadIdx.x / 32] = sum;
    __syncthreads();
    if (threadIdx.x == 0) atomicAdd(out, partial[0] + partial[1] + partial[2] + partial[3]);
}"""


def total(cupy, source=TOTAL, x=None, out=None, grid=(2,), n=1024):
    x = cupy.arange(1024.0) if x is None else x
    out = cupy.zeros(1) if out is None else out
    cupy.RawKernel(source, "total")(grid, (128,), (x, out, np.int32(n)))
    return out.item()


@pytest.fixture(params=[False, True], ids=["forward", "reverse"])
def either_order(request, machine, monkeypatch):
    monkeypatch.setattr(machine, "reverse", request.param)


@pytest.mark.usefixtures("either_order")
def test_a_correct_kernel_passes(cupy):
    assert total(cupy) == 1023 * 512


@pytest.mark.usefixtures("either_order")
@pytest.mark.parametrize(
    ("correct", "bug", "fault"),
    [
        ("atomicAdd(out,", "*out += (", "write-write race"),
        ("i < n", "i <= n", "out of bounds"),
        ("__syncthreads();", "", "race on shared memory"),
        ("if (threadIdx.x % 32 == 0)", "", "race on shared memory"),
        ("partial[threadIdx.x / 32]", "partial[threadIdx.x / 16]", "shared access out of bounds"),
        ("x[i]", "*(double*)((char*)x + i)", "misaligned"),
        ("x[i]", "((double*)(size_t)n)[i]", "illegal address"),
        ("~0u", "1u", "own warp mask"),
        ("__syncthreads();", "if (threadIdx.x) __syncthreads(); else __syncwarp();", "deadlock"),
    ],
)
def test_bugs_planted_in_the_kernel(cupy, correct, bug, fault):
    with pytest.raises(KernelFault, match=fault):
        total(cupy, TOTAL.replace(correct, bug))


def test_bugs_planted_in_the_launch(cupy, machine):
    with cupy.cuda.Device(1):
        elsewhere = cupy.zeros(1)
    bugs = {
        "uninitialised": {"out": cupy.empty(1)},
        "out of bounds": {"x": cupy.zeros(1024, np.float32)},
        "launch shape": {"grid": (1, 65536)},
        "another device": {"out": elsewhere},
    }
    for fault, arguments in bugs.items():
        with pytest.raises(KernelFault, match=fault):
            total(cupy, **arguments)


def test_an_unknown_instruction_raises(cupy, machine):
    with pytest.raises(NotImplementedError, match="brev"):
        total(cupy, TOTAL.replace("x[i]", "x[__brev(i) >> 22]"))


@pytest.mark.parametrize(
    ("index", "reads", "use"),
    [("i", 1, 1), ("i * 4 % 1024", 1, 1 / 4), ("i / 32", 1 / 32, 1 / 4), ("i] + x[1023 - i", 2, 1)],
)
def test_traffic_of_known_patterns(cupy, machine, index, reads, use):
    x = cupy.arange(1024.0)
    measured = traffic.measure(machine, [x], lambda: total(cupy, TOTAL.replace("x[i]", f"x[{index}]"), x))
    assert measured == traffic.Traffic(reads, use, global_atomics=2)


@pytest.mark.parametrize(
    ("turns", "busiest"), [("n", 1), ("(threadIdx.x % 32 == 5) * n", 1), ("threadIdx.x % 4 * n", 3)]
)
def test_a_warp_issues_a_loop_as_often_as_its_busiest_lane(cupy, machine, turns, busiest):
    source = f"""extern "C" __global__ void spin(int n) {{
        asm volatile("{{ .reg .pred p; .reg .s32 k; mov.s32 k, %0;"
                     "L: sub.s32 k, k, 1; setp.gt.s32 p, k, 0; @p bra L; }}"
                     :: "r"((int)({turns})));
    }}"""
    kernel = cupy.RawKernel(source, "spin")
    counts = [machine.count_instructions(lambda n=n: kernel((2,), (64,), (np.int32(n),))) for n in (10, 20)]
    assert counts[1] - counts[0] == 2 * 64 * 3 * 10 * busiest


FLOAT_EXPRESSIONS = [
    "a / b",
    "b**a",
    "xp.tanh(a)",
    "xp.sqrt(xp.log1p(b))",
    "a.astype('i4')",
    "a.astype('f2')",
    "a.sum(0)",
    "a.T.argmin(1)",
    "a.T @ b",
    "xp.cumsum(a)",
    "xp.sort(a)",
]
INTEGER_EXPRESSIONS = [
    "a // 7",
    "a % 7",
    "a >> 3",
    "a.astype('u8') * xp.uint64(0x9E3779B97F4A7C15) >> xp.uint64(31)",
]


@pytest.mark.parametrize(
    ("expression", "dtype"),
    [(e, dtype) for e in FLOAT_EXPRESSIONS for dtype in ("f4", "f8")] + [(e, "i8") for e in INTEGER_EXPRESSIONS],
)
def test_cupys_own_kernels_match_numpy(cupy, machine, rng, expression, dtype):
    a = (rng.standard_normal((20, 33)) * (999 if dtype == "i8" else 3)).astype(dtype)
    b = (rng.random((20, 33)) + 0.1).astype(dtype)
    expected = eval(expression, {"xp": np, "a": a, "b": b})
    actual = eval(expression, {"xp": cupy, "a": cupy.asarray(a), "b": cupy.asarray(b)}).get()
    if expected.dtype.kind == "f":
        tolerance = 1e-4 if dtype == "f4" else 1e-12
        np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)
    else:
        np.testing.assert_array_equal(actual, expected)
