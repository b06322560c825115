"""What NVIDIA's compiler makes of a kernel: registers, shared memory, occupancy, and loads in flight."""

import contextlib
import functools
import re
from dataclasses import dataclass

from cgpu.backends._cuda.runtime import sources

BLOCK = 256
_REGISTERS = 65536
# Of one multiprocessor: its threads, its shared memory, and what of that the system takes for each block.
LIMITS = {75: (1024, 65536, 0), 80: (2048, 167936, 1024), 89: (1536, 102400, 1024), 90: (2048, 233472, 1024)}

_GLOBAL_LOAD = re.compile(r"ld\.global\.nc(?:\.v(\d))?\.[busf](\d+)\s+([^[]*)")
_MOVE = re.compile(r"\s*mov\.b\d+\s+(\{.*?\}|\S+),(.*)")  # only gives registers other names


@dataclass(frozen=True)
class Compiled:
    log: str
    registers: int
    shared_bytes: int
    spilled_bytes: int


def _compile(kernel, instances, *options):
    """The log, and the PTX if the options ask for no machine code."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(sources.source_of(kernel), f"{kernel}.cu", [], [])
    try:
        for instance in instances:
            nvrtc.addNameExpression(program, instance)
        nvrtc.compileProgram(program, [*sources.OPTIONS, "-ftz=true", *options])  # CuPy always adds -ftz
        return nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode()
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)


@functools.cache
def compiled(kernel, instance, architecture):
    log = _compile(kernel, [instance], f"-arch=sm_{architecture}", "--ptxas-options=-v")[0]
    shared = re.search(r"(\d+) bytes smem", log)
    spilled = sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack)", log)))
    return Compiled(log, int(re.search(r"Used (\d+) registers", log)[1]), int(shared[1]) if shared else 0, spilled)


@functools.cache
def ptx_of(kernel, instance):
    return _compile(kernel, [instance], "-arch=compute_75")[1]


def resident_threads(kernel, instance, dynamic_bytes, architecture):
    threads, shared, reserved = LIMITS[architecture]
    made = compiled(kernel, instance, architecture)
    by_registers = _REGISTERS // (BLOCK * -(-made.registers // 8) * 8)
    by_shared = shared // (-(-max(1, made.shared_bytes + dynamic_bytes + reserved) // 256) * 256)
    return BLOCK * min(threads // BLOCK, by_registers, by_shared)


def bytes_in_flight(ptx):
    """The most that a thread asks for within one basic block, before it uses any of it."""
    most, pending, size = 0, set(), 0
    for line in ptx.splitlines():
        if load := _GLOBAL_LOAD.search(line):
            pending |= set(re.findall(r"%\w+", load[3]))
            size += int(load[1] or 1) * int(load[2]) // 8
            most = max(most, size)
        elif (move := _MOVE.match(line)) and pending & set(re.findall(r"%\w+", move[2])):
            pending |= set(re.findall(r"%\w+", move[1]))
        elif re.search(r"\bbra\b|^\$\w+:", line) or pending & set(re.findall(r"%\w+", line)):
            pending, size = set(), 0
    return most


@contextlib.contextmanager
def noting_instances():
    """Collects the kernel and the template instance of each of cgpu's launches."""
    from cgpu.backends._cuda.runtime import launch

    noted, load_kernel = [], launch.load_kernel
    launch.load_kernel = lambda device, *names: noted.append(names) or load_kernel(device, *names)
    try:
        yield noted
    finally:
        launch.load_kernel = load_kernel
