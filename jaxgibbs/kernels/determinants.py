"""Inverses and log determinants of many small matrices, with cheap derivatives of any order."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgibbs.kernels.arrays import diagonal
from jaxgibbs.kernels.linalg import cholesky_pair


@jax.custom_jvp
def inverse_and_log_determinant(matrices: Array) -> tuple[Array, Array]:
    """Return A^-1 (k, k, N) and log |A| (N,) of positive definite matrices (k, k, N).

    The derivatives are -A^-1 dA A^-1 and tr(A^-1 dA), so nothing of the factorisation is stored.
    """
    factor, half = cholesky_pair(matrices)
    inverse = jnp.einsum("ijn,ikn->jkn", half, half, precision="highest")
    return inverse, 2 * jnp.log(diagonal(factor)).sum(axis=0)


@inverse_and_log_determinant.defjvp
def _derivatives(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (change,), (inverse, log_determinant) = tangents, inverse_and_log_determinant(*primals)
    moved = jnp.einsum("ijn,jkn,kln->iln", inverse, change, inverse, precision="highest")
    return (inverse, log_determinant), (-moved, jnp.sum(inverse * change, axis=(0, 1)))
