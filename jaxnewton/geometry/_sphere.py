import equinox as eqx
import jax.numpy as jnp
from jax import Array

from . import _series
from ._complex import as_complex, as_pairs
from ._manifold import CoordinateManifold, flag, size
from ._orthogonal import factor_for


class Sphere(CoordinateManifold):
    """The unit vectors in Rⁿ, or with `complex=True` in Cⁿ.

    The real sphere's tangent basis at y, followed by y, has determinant 1.

    Args:
        n: the length of a vector, so the usual sphere is `Sphere(3)`.
        exponential: retract by `exp` and transport by `parallel_transport`. The default is to
            normalise and to project.
        complex: whether points are complex arrays.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    exponential: bool = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)

    def __init__(self, n: int, *, exponential: bool = False, complex: bool = False) -> None:
        self.is_complex, self.exponential = flag(complex, "complex"), exponential
        n = size(n, "n in Sphere(n)", 2 - self.is_complex)
        self.shape, self.dim = (n,), n * (1 + self.is_complex) - 1

    def __repr__(self) -> str:
        options = ", exponential=True" * self.exponential + ", complex=True" * self.is_complex
        return f"Sphere({self.shape[0]}{options})"

    def project(self, z: Array) -> Array:
        return z * factor_for(z, 1 / jnp.sqrt(_dot(z, z)))

    def project_tangent(self, y: Array, z: Array) -> Array:
        return z - y * factor_for(y, _dot(y, z))

    def retract(self, y: Array, v: Array) -> Array:
        return self.project(self.exp(y, v) if self.exponential else y + v)

    def transport(self, y: Array, y_new: Array, e: Array) -> Array:
        if self.exponential:
            return self.parallel_transport(y, y_new, e)
        return self.project_tangent(y_new, e)

    def exp(self, y: Array, v: Array) -> Array:
        """The end of the great-circle arc from y with velocity v."""
        cos, sinc = _series.cos(_dot(v, v)), _series.sinc(_dot(v, v))
        return factor_for(y, cos) * y + factor_for(v, sinc) * v

    def parallel_transport(self, y: Array, y_new: Array, e: Array) -> Array:
        """Carry e along the shorter great-circle arc."""
        along, overlap = factor_for(y, _dot(y_new, e)), factor_for(y, _dot(y, y_new))
        return e - (y + y_new) * along / (1 + overlap)

    def tangent(self, y: Array, c: Array) -> Array:
        if self.is_complex:
            return as_complex(Sphere(self.dim + 1).tangent(as_pairs(y).ravel(), c).reshape(-1, 2))
        # The reflection that takes the farther pole to y takes the equator's plane to T_y. The two
        # poles give opposite orientations, so at one of them a coordinate changes its sign.
        side = jnp.where(y[-1] < 0, -1, 1).astype(y.dtype)
        c = jnp.append(side * c[0], c[1:])
        along = y[:-1] @ c
        return jnp.append(c - y[:-1] * (along * (1 / (1 + abs(y[-1])))), -side * along)

    def magnitude(self, y: Array) -> Array:
        return jnp.ones((), y.real.dtype)

    def defect(self, y: Array) -> Array:
        return abs(jnp.sqrt(_dot(y, y)) - 1)

    def _between(self, a: Array, b: Array, t: Array) -> Array:
        angle = 2 * jnp.arctan2(jnp.linalg.norm(b - a), jnp.linalg.norm(b + a))
        weight_a, weight_b = (s * _series.sinc((s * angle) ** 2) for s in (1 - t, t))
        return self.project(factor_for(a, weight_a) * a + factor_for(b, weight_b) * b)

    def _joinable(self, a: Array, b: Array) -> Array:
        return jnp.linalg.norm(a + b) > 1e-5


def _dot(a: Array, b: Array) -> Array:
    return (a.conj() @ b).real if jnp.iscomplexobj(a) or jnp.iscomplexobj(b) else a @ b
