"""Show versions and backends, and why a backend is unavailable."""

from __future__ import annotations

import argparse
import platform
from importlib import metadata

from cgpu._base.configuration import named_backend
from cgpu._version import __version__
from cgpu.backends import NAMES, why_unavailable

_PACKAGES = ("numpy", "scipy", "numba", "scikit-learn")

EXAMPLE = "cgpu info"


def version_lines() -> list[str]:
    lines = [f"cgpu {__version__}, Python {platform.python_version()}, {platform.platform()}"]
    for name in _PACKAGES:
        try:
            lines.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            lines.append(f"{name} is not installed")
    chosen, origin = named_backend()
    if chosen:
        lines.append(f"{origin}={chosen}")
    return lines


def configure(parser: argparse.ArgumentParser) -> None:
    """The command takes no flags."""


def run(arguments: argparse.Namespace) -> None:
    print(*version_lines(), sep="\n")
    for name in NAMES:
        reason = why_unavailable(name)
        print(f"backend {name}: {f'unavailable: {reason}' if reason else 'available'}")
