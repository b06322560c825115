"""Writes api.md from the docstrings: python docs/generate_api.py. A test fails if the page is out of date."""

import inspect
import re
from pathlib import Path

import cgpu
import cgpu.estimators
import cgpu.plots
from cgpu._operators import Sketch

PAGE = Path(__file__).with_name("api.md")
MODULES = (cgpu, cgpu.nmf, cgpu.linalg, cgpu.estimators, cgpu.plots)

INTRODUCTION = """# API reference

Generated from the docstrings by `docs/generate_api.py`. `cgpu.torch` and `cgpu.jax` are in
[PyTorch and JAX](frameworks.md); all other names that are not on this page are private.
Operators are `scipy.sparse.linalg.LinearOperator`s, and also support `T @ X`, `X @ T.T`, `T.T @ Y`,
`T[:, lo:hi]`, `==` and pickling."""


def signature(function):
    parameters = [
        p.replace(annotation=p.empty) for name, p in inspect.signature(function).parameters.items() if name != "self"
    ]
    return str(inspect.Signature(parameters))


def markdown(docstring):
    """numpydoc's sections as bold headings over lists."""
    text, *sections = re.split(r"^(\w+)\n-{3,}\n", docstring, flags=re.MULTILINE)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            text += f"```pycon\n{body.strip()}\n```\n"
            continue
        text += f"**{title}**\n\n"
        for head, detail in re.findall(r"^(\S.*)((?:\n +.*)*)", body, flags=re.MULTILINE):
            name, colon, kind = head.partition(" : ")
            sentences = [f"`{name}`: {kind}" if colon else name, " ".join(detail.split())]
            text += f"- {'. '.join(filter(None, sentences))}\n"
        text += "\n"
    return re.sub("(?<!`)``(?!`)", "`", text.strip())


def members(kind, skipped=()):
    """The documented public members that cgpu's own classes give it."""
    for name in sorted(set(dir(kind)) - set(skipped)):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        member = getattr(kind, name)
        own = owner.__module__.startswith("cgpu") and not name.startswith("_") and not name.startswith("set_")
        if own and (callable(member) or isinstance(member, property)) and member.__doc__:
            yield f"#### `.{name}{signature(member) if callable(member) else ''}`\n\n{markdown(inspect.getdoc(member))}"


def entry(title, thing):
    is_result = hasattr(thing, "__dataclass_fields__")
    yield f"### `{title}{'' if is_result else signature(thing)}`\n\n{markdown(inspect.getdoc(thing))}"
    if inspect.isclass(thing):
        yield from members(thing, dir(Sketch) if issubclass(thing, Sketch) else ())


def render():
    parts = [INTRODUCTION, "## Every operator", *members(Sketch)]
    for module in MODULES:
        parts.append(f"## {module.__name__}")
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                parts += entry(name, thing)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
