import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ._manifold import CoordinateManifold, size


class Euclidean(CoordinateManifold):
    """All arrays of one shape. `Euclidean()` is the real line."""

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def __init__(self, *shape: int) -> None:
        self.shape = tuple(size(n, "Each size in Euclidean(*shape)") for n in shape)
        self.dim = math.prod(self.shape)

    def __repr__(self) -> str:
        return f"Euclidean({', '.join(map(str, self.shape))})"

    def project(self, z: Array) -> Array:
        return z

    def tangent(self, y: Array, c: Array) -> Array:
        return c.reshape(self.shape)

    def defect(self, y: Array) -> Array:
        return jnp.where(jnp.isfinite(y).all(), 0, jnp.inf).astype(y.dtype)
