"""Runs one benchmark: python -m bench NAME [ARGUMENTS ...]. bench/README.md gives their methods."""

import runpy
import sys

BENCHMARKS = {
    "jobs": "whole jobs beside scikit-learn, NumPy or SciPy",
    "gpu": "the product, whole fits and the CUDA backend's thresholds, on a real GPU",
    "products": "the operator's product beside other ways to compute it",
    "latency": "one sample at a time, and a product after a pause",
    "svm": "small SVMs, and the accuracy of a sketched one",
    "startup": "what a new process pays",
    "files": "fits of a million cells from a file",
    "cluster": "fits on Dask, and the bytes that they move",
    "general_nmf": "the quality of NMF: optima, missing values and the choice of k",
    "anchors": "separable NMF",
    "linalg": "the accuracy of least squares; leverage scores; column selection",
    "gradients": "sketches of a model's gradients",
    "collisions": "which operators keep distances",
    "text": "reading text files",
    "streaming": "sketching large files, with kills",
    "paper": "the paper's experiments",
    "sweep": "the product over many shapes, to find cliffs",
    "scaling": "the product's memory, and its growth with rows and threads",
    "bounds": "dense products beside their bounds",
    "routes": "what each special kernel gains",
    "homes": "passes over a file, and bytes over the bus",
    "kernels": "counts for the CUDA kernels, on the simulator",
    "algorithms": "counts for whole algorithms, on the simulator",
    "chart": "draws the README's chart",
}

if __name__ == "__main__":
    name = sys.argv.pop(1) if len(sys.argv) > 1 else "--help"
    if name not in BENCHMARKS:
        print(__doc__, *(f"  {each:12} {about}" for each, about in BENCHMARKS.items()), sep="\n")
        sys.exit(0 if name in ("-h", "--help") else f"there is no benchmark named {name!r}; choose one of those")
    runpy.run_module(f"bench.{name}", run_name="__main__", alter_sys=True)
