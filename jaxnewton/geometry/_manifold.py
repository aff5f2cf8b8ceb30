"""The interface of a manifold, and all that follows from a projection alone."""

import abc
import math
import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._types import PyTree, Scalar
from ._orthogonal import factor_for, range_basis, real_part

# The largest defect of a point that counts as on a manifold: six typed digits pass.
TOLERANCE = 2e-5


class Manifold(eqx.Module):
    """A manifold whose points and tangent vectors are arrays of one `shape`.

    A subclass gives `shape`, `dim` and `project`. Everything else has a default, with the metric
    of the surrounding space. Methods act on one node unless they say otherwise.

    Attributes:
        shape: the shape of a point, and of a tangent vector.
        dim: the dimension.
    """

    shape: eqx.AbstractVar[tuple[int, ...]]
    dim: eqx.AbstractVar[int]
    is_complex = False  # whether points are complex arrays; `dim` counts real directions

    @abc.abstractmethod
    def project(self, z: Array) -> Array:
        """A point of the manifold near z: the nearest, if the defaults are to be used."""

    def project_tangent(self, y: Array, z: Array) -> Array:
        """The part of z that is tangent at y."""
        return jax.jvp(self.project, (y,), (z,))[1]

    def retract(self, y: Array, v: Array) -> Array:
        """R_y(v): the point reached from y along the tangent vector v."""
        return self.project(y + v)

    def transport(self, y: Array, y_new: Array, e: Array) -> Array:
        """V(y, y_new) e: a tangent vector at y, carried to y_new."""
        return self.project_tangent(y_new, e)

    def basis(self, y: Array) -> Array:
        """Tangent vectors of shape `(dim, *shape)`, orthonormal in `inner`."""
        units = jnp.eye(y.size, dtype=y.dtype).reshape(-1, *self.shape)
        projector = jax.vmap(lambda z: self.project_tangent(y, z).ravel())(units)
        return range_basis(projector, self.dim).reshape(self.dim, *self.shape)

    def tangent(self, y: Array, c: Array) -> Array:
        """The tangent vector with coordinates c in `basis`."""
        return jnp.tensordot(factor_for(y, c), self.basis(y), 1)

    def inner(self, y: Array, u: Array, v: Array) -> Array:
        """The inner product of two tangent vectors at y."""
        return real_part(jnp.vdot(u, v))

    def norm(self, y: Array, v: Array) -> Array:
        """The length of a tangent vector at y."""
        return jnp.sqrt(self.inner(y, v, v))

    def magnitude(self, y: Array) -> Array:
        """The length against which relative tolerances measure a step at y."""
        return jnp.sqrt(real_part(jnp.vdot(y, y)))

    def defect(self, y: Array) -> Array:
        """How far y is from the manifold, relative to its size."""
        distance = jnp.linalg.norm((self.project(y) - y).ravel())
        return distance / jnp.maximum(jnp.linalg.norm(y.ravel()), jnp.finfo(y.dtype).tiny)

    def contains(self, x: ArrayLike, tolerance: float = TOLERANCE) -> Array:
        """For each node of x, whether it lies on the manifold."""
        points = self._as_points(x)
        nodes = self.node_shape(points.shape)
        defects = jax.vmap(self.defect)(points.reshape(-1, *self.shape))
        return defects.reshape(nodes) <= tolerance

    def random_point(self, key: Array, *nodes: int) -> Array:
        """Random points of the manifold.

        Args:
            key: a JAX random key.
            nodes: the lengths of the leading axes. Without any, the result is one point.

        Returns:
            An array of shape `(*nodes, *shape)`.
        """
        kind = complex if self.is_complex else float
        noise = jax.random.normal(key, (math.prod(nodes), *self.shape), kind)
        return jax.vmap(self._from_noise)(noise).reshape(*nodes, *self.shape)

    def curve(self, start: ArrayLike, end: ArrayLike, count: int) -> Array:
        """Points on a short curve between two others: a start for Newton's method.

        Args:
            start: the first point.
            end: the last point, which must not be antipodal to the first.
            count: the number of points, both ends included.

        Returns:
            An array of shape `(count, *shape)`.

        Examples:
            >>> print(jn.Sphere(2).curve([1, 0], [0, 1], 3)[1].round(3))
            [0.707 0.707]
        """
        if count < 2:
            raise ValueError(f"A curve has at least its two ends, but count is {count}.")
        a, b = self._as_points(start), self._as_points(end)
        if a.shape != self.shape or b.shape != self.shape:
            raise ValueError(f"The ends of a curve on {self} have shape {self.shape}.")
        on_manifold = self.contains(a) & self.contains(b)
        a = _require(a, on_manifold, f"An end of the curve is not on {self}.")
        a = _require(
            a,
            self._joinable(a, b),
            f"The ends are antipodal on {self}, so no one curve is the shortest. Move an end a "
            "little, or join two curves at a point between them.",
        )
        times = jnp.linspace(0, 1, count, dtype=a.real.dtype)[1:-1]
        between = jax.vmap(lambda t: self._between(a, b, t))(times)
        return jnp.concatenate([a[None], between, b[None]])

    def _as_points(self, x: ArrayLike) -> Array:
        """x as an array of floating-point numbers, which are complex if the manifold is."""
        array = jnp.asarray(x)
        if jnp.iscomplexobj(array) and not self.is_complex:
            raise not_complex("An array of points", self)
        array = array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
        return array.astype(np.result_type(array.dtype, 1j)) if self.is_complex else array

    def node_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The leading axes of an array of points."""
        split = len(shape) - len(self.shape)
        if split < 0 or shape[split:] != tuple(self.shape):
            raise ValueError(
                f"Points of {self} have shape {self.shape}, but the array has shape {shape}. "
                "Leading axes count nodes, and the last axes hold one point."
            )
        return shape[:split]

    def _from_noise(self, z: Array) -> Array:
        return self.project(z)

    def _between(self, a: Array, b: Array, t: Array) -> Array:
        t = factor_for(a, t)
        return self.project((1 - t) * a + t * b)

    def _joinable(self, a: Array, b: Array) -> Array:
        """False if the curve jumps in its middle, as it does between antipodal points."""
        middle = jnp.array([0.5 - 1e-5, 0.5 + 1e-5], a.real.dtype)
        before, after = jax.vmap(lambda t: self._between(a, b, t))(middle)
        allowed = 0.5 * jnp.linalg.norm((b - a).ravel()) + TOLERANCE * jnp.linalg.norm(a.ravel())
        return jnp.linalg.norm((after - before).ravel()) <= allowed


class CoordinateManifold(Manifold):
    """A manifold that applies its basis in `tangent` without forming it."""

    def basis(self, y: Array) -> Array:
        return jax.vmap(lambda c: self.tangent(y, c))(jnp.eye(self.dim, dtype=y.real.dtype))


def as_pytree(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap a plain function, so that a module which holds it can pass through `jax.jit`."""
    if not callable(function):
        raise TypeError(f"Expected a function, but got {type(function).__name__}.")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def size(value: Scalar, name: str, least: int = 1) -> int:
    """Check that an argument is an integer of at least `least`, and return it."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}.")
    return operator.index(value)


def flag(value: object, name: str) -> bool:
    """Check that an argument is True or False, and return it."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r:.80}.")
    return bool(value)


def not_complex(subject: str, manifold: Manifold | str) -> TypeError:
    return TypeError(
        f"{subject} must be real on {manifold}, but is complex. Euclidean, Sphere, Stiefel and "
        "Grassmann take complex=True. Elsewhere, split it into real and imaginary parts."
    )


def _require(value: Array, condition: Array, message: str) -> Array:
    """Return `value`, or raise unless the condition holds. In a trace it raises at run time."""
    if isinstance(condition, jax.core.Tracer):
        return eqx.error_if(value, ~condition, message)
    if not condition:
        raise ValueError(message)
    return value
