"""Points CuPy's bindings of the CUDA runtime and driver at a `Machine`."""

import ctypes
import itertools
import sysconfig

from . import toolchain

_OUT_OF_MEMORY, _NOT_FOUND, _NOT_READY = 2, 500, 600
_NON_BLOCKING = 1
_MULTIPROCESSORS = 2  # few, so that small inputs already make the kernels' grid-stride loops turn
_ATTRIBUTES = {
    "MaxThreadsPerBlock": (1, 1024),
    "MaxGridDimX": (5, 2**31 - 1),
    "MaxGridDimY": (6, 65535),
    "MaxGridDimZ": (7, 65535),
    "MaxSharedMemoryPerBlock": (8, 49152),
    "WarpSize": (10, 32),
    "MultiProcessorCount": (16, _MULTIPROCESSORS),
    "ComputeCapabilityMajor": (75, 7),
    "ComputeCapabilityMinor": (76, 5),
    "MaxSharedMemoryPerMultiprocessor": (81, 65536),
}

_handles = {}
_handle_numbers = itertools.count(16)  # lower numbers name CUDA's built-in streams


def new_handle(content=None):
    number = next(_handle_numbers)
    _handles[number] = content
    return number


def ignore(*_):
    return None


def _runtime_functions(machine, runtime):
    streams = machine.streams

    def malloc(size):
        if (address := machine.allocate(size)) is None:
            raise runtime.CUDARuntimeError(_OUT_OF_MEMORY)
        return address

    def host_alloc(size, _flags):
        buffer = ctypes.create_string_buffer(size)
        machine.pinned[ctypes.addressof(buffer)] = buffer
        return ctypes.addressof(buffer)

    def free_host(address):
        streams.wait_for_all()
        del machine.pinned[address]

    def pointer_attributes(address):
        if machine.holds(address):
            return runtime.PointerAttributes(machine.owner(address), address, 0, 2)
        return runtime.PointerAttributes(-2, 0, address, 0)

    def waiting(function):
        return lambda *handle: machine.log("wait") or function(*handle)

    def new_stream(flags=0, _priority=0):
        return streams.create(new_handle(), blocking=not flags & _NON_BLOCKING)

    attributes = dict(_ATTRIBUTES.values())
    properties = {
        "name": b"simulated GPU",
        "warpSize": 32,
        "major": 7,
        "minor": 5,
        "sharedMemPerBlock": 49152,
    }
    return {
        "deviceSynchronize": waiting(streams.wait_for_all),
        "streamSynchronize": waiting(streams.wait_for),
        "eventSynchronize": waiting(streams.wait_for_event),
        "streamWaitEvent": lambda stream, event, _flags=0: streams.make_wait(stream, event),
        "eventRecord": streams.record,
        "eventDestroy": streams.forget,
        "eventQuery": lambda event: 0 if streams.is_done(event) else _NOT_READY,
        **dict.fromkeys(["_ensure_context", "streamDestroy"], ignore),
        **dict.fromkeys(["streamIsCapturing", "deviceCanAccessPeer"], lambda *_: 0),
        **dict.fromkeys(["streamCreate", "streamCreateWithFlags", "streamCreateWithPriority"], new_stream),
        **dict.fromkeys(["driverGetVersion", "runtimeGetVersion"], lambda: 12090),
        **dict.fromkeys(["memcpy", "memcpyAsync"], machine.copy),
        **dict.fromkeys(["memset", "memsetAsync"], machine.fill),
        "eventCreateWithFlags": new_handle,
        "getDevice": lambda: machine.device,
        "setDevice": machine.set_device,
        "getDeviceCount": lambda: 2,
        "deviceGetAttribute": lambda attribute, _device: attributes.get(attribute, 0),
        "getDeviceProperties": lambda _device: {**properties, "multiProcessorCount": _MULTIPROCESSORS},
        "malloc": malloc,
        "free": machine.free,
        "hostAlloc": host_alloc,
        "freeHost": free_host,
        "memGetInfo": lambda: (machine.capacity - machine.used, machine.capacity),
        "pointerGetMemoryType": lambda address: 2 * machine.holds(address),
        "pointerGetAttributes": pointer_attributes,
    }


def _driver_functions(machine, driver):
    def get_function(module, name):
        device, kernels = _handles[module]
        if name not in kernels:
            raise driver.CUDADriverError(_NOT_FOUND)
        return new_handle((device, name, kernels[name]))

    def launch(function, *arguments):
        device, name, kernel = _handles[function]
        assert device == machine.device, f"{name} was loaded on another device"
        machine.launch(name, kernel, arguments[:3], arguments[3:6], *arguments[6:9])

    return {
        "moduleLoadData": lambda image: new_handle((machine.device, machine.load_module(image))),
        "moduleGetFunction": get_function,
        "moduleUnload": ignore,
        "launchKernel": launch,
        "ctxGetCurrent": lambda: 1,
        "ctxGetDevice": lambda: machine.device,
        "funcGetAttribute": lambda attribute, _function: 1024 if attribute == 0 else 0,
    }


def _trampoline(number, signature):
    """A C function of that Cython signature, which calls the Python function `targets[number]`."""
    result, parameters = signature[:-1].split("(", 1)
    types = [
        kind.strip()
        for kind in parameters.split(",")
        if kind != "void" and "__pyx_opt" not in kind and "__pyx_skip" not in kind
    ]
    declared = ", ".join(f"{kind} a{k}" for k, kind in enumerate(types))
    formats = "".join("O" if "*" in kind else "L" for kind in types)
    passed = "".join(f", {'' if '*' in kind else '(long long)'}a{k}" for k, kind in enumerate(types))
    if "*" in result:
        result, conversion = "PyObject *", "returned"
    else:
        conversion = (
            "returned ? (returned == Py_None ? 0 : PyLong_AsLongLong(returned)) : "
            f"{0 if 'intptr' in result else -1}; Py_XDECREF(returned)"
        )
    return f"""
{result} trampoline{number}({declared}) {{
    PyGILState_STATE gil = PyGILState_Ensure();
    PyObject *returned = PyObject_CallFunction(targets[{number}], "({formats})"{passed});
    {result} value = {conversion};
    PyGILState_Release(gil);
    return value;
}}"""


def _replace(module, functions):
    """Cython modules find each other's C functions through `__pyx_capi__`, once, when they are imported."""
    names = [name for name in functions if name in module.__pyx_capi__]
    signatures = [repr(module.__pyx_capi__[name]).split('"')[1].encode() for name in names]
    source = f"#include <Python.h>\nPyObject *targets[{len(names)}];"
    source += "".join(_trampoline(number, signature.decode()) for number, signature in enumerate(signatures))
    library = toolchain.build(source, f"-I{sysconfig.get_paths()['include']}", loader=ctypes.PyDLL)
    targets = (ctypes.c_void_p * len(names)).in_dll(library, "targets")
    capsule_type = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    new_capsule = capsule_type(("PyCapsule_New", ctypes.pythonapi))
    for number, (name, signature) in enumerate(zip(names, signatures, strict=True)):
        targets[number] = id(functions[name])
        address = ctypes.cast(getattr(library, f"trampoline{number}"), ctypes.c_void_p)
        module.__pyx_capi__[name] = new_capsule(address, signature, None)
        setattr(module, name, functions[name])
    # C holds borrowed pointers to these, and CuPy frees memory until the interpreter's very end.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((functions, signatures)))


def replace_runtime_and_driver(machine):
    from cupy_backends.cuda.api import driver, runtime

    _replace(runtime, _runtime_functions(machine, runtime))
    _replace(driver, _driver_functions(machine, driver))


def allocate_exactly(cupy):
    """No pool, so that every array has exact bounds. Running out raises what the pool would."""

    def allocate(size):
        try:
            return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)
        except cupy.cuda.runtime.CUDARuntimeError:
            free, total = cupy.cuda.runtime.memGetInfo()
            raise cupy.cuda.memory.OutOfMemoryError(size, total - free) from None

    cupy.cuda.set_allocator(allocate)
