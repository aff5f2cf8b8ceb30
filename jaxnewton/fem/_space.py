"""Finite element spaces of manifold-valued functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from skfem.assembly import Dofs

from ..geometry import Manifold
from ._mesh import Parts, boundaries, keys_of, locate, mapped, validate
from ._node_sets import in_node_set, on_facets
from ._reference import element, tabulate


class Space:
    """Piecewise polynomials on a scikit-fem mesh, whose nodal values lie on a manifold.

    Args:
        mesh: intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
        manifold: where the values lie.
        degree: 0, 1 or 2. Degree 1 keeps the mesh's node order, and degree 0 its cell order.
        fixed: "boundary"; names or tags of boundaries; a predicate of a point; or a boolean mask.
        projected: project onto the manifold at every point, not only interpolate between nodes.
    """

    def __init__(
        self,
        mesh: Any,
        manifold: Manifold,
        degree: int = 1,
        fixed: Any = None,
        *,
        projected: bool = False,
    ) -> None:
        validate(mesh)
        if not isinstance(manifold, Manifold):
            raise TypeError(f"A Space takes one manifold, not {manifold!r}. Mix a dict of spaces.")
        if degree not in (0, 1, 2):
            raise ValueError(f"degree must be 0, 1 or 2, but is {degree!r}.")
        self.mesh, self.manifold, self.degree, self.projected = mesh, manifold, degree, projected
        self._element = element(mesh.refdom, degree)
        self._nodes = Dofs(mesh, self._element).element_dofs.T  # of each cell
        self.points = self._points()
        # A node that no cell uses has no equation.
        unused = np.bincount(self._nodes.ravel(), minlength=len(self.points)) == 0
        self.fixed = (self._mask(fixed).T | unused).T

    def __repr__(self) -> str:
        return f"Space({self.manifold}, degree {self.degree}, {len(self.points)} nodes)"

    def interpolate(self, f: Callable[[Array], ArrayLike]) -> Array:
        """The nodal values `f(point)`. A point has shape `(dim,)`, also on an interval."""
        values = _at_points(f, self.points)
        if self.manifold.shape == () and values.shape[1:] == (1,):
            values = values[:, 0]
        if values.shape[1:] != self.manifold.shape:
            raise ValueError(
                f"f(point) has shape {values.shape[1:]}, but a point of {self.manifold} has shape "
                f"{self.manifold.shape}. On an interval, the coordinate is point[0]."
            )
        return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)

    def evaluate(self, x: ArrayLike, points: ArrayLike) -> Array:
        """The function with nodal values x, at points `(..., dim)`. It is differentiable in x."""
        dim, where = self.points.shape[1], np.asarray(points, float)
        if dim == 1 and where.shape[-1:] != (1,):
            where = where[..., None]
        if where.shape[-1:] != (dim,) or not np.isfinite(where).all():
            raise ValueError(f"points must be finite, of shape (..., {dim}), not {where.shape}.")
        cells, places = locate(self.mesh, where.reshape(-1, dim))
        values = self._values(x, cells, places[:, None])
        return values.reshape(*where.shape[:-1], *self.manifold.shape)

    def _values(self, x: ArrayLike, cells: Any, reference: np.ndarray) -> Array:
        """Values (cells, count, *shape) at reference points (1 or cells, count, dim)."""
        local = self._checked(x)[self._nodes[cells]]
        weights = tabulate(self._element, reference)[0].astype(local.dtype)
        values = weights @ local.reshape(*local.shape[:2], -1)
        values = values.reshape(*values.shape[:2], *self.manifold.shape)
        return jax.vmap(jax.vmap(self.manifold.project))(values) if self.projected else values

    def _checked(self, x: ArrayLike) -> Array:
        values, shape = jnp.asarray(x), (len(self.points), *self.manifold.shape)
        if values.shape != shape:
            raise ValueError(f"Nodal values in {self} have shape {shape}, not {values.shape}.")
        return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)

    def _points(self) -> np.ndarray:
        mesh, count = self.mesh, self._nodes.max() + 1
        if type(self._element) is mesh.elem:
            return mesh.doflocs.T.copy()
        points = np.zeros((count, len(mesh.doflocs)))
        points[self._nodes] = mapped(mesh, slice(None), self._element.doflocs[None])[0]
        return points

    def _mask(self, fixed: Any) -> np.ndarray:
        count = len(self.points)
        if fixed is None:
            return np.zeros(count, bool)
        is_mask = isinstance(fixed, np.ndarray | Array)
        if is_mask or callable(fixed):
            with jax.ensure_compile_time_eval():
                mask = np.asarray(fixed if is_mask else _at_points(fixed, self.points))
            mask = mask[:, 0] if mask.shape == (count, 1) else mask
            if mask.dtype != bool or mask.shape not in ((count,), (count, *self.manifold.shape)):
                raise ValueError(
                    f"fixed must give one boolean for each of the {count} nodes, or for each of "
                    f"their entries, but gave {mask.dtype} of shape {mask.shape}."
                )
            return mask
        if self.degree == 0:
            raise ValueError("Degree 0 has no nodes on the boundary. Fix cells with a predicate.")
        return self._on_boundaries(fixed)

    def _on_boundaries(self, names: Any) -> np.ndarray:
        mesh, mask = self.mesh, np.zeros(len(self.points), bool)
        facet_sets, node_sets = boundaries(mesh), getattr(mesh, "named_nodes", {})
        # Of two sets with one name, the facets count.
        of_nodes = {
            key: own for key, own in node_sets.items() if key not in (mesh.boundaries or {})
        }
        everything = Parts(facet_sets | of_nodes, facet_sets, note=getattr(node_sets, "note", ""))
        for key in keys_of(everything, names, "boundary"):
            if key in of_nodes:
                nodes = in_node_set(mesh, self.degree, self._nodes, key)
            else:
                nodes = on_facets(mesh, self.degree, self._nodes, np.asarray(facet_sets[key], int))
            if nodes.size == 0:
                raise ValueError(f"The set {key!r} has only midpoints, which degree 1 lacks.")
            mask[nodes] = True
        return mask


def _at_points(f: Callable[[Any], Any], points: np.ndarray) -> Array:
    try:
        return jax.vmap(lambda point: jnp.asarray(f(point)))(jnp.asarray(points))
    except jax.errors.JAXTypeError:  # f is written in NumPy, or branches in Python
        return jnp.asarray(np.array([f(point) for point in points]))
