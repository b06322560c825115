"""Fits of cells from an h5ad file, each in a new process: python -m bench files [CELLS]. It needs CGPU_DATA.

The default is a million cells, whose file takes 6 GB in the temporary directory.
"""

import sys

import h5py
import numpy as np

from bench import large_inputs
from bench.startup import ROOT, run

_MOST_IN_MEMORY, _FOR_COMPILING = 200_000, 10_000  # cells
_FITS = {
    "PCA, k = 50": "PCA(50, random_state=0).fit_transform(cgpu.log_normalize(X))",
    "NMF, k = 12": "NMF(12, random_state=0).fit_transform(cgpu.log_normalize(X))",
    "NMF of counts, k = 12": "NMF(12, beta_loss='kullback-leibler', random_state=0).fit_transform(X)",
}
_MEASURED = """
import cgpu
from bench.timing import resident_bytes, timed
from cgpu.estimators import NMF, PCA
X = cgpu.{reader}({path!r})
seconds = timed(lambda: {fit})[1]
print(f"{{seconds:.1f}} s, {{resident_bytes('VmHWM') / 1e6:.0f}} MB")
"""


def written(count):
    """The path of a file with so many cells, as AnnData stores a CSR matrix."""
    if (path := large_inputs.FOLDER / f"{count} cells.h5ad").exists():
        return path
    blocks, pointers = large_inputs.cell_blocks(count)[0], [np.zeros(1, np.int64)]
    with h5py.File(draft := path.with_suffix(".draft"), "w") as file:
        group = file.create_group("X")
        for name, dtype in (("data", "f4"), ("indices", "i4")):
            group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**18,))
        for block in blocks:
            pointers.append(pointers[-1][-1] + block.indptr[1:].astype(np.int64))
            for name in ("data", "indices"):
                group[name].resize((pointers[-1][-1],))
                group[name][-block.nnz :] = getattr(block, name)
        group["indptr"] = np.concatenate(pointers)
        group.attrs.update(
            {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": (count, block.shape[1])}
        )
    return draft.replace(path)


def main(count=1_000_000):
    path, readers = str(written(count)), ["scan", "load"][: 1 + (count <= _MOST_IN_MEMORY)]
    print(f"| {count} cells: time, peak memory | {' | '.join(readers)} |\n" + "|---" * (1 + len(readers)) + "|")
    for name, fit in _FITS.items():
        for reader in readers:  # or the first to run would compile for both
            run(
                _MEASURED.format(reader=reader, path=str(written(_FOR_COMPILING)), fit=fit), ROOT, large_inputs.COMPILED
            )
        codes = (_MEASURED.format(reader=reader, path=path, fit=fit) for reader in readers)
        print(f"| {name} | {' | '.join(run(code, ROOT, large_inputs.COMPILED)[0] for code in codes)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
