"""Finite element spaces of manifold-valued functions."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import skfem
from jax import Array
from jax.typing import ArrayLike
from scipy.spatial import KDTree

from .._types import Args, Numeric, State
from ..geometry import Euclidean, Manifold
from ..meshes import (
    ROUND_OFF,
    SAGITTA,
    Locator,
    as_shifts,
    coincidence,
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
from ._fixed import Fixed, at_points, fixed_mask

if TYPE_CHECKING:
    from ._forms import Integrands
    from ._known import Field

Spaces: TypeAlias = Any  # a `Space`, or a pytree of spaces and `Global`s


class Jet(NamedTuple):
    """The value and the gradient of a function, as an integrand receives u and v.

    Attributes:
        value: the value at the point, shaped like a point of the manifold.
        grad: the gradient. It has the shape of `value`, followed by an axis for the coordinates.
    """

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

    Attributes:
        points: where the nodes lie, of shape (nodes, dim).
        cells: the nodes of each cell, in the order of scikit-fem's element, as a `Term` takes them.
        fixed: the mask of what is fixed.
    """

    def __init__(
        self,
        mesh: skfem.Mesh,
        manifold: Manifold,
        degree: int = 1,
        fixed: Fixed = None,
        *,
        periodic: Numeric | None = None,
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
        self.cells = self._node_of[self._copies.of_cells].astype(np.int32)
        # A node that no cell uses has no equation.
        unused = np.bincount(self.cells.ravel(), minlength=len(self.points)) == 0
        self.fixed = (fixed_mask(self, fixed).T | unused).T

    def __repr__(self) -> str:
        return f"Space({self.manifold}, degree {self.degree}, {len(self.points)} nodes)"

    def node_at(self, point: ArrayLike) -> Numeric:
        """The number of the node at a point, or an array of them for points `(..., dim)`.

        It is an error if no node lies there, to five digits.

        Examples:
            >>> fem.Space(skfem.MeshLine([0.0, 0.5, 2]), jn.Euclidean()).node_at([0.5])
            1
        """
        where = self._as_points(point)
        flat, copies = where.reshape(-1, where.shape[-1]), self._copies
        used, first = np.unique(copies.of_cells, return_index=True)
        distances, found = KDTree(copies.points[used]).query(flat)
        nearest, cells = used[found], first[found] // copies.of_cells.shape[1]
        if (missed := distances > coincidence(self.mesh, cells)).any():
            raise ValueError(
                f"{self} has no node at {flat[missed][0].tolist()}. The nearest is at "
                f"{copies.points[nearest[missed][0]].tolist()}."
            )
        nodes = self._node_of[nearest].reshape(where.shape[:-1])
        return nodes if nodes.ndim else int(nodes)

    def nodes_on(self, part: Fixed) -> np.ndarray:
        """The sorted numbers of the nodes on a part: a name, a list of names, or a predicate.

        Names are those that `fixed` takes. It is an error if the part has no node.

        Examples:
            >>> space = fem.Space(skfem.MeshLine([0.0, 0.5, 2]), jn.Euclidean())
            >>> space.nodes_on("boundary").tolist()
            [0, 2]
        """
        mask = fixed_mask(self, part)
        if not mask.any():
            raise ValueError(f"{self} has no node on {part!r:.80}.")
        return np.flatnonzero(mask.reshape(len(mask), -1).any(axis=1))

    def project(
        self,
        function: "Integrands",
        spaces: Spaces,
        x: State,
        args: Args = None,
        quadrature: int | str | None = None,
    ) -> Array:
        """The nodal values of the function in this space that is nearest, in L², to another.

        Degree 0 gives the mean over each cell, and `Samples` the values at their points. On a
        curved manifold each node is then projected onto it. What is fixed plays no part.

        Args:
            function: `function(u, point, args)`, shaped like a point of the manifold; an `Integral`
                of one over cells, for its `cell_data` or as zero outside its region; or a list.
            spaces: the space of `u`, or a dict of them, on the same mesh.
            x: the nodal values of `u`.
            args: passed on to the function. It may hold `Field`s.
            quadrature: where the function is evaluated. By default that of any `Samples` that
                take part, and otherwise twice the highest degree.

        Examples:
            >>> mesh = skfem.MeshLine([0.0, 1, 3])
            >>> space, cells = fem.Space(mesh, jn.Euclidean()), fem.Space(mesh, jn.Euclidean(), 0)
            >>> cells.project(lambda u, point, args: u.grad[0], space, [0, 2, 3]).round(6).tolist()
            [2.0, 0.5]
        """
        from ._project import project  # which integrates, and so needs this class

        return project(self, function, spaces, x, args, quadrature)

    def interpolate(self, f: "Callable[[Array], Numeric] | Field") -> Array:
        """The nodal values `f(point)`. A point has shape `(dim,)`, also on an interval.

        Args:
            f: a function of a point; or a `Field` on any mesh of the same domain, whose values are
                then projected onto the manifold, and are differentiable.

        Returns:
            An array with one point of the manifold for each node.

        Examples:
            >>> space = fem.Space(skfem.MeshLine([0.0, 0.5, 2]), jn.Euclidean())
            >>> space.interpolate(lambda point: point[0] ** 2).tolist()
            [0.0, 0.25, 4.0]
        """
        if hasattr(f, "space"):
            if isinstance(f.space, Space):
                return self._transferred(f.space, f.values)  # type: ignore[union-attr]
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
        return self.manifold._as_points(values)

    def evaluate(self, x: ArrayLike, points: ArrayLike, *, grad: bool = False) -> Numeric:
        """The values of a function of this space at any points. They are differentiable in x.

        Args:
            x: the nodal values.
            points: where to evaluate, of shape `(..., dim)`.
            grad: whether to return the gradient too.

        Returns:
            The values; or with `grad`, the `Jet` that an integrand would see at each point.

        Examples:
            >>> space = fem.Space(skfem.MeshLine([0.0, 0.5, 2]), jn.Euclidean())
            >>> print(f"{space.evaluate([0.0, 1, 4], [1.0]):.6f}")
            2.000000
        """
        self._require_values_everywhere()
        dim, where = self.points.shape[1], self._as_points(points)
        # A point on a curved surface lies a little off the flat cells that stand for it.
        reach = SAGITTA if dim > self.mesh.dim() else ROUND_OFF
        cells, places = self._locate(where.reshape(-1, dim), reach)
        local = self._checked(x)[self.cells[cells]]
        weights, slopes = tabulate(self._element, places)
        manifold = self._between_nodes
        shape = (*where.shape[:-1], *self.manifold.shape)
        if not grad:
            return _values(manifold, weights, local).reshape(shape)
        slopes = slopes @ left_inverse(mapped(self.mesh, cells, places[:, None])[1][:, 0])
        values, gradients = _jets(manifold, weights, slopes, local)
        return Jet(values.reshape(shape), gradients.reshape(*shape, dim))

    def _as_points(self, points: ArrayLike) -> np.ndarray:
        dim, where = self.points.shape[1], np.asarray(points, float)
        if dim == 1 and where.shape[-1:] != (1,):
            where = where[..., None]
        if where.shape[-1:] != (dim,) or not np.isfinite(where).all():
            raise ValueError(f"points must be finite, of shape (..., {dim}), not {where.shape}.")
        return where

    def _require_values_everywhere(self) -> None:
        """Raise unless functions have values between the nodes, which only `Samples` lack."""

    @property
    def _stand_ins(self) -> np.ndarray:
        """Each node's own number, except that a node which no cell uses is replaced by a used one.

        Such a node may lie anywhere, and hold any value.
        """
        nodes = np.full(len(self.points), self.cells[0, 0])
        nodes[self.cells] = self.cells
        return nodes

    @property
    def _between_nodes(self) -> Manifold:
        around = Euclidean(*self.manifold.shape, complex=self.manifold.is_complex)
        return self.manifold if self.projected else around

    def _in_all_cells(self, x: np.ndarray, places: np.ndarray) -> ArrayLike:
        """Values (cells, places, *shape) at the same reference points of each cell."""
        values = np.einsum("pn,cn...->cp...", tabulate(self._element, places)[0], x[self.cells])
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
        source._require_values_everywhere()
        cells, places = source._locate(self.points[self._stand_ins], SAGITTA)
        manifolds = [source._between_nodes, self.manifold]
        local = self.manifold._as_points(source._checked(x))[source.cells[cells]]
        return _on_manifolds(manifolds, tabulate(source._element, places)[0], local)

    def _checked(self, x: ArrayLike) -> Array:
        values, shape = jnp.asarray(x), (len(self.points), *self.manifold.shape)
        if values.shape != shape:
            raise ValueError(f"Nodal values in {self} have shape {shape}, not {values.shape}.")
        return self.manifold._as_points(values)


@eqx.filter_jit
def _values(manifold: Manifold, weights: np.ndarray, local: Array) -> Array:
    """The value at each point, from the weights (points, nodes) and its cell's nodal values."""
    values = jnp.einsum("pn,pn...->p...", weights.astype(local.dtype), local)
    return jax.vmap(manifold.project)(values)


@eqx.filter_jit
def _jets(
    manifold: Manifold, weights: np.ndarray, slopes: np.ndarray, local: Array
) -> tuple[Array, Array]:
    values = _values(Euclidean(), weights, local)
    # The slopes sum to zero. Differences avoid the cancellation that would cause.
    gradients = jnp.einsum("pnd,pn...->p...d", slopes.astype(local.dtype), local - local[:, :1])
    values, derivative = jax.linearize(jax.vmap(manifold.project), values)
    return values, jax.vmap(derivative, -1, -1)(gradients)


@eqx.filter_jit
def _on_manifolds(manifolds: list[Manifold], weights: np.ndarray, local: Array) -> Array:
    """Interpolate, and project onto each manifold in turn.

    Midway between opposite values there is no projection, so the nearest node's value is taken.
    """
    values = _values(Euclidean(), weights, local)
    nearest = local[jnp.arange(len(local)), weights.argmax(axis=1)]
    for manifold in manifolds:
        project, plain = jax.vmap(manifold.project), jax.lax.stop_gradient(values)
        is_finite = jnp.isfinite(plain).reshape(len(plain), -1).all(axis=1)
        is_singular = is_finite & ~manifold.contains(project(plain))
        values = project(jax.vmap(jnp.where)(is_singular, nearest, values))
    return values
