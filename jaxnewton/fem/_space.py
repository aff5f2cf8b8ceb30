"""Finite element spaces of manifold-valued functions."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..geometry import Euclidean, Manifold
from ._fixed import at_points, fixed_mask
from .meshes import (
    ROUND_OFF,
    SAGITTA,
    Locator,
    as_shifts,
    cut_open,
    element,
    joined,
    left_inverse,
    mapped,
    numbered,
    own_shifts,
    seams,
    tabulate,
    validate,
)


class Jet(NamedTuple):
    """A function at points. `grad` has the shape of `value`, then the mesh's dimension."""

    value: Array
    grad: Array


class Space:
    """Piecewise polynomials on a scikit-fem mesh, whose nodal values lie on a manifold.

    Args:
        mesh: intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
        manifold: where the values lie.
        degree: 0, 1 or 2. Degree 1 keeps the mesh's node order, and degree 0 its cell order.
        fixed: "boundary"; names or tags of boundaries or regions; a predicate of a point; a boolean
            mask; or a dict from names to True, or to one boolean for each entry of a value.
        periodic: a list of shifts. Nodes that they map onto each other become one.
        projected: project onto the manifold at every point, not only interpolate between nodes.
    """

    def __init__(
        self,
        mesh: Any,
        manifold: Manifold,
        degree: int = 1,
        fixed: Any = None,
        *,
        periodic: Any = None,
        projected: bool = False,
    ) -> None:
        validate(mesh)
        if not isinstance(manifold, Manifold):
            raise TypeError(
                f"A Space takes one manifold, such as Sphere(3), not {manifold!r}. "
                "For several, use a dict of spaces."
            )
        if degree not in (0, 1, 2):
            raise ValueError(f"degree must be 0, 1 or 2, but is {degree!r}.")
        self.mesh, self.manifold, self.degree, self.projected = mesh, manifold, degree, projected
        self._element = element(mesh.refdom, degree)
        self._shifts = as_shifts(periodic, len(mesh.doflocs))
        # A node has a copy on each side of a period. Cells of degree 0 share none.
        cut = cut_open(mesh)
        self._copies = numbered(cut, degree)
        shared = numbered(cut, 1) if degree == 0 and len(self._shifts) else self._copies
        self._seams, pairs = seams(mesh, max(degree, 1), shared, self._shifts)
        pairs = pairs if degree else pairs[:, :0]
        self._node_of, self.points = joined(mesh, degree, self._copies, pairs)
        self._nodes = self._node_of[self._copies.of_cells].astype(np.int32)  # of each cell
        # A node that no cell uses has no equation.
        unused = np.bincount(self._nodes.ravel(), minlength=len(self.points)) == 0
        self.fixed = (fixed_mask(self, fixed).T | unused).T

    def __repr__(self) -> str:
        return f"Space({self.manifold}, degree {self.degree}, {len(self.points)} nodes)"

    def interpolate(self, f: Any) -> Array:
        """The nodal values `f(point)`. A point has shape `(dim,)`, also on an interval.

        `f` may be a `Field` on any mesh of the same domain. Its values are then projected onto the
        manifold, and are differentiable.
        """
        if isinstance(getattr(f, "space", None), Space):
            return self._transferred(f.space, f.values)
        if hasattr(f, "space"):
            raise TypeError("A Field of a Global is one point: pass a function that returns it.")
        if not callable(f):
            raise TypeError(f"Expected a function of a point, or a Field, but got {f!r:.80}.")
        values = at_points(f, self.points)
        if self.manifold.shape == () and values.shape[1:] == (1,):
            values = values[:, 0]
        if values.shape[1:] != self.manifold.shape:
            raise ValueError(
                f"f(point) has shape {values.shape[1:]}, but a point of {self.manifold} has shape "
                f"{self.manifold.shape}. On an interval, the coordinate is point[0]."
            )
        return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)

    def evaluate(self, x: ArrayLike, points: ArrayLike, *, grad: bool = False) -> Any:
        """The function with nodal values x, at points `(..., dim)`. It is differentiable in x.

        With `grad`, the result is the pair of `.value` and `.grad` that an integrand sees.
        """
        dim, where = self.points.shape[1], np.asarray(points, float)
        if dim == 1 and where.shape[-1:] != (1,):
            where = where[..., None]
        if where.shape[-1:] != (dim,) or not np.isfinite(where).all():
            raise ValueError(f"points must be finite, of shape (..., {dim}), not {where.shape}.")
        # A point on a curved surface lies a little off the flat cells that stand for it.
        reach = SAGITTA if dim > self.mesh.dim() else ROUND_OFF
        cells, places = self._locate(where.reshape(-1, dim), reach)
        local = self._checked(x)[self._nodes[cells]]
        weights, slopes = tabulate(self._element, places)
        manifold = self._between_nodes
        shape = (*where.shape[:-1], *self.manifold.shape)
        if not grad:
            return _values(manifold, weights, local).reshape(shape)
        slopes = slopes @ left_inverse(mapped(self.mesh, cells, places[:, None])[1][:, 0])
        values, gradients = _jets(manifold, weights, slopes, local)
        return Jet(values.reshape(shape), gradients.reshape(*shape, dim))

    @property
    def _between_nodes(self) -> Manifold:
        return self.manifold if self.projected else Euclidean(*self.manifold.shape)

    def _in_all_cells(self, x: np.ndarray, places: np.ndarray) -> ArrayLike:
        """Values (cells, places, *shape) at the same reference points of each cell."""
        values = np.einsum("pn,cn...->cp...", tabulate(self._element, places)[0], x[self._nodes])
        return jax.vmap(jax.vmap(self.manifold.project))(values) if self.projected else values

    @functools.cached_property
    def _locate(self) -> Locator:
        return Locator(self.mesh, np.vstack([self._shifts, own_shifts(self.mesh)]))

    def _transferred(self, source: "Space", x: ArrayLike) -> Array:
        has, needs = ((own.points.shape[1], own.manifold.shape) for own in (source, self))
        if has != needs:
            raise ValueError(
                f"The field has {has[0]} coordinates and values of shape {has[1]}, but {self} has "
                f"{needs[0]} and {needs[1]}."
            )
        # A node that no cell uses may lie anywhere, and any value serves it.
        stand_in = np.full(len(self.points), self._nodes[0, 0])
        stand_in[self._nodes] = self._nodes
        cells, places = source._locate(self.points[stand_in], SAGITTA)
        manifolds = [source._between_nodes, self.manifold]
        local = source._checked(x)[source._nodes[cells]]
        return _on_manifolds(manifolds, tabulate(source._element, places)[0], local)

    def _checked(self, x: ArrayLike) -> Array:
        values, shape = jnp.asarray(x), (len(self.points), *self.manifold.shape)
        if values.shape != shape:
            raise ValueError(f"Nodal values in {self} have shape {shape}, not {values.shape}.")
        return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


@eqx.filter_jit
def _values(manifold: Manifold, weights: Any, local: Array) -> Array:
    """At each point, from the weights (points, nodes) and the values of its cell's nodes."""
    values = jnp.einsum("pn,pn...->p...", weights.astype(local.dtype), local)
    return jax.vmap(manifold.project)(values)


@eqx.filter_jit
def _jets(manifold: Manifold, weights: Any, slopes: Any, local: Array) -> tuple[Array, Array]:
    values = _values(Euclidean(), weights, local)
    # The slopes sum to zero. Differences avoid the cancellation that would cause.
    gradients = jnp.einsum("pnd,pn...->p...d", slopes.astype(local.dtype), local - local[:, :1])
    values, derivative = jax.linearize(jax.vmap(manifold.project), values)
    return values, jax.vmap(derivative, -1, -1)(gradients)


@eqx.filter_jit
def _on_manifolds(manifolds: list[Manifold], weights: Any, local: Array) -> Array:
    """Midway between opposite values there is no projection, and the nearest node stands in."""
    values = _values(Euclidean(), weights, local)
    nearest = local[jnp.arange(len(local)), weights.argmax(axis=1)]
    for manifold in manifolds:
        project, plain = jax.vmap(manifold.project), jax.lax.stop_gradient(values)
        is_finite = jnp.isfinite(plain).reshape(len(plain), -1).all(axis=1)
        is_singular = is_finite & ~manifold.contains(project(plain))
        values = project(jax.vmap(jnp.where)(is_singular, nearest, values))
    return values
