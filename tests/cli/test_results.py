"""Names travel from the file to the terminal, the saved results and the pictures."""

import argparse
import io
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import make_blobs
from sklearn.decomposition import PCA

import cgpu
from bench.synthetic import separable
from cgpu._cli import _COMMANDS
from cgpu._files import source
from tests.files.writers import field
from tests.helpers import assert_close
from tests.optional import optional

anndata = optional("anndata")
pd = optional("pandas")
drawing = optional("matplotlib.figure")
envi = optional("spectral.io.envi")

X, ANCHORS = separable(3, 0, (30, 12))
GENES, CELLS = [f"gène{j}" for j in range(12)], [f"cell{i}" for i in range(30)]
FRAME = pd.DataFrame(X, CELLS, GENES)


def tenx(path):
    scipy.io.mmwrite(path, sp.coo_array(X))
    path.with_name("features.tsv").write_text("".join(f"id\t{name}\tkind\n" for name in CELLS), "utf-8")
    path.with_name("barcodes.tsv").write_text("\n".join(GENES), "utf-8")


NAMED = {
    "X.csv": FRAME.to_csv,
    "R.txt": lambda path: FRAME.to_csv(path, sep="\t", index_label=False),
    "X.xlsx": FRAME.to_excel,
    "X.parquet": FRAME.to_parquet,
    "X.h5ad": lambda path: anndata.AnnData(sp.csr_matrix(X), FRAME[[]], FRAME.T[[]]).write_h5ad(path),
    "X.mat": lambda path: scipy.io.savemat(path, {"X": X, "g": np.array(GENES, object), "c": CELLS}),
    "X.npz": lambda path: np.savez(path, X=X, genes=GENES, cells=CELLS),
    "matrix.mtx": tenx,
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def figures(monkeypatch):
    saved, save = [], drawing.Figure.savefig
    monkeypatch.setattr(drawing.Figure, "savefig", lambda self, *a, **k: saved.append(self) or save(self, *a, **k))
    return saved


def maps_in(figure):
    return [mesh.get_array().filled(np.nan) for axes in figure.axes for mesh in axes.collections]


@pytest.mark.parametrize("name", NAMED)
def test_anchors_are_named(cli, tmp_path, name):
    NAMED[name](tmp_path / name)
    status, out, error = cli("nmf", name, "-k", 3, "-o", "r.npz")
    saved = np.load("r.npz")
    assert status == 0 and all(f"{j}  gène{j}\n" in out for j in ANCHORS), error
    assert saved["anchor_names"].tolist() == [GENES[j] for j in saved["anchors"]]
    assert (saved["row_names"].tolist(), saved["column_names"].tolist()) == (CELLS, GENES)


def test_tables_of_factors_and_top_names(cli, figures):
    FRAME.T.to_csv("X.csv")
    assert cli("nmf", "X.csv", "-k", 3, "--transpose", "--refine", "-o", "r.csv", "--plot")[0] == 0
    H, W = (pd.read_csv(name, index_col=0) for name in ("r.csv", "r.W.csv"))
    pd.testing.assert_frame_equal(W @ H.T, FRAME)
    assert_close(cgpu.load("r.csv"), H.to_numpy())
    shown = [label.get_text() for label in figures[0].axes[0].get_yticklabels()]
    assert shown == W.iloc[:, 0].nlargest(10).index.tolist()


@pytest.mark.parametrize("command", ["nmf -k 3 --plot", "pca -k 3 --plot", "sketch -m 3"])
def test_hostile_names_stay_text(cli, tmp_path, caplog, command):
    names = [start + "\x1b[2J\x9b$\\frac{$" for start in "=+-@" * 3]
    FRAME.set_axis([f"{name}{j}" for j, name in enumerate(names)], axis=1).to_csv("X.csv")
    status, out, error = cli(*command.split(), "-o", "r.csv", "X.csv")
    assert status == 0 and all(map(str.isprintable, (out + error + caplog.text).split("\n"))), error
    cells = [cell for path in tmp_path.glob("r*.csv") for cell in pd.read_csv(path, header=None).to_numpy().ravel()]
    written = [cell for cell in cells if "frac" in str(cell)]
    assert len(written) >= 12 and all(cell.startswith("'") and cell.isprintable() for cell in written)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("name", ["X.csv", "X.npz"])
def test_a_sketch_as_csv(cli, tmp_path, monkeypatch, caplog, name, axis):
    monkeypatch.setattr(source, "PART_BYTES", 500)
    NAMED[name](tmp_path / name)
    assert cli("sketch", name, "-m", 4, "--axis", axis, "--seed", 0, "-o", "r.csv")[0] == 0
    table = pd.read_csv("r.csv", index_col=0)
    assert_close(table.to_numpy(), cgpu.sketch(X, 4, axis, seed=0))
    assert table.axes[1 - axis].tolist() == (GENES, CELLS)[axis]
    assert "do not fit" not in caplog.text


def test_standard_input(cli, tmp_path, monkeypatch):
    def piped(content, *flags):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        return cli("sketch", "-", "-m", 4, "--seed", 0, "-o", "r.npy", *flags)

    assert piped(FRAME.to_parquet())[0] == 0
    assert "standard input: line 2, column 2" in piped(b"1 2\n3 x\n5 6\n")[2]
    assert "cannot resume" in piped(b"1\n", "--checkpoint")[2]
    assert_close(np.load("r.npy"), cgpu.sketch(X, 4, seed=0))
    assert [path.name for path in tmp_path.iterdir()] == ["r.npy"]


def test_pca(cli, figures):
    FRAME.to_parquet("X.parquet")
    status, out, _ = cli("pca", "X.parquet", "-k", 2, "-o", "r.npz", "--plot")
    saved, exact = np.load("r.npz"), PCA(2).fit(X)
    assert status == 0 and f"{exact.explained_variance_ratio_[0]:.2%}" in out
    assert GENES[exact.components_[0].argmax()] in out
    assert_close(saved["scores"], exact.transform(X))
    assert_close(np.asarray(figures[0].axes[1].collections[0].get_offsets()), exact.transform(X))
    assert "-k 13 is more" in cli("pca", "X.parquet", "-k", 13)[2]


def test_a_field_with_land_gives_maps_with_gaps(cli, figures):
    values = X[:6].reshape(6, 3, 4).copy()
    values[:, np.arange(12).reshape(3, 4) == min(set(range(12)) - ANCHORS)] = np.nan
    field(values).to_netcdf("sea.nc")
    status, out, _ = cli("nmf", "sea.nc", "-k", 3, "-o", "r.npz", "--plot")
    saved = np.load("r.npz")
    assert status == 0 and set(saved["anchors"]) == ANCHORS and out.count("°E") == 3
    np.testing.assert_allclose(saved["W"] @ saved["H"], values.reshape(6, -1))
    np.testing.assert_array_equal(maps_in(figures[0]), saved["H"].reshape(3, 3, 4))


def test_samson_from_envi_to_maps(cli, data, figures):
    scene = scipy.io.loadmat(data / "Samson.mat")
    envi.save_image("samson.hdr", scene["Y"].T.reshape(95, 95, -1, order="F"), dtype="f4")
    assert cli("nmf", "samson.hdr", "-k", 3, "--selection", "smooth", "--seed", 0, "--plot")[0] == 0
    maps = np.reshape(maps_in(figures[0]), (3, -1))
    agreement = np.corrcoef(maps / maps.sum(axis=0), scene["S_GT"].reshape(-1, 3).T)[:3, 3:]
    assert agreement.max(axis=0).min() > 0.9
    assert "also the input" in cli("nmf", "samson.hdr", "-o", "samson.img")[2]


def test_air_temperatures_from_packed_netcdf_to_maps(cli, data, figures):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 273.15, "_FillValue": 32767}
    kelvin = np.load(data / "air_12x10512.npy").reshape(12, 73, 144) + 273.15
    field(kelvin).to_netcdf("air.nc", encoding={"air": packing})
    status, out, _ = cli("nmf", "air.nc", "-k", 4, "--seed", 0, "--plot")
    assert status == 0 and float(out.split("error: ")[1].split()[0]) < 0.01 and "°N" in out and "°S" in out
    assert np.shape(maps_in(figures[0])) == (4, 73, 144)


@pytest.mark.parametrize(
    "source",
    [
        "last.csv --label-column -1 --classes no yes",
        "last.csv --label-key kind",
        "last.parquet --label-column -1",
        "numbers.csv --label-key kind",
        "X.csv --labels series.csv",
        "X.csv --labels words.csv",
    ],
)
def test_labels_of_any_kind(cli, source):
    X, y = make_blobs(40, 3, centers=2, random_state=1)
    frame, words = pd.DataFrame(X).add_prefix("x"), np.array(["no", "yes"])[y]
    frame.to_csv("X.csv"), frame.assign(kind=y).to_csv("numbers.csv")
    frame.assign(kind=words).to_csv("last.csv"), frame.assign(kind=words).to_parquet("last.parquet")
    pd.Series(y).to_csv("series.csv"), pd.Series(words).to_csv("words.csv")
    status, out, error = cli("svm", *source.split(), "--folds", 2, "-m", 8, "--seed", 0)
    assert status == 0 and out.splitlines()[-1].split()[1:3] == ["3", "0.00%"], error


@pytest.mark.parametrize("name", _COMMANDS)
def test_help_explains_every_flag_and_its_example_parses(cli, name):
    _COMMANDS[name].configure(parser := argparse.ArgumentParser())
    assert all(action.help for action in parser._actions)
    example = cli(name, "--help")[1].partition("example:")[2].split()
    assert example[:2] == ["cgpu", name]
    parser.parse_args(example[2:])
