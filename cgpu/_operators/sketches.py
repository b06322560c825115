"""The random operators. Each is a few integers; its entries are made where and when they are needed."""

from __future__ import annotations

import copyreg
import json
from typing import Any, Self, overload

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from cgpu._base.arguments import LARGEST_SIZE, check_axis, check_choice, check_count, resolve_seed
from cgpu._base.chunked import Chunked
from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Dense, Matrix
from cgpu._base.memory import require_memory
from cgpu._base.notes import note_once
from cgpu._base.types import Array, BackendName, DaskArray, HostMatrix, Kind, MatrixLike, Numbers, Seed
from cgpu._inputs import as_matrix
from cgpu.backends import backend_for
from cgpu.backends._choice import choose_execution
from cgpu.backends._costs import SMALL_PRODUCT, Operand, product_cost
from cgpu.backends._numpy import explicit_countsketch
from cgpu.backends._protocol import Backend

from .linear_map import LinearMap
from .products import Recipe, adjoint, forward


class Sketch(LinearMap):
    """An (m, n) random matrix. A subclass calls `_define`, and supplies the `_arguments` that remake it."""

    _recipe: Recipe
    _start = 0

    def __init__(self, m: int, n: int, seed: Seed) -> None:
        super().__init__(np.dtype(np.float64), (check_count("m", m), check_count("n", n, least=0)))
        self._seed = resolve_seed(seed)

    @property
    def seed(self) -> int:
        """The integer that remakes this operator."""
        return self._seed

    def _arguments(self) -> dict[str, Any]:
        raise NotImplementedError

    def _description(self) -> dict[str, Any]:
        """Plain values that identify the operator. Pickles and saved accumulators hold them: frozen."""
        m, n = self.shape
        return {
            "kind": type(self).__name__.lower(),
            "m": m,
            "n": n,
            "start": self._start,
            **self._arguments(),
        }

    def _define(self, recipe: Recipe) -> None:
        """Finish constructing the operator."""
        self._recipe = recipe
        self._text = json.dumps(self._description())  # for compilers, which guard on a plain attribute

    def _product(self, backend: Backend, X: Matrix) -> Array:
        return forward(backend, self._recipe, X)

    def _cost(self, X: Matrix | Chunked, axis: int) -> float:
        return product_cost(self._recipe, Operand.of(X, axis))

    def _transpose(self) -> Transposed:
        return Transposed(self)

    def _block(self, start: int, count: int) -> Self:
        block = object.__new__(type(self))
        block.__dict__.update(self.__dict__)
        block.shape = (self.shape[0], int(count))
        block._start = self._start + int(start)
        block._define(self._recipe.shifted(int(start)))
        return block

    def __getitem__(self, key: tuple[slice, slice]) -> Self:
        """Return ``T[:, lo:hi]``, the operator made of those columns."""
        if isinstance(key, tuple) and len(key) == 2 and all(isinstance(part, slice) for part in key):
            rows, columns = (range(size)[part] for size, part in zip(self.shape, key, strict=True))
            if rows == range(self.shape[0]) and columns.step == 1:
                return self._block(columns.start, len(columns))
        raise IndexError("only consecutive columns can be taken, as in T[:, lo:hi]; index T.toarray() for more")

    def toarray(self) -> NDArray[np.float64]:
        """Form the explicit matrix.

        Returns
        -------
        ndarray of shape (m, n)
            The entries, in float64.
        """
        require_memory(self.shape, self.dtype, "the explicit operator", "take T[:, lo:hi].toarray() instead")
        if isinstance(self._recipe, Hashing):
            return explicit_countsketch(self._recipe, self.shape[1]).toarray()
        return self._columns(self.dtype).T

    def _columns(self, dtype: np.dtype) -> np.ndarray:
        """Return the transpose of an operator that has a G, on the host."""
        assert isinstance(self._recipe, Projection)
        n, on_the_host = self.shape[1], Dense(np.empty((0, 0)))
        cost = product_cost(self._recipe, Operand(n, n, n, sparse=True)) if n else 0  # it is the product with I
        execution = choose_execution(on_the_host, None, is_small=lambda: cost <= SMALL_PRODUCT)
        return backend_for(execution, on_the_host).columns(self._recipe, n, dtype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sketch) and self._description() == other._description()

    def __hash__(self) -> int:
        return hash(tuple(self._description().items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return copyreg.__newobj__, (type(self),), self._description()  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        """Return the state as a dictionary.

        For libraries such as skops, which pair this with `__setstate__` and do not call `__reduce__`.
        """
        return self._description()

    def __setstate__(self, description: dict[str, Any]) -> None:
        self.__dict__.update(vars(from_description(description)))

    def __repr__(self) -> str:
        m, stop = self.shape[0], self._start + self.shape[1]
        arguments = "".join(f", {name}={value}" for name, value in self._arguments().items())
        block = f"[:, {self._start}:{stop}]" if self._start else ""
        return f"{type(self).__name__}(m={m}, n={stop}{arguments}){block}"


class Transposed(LinearMap):
    def __init__(self, original: Sketch) -> None:
        super().__init__(original.dtype, original.shape[::-1])
        self._original = original

    def _product(self, backend: Backend, X: Matrix) -> Array:
        return adjoint(backend, self._original._recipe, X, self.shape[0])

    def _cost(self, X: Matrix | Chunked, axis: int) -> float:
        """Estimate the product's cost.

        The adjoint costs what the original would on a dense matrix of the result's shape.
        """
        rows, columns = self.shape[0], X.shape[1 - axis]
        return product_cost(self._original._recipe, Operand(rows, columns, rows * columns, sparse=False))

    def _transpose(self) -> Sketch:
        return self._original

    def toarray(self) -> NDArray[np.float64]:
        """Form the explicit matrix.

        Returns
        -------
        ndarray of shape (n, m)
            The entries, in float64.
        """
        return self._original.toarray().T

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._original, "T")

    def __repr__(self) -> str:
        return f"{self._original!r}.T"


class CountSketch(Sketch):
    """A sparse (m, n) matrix: each column has one entry, +1 or -1, in a uniformly random row.

    Parameters
    ----------
    m, n : int
        The shape; n may be as large as 2**62.
    nonzeros : int
        Entries per column. With s of them, the operator is a stack of s independent CountSketches that
        share the m rows, scaled by 1/√s. That keeps the rank of matrices which a few rows carry.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
        Fixes every entry. None takes a new one.

    Examples
    --------
    >>> np.abs(CountSketch(4, 6, seed=0).toarray()).sum(axis=0)
    array([1., 1., 1., 1., 1., 1.])
    """

    def __init__(self, m: int, n: int, nonzeros: int = 1, seed: Seed = None) -> None:
        super().__init__(m, n, seed)
        self._nonzeros = check_count("nonzeros", nonzeros, most=self.shape[0])
        self._define(Hashing(self.seed, self.shape[0], self._nonzeros))

    @property
    def buckets(self) -> int:
        """The number of rows."""
        return self.shape[0]

    @property
    def nonzeros(self) -> int:
        """The number of entries in each column."""
        return self._nonzeros

    def _arguments(self) -> dict[str, Any]:
        return {"nonzeros": self.nonzeros, "seed": self.seed}


class _Normal(Sketch):
    """An operator whose entries are normal."""

    def __init__(self, m: int, n: int, seed: Seed, normalize: bool) -> None:
        super().__init__(m, n, seed)
        if not isinstance(normalize, bool | np.bool_):
            raise TypeError(f"normalize must be True or False, not {normalize!r}")
        self._normalize = bool(normalize)
        self._scale = 1 / float(np.sqrt(self.shape[0])) if normalize else 1.0

    @property
    def normalize(self) -> bool:
        """Whether entries have variance 1/m rather than 1."""
        return self._normalize


class Gaussian(_Normal):
    """A true Gaussian (m, n) matrix, made block by block and never stored.

    Parameters
    ----------
    m, n : int
        The shape; n may be as large as 2**62.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
        Fixes every entry. None takes a new one.
    normalize : bool
        True gives entries of variance 1/m, so that E‖Tx‖² = ‖x‖². False gives variance 1.

    Examples
    --------
    >>> (Gaussian(8, 100, seed=0) @ np.ones((100, 3))).shape
    (8, 3)
    """

    _recipe: Projection

    def __init__(self, m: int, n: int, seed: Seed = None, normalize: bool = True) -> None:
        super().__init__(m, n, seed, normalize)
        self._define(Projection(self.seed, self.shape[0], self._scale))

    def _arguments(self) -> dict[str, Any]:
        return {"seed": self.seed, "normalize": self.normalize}

    def _composed(self, X: LinearOperator) -> LinearOperator:
        if isinstance(X, CountSketch) and X.shape[0] == self.shape[1]:
            whole = CountGauss(self.shape[0], LARGEST_SIZE, X.buckets, self.seed, self.normalize, nonzeros=X.nonzeros)
            product = whole._block(X._start, X.shape[1])
            if (product.gaussian, product.countsketch) == (self, X):
                return product
        return super()._composed(X)


class CountGauss(_Normal):
    """``G @ S``: acts almost like a Gaussian (m, n) matrix, for the price of one pass over the nonzeros.

    Parameters
    ----------
    m, n : int
        The shape; n may be as large as 2**62.
    buckets : int, optional
        B, the rows of the CountSketch S. The default, 5m, is a heuristic that suits spread-out data.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
        Fixes every entry. None takes a new one.
    normalize : bool
        True gives entries of variance 1/m, so that E‖Tx‖² = ‖x‖². False gives variance 1.
    nonzeros : int
        Entries in each column of S, at most B. With one, two columns of T are equal up to sign with
        probability 1/B; with 16 they in effect never are.

    Examples
    --------
    >>> T = CountGauss(8, 1000, seed=0)
    >>> X = np.arange(3000.0).reshape(1000, 3)
    >>> np.allclose(T @ X, T[:, :400] @ X[:400] + T[:, 400:] @ X[400:])
    True
    """

    def __init__(
        self,
        m: int,
        n: int,
        buckets: int | None = None,
        seed: Seed = None,
        normalize: bool = True,
        *,
        nonzeros: int = 1,
    ) -> None:
        super().__init__(m, n, seed, normalize)
        self._buckets = check_count("buckets", 5 * self.shape[0] if buckets is None else buckets)
        self._nonzeros = check_count("nonzeros", nonzeros)
        if self._nonzeros > self._buckets:
            raise ValueError(
                f"nonzeros must be at most buckets = {self._buckets}, not {nonzeros}; lower it, or raise buckets"
            )
        if self._buckets < min(self.shape):
            note_once(
                f"{self._buckets} buckets for {self.shape[0]} rows",
                f"buckets = {self._buckets} is below m = {self.shape[0]}, and limits the rank of the sketch; "
                f"CountGauss's third argument is buckets, so if you meant the seed, write seed={self._buckets}",
            )
        hashing = Hashing(self.seed, self._buckets, self._nonzeros)
        self._define(Projection(self.seed, self.shape[0], self._scale, hashing))

    @property
    def buckets(self) -> int:
        """B, the inner dimension of ``G @ S``."""
        return self._buckets

    @property
    def nonzeros(self) -> int:
        """The number of entries in each column of S."""
        return self._nonzeros

    @property
    def countsketch(self) -> CountSketch:
        """The (B, n) factor S."""
        whole = CountSketch(self.buckets, LARGEST_SIZE, self.nonzeros, self.seed)
        return whole._block(self._start, self.shape[1])

    @property
    def gaussian(self) -> Gaussian:
        """The (m, B) factor G."""
        return Gaussian(self.shape[0], self.buckets, self.seed, self.normalize)

    def _arguments(self) -> dict[str, Any]:
        # The default is left out, so that what is stored with it stays the same from release to release.
        stacked = {"nonzeros": self.nonzeros} if self.nonzeros > 1 else {}
        return {"buckets": self.buckets, "seed": self.seed, "normalize": self.normalize, **stacked}


KINDS: dict[str, Any] = {"countgauss": CountGauss, "countsketch": CountSketch, "gaussian": Gaussian}


def from_description(description: dict[str, Any]) -> Sketch:
    """Remake an operator. Pickles of release 67b96b5 name this function in `cgpu._operators`."""
    arguments = dict(description)
    kind, start, n = arguments.pop("kind"), arguments.pop("start"), arguments.pop("n")
    return KINDS[kind](n=start + n, **arguments)[:, start:]


def make_operator(kind: str, m: int, n: int, buckets: int | None, seed: Seed, nonzeros: int = 1) -> Sketch:
    check_choice("kind", kind, KINDS)
    if kind == "countgauss":
        return CountGauss(m, n, buckets, seed, nonzeros=nonzeros)
    if buckets is not None:
        raise ValueError(f"buckets applies to kind 'countgauss', not {kind!r}; leave it out")
    if kind == "countsketch":
        return CountSketch(m, n, nonzeros, seed)
    if check_count("nonzeros", nonzeros) > 1:
        raise ValueError("nonzeros does not apply to kind 'gaussian', which has no zeros; leave it out")
    return Gaussian(m, n, seed)


def note_if_enlarged(shape: tuple[int, ...], m: int, axis: int, flag: str) -> None:
    """Note when the wrong axis may have been chosen.

    A sketch that lengthens the short axis of a matrix was most likely meant for the long one.
    """
    if len(shape) == 2 and shape[axis] < min(m, shape[1 - axis]):
        note_once(
            f"enlarging {flag}{axis} of {shape} to {m}",
            f"{flag}{axis} of the {shape[0]} x {shape[1]} matrix is its short axis, which m = {m} enlarges; "
            f"{flag}{1 - axis} sketches the long one",
        )


@overload
def sketch(
    X: HostMatrix, m: int, axis: int = ..., kind: Kind = ..., buckets: int | None = ..., seed: Seed = ...,
    backend: BackendName | None = ..., *, nonzeros: int = ...,
) -> Numbers: ...  # fmt: skip
@overload
def sketch(
    X: DaskArray, m: int, axis: int = ..., kind: Kind = ..., buckets: int | None = ..., seed: Seed = ...,
    backend: BackendName | None = ..., *, nonzeros: int = ...,
) -> DaskArray: ...  # fmt: skip
@overload
def sketch(
    X: MatrixLike, m: int, axis: int = ..., kind: Kind = ..., buckets: int | None = ..., seed: Seed = ...,
    backend: BackendName | None = ..., *, nonzeros: int = ...,
) -> Array: ...  # fmt: skip
def sketch(
    X: MatrixLike | DaskArray, m: int, axis: int = 0, kind: Kind = "countgauss", buckets: int | None = None,
    seed: Seed = None, backend: BackendName | None = None, *, nonzeros: int = 1,
) -> Array | DaskArray:  # fmt: skip
    """Reduce one axis of X to length m with a new operator.

    Parameters
    ----------
    X : array-like or sparse matrix, of shape (n, d) or (n,)
        The data, wherever it lives. It is never changed.
    m : int
        The new length of the axis.
    axis : {0, 1}
        0 reduces the rows, and 1 the columns, as samples in rows need.
    kind : {"countgauss", "countsketch", "gaussian"}
        The operator.
    buckets : int, optional
        As for `CountGauss`.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
        Pass the same one to sketch other data with the same operator.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.
    nonzeros : int
        As for `CountGauss`.

    Returns
    -------
    array of shape (m, d), (n, m) or (m,)
        Dense, where X lives; lazy for a Dask array.

    Examples
    --------
    >>> sketch(np.ones((5, 1000)), 16, axis=1, seed=0).shape
    (5, 16)
    """
    axis = check_axis(axis)
    matrix, vector = as_matrix(X)
    axis = 0 if vector else axis
    T = make_operator(kind, m, matrix.shape[axis], buckets, seed, nonzeros)
    note_if_enlarged(matrix.shape, m, axis, "axis=")
    out = T.apply(matrix, axis, backend)
    return out[:, 0] if vector else out
