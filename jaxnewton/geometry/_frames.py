"""Matrices with orthonormal columns, and the subspaces that they span."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._complex import as_complex
from ._manifold import CoordinateManifold, flag, size
from ._orthogonal import adjoint, complement, factor_for, orthonormalized, polar


class Frames(CoordinateManifold):
    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)

    def __repr__(self) -> str:
        n, p = self.shape
        return f"{type(self).__name__}({n}, {p}{', complex=True' * self.is_complex})"

    def project(self, z: Array) -> Array:
        return polar(z)

    def project_tangent(self, y: Array, z: Array) -> Array:
        overlap = adjoint(y) @ z
        return z - y @ (overlap + adjoint(overlap)) / 2

    def retract(self, y: Array, v: Array) -> Array:
        return orthonormalized(y + v)

    def tangent(self, y: Array, c: Array) -> Array:
        n, p = self.shape
        turning = self.dim - (n - p) * p * (1 + self.is_complex)
        skew = _skew_hermitian if self.is_complex else _skew
        v = y @ skew(c[:turning], p) if turning else jnp.zeros_like(y)
        if n == p:
            return v
        across = as_complex(c[turning:].reshape(-1, 2)) if self.is_complex else c[turning:]
        return v + complement(y, across.reshape(n - p, p))

    def defect(self, y: Array) -> Array:
        return abs(adjoint(y) @ y - np.eye(self.shape[1], dtype=y.dtype)).max() / 2


class Stiefel(Frames):
    """The n×p matrices with orthonormal columns: real, or with `complex=True` complex.

    Args:
        n: the length of each column.
        p: the number of columns.
        complex: whether points are complex arrays.
    """

    def __init__(self, n: int, p: int, *, complex: bool = False) -> None:
        p, self.is_complex = size(p, "p in Stiefel(n, p)"), flag(complex, "complex")
        n = size(n, "n in Stiefel(n, p)", max(p, 2 - self.is_complex))
        self.shape = n, p
        self.dim = 2 * n * p - p * p if complex else n * p - p * (p + 1) // 2


class Grassmann(Frames):
    """The p-dimensional subspaces of Rⁿ, or with `complex=True` of Cⁿ.

    Each is given by an orthonormal n×p frame. A residual must not depend on which.

    Args:
        n: the length of each column.
        p: the number of columns.
        complex: whether points are complex arrays.
    """

    def __init__(self, n: int, p: int, *, complex: bool = False) -> None:
        p, self.is_complex = size(p, "p in Grassmann(n, p)"), flag(complex, "complex")
        n = size(n, "n in Grassmann(n, p)", p + 1)
        self.shape, self.dim = (n, p), (n - p) * p * (1 + self.is_complex)

    def project_tangent(self, y: Array, z: Array) -> Array:
        return z - y @ (adjoint(y) @ z)

    def _between(self, a: Array, b: Array, t: Array) -> Array:
        # The subspace takes the short way. The frame turns within it to meet b without a jump,
        # except where that would take a reflection.
        turn, t = polar(adjoint(b) @ a), factor_for(a, t)
        span = polar((1 - t) * a + t * b @ turn)
        frame = span @ polar(adjoint(span) @ ((1 - t) * a + t * b))
        return jnp.where(jnp.isfinite(frame).all(), frame, span)

    def _joinable(self, a: Array, b: Array) -> Array:
        return jnp.linalg.svd(adjoint(a) @ b, compute_uv=False)[-1] > 1e-5


def _skew(c: Array, n: int) -> Array:
    """The skew matrix with orthonormal coordinates c."""
    rows = jnp.split(c / math.sqrt(2), np.cumsum(range(n))[:-1])
    lower = jnp.stack([jnp.pad(row, (0, n - len(row))) for row in rows])
    return lower - lower.T


def _skew_hermitian(c: Array, n: int) -> Array:
    """The skew-Hermitian matrix with coordinates c: their skew part, plus i times the other."""
    matrix = c.reshape(n, n)
    return lax.complex(matrix - matrix.T, matrix + matrix.T) / 2
