import equinox as eqx
import jax.numpy as jnp
from jax import Array

from . import _series
from ._manifold import CoordinateManifold, size


class Sphere(CoordinateManifold):
    """The unit vectors in Rⁿ.

    It retracts by normalisation and transports by projection. With `exponential=True` it uses
    `exp` and `parallel_transport` instead.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    exponential: bool = eqx.field(static=True)

    def __init__(self, n: int, *, exponential: bool = False) -> None:
        n = size(n, "n in Sphere(n)", 2)
        self.shape, self.dim, self.exponential = (n,), n - 1, exponential

    def __repr__(self) -> str:
        return f"Sphere({self.shape[0]}{', exponential=True' * self.exponential})"

    def project(self, z: Array) -> Array:
        return z * (1 / jnp.sqrt(z @ z))

    def project_tangent(self, y: Array, z: Array) -> Array:
        return z - y * (y @ z)

    def retract(self, y: Array, v: Array) -> Array:
        return self.project(self.exp(y, v) if self.exponential else y + v)

    def transport(self, y: Array, y_new: Array, e: Array) -> Array:
        if self.exponential:
            return self.parallel_transport(y, y_new, e)
        return self.project_tangent(y_new, e)

    def exp(self, y: Array, v: Array) -> Array:
        """The end of the great-circle arc from y with velocity v."""
        return _series.cos(v @ v) * y + _series.sinc(v @ v) * v

    def parallel_transport(self, y: Array, y_new: Array, e: Array) -> Array:
        """Carry e along the shorter great-circle arc."""
        return e - (y + y_new) * (y_new @ e) / (1 + y @ y_new)

    def tangent(self, y: Array, c: Array) -> Array:
        # The reflection that takes the farther pole to y takes the equator's plane to T_y. The two
        # poles give opposite orientations, so at one of them a coordinate changes its sign.
        side = jnp.where(y[-1] < 0, -1, 1).astype(y.dtype)
        c = jnp.append(side * c[0], c[1:])
        along = y[:-1] @ c
        return jnp.append(c - y[:-1] * (along * (1 / (1 + abs(y[-1])))), -side * along)

    def magnitude(self, y: Array) -> Array:
        return jnp.ones((), y.dtype)

    def defect(self, y: Array) -> Array:
        return abs(jnp.sqrt(y @ y) - 1)

    def _between(self, a: Array, b: Array, t: Array) -> Array:
        angle = 2 * jnp.arctan2(jnp.linalg.norm(b - a), jnp.linalg.norm(b + a))
        weight_a, weight_b = (s * _series.sinc((s * angle) ** 2) for s in (1 - t, t))
        return self.project(weight_a * a + weight_b * b)

    def _joinable(self, a: Array, b: Array) -> Array:
        return jnp.linalg.norm(a + b) > 1e-5
