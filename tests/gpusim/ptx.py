"""A PTX module as C: its variables, its functions, and a launcher for each kernel."""

import itertools
import re

from .instructions import Instruction
from .operands import Scope, byte_size, c_name, c_type, elements, split_list

_NOISE = re.compile(r"//.*|^\s*\.(version|target|address_size|loc|file)\s.*", re.MULTILINE)
_FUNCTION = re.compile(r"\.(entry|func)\s*(\([^)]*\))?\s*([\w$]+)\s*(\([^)]*\))?[^{;]*([{;])")
_VARIABLE = re.compile(r"\.([busf]\d+)\s+(?:\.ptr\s+|\.global\s+|\.align\s+\d+\s+)*([\w$%]+)\s*(?:\[(\d*)\])?")
_BRANCH = re.compile(r"(@\S+ )?(bra|ret|exit)\b")
_BRACE_OR_LABEL = re.compile(r"[{}]\s*|([\w$]+):\s*")


def launcher_name(kernel):
    return f"launch_{c_name(kernel)}"


def _variable(declaration):
    """Its name, its type and its size in bytes."""
    kind, name, count = _VARIABLE.search(declaration).groups()
    return name, kind, byte_size(kind) * (1 if count is None else int(count or 0))


def _padded(size):
    return -(-size // 16) * 16


def _split_module(text):
    """The declarations outside functions, and each function's heading with its body."""
    outside, functions, position = [], [], 0
    while heading := _FUNCTION.search(text, position):
        outside.append(text[position : heading.start()])
        position = heading.end()
        if heading[5] == ";":
            continue
        depth = 1
        for brace in re.compile("[{}]").finditer(text, position):
            depth += 1 if brace[0] == "{" else -1
            if not depth:
                functions.append((heading, text[position : brace.start()]))
                position = brace.end()
                break
    return ";".join([*outside, text[position:]]).split(";"), functions


def _declare_shared(scope, declaration):
    name, _, size = _variable(declaration)
    dynamic = ".extern" in declaration
    scope.symbols[name] = "(shared_size - settings.dynamic_shared)" if dynamic else f"{scope.shared_bytes}ul"
    scope.shared_bytes += _padded(size)


def _statement(scope, text):
    if text.startswith(".reg"):
        scope.register_families |= {re.sub("<.*", "", name) for name in split_list(re.sub(r"\.reg\s*\.\w+", "", text))}
    elif text.startswith((".local", ".param")):
        name, _, size = _variable(text)
        scope.symbols[name] = f"((U)local + {scope.local_bytes})"
        scope.local_bytes += _padded(size)
    elif text.startswith(".shared"):
        _declare_shared(scope, text)
    elif guarded := re.match(r"@(\S+) (.*)", text):
        return f"if ({scope.bits(guarded[1])}) {{ {Instruction(scope, guarded[2]).to_c()} }}"
    elif text and not text.startswith(".pragma"):
        return Instruction(scope, text).to_c()
    return ""


def _body(scope, text):
    """Each basic block begins by reporting its length."""
    blocks = [("", [])]
    for statement in text.split(";"):
        statement = " ".join(statement.split())
        while prefix := _BRACE_OR_LABEL.match(statement):
            if prefix[1]:
                blocks.append((f"{c_name(prefix[1])}:;", []))
            statement = statement[prefix.end() :]
        code = _statement(scope, statement)
        if statement and not statement.startswith("."):
            blocks[-1][1].append(code)
        if _BRANCH.match(statement):
            blocks.append(("", []))
    return "\n".join(
        "\n".join([label, f"ISSUE({next(scope.block_numbers)}, {len(codes)});" * bool(codes), *codes])
        for label, codes in blocks
    )


def _function(module, heading, text):
    scope = Scope(module.symbols, module.shared_bytes, module.block_numbers)
    declared = [parameter for group in (heading[2], heading[4]) if group for parameter in elements(group) if parameter]
    for number, parameter in enumerate(declared):
        scope.symbols[_variable(parameter)[0]] = f"(U)parameters[{number}]"
    body, name = _body(scope, text), c_name(heading[3])
    opening = f"static int {name}(Thread *thread, void **parameters) {{"
    if heading[1] == "func":
        if scope.resume_points:
            raise NotImplementedError("a barrier in a function that was not inlined")
        storage = f"U r[{len(scope.registers) + 1}]; _Alignas(16) uint8_t local[{scope.local_bytes + 16}];"
        return f"{opening} {storage}\n{body}\nreturn DONE; }}"
    resumes = " ".join(f"case {point}: goto resume{point};" for point in range(1, scope.resume_points + 1))
    sizes = f"{len(scope.registers)}, {scope.local_bytes}, {scope.shared_bytes}"
    return f"""{opening} register U *r = thread->registers; uint8_t *local = thread->local;
switch (thread->resume_at) {{ {resumes} }}
{body}
return DONE; }}
int {launcher_name(heading[3])}(void **parameters) {{ return run_grid({name}, parameters, {sizes}, is_static); }}"""


def translate(text):
    """The C source, and for each kernel's name the sizes of its parameters."""
    declarations, functions = _split_module(_NOISE.sub("", text))
    module, static_ranges = Scope({}, 0, itertools.count()), ["0"]
    lines = ['#include "runtime.h"', *(f"static Kernel {c_name(heading[3])};" for heading, _ in functions)]
    for declaration in declarations:
        if ".shared" in declaration:
            _declare_shared(module, declaration)
        elif ".global" in declaration or ".const" in declaration:
            name, kind, size = _variable(declaration)
            initial = re.sub("0[fd](?=[0-9A-F]{8})", "0x", declaration.partition("=")[2].strip().strip("{}") or "0")
            lines.append(
                f"static _Alignas(16) {c_type(kind)} {c_name(name)}[{size // byte_size(kind)}] = {{{initial}}};"
            )
            module.symbols[name] = start = f"(U){c_name(name)}"
            static_ranges.append(f"(size <= {size} && address - {start} <= {size} - size)")
    lines.append(f"static int is_static(U address, U size) {{ return {' || '.join(static_ranges)}; }}")
    lines += [_function(module, heading, body) for heading, body in functions]
    kernels = {
        heading[3]: [_variable(parameter)[2] for parameter in elements(heading[4] or "()") if parameter]
        for heading, _ in functions
        if heading[1] == "entry"
    }
    return "\n".join(lines), kernels
