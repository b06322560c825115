"""What NVIDIA's compiler makes of the kernels."""

import pytest

from cgpu.backends._cuda.runtime import sources
from tests.gpusim import ptxas

# Of each kernel, the instances with the least room: float32 ones may get only 64 registers.
FLOAT32 = [
    "check_finite<float>",
    "check_indices<int>",
    "columns<float>",
    "reorder<unsigned, int>",
    "cosines<float>",
    "prefix_sums<int>",
    "ratios<float, float, int, 8, 1, false>",
    "ratios<float, float, int, 32, 2, false>",
    "fitted_entries<float, float, int>",
    "formula<float>",
    "descend_in_registers<float, 32>",
    "descend<float, true>",
    "descend<float, false>",
    "expand<float, float, int, CSR, false>",
    "finish<float, false>",
    "gather<float, float, int, COO, LOADED, 8, true, false>",
    "gather<float, float, int, CSC, DRAWN, 1, false, false>",
    "gather<float, float, int, CSC, LOADED, 1, false, false>",
    "gather<float, float, int, CSC, LOADED_PACKED, 2, false, false>",
    "gather_rows<float, float, int, 1, false>",
    "gather_rows<float, float, int, 4, false>",
    "normal_dense<float, float, 16>",
    "normal_sparse<float, float, int>",
    "scatter_columns<float, float16, true, false, 8, true, false>",
    "scatter_columns<float, float, true, false, 4, true, false>",
    "scatter_columns<float, float, false, false, 8, false, false>",
    "scatter_rows<float, bfloat16, true, false, false>",
    "scatter_rows<float, float, false, false, false>",
    "scatter_sparse<float, float, int, CSC, true, true, false>",
    "spread<float, float>",
    "times_vector<float, float, long long, CSC, false, false>",
    "widen<float, bfloat16>",
]
OTHERS = [
    "active_set<double>",
    "newton_steps<double>",
    "ratios<double, float, int, 16, 1, true>",
    "row_grams<double, double, int>",
    "descend_in_registers<double, 16>",
    "finish<double, true>",
    "formula<double>",
    "gram<double, float, int, false>",
    "moments_dense<double, float, false>",
    "moments_sparse<double, float, int, CSR, true, false>",
    "normal_dense<double, float, 16>",
    "quadratic_forms<double, float, int, true>",
    "gather<double, double, long long, CSR, LOADED, 8, true, true>",
    "scatter_columns<double, unsigned char, true, true, 8, false, true>",
    "scatter_rows<double, double, true, false, false>",
]


def kernel_of(instance):
    return instance.partition("<")[0]


def test_every_kernel_is_listed():
    assert set(map(kernel_of, FLOAT32 + OTHERS)) == {path.stem for path in sources.FOLDER.glob("*.cu")}


def test_the_sources_are_ascii():
    """CuPy writes them to a file in the locale's encoding."""
    assert all(path.read_bytes().isascii() for path in sources.FOLDER.glob("*.cu*"))


@pytest.mark.parametrize("architecture", [60, 80, 90, 120])
@pytest.mark.slow
def test_they_compile_without_spills_or_warnings(cupy, architecture):
    if architecture not in cupy.cuda.nvrtc.getSupportedArchs():
        pytest.skip(f"NVRTC {cupy.cuda.nvrtc.getVersion()} does not know sm_{architecture}")
    for instance in FLOAT32 + OTHERS if architecture in ptxas.LIMITS else FLOAT32[4::2]:
        made = ptxas.compiled(kernel_of(instance), instance, architecture)
        assert not made.spilled_bytes and "warning #" not in made.log, instance


@pytest.mark.parametrize("instance", FLOAT32)
def test_float32_kernels_use_no_float64(cupy, instance):
    assert ".f64" not in ptxas.ptx_of(kernel_of(instance), instance)


def test_bytes_in_flight_stop_at_a_use_or_a_branch():
    first, second = "ld.global.nc.v4.f32 {%f1,%f2,%f3,%f4}, [%rd1];", "ld.global.nc.u64 %rd9, [%rd2];"
    between = {"add.s64 %rd2, %rd1, 4;": 24, "mul.f32 %f5, %f2, %f2;": 16, "@%p1 bra $L1;": 16}
    for line, expected in between.items():
        assert ptxas.bytes_in_flight("\n".join([first, line, second])) == expected


def test_a_kernel_that_was_compiled_once_comes_from_the_disk(cupy, monkeypatch):
    from cgpu.backends._cuda.runtime import launch

    launch.load_kernel.__wrapped__(0, "columns", "columns<float>")
    cupy.clear_memo()
    compile_ = cupy.cuda.compiler._NVRTCProgram.compile

    def only_the_version_probe(program, *arguments, **options):
        assert "__global__" not in program.src
        return compile_(program, *arguments, **options)

    monkeypatch.setattr(cupy.cuda.compiler._NVRTCProgram, "compile", only_the_version_probe)
    assert launch.load_kernel.__wrapped__(0, "columns", "columns<float>").name == "columns"
