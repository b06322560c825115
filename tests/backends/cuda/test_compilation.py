import re

import pytest

from cgpu.backends._cuda import sources


@pytest.mark.parametrize("architecture", [60, 75, 80, 86, 89, 90, 100, 120])
@pytest.mark.parametrize("kernel", sources.all_instances())
def test_every_instance_compiles_without_spills(cupy, kernel, architecture):
    nvrtc = cupy.cuda.nvrtc
    if architecture not in nvrtc.getSupportedArchs():
        pytest.skip(f"NVRTC {nvrtc.getVersion()} does not know sm_{architecture}")
    instances = sources.all_instances()[kernel]
    program = nvrtc.createProgram(sources.source_of(kernel), f"{kernel}.cu", [], [])
    try:
        for instance in instances:
            nvrtc.addNameExpression(program, instance)
        # CuPy always adds -ftz=true.
        nvrtc.compileProgram(
            program, [*sources.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        )
        log = nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)
    assert log.count("Compiling entry function") == len(instances)
    assert set(re.findall(r"(\d+) bytes (?:spill|stack)", log)) == {"0"}
    assert "warning #" not in log
