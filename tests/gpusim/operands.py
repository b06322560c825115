"""PTX operands as C expressions. Every register is a 64-bit word, reinterpreted on each use."""

import re

_SPECIAL = {
    "tid": "thread->index[{}]",
    "ntid": "settings.shape[3 + {}]",
    "ctaid": "block_index[{}]",
    "nctaid": "settings.shape[{}]",
}
_FIXED = {"%laneid": "(thread->number % 32)", "WARP_SZ": "32ul"}


def byte_size(kind):
    return 1 if kind == "pred" else int(kind[1:]) // 8


def c_type(kind):
    """The integer type that stores a PTX type."""
    return "uint8_t" if kind == "pred" else f"{'' if kind[0] == 's' else 'u'}int{kind[1:]}_t"


def c_name(name):
    return "ptx_" + name.replace("$", "_S")


def split_list(text):
    """Split at the commas that are outside brackets."""
    return [item.strip() for item in re.findall(r"(?:\{[^}]*\}|\([^)]*\)|[^,])+", text)]


def elements(operand):
    return split_list(operand[1:-1]) if operand[0] in "{(" else [operand]


class Scope:
    """The names of one function, and the storage that it needs."""

    def __init__(self, symbols, shared_bytes, block_numbers):
        self.block_numbers = block_numbers
        self.symbols = dict(symbols)
        self.register_families = set()
        self.registers = {}
        self.local_bytes = 0
        self.shared_bytes = shared_bytes
        self.resume_points = 0
        self.access_sites = 0

    def bits(self, operand):
        if operand[0] == "!":
            return f"(!{self.bits(operand[1:])})"
        if re.match(r"0[fFdD][0-9A-Fa-f]{8}", operand):
            return f"0x{operand[2:]}ul"
        if re.match(r"-?\d", operand):
            return f"((U){operand.rstrip('U')}ul)"
        if special := re.match(r"%(n?tid|n?ctaid)\.([xyz])", operand):
            return _SPECIAL[special[1]].format("xyz".index(special[2]))
        if known := _FIXED.get(operand) or self.symbols.get(operand):
            return known
        if operand != "_" and not {operand, operand.rstrip("0123456789")} & self.register_families:
            raise NotImplementedError(f"PTX operand {operand}")
        return f"r[{self.registers.setdefault(operand, len(self.registers))}]"

    def pointer(self, modifiers, operand, size, access):
        """The host address for an access, after the simulator's checks."""
        base, offset = re.match(r"\[\s*([^+\]\s]+)\s*(?:\+\s*(-?\w+))?\s*\]", operand).groups()
        address = f"({self.bits(base)} + {offset or 0})"
        if "shared" in modifiers:
            return f"shared_access(thread, {address}, {size}, {access})"
        if {"param", "local", "const"} & set(modifiers):
            return f"(void *){address}"
        self.access_sites += 1
        generic = int("global" not in modifiers)
        return f"global_access(thread, {address}, {size}, {access}, {generic}, {self.access_sites})"

    def suspend(self, status):
        """Hand control to the scheduler, and carry on from here when it calls again."""
        self.resume_points += 1
        return f"thread->resume_at = {self.resume_points}; return {status}; resume{self.resume_points}:;"


def decode(bits, kind, flush=False):
    if kind[0] == "f":
        value = f"AS_{kind.upper()}({bits})"
        return f"flush_to_zero({value})" if flush and kind == "f32" else value
    return f"({bits} != 0)" if kind == "pred" else f"(({'S' if kind[0] == 's' else 'U'})({c_type(kind)}){bits})"


def encode(value, kind, flush=False):
    if kind[0] == "f":
        return f"BITS_{kind.upper()}({f'flush_to_zero({value})' if flush and kind == 'f32' else value})"
    return f"({value}) & 1" if kind == "pred" else f"({c_type(kind)})({value})"
