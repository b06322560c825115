"""The `cgpu` command. Each subcommand is a module with `EXAMPLE`, `configure(parser)` and `run(arguments)`.

`run` returns an exit status, None for success, or a user's program that is to run outside cgpu's handling of errors.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from cgpu._base.text import printable
from cgpu._version import __version__

from . import demo, info, nmf, pca, run, selftest, sketch, svm

_COMMANDS: dict[str, Any] = {
    "demo": demo,
    "sketch": sketch,
    "nmf": nmf,
    "pca": pca,
    "svm": svm,
    "run": run,
    "info": info,
    "selftest": selftest,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cgpu: error: {printable(message)}; see '{self.prog} --help'\n")


def _describe(error: BaseException | str) -> str:
    if isinstance(error, OSError) and error.strerror:
        error = f"{error.filename}: {error.strerror}; check the path" if error.filename else error.strerror
    return printable(" ".join(str(error).split())) or type(error).__name__


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="cgpu", description="Multiply huge matrices by a Gaussian matrix, in one pass.")
    parser.add_argument("--version", action="version", version=f"cgpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        subparser = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False,
        )  # fmt: skip
        module.configure(subparser)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = parser.parse_args(nmf.with_joined_counts(words) if words[:1] == ["nmf"] else words)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"cgpu: warning: {_describe(message)}", file=sys.stderr
            )
            outcome = _COMMANDS[arguments.command].run(arguments)
    except BrokenPipeError:
        with contextlib.suppress(OSError):  # or Python complains again as it flushes at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, MemoryError, RuntimeError, ImportError) as error:
        print(f"cgpu: error: {_describe(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("cgpu: interrupted", file=sys.stderr)
        return 130
    if callable(outcome):
        outcome()
        return 0
    return outcome or 0
