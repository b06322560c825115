"""Reads matrices from users' files. The format is recognised by content."""

from __future__ import annotations

from .dataset import Dataset, load, read
from .opening import open_source, reading

__all__ = ["Dataset", "load", "open_source", "read", "reading"]
