"""Two simulated devices: their memory, and launches on them."""

import collections
import contextlib
import ctypes
import mmap
import threading

import numpy as np

from . import ptx, toolchain

UNALLOCATED, UNINITIALISED, INITIALISED = range(3)
PAGE = 512
_ADDRESS_SPACE = 2**36
_QUARANTINE = 4  # freed blocks wait behind this many others, so that a use after free is seen
_MAP_NORESERVE = 0x4000


def _words(names):
    return [(name, ctypes.c_uint64) for name in names.split()]


class Settings(ctypes.Structure):
    _fields_ = (
        *_words("base size byte_state page_owner writers launch device reverse"),
        ("shape", ctypes.c_uint64 * 6),
        *_words("dynamic_shared trace trace_capacity traced trace_from trace_to global_atomics"),
        ("error", ctypes.c_char * 256),
    )


class KernelFault(RuntimeError):
    """A kernel did something that is undefined on a GPU."""


def view(address, count, dtype=np.uint8):
    return np.frombuffer((ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address), dtype)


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
        self._top = settings.base + PAGE
        self._freed = collections.defaultdict(collections.deque)
        self._sizes = {}
        self._lock = threading.RLock()
        self._thread = threading.local()
        self._calls = None
        self.capacity = 2**30
        self.used = 0
        self.reverse = False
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

    def holds(self, address):
        return 0 <= address - self.settings.base < _ADDRESS_SPACE

    def owner(self, address):
        return int(view(self.settings.page_owner + (address - self.settings.base) // PAGE, 1)[0])

    def mark(self, address, size, state=INITIALISED):
        if self.holds(address):
            ctypes.memset(self.settings.byte_state + address - self.settings.base, state, size)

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
            if len(self._freed[block]) > _QUARANTINE:
                address = self._freed[block].popleft()
            else:
                address, self._top = self._top, self._top + block
            self._sizes[address] = size
            self.used += size
        ctypes.memset(address, 0xFF, size)
        ctypes.memset(
            self.settings.page_owner + (address - self.settings.base) // PAGE, self.device, block // PAGE
        )
        self.mark(address, size, UNINITIALISED)
        return address

    def free(self, address):
        if address:
            with self._lock:
                size = self._sizes.pop(address)
                self.used -= size
                self.mark(address, size, UNALLOCATED)
                self._freed[self._block_size(size)].append(address)

    def copy(self, target, source, size, *_):
        direction = "".join("d" if self.holds(address) else "h" for address in (source, target))
        self.log("copy", direction, size)
        self.bus_bytes += size * (direction in ("hd", "dh"))
        ctypes.memmove(target, source, size)
        self.mark(target, size)

    def fill(self, address, value, size, *_):
        ctypes.memset(address, value, size)
        self.mark(address, size)

    def load_module(self, image):
        """The kernels of a PTX module, by name."""
        source, names = ptx.translate(image.rstrip(b"\0").decode())
        library = toolchain.build(source, "-O0")
        return {name: getattr(library, ptx.launcher_name(name)) for name in names}

    def launch(self, name, kernel, grid, block, shared_bytes, stream, parameters):
        if (
            min(*grid, *block) < 1
            or grid[0] >= 2**31
            or max(grid[1:]) > 65535
            or np.prod(block) > 1024
            or block[2] > 64
        ):
            raise KernelFault(f"{name}: invalid launch shape {grid} x {block}")
        self.log("kernel", name, stream)
        with self._lock:
            settings = self.settings
            settings.shape[:] = *grid, *block
            settings.dynamic_shared, settings.device, settings.reverse = (
                shared_bytes,
                self.device,
                self.reverse,
            )
            settings.launch += 1
            if kernel(ctypes.c_void_p(parameters)):
                raise KernelFault(f"{name}: {settings.error.decode()}")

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
