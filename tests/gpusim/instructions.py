"""One PTX instruction as C. What is not listed here raises, so nothing is silently approximated."""

import re

from .operands import byte_size, c_name, c_type, decode, elements, encode, split_list

_TYPE = re.compile(r"[busf](8|16|32|64)|pred")

# A '#' becomes the 'f' of a single-precision maths function.
_FLOAT_FORMULAS = {
    **{"add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "div": "{0} / {1}", "neg": "-{0}"},
    **{"fma": "fma#({0}, {1}, {2})", "abs": "fabs#({0})", "min": "fmin#({0}, {1})", "max": "fmax#({0}, {1})"},
    **{"sqrt": "sqrt#({0})", "rcp": "1 / {0}", "rsqrt": "1 / sqrt#({0})", "copysign": "copysign#({1}, {0})"},
    **{"ex2": "exp2#({0})", "lg2": "log2#({0})", "sin": "sin#({0})", "cos": "cos#({0})"},
}
_INTEGER_FORMULAS = {
    **{"add": "(U){0} + {1}", "sub": "(U){0} - {1}", "neg": "-(U){0}", "abs": "__builtin_labs({0})"},
    **{"div": "{1} ? {0} / {1} : -1", "rem": "{1} ? {0} % {1} : -1"},
    **{"min": "{0} < {1} ? {0} : {1}", "max": "{0} > {1} ? {0} : {1}"},
    **{"and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}", "not": "~{0}"},
    **{"popc": "__builtin_popcountl({0})", "prmt": "permute_bytes({0}, {1}, {2})"},
    "clz": "{0} ? __builtin_clzl({0}) - 64 + {width} : {width}",
}
_ATOMIC_FORMULAS = {
    **{name: _INTEGER_FORMULAS[name] for name in ("min", "max", "and", "or", "xor")},
    **{"add": "{0} + {1}", "exch": "{1}", "cas": "{0} == {1} ? {2} : {0}"},
}
_COMPARISONS = {
    **{"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="},
    **{"lo": "<", "ls": "<=", "hi": ">", "hs": ">="},
}
_ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_VOTES = {"ballot": "ballot(thread)", "any": "ballot(thread) != 0", "all": "ballot(thread) == thread->peers"}
_ALIASES = {
    "exit": "ret",
    "fence": "membar",
    "barrier": "bar",
    "red": "atom",
    "mad": "mul",
    "shl": "shift",
    "shr": "shift",
}


class Instruction:
    """Each `emit_<opcode>` method returns the C for that opcode."""

    def __init__(self, scope, text):
        head, _, rest = text.partition(" ")
        self.scope, self.text = scope, text
        self.opcode, *self.modifiers = head.split(".")
        self.operands = split_list(rest)
        self.kinds = [modifier for modifier in self.modifiers if _TYPE.fullmatch(modifier)]
        self.kind = self.kinds[-1] if self.kinds else "b64"
        self.width = 8 * byte_size(self.kind)
        self.floating = self.kind[0] == "f"

    def to_c(self):
        emit = getattr(self, f"emit_{_ALIASES.get(self.opcode, self.opcode)}", self._formula)
        return emit()

    def _has(self, *modifiers):
        return any(modifier in self.modifiers for modifier in modifiers)

    def _unsupported(self):
        raise NotImplementedError(f"PTX instruction {self.text}")

    def _bits(self, number):
        return self.scope.bits(self.operands[number])

    def _value(self, number, kind=None):
        return decode(self._bits(number), kind or self.kind, self._has("ftz"))

    def _assign(self, value, kind=None):
        return f"{self._bits(0)} = {encode(value, kind or self.kind, self._has('ftz'))};"

    def _formula(self):
        formula = (_FLOAT_FORMULAS if self.floating else _INTEGER_FORMULAS).get(self.opcode)
        if formula is None or self._has("rm", "rp", "cc", "sat"):
            self._unsupported()
        values = [self._value(number) for number in range(1, len(self.operands))]
        return self._assign(formula.replace("#", "f" * (self.kind == "f32")).format(*values, width=self.width))

    # Control flow and synchronisation.

    def emit_bra(self):
        return f"goto {c_name(self.operands[0])};"

    def emit_ret(self):
        return "return DONE;"

    def emit_trap(self):
        return 'fail(thread, "trap");'

    def emit_membar(self):
        return ""  # one thread runs at a time, so memory is always consistent

    def emit_call(self):
        name = next(operand for operand in self.operands if operand[0] != "(")
        if name == "__assertfail":
            return 'fail(thread, "device assert");'
        passed = [self.scope.bits(item) for operand in self.operands if operand[0] == "(" for item in elements(operand)]
        return f"{c_name(name)}(thread, (void *[]){{{', '.join(f'(void *){item}' for item in passed)}}});"

    def _meet_warp(self, offered, mask):
        return f"thread->offered = {offered}; thread->mask = (uint32_t){mask};" + self.scope.suspend("AT_WARP_SYNC")

    def emit_bar(self):
        if not self._has("sync"):
            self._unsupported()
        return self._meet_warp(0, self._bits(0)) if self._has("warp") else self.scope.suspend("AT_BARRIER")

    def emit_shfl(self):
        result, in_range = (self.scope.bits(name) for name in [*self.operands[0].split("|"), "_"][:2])
        call = f"shuffle(thread, SHUFFLE_{self.modifiers[1].upper()}, {self._bits(2)}, {self._bits(3)}, &valid)"
        return (
            self._meet_warp(self._bits(1), self._bits(4)) + f"{{ int valid; {result} = {call}; {in_range} = valid; }}"
        )

    def emit_vote(self):
        return self._meet_warp(self._bits(1), self._bits(2)) + self._assign(_VOTES[self.modifiers[1]])

    # Memory.

    def _transfer(self, registers, address, access, template):
        names = [self.scope.bits(register) for register in elements(registers)]
        pointer = self.scope.pointer(self.modifiers, address, byte_size(self.kind) * len(names), access)
        moves = " ".join(template.format(register=name, cell=f"cell[{k}]") for k, name in enumerate(names))
        return f"{{ {c_type(self.kind)} *cell = {pointer}; {moves} }}"

    def emit_ld(self):
        return self._transfer(self.operands[0], self.operands[1], "READ", "{register} = {cell};")

    def emit_st(self):
        return self._transfer(self.operands[1], self.operands[0], "WRITE", "{cell} = {register};")

    def emit_atom(self):
        result, address, *terms = ["_"] * (self.opcode == "red") + self.operands
        formula = next(_ATOMIC_FORMULAS[name] for name in self.modifiers if name in _ATOMIC_FORMULAS)
        values = [decode(bits, self.kind, flush=True) for bits in ("old", *map(self.scope.bits, terms))]
        pointer = self.scope.pointer(self.modifiers, address, byte_size(self.kind), "ATOMIC")
        new = encode(formula.format(*values), self.kind, flush=True)
        update = f"U old = *cell; *cell = {new}; {self.scope.bits(result)} = old;"
        return f"{{ {c_type(self.kind)} *cell = {pointer}; {update} }}"

    def emit_cvta(self):
        window = f" {'-' if self._has('to') else '+'} (U)shared_memory" if self._has("shared") else ""
        return self._assign(self._value(1) + window)

    # Moves and conversions.

    def emit_mov(self):
        targets, sources = ([self.scope.bits(item) for item in elements(operand)] for operand in self.operands)
        size = self.width // max(len(targets), len(sources))
        if len(sources) > 1:
            return self._assign(" | ".join(f"({bits} & ones({size})) << {k * size}" for k, bits in enumerate(sources)))
        if len(targets) > 1:
            moves = " ".join(f"{bits} = whole >> {k * size} & ones({size});" for k, bits in enumerate(targets))
            return f"{{ U whole = {sources[0]}; {moves} }}"
        return f"{targets[0]} = {sources[0]}{' & 1' * (self.kind == 'pred')};"

    def emit_selp(self):
        return f"{self._bits(0)} = {self._bits(3)} ? {self._bits(1)} : {self._bits(2)};"

    def emit_cvt(self):
        target, value = self.kinds[0], self._value(1)
        for modifier in self.modifiers:
            if modifier in _ROUNDINGS:
                value = f"{_ROUNDINGS[modifier]}({value})"
        if self._has("sat"):
            value = f"fmin(fmax({value}, 0), 1)" if target[0] == "f" else self._unsupported()
        if self.floating and target[0] != "f":  # saturates, where C is undefined
            digits = 8 * byte_size(target) - (target[0] == "s")
            least = f"-0x1p{digits}" if target[0] == "s" else "0"
            clamped = f"x >= 0x1p{digits} ? ones({digits}) : x <= {least} ? (U)(S){least} : (U)({c_type(target)})x"
            value = f"({{ double x = {value}; x != x ? 0 : {clamped}; }})"
        return self._assign(value, target)

    # Arithmetic that is more than a formula.

    def emit_setp(self):
        x, y, test = self._value(1), self._value(2), self.modifiers[0]
        unordered = f"({x} != {x} || {y} != {y})"
        if test in ("nan", "num"):
            result = "!" * (test == "num") + unordered
        else:
            result = f"({x} {_COMPARISONS[test[:2]]} {y})"
            if self.floating:
                result += f" || {unordered}" if test[2:] == "u" else f" && !{unordered}"
        if len(self.operands) > 3:
            result = _INTEGER_FORMULAS[self.modifiers[1]].format(f"({result})", self._value(3, "pred"))
        return self._assign(result, "pred")

    def emit_fma(self):
        if not (self._has("rm") and self.kind == "f32"):
            return self._formula()
        exact = f"(double){self._value(1)} * {self._value(2)} + {self._value(3)}"
        return f"{{ double x = {exact}; float f = x; {self._assign('f > x ? nextafterf(f, -INFINITY) : f')} }}"

    def emit_mul(self):
        if self.floating or self._has("cc"):
            return self._formula()
        kind = f"{self.kind[0]}{2 * self.width}" if self._has("wide") else self.kind
        product = f"(U){self._value(1)} * {self._value(2)}"
        if self._has("hi"):
            wide = "__int128" if self.kind[0] == "s" else "unsigned __int128"
            product = f"(U)(({wide}){self._value(1)} * {self._value(2)} >> {self.width})"
        return self._assign(product + (f" + {self._value(3, kind)}" if self.opcode == "mad" else ""), kind)

    def emit_shift(self):
        value, count = self._value(1), self._value(2, "u32")
        overflow = f"{value} >> 63" if self.opcode == "shr" and self.kind[0] == "s" else "0"
        return self._assign(
            f"{count} >= {self.width} ? {overflow} : {value} {'<<' if self.opcode == 'shl' else '>>'} {count}"
        )

    def emit_shf(self):
        count = self._value(3)
        count = f"({count} & 31)" if self._has("wrap") else f"({count} > 32 ? 32 : {count})"
        joined = f"({self._value(2)} << 32 | {self._value(1)})"
        return self._assign(f"{joined} << {count} >> 32" if self._has("l") else f"{joined} >> {count}")

    def emit_bfe(self):
        if self.kind[0] != "u":
            self._unsupported()
        return self._assign(f"{self._value(1)} >> {self._value(2, 'u8')} & ones({self._value(3, 'u8')})")

    def emit_bfi(self):
        start = self._value(3, "u8")
        mask = f"(ones({self._value(4, 'u8')}) << {start})"
        return self._assign(f"({self._value(2)} & ~{mask}) | ({self._value(1)} << {start} & {mask})")
