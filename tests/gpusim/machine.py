"""Two simulated devices: their memory, and launches on them."""

import collections
import contextlib
import ctypes
import mmap
import sys
import threading

import numpy as np

from . import ptx, toolchain
from .streams import LEGACY, Streams

UNALLOCATED, UNINITIALISED, INITIALISED = range(3)
PAGE = 512
_ADDRESS_SPACE = 2**36
_PLANNED = 2**50  # addresses from here on, up to twice that, have no memory behind them
_QUARANTINE = 4  # freed blocks wait behind this many others, so that a use after free is seen
_MAP_NORESERVE = 0x4000


def _words(names):
    return [(name, ctypes.c_uint64) for name in names.split()]


class Settings(ctypes.Structure):
    _fields_ = (
        *_words("base size byte_state page_owner writers launch device reverse"),
        ("shape", ctypes.c_uint64 * 6),
        *_words("dynamic_shared trace trace_capacity traced trace_from trace_to global_atomics counting instructions"),
        *_words("readers bytes_read"),
        ("error", ctypes.c_char * 256),
    )


class KernelFault(RuntimeError):
    """A kernel did something that is undefined on a GPU."""


def view(address, count, dtype=np.uint8):
    return np.frombuffer((ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address), dtype)


def _current_stream():
    return sys.modules["cupy"].cuda.get_current_stream().ptr


class Machine:
    def __init__(self):
        source = "".join((toolchain.HERE / name).read_text() for name in ("scheduler.c", "memory.c"))
        self._runtime = toolchain.build(source, "-O2", mode=ctypes.RTLD_GLOBAL)
        self.settings = settings = Settings.in_dll(self._runtime, "settings")
        self._maps = []
        settings.size = _ADDRESS_SPACE
        settings.base, settings.byte_state = self._reserve(_ADDRESS_SPACE), self._reserve(_ADDRESS_SPACE)
        settings.page_owner, settings.writers = (
            self._reserve(_ADDRESS_SPACE // PAGE),
            self._reserve(4 * _ADDRESS_SPACE),
        )
        settings.readers = self._reserve(_ADDRESS_SPACE // 8)
        self._top = settings.base + PAGE
        self._freed = collections.defaultdict(collections.deque)
        self._sizes = {}
        self._lock = threading.RLock()
        self._thread = threading.local()
        self._calls = None
        self.capacity = 2**30
        self.used = self.peak = 0
        self.streams, self.pinned = Streams(), {}
        self._planning, self._planned_top = False, _PLANNED
        self.reverse = False
        self.contexts = set()
        """Each thread's name with each device that it has chosen. From CUDA 12 on, that makes a context."""
        self.sorts_fail_silently = False
        """Whether a sort without workspace leaves its input as it is, as in CuPy before 14.1."""
        self.after_download = None
        """Given, it is called with the address and the size of each copy to the host."""
        self.bus_bytes = 0
        """Copied between the host and a device, in either direction."""

    def _reserve(self, size):
        self._maps.append(mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_NORESERVE))
        return ctypes.addressof(ctypes.c_char.from_buffer(self._maps[-1]))

    @property
    def device(self):
        return getattr(self._thread, "device", 0)

    def set_device(self, number):
        self._thread.device = number
        self.contexts.add((threading.current_thread().name, number))

    def holds(self, address):
        return 0 <= address - self.settings.base < _ADDRESS_SPACE or address >= _PLANNED

    def owner(self, address):
        if address >= _PLANNED:
            return self.device
        return int(view(self.settings.page_owner + (address - self.settings.base) // PAGE, 1)[0])

    def mark(self, address, size, state=INITIALISED):
        if self.holds(address):
            ctypes.memset(self.settings.byte_state + address - self.settings.base, state, size)

    def check_allocated(self, *addresses):
        """For work that is not a kernel, which has its own checks."""
        for address in filter(self.holds, addresses):
            if view(self.settings.byte_state + address - self.settings.base, 1)[0] == UNALLOCATED:
                raise KernelFault("use of device memory that is not allocated")

    @staticmethod
    def _block_size(size):
        """A power of two, with room for an unallocated gap."""
        return 1 << (size + PAGE).bit_length()

    def allocate(self, size):
        """An address, or None if the device is full."""
        with self._lock:
            if self.used + size > self.capacity:
                return None
            block = self._block_size(size)
            if self._planning:
                address, self._planned_top = self._planned_top, self._planned_top + block
            elif len(self._freed[block]) > _QUARANTINE:
                address = self._freed[block].popleft()
            else:
                address, self._top = self._top, self._top + block
            self._sizes[address] = size, _current_stream()
            self.used += size
            self.peak = max(self.peak, self.used)
        if self._planning:
            return address
        ctypes.memset(address, 0xFF, size)
        ctypes.memset(self.settings.page_owner + (address - self.settings.base) // PAGE, self.device, block // PAGE)
        self.mark(address, size, UNINITIALISED)
        return address

    def free(self, address):
        """As with CuPy's pool, the block can be reused in the order of the stream that it was allocated on."""
        if not address:
            return
        with self._lock:
            size, stream = self._sizes.pop(address)
            self.used -= size

        def release():
            with self._lock:
                self.mark(address, size, UNALLOCATED)
                self._freed[self._block_size(size)].append(address)

        if address < _PLANNED:
            self.streams.submit(stream, release)

    def submit(self, work, stream=None):
        """Queue work, by default on CuPy's current stream. A plan drops it."""
        if not self._planning:
            self.streams.submit(_current_stream() if stream is None else stream, work)

    def _is_pageable(self, address):
        buffers = list(self.pinned.items())
        return not (self.holds(address) or any(0 <= address - start < len(buffer) for start, buffer in buffers))

    def copy(self, target, source, size, _kind, stream=None):
        """Without a stream, or into pageable memory, it waits. From pageable memory, it reads at once."""
        direction = "".join("d" if self.holds(address) else "h" for address in (source, target))
        self.log("copy", direction, size, "pageable" if self._is_pageable(source) else "pinned", stream)
        self.bus_bytes += size * (direction in ("hd", "dh"))
        if self._planning and direction == "dh":
            ctypes.memset(target, 0, size)
        staged = self.streams.delaying and self._is_pageable(source) and ctypes.string_at(source, size)

        def move():
            self.check_allocated(*(source, target) * bool(size))
            ctypes.memmove(target, staged or source, size)
            self.mark(target, size)

        self.submit(move, stream or LEGACY)
        if self.streams.delaying and (stream is None or self._is_pageable(target)):
            self.streams.wait_for(stream or LEGACY)
        if direction == "dh" and self.after_download:
            self.after_download(target, size)

    def fill(self, address, value, size, stream=LEGACY):
        self.log("fill", size)

        def fill():
            ctypes.memset(address, value, size)
            self.mark(address, size)

        self.submit(fill, stream)

    def load_module(self, image):
        """By name, each kernel of a PTX module with the sizes of its parameters."""
        source, kernels = ptx.translate(image.rstrip(b"\0").decode())
        library = toolchain.build(source, "-O0")
        return {name: (getattr(library, ptx.launcher_name(name)), sizes) for name, sizes in kernels.items()}

    def launch(self, name, kernel, grid, block, shared_bytes, stream, parameters):
        if (
            min(*grid, *block) < 1
            or grid[0] >= 2**31
            or max(grid[1:]) > 65535
            or np.prod(block) > 1024
            or block[2] > 64
        ):
            raise KernelFault(f"{name}: invalid launch shape {grid} x {block}")
        (function, sizes), device = kernel, self.device
        addresses = (ctypes.c_void_p * len(sizes)).from_address(parameters) if sizes else []
        copies = [
            np.frombuffer(ctypes.string_at(*each), np.uint8).copy() for each in zip(addresses, sizes, strict=True)
        ]
        self.log("kernel", name, stream, shared_bytes, grid, block, copies)

        def run():
            with self._lock:
                settings = self.settings
                settings.shape[:] = *grid, *block
                settings.dynamic_shared, settings.device, settings.reverse = (
                    shared_bytes,
                    device,
                    self.reverse,
                )
                settings.launch += 1
                if function((ctypes.c_void_p * len(copies))(*(copy.ctypes.data for copy in copies))):
                    raise KernelFault(f"{name}: {settings.error.decode()}")

        self.submit(run, stream)

    @contextlib.contextmanager
    def delaying(self):
        """Each stream's work runs only when something waits for it. What is left at the end runs then."""
        self.streams.delaying = True
        try:
            yield
            self.streams.wait_for_all()
        finally:
            self.streams.discard_work()
            self.streams.delaying = False

    @contextlib.contextmanager
    def planning(self):
        """Arrays of any size can be made, and nothing runs. Downloads give zeros."""
        capacity, self.capacity, self._planning = self.capacity, 2**40, True
        try:
            yield
        finally:
            self.capacity, self._planning = capacity, False

    def count_instructions(self, action):
        """PTX instructions of `action()`: 32 for each that a warp issues, however few of its threads take part."""
        self.settings.counting, self.settings.instructions = 1, 0
        try:
            action()
        finally:
            self.settings.counting = 0
        return self.settings.instructions

    def log(self, *call):
        if self._calls is not None:
            self._calls.append(call)

    @contextlib.contextmanager
    def recording(self):
        """Collects the launches, copies, waits and library calls made inside it."""
        self._calls = calls = []
        try:
            yield calls
        finally:
            self._calls = None
