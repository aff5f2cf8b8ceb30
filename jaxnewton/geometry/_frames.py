"""Matrices with orthonormal columns, and the subspaces that they span."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._manifold import CoordinateManifold, size
from ._orthogonal import complement, orthonormalized, polar


class Frames(CoordinateManifold):
    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}{self.shape}"

    def project(self, z: Array) -> Array:
        return polar(z)

    def project_tangent(self, y: Array, z: Array) -> Array:
        overlap = y.T @ z
        return z - y @ (overlap + overlap.T) / 2

    def retract(self, y: Array, v: Array) -> Array:
        return orthonormalized(y + v)

    def tangent(self, y: Array, c: Array) -> Array:
        n, p = self.shape
        turning = self.dim - (n - p) * p
        v = y @ _skew(c[:turning], p) if turning else jnp.zeros_like(y)
        return v + complement(y, c[turning:].reshape(n - p, p)) if n > p else v

    def defect(self, y: Array) -> Array:
        return abs(y.T @ y - np.eye(self.shape[1], dtype=y.dtype)).max() / 2


class Stiefel(Frames):
    """The n×p matrices with orthonormal columns."""

    def __init__(self, n: int, p: int) -> None:
        p = size(p, "p in Stiefel(n, p)")
        n = size(n, "n in Stiefel(n, p)", max(p, 2))
        self.shape, self.dim = (n, p), n * p - p * (p + 1) // 2


class Grassmann(Frames):
    """The p-dimensional subspaces of Rⁿ, each given by an orthonormal n×p frame.

    A residual must not depend on which frame stands for a subspace.
    """

    def __init__(self, n: int, p: int) -> None:
        p = size(p, "p in Grassmann(n, p)")
        n = size(n, "n in Grassmann(n, p)", p + 1)
        self.shape, self.dim = (n, p), (n - p) * p

    def project_tangent(self, y: Array, z: Array) -> Array:
        return z - y @ (y.T @ z)

    def _between(self, a: Array, b: Array, t: Array) -> Array:
        # The subspace takes the short way. The frame turns within it to meet b without a jump,
        # except where that would take a reflection.
        turn = polar(b.T @ a)
        span = polar((1 - t) * a + t * b @ turn)
        frame = span @ polar(span.T @ ((1 - t) * a + t * b))
        return jnp.where(jnp.isfinite(frame).all(), frame, span)

    def _joinable(self, a: Array, b: Array) -> Array:
        return jnp.linalg.svd(a.T @ b, compute_uv=False)[-1] > 1e-5


def _skew(c: Array, n: int) -> Array:
    """The skew matrix with orthonormal coordinates c."""
    rows = jnp.split(c / math.sqrt(2), np.cumsum(range(n))[:-1])
    lower = jnp.stack([jnp.pad(row, (0, n - len(row))) for row in rows])
    return lower - lower.T
