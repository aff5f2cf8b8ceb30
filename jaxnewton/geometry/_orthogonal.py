"""Orthogonal bases by elementary operations.

Unlike `svd` and `eigh`, these have derivatives at repeated singular values, and they can be
written out entry by entry.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_WRITTEN_OUT = 3  # reflections


def real_part(value: Array) -> Array:
    """The real part. Unlike `jnp.real`, it leaves no call in the trace of a real array."""
    return value.real if jnp.iscomplexobj(value) else value


def factor_for(z: Array, factor: Array) -> Array:
    """A real factor, made complex if z is, as strict promotion of types demands."""
    return jnp.asarray(factor, z.dtype) if jnp.iscomplexobj(z) else factor


def adjoint(array: Array) -> Array:
    return array.T.conj() if jnp.iscomplexobj(array) else array.T


def complement(columns: Array, coordinates: Array) -> Array:
    """Q @ coordinates, for an orthonormal basis Q of all that is orthogonal to `columns`.

    With n×p columns, `coordinates` is (n − p)×k. Householder reflections apply Q in O(npk).
    """
    if columns.shape[1] == 0:
        return coordinates
    if columns.shape[1] > _MOST_WRITTEN_OUT:
        return _complement_by_loops(columns, coordinates)
    first = columns[:, 0]
    length = _signed_length(first, first[0])
    normal = jnp.concatenate([first[:1] + length, first[1:]])
    rest = complement(_reflected(columns[:, 1:], normal, length * normal[0])[1:], coordinates)
    return _reflected(jnp.pad(rest, ((1, 0), (0, 0))), normal, length * adjoint(normal[0]))


def _complement_by_loops(columns: Array, coordinates: Array) -> Array:
    """`complement`, in a program whose size does not grow with p."""
    p, rows = columns.shape[1], np.arange(len(columns))

    def eliminate(matrix: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        column = jnp.where(rows >= k, matrix[:, k], 0)
        length = _signed_length(column, column[k])
        normal = column + jnp.where(rows == k, length, 0)
        pivot = length * normal[k]
        return _reflected(matrix, normal, pivot), (normal, adjoint(pivot))

    def undo(matrix: Array, reflection: tuple[Array, Array]) -> tuple[Array, None]:
        return _reflected(matrix, *reflection), None

    reflections = jax.lax.scan(eliminate, columns, jnp.arange(p))[1]
    padded = jnp.pad(coordinates, ((p, 0), (0, 0))).astype(jnp.result_type(columns, coordinates))
    return jax.lax.scan(undo, padded, reflections, reverse=True)[0]


def _signed_length(column: Array, leading: Array) -> Array:
    length = jnp.sqrt(real_part(adjoint(column) @ column))
    return factor_for(column, jnp.where(real_part(leading) < 0, -length, length))


def _reflected(matrix: Array, normal: Array, pivot: Array) -> Array:
    """A unitary map. Its inverse has the conjugate pivot."""
    return matrix - jnp.outer(normal, adjoint(normal) @ matrix) / pivot


def kernel_basis(matrix: Array) -> Array:
    """Orthonormal rows that span the kernel of a matrix of full row rank."""
    rows, columns = matrix.shape
    return complement(matrix.T, jnp.asarray(np.eye(columns - rows, dtype=matrix.dtype))).T


def onto_kernel(matrix: Array, z: Array) -> Array:
    """The orthogonal projection of z, by modified Gram–Schmidt on the rows."""
    for _ in range(len(matrix)):
        row, matrix = matrix[0], matrix[1:]
        dual = row / (row @ row)
        z, matrix = z - row * (dual @ z), matrix - jnp.outer(matrix @ dual, row)
    return z


def range_basis(projector: Array, rank: int) -> Array:
    """Orthonormal rows that span the range of an orthogonal projector: pivoted Gram–Schmidt."""
    rows = []
    for _ in range(rank):
        longest = jnp.argmax(jnp.sum(projector**2, axis=1))
        row = jnp.where(jnp.arange(len(projector))[:, None] == longest, projector, 0).sum(axis=0)
        rows.append(row / jnp.sqrt(row @ row))
        projector = projector - jnp.outer(projector @ rows[-1], rows[-1])
    return jnp.stack(rows)


def polar(z: Array) -> Array:
    """The nearest matrix with orthonormal columns, by the scaled Newton iteration."""
    q, r = jnp.linalg.qr(z)

    def step(r: Array, _: None) -> tuple[Array, None]:
        inverse = adjoint(jnp.linalg.inv(r))
        balance = factor_for(r, jnp.sqrt(jnp.linalg.norm(inverse) / jnp.linalg.norm(r)))
        return (balance * r + inverse / balance) / 2, None

    return q @ jax.lax.scan(step, r, length=12)[0]


def orthonormalized(z: Array) -> Array:
    """The Q of z = QR, with a positive diagonal in R."""
    q, r = jnp.linalg.qr(z)
    return jnp.where(real_part(jnp.diagonal(r))[None] < 0, -q, q)
