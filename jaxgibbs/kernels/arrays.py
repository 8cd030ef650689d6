"""Indexing and products for arrays whose last axis runs over chains.

The tuned kernels keep chains on the minor axis, so that the arithmetic of a 4 x 4 matrix, and a
gather from it, fill the vector lanes. `vmap` cannot give that layout: it moves chains to the
front, and turns a slice at a loop counter into a gather.
"""

from functools import reduce
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import forms
from jaxgibbs.plan.tiles import round_up

_LARGEST_FUSED_PRODUCT = 16
_LARGEST_CHEAP_PRODUCT = 2**19
_LARGEST_REDUCED_PRODUCT = 2**16  # multiplications a chain, up to which a GPU needs no library
_NARROW, _PIECE = 8, 512
_MOST_INDICATORS = 2**24
_SHORTEST_PIECE, _RESULTS_A_ROW = 256, 8  # the pieces' results stay smaller than their factors

_Arrays = TypeVar("_Arrays")


def once(arrays: _Arrays) -> _Arrays:
    """Have these arrays computed by themselves, and stored.

    On a CPU, XLA otherwise fuses a small array's whole formula into each large loop that reads it.
    On a GPU it weighs that against a launch. Do not use it in a loop whose turn reads and writes
    under 1 KiB: XLA compiles such a loop whole, and aborts the process at a barrier.
    """
    return arrays if forms.is_static() else lax.optimization_barrier(arrays)


def take(array: Array, index: Array) -> Array:
    """Return `array[index]` for a traced scalar that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def put(array: Array, value: Array, index: Array) -> Array:
    """Replace `array[index]` for a traced scalar that is known to be in range."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def pick(matrix: Array, row: Array, column: Array) -> Array:
    """Return `matrix[row, column]` of an (a, b, C) array, for indices known to be in range."""
    index = row.astype(np.uint32) * matrix.shape[1] + column.astype(np.uint32)
    chains = matrix.shape[2]
    numbers = lax.GatherDimensionNumbers((index.ndim,), (0,), (0,))
    flat = matrix.reshape(-1, chains)
    return lax.gather(flat, index[..., None], numbers, (1, chains), mode="promise_in_bounds")


def rows_at(array: Array, rows: Array) -> Array:
    """Return `array[rows]`, for indices (T,) that are known to be in range."""
    return jnp.asarray(array).at[rows.astype(np.uint32)].get(mode="promise_in_bounds")


def put_rows(array: Array, values: Array, rows: Array) -> Array:
    """Replace `array[rows]`, for indices (T,) that are known to be in range.

    Only a row of padding may be named twice. A GPU then needs no atomic writes, which are slow.
    """
    places = array.at[rows.astype(np.uint32)]
    return places.set(values, mode="promise_in_bounds", unique_indices=forms.is_static())


def sums_by_code(values: Array, codes: Array, count: int) -> Array:
    """Sum the rows of `values` (n, k) that have each code from 0 to `count` - 1.

    A GPU's scatter adds in no fixed order, so the static form multiplies by indicators. So does a
    small sum, as a hastily compiled scatter is slow.
    """

    def scattered(values: Array, codes: Array) -> Array:
        sums = jnp.zeros((count, values.shape[1]), values.dtype)
        return sums.at[codes.astype(np.uint32)].add(values, mode="promise_in_bounds")

    def multiplied(values: Array, codes: Array) -> Array:
        marks = (lax.iota(codes.dtype, count)[:, None] == codes[None]).astype(values.dtype)
        return long_product(marks, values)

    def in_pieces(values: Array, codes: Array) -> Array:
        if (pieces := -(-len(codes) * count // _MOST_INDICATORS)) == 1:
            return multiplied(values, codes)
        spare = -len(codes) % pieces
        values = jnp.pad(values, ((0, spare), (0, 0))).reshape(pieces, -1, values.shape[1])
        parts = values, jnp.pad(codes, (0, spare)).reshape(pieces, -1)
        empty = jnp.zeros((count, values.shape[2]), values.dtype)
        return lax.scan(lambda sums, part: (sums + multiplied(*part), None), empty, parts)[0]

    if values.size * count <= _LARGEST_CHEAP_PRODUCT:
        return multiplied(values, codes)
    return forms.either(scattered, in_pieces, values, codes)


def long_product(a: Array, b: Array) -> Array:
    """Multiply (i, n) or (n,) by (n, k), where n counts a table's rows, and i and k are small.

    A GPU's library would give so small a result to a few threads, and leave the rest idle. So the
    static form multiplies pieces of the rows side by side, and adds up the results.
    """
    n, k = b.shape
    piece = max(_SHORTEST_PIECE, round_up(a.size // max(n, 1) * k // _RESULTS_A_ROW))
    if not forms.is_static() or n <= 2 * piece:
        return jnp.matmul(a, b, precision="highest")
    if a.ndim == 1:
        return long_product(a[None], b)[0]
    a = jnp.pad(a, ((0, 0), (0, -n % piece))).reshape(len(a), -1, piece)
    b = jnp.pad(b, ((0, -n % piece), (0, 0))).reshape(-1, piece, k)
    return jnp.einsum("isn,snk->sik", a, b, precision="highest").sum(axis=0)


def column_sums(array: Array) -> Array:
    """Sum over the first axis. A few slices added up are vectorised, and a reduction is not."""
    if len(array) > _LARGEST_FUSED_PRODUCT:
        return array.sum(axis=0, dtype=array.dtype)
    return reduce(lax.add, (lax.index_in_dim(array, i, 0, False) for i in range(len(array))))


def transpose(matrix: Array) -> Array:
    """Transpose each chain's matrix in an (a, b, C) array."""
    return lax.transpose(matrix, (1, 0, 2))


def diagonal(matrix: Array) -> Array:
    """Return the (p, C) diagonals of a (p, p, C) array."""
    p = len(matrix)
    return lax.slice_in_dim(matrix.reshape(p * p, -1), 0, p * p, p + 1)


def identity(size: int, dtype: np.dtype) -> Array:
    """Return an identity matrix (size, size, 1) that broadcasts over chains."""
    return jnp.eye(size, dtype=dtype)[..., None]


def gram_of(matrix: Array) -> Array:
    """Multiply (i, j, C) by its own transpose, which for one chain is then never copied."""
    rows, length, chains = matrix.shape
    if forms.is_static() and rows <= _NARROW:
        return jnp.sum(matrix[:, None] * matrix[None], axis=2)
    if forms.is_static() and length > _PIECE and not length % _PIECE:
        # A batched product gives each chain one block of threads, which would leave most idle.
        # The barrier makes one transposed copy serve as both factors.
        pieces = matrix.reshape(rows, -1, _PIECE, chains).transpose(1, 3, 0, 2)
        pieces = lax.optimization_barrier(pieces)
        products = jnp.einsum("scij,sckj->scik", pieces, pieces, precision="highest")
        return products.sum(axis=0).transpose(1, 2, 0)
    if matrix.shape[2] > 1:
        return matmul(matrix, transpose(matrix))
    alone = matrix[..., 0]
    return jnp.einsum("ij,kj->ik", alone, alone, precision=lax.Precision.HIGHEST)[..., None]


def matmul(a: Array, b: Array) -> Array:
    """Multiply (i, j, C) by (j, k, C) chain by chain. Either C may be 1.

    Precision is the highest: a GPU would otherwise round float32 operands to TF32.
    """
    highest = lax.Precision.HIGHEST
    if forms.is_static() and len(b) > _LARGEST_FUSED_PRODUCT:
        is_small = len(a) * len(b) * b.shape[1] <= _LARGEST_REDUCED_PRODUCT
        if is_small:  # one launch, where the library needs three with its transposes
            return jnp.sum(a[:, :, None] * b[None], axis=1)
    if a.shape[2] == b.shape[2] == 1:
        return lax.dot(a[..., 0], b[..., 0], precision=highest)[..., None]
    if len(b) <= _LARGEST_FUSED_PRODUCT:
        return sum((a[:, j, None] * b[None, j] for j in range(1, len(b))), a[:, :1] * b[:1])
    return jnp.einsum("ijc,jkc->ikc", a, b, precision=highest)
