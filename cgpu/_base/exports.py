"""Gives public names their public paths."""

from __future__ import annotations

import sys


def publish(package: str) -> None:
    """Make pickles, reprs and help name a package's exports as its own, wherever they are defined."""
    module = sys.modules[package]
    for name in module.__all__:
        if callable(member := getattr(module, name)):
            member.__module__ = package
