"""Compiling, threads and buffers."""
