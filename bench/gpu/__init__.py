"""Proves and tunes the CUDA backend in one short run: python -m bench.gpu. bench/README.md has the method."""
