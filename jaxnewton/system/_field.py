"""One leaf of the state: its nodes, and its geometry as staged functions of one node.

From here on all is real. The points of a complex manifold have a last axis for their two parts.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._types import Args, Numeric, PyTree
from ..drivers import Module, xp
from ..geometry import (
    Bundle,
    Euclidean,
    Manifold,
    Paired,
    as_complex,
    as_pairs,
    not_complex,
    on_pairs,
)
from ..kernels import Staged, stage
from ._functions import is_manifold
from ._inputs import Arguments, distribute
from ._problem import Problem
from ._slides import Slides

# For each field an array whose first axis counts nodes: all of them, or those of one element.
Points = list[Array]


class StateField(Module):
    """One leaf of the state, with its geometry staged for one node."""

    name: str = eqx.field(static=True)
    description: str = eqx.field(static=True)
    node_shape: tuple[int, ...] = eqx.field(static=True)
    point_shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    is_flat: bool = eqx.field(static=True)  # whether its coordinates are the entries of x
    is_complex: bool = eqx.field(static=True)
    tangent: Staged  # (y, c) -> B c
    coordinates: Staged  # (y, z) -> c of the tangent part of z
    retract: Staged  # (y, v) -> R_y(v)
    test_vector: Staged  # (x, k, args) -> E k
    test: Staged  # (x, ξ, k, args) -> V(y(x), y(ξ)) E k
    magnitude: Staged
    defect: Staged
    slides: Slides | None = None  # the nodes of a curved field that have only some entries fixed

    @property
    def count(self) -> int:
        return math.prod(self.node_shape)

    @property
    def test_shape(self) -> tuple[int, ...]:
        return self.test.outputs.shape

    def moves(self, free: Array) -> Array:
        """From the mask of the unknowns that are free, one of nodes or of Euclidean entries."""
        return free if self.slides is None else free.any(axis=1, keepdims=True)

    def shaped(self, rows: Array) -> Array:
        """Reshape an array with one axis of nodes to the axes that the user gave."""
        return rows.reshape(self.node_shape + rows.shape[1:])

    def rows(self, array: Numeric, ops: Any = xp) -> Array:
        """Reshape the user's array to points with one axis of nodes, unless it has that shape."""
        shape = self.count, *self.point_shape
        if self.is_complex and 2 * array.size == math.prod(shape):
            array = as_pairs(array)
        elif jnp.iscomplexobj(array):
            raise not_complex(self.name, self.description)
        return ops.asarray(array, self.retract.outputs.dtype).reshape(shape)

    def joined(self, points: Array) -> Array:
        """The points as the user knows them: complex, if the manifold is."""
        return as_complex(points) if self.is_complex else points


class Geometry(NamedTuple):
    """The user's choices for one leaf."""

    name: str
    manifold: Manifold
    transport: Callable[..., Array] | None
    bundle: Bundle | None
    given: Manifold | None = None  # the complex one that `manifold` stands for

    def in_pairs(self) -> "Geometry":
        given = self.manifold
        if not given.is_complex:
            return self
        if self.bundle is not None:
            raise ValueError(
                f"{self.name} is on {given}, which takes no bundle. Hold its real and imaginary "
                "parts on a real manifold, or state a Constraint."
            )
        real = Euclidean(*given.shape, 2) if type(given) is Euclidean else Paired(given)
        return Geometry(self.name, real, self.transport and on_pairs(self.transport), None, given)

    def test_vector(self, x: Array, k: Array, args: Args) -> Array:
        """E k, in the fibre over y(x)."""
        if self.bundle is None:
            return self.manifold.tangent(x, k)
        basis = jnp.asarray(self.bundle.basis(self.bundle.base_point(x, args), args), x.dtype)
        if len(basis) != len(k):
            raise ValueError(
                f"Each node of {self.name} has {len(k)} unknowns on {self.manifold}, but its test "
                f"space has dimension {len(basis)}. Newton's method needs as many equations as "
                "unknowns."
            )
        return jnp.tensordot(k, basis, 1)

    def carry(self, x: Array, xi: Array, e: Array, args: Args) -> Array:
        """The test vector e, transported from x to ξ: V(y(x), y(ξ)) e."""
        if self.bundle is None:
            moved = (self.transport or self.manifold.transport)(x, xi, e)
        else:
            ends = self.bundle.base_point(x, args), self.bundle.base_point(xi, args)
            moved = (
                self.transport(*ends, e)
                if self.transport
                else self.bundle.transport(*ends, e, args)
            )
        if jnp.shape(moved) != e.shape:
            raise ValueError(
                f"The transport of {self.name} acts on one node and must keep the shape {e.shape} "
                f"of a test vector, but returned shape {jnp.shape(moved)}."
            )
        return moved


def geometries(problem: Problem) -> list[Geometry]:
    named, tree = jax.tree.flatten_with_path(problem.manifold, is_manifold)
    names, manifolds = (
        [f"x{jax.tree_util.keystr(path)}" for path, _ in named],
        [m for _, m in named],
    )
    transports = distribute(tree, problem.transport, "transport")
    if callable(problem.transport) and len(manifolds) > 1:
        # One function for a product is meant for its curved parts, if they are all alike.
        if len({_describe(m) for m in manifolds if not isinstance(m, Euclidean)}) != 1:
            raise ValueError(
                "One transport cannot serve this product. Give a pytree like the manifold, with "
                "None where the default will do."
            )
        transports = [None if isinstance(m, Euclidean) else problem.transport for m in manifolds]
    bundles = distribute(tree, problem.bundle, "bundle")
    if not all(isinstance(bundle, Bundle | None) for bundle in bundles):
        raise TypeError(
            "bundle must be a Bundle, such as KernelBundle(operator), or a pytree of them."
        )
    return [own.in_pairs() for own in map(Geometry, names, manifolds, transports, bundles)]


def make_field(
    geometry: Geometry, state: jax.ShapeDtypeStruct, args: list[Numeric], arguments: Arguments
) -> StateField:
    name, manifold, given = geometry.name, geometry.manifold, geometry.given or geometry.manifold
    try:
        node_shape = given.node_shape(state.shape)
    except ValueError as error:
        raise ValueError(f"{name} does not fit its manifold. {error}") from None
    if 0 in node_shape:
        raise ValueError(f"{name} has no nodes: its shape is {state.shape}.")
    dtype, shape, dim = state.dtype, tuple(manifold.shape), manifold.dim
    point, c = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct((dim,), dtype)

    def staged(method: Callable[..., Array], *inputs: PyTree) -> Staged:
        return stage(lambda *a: jnp.asarray(method(*a), dtype), *inputs)

    def coordinates(y: Array, z: Array) -> Array:
        v = manifold.project_tangent(y, z)
        return jax.grad(lambda c: manifold.inner(y, manifold.tangent(y, c), v))(
            jnp.zeros(dim, dtype)
        )

    def test(x: Array, xi: Array, k: Array, numbers: list[Array]) -> Array:
        args = arguments.rebuild(numbers)
        return geometry.carry(x, xi, geometry.test_vector(x, k, args), args)

    return StateField(
        name,
        _describe(given),
        node_shape,
        shape,
        dim,
        type(manifold) is Euclidean,
        given.is_complex,
        staged(manifold.tangent, point, c),
        staged(coordinates, point, point),
        staged(manifold.retract, point, point),
        staged(lambda x, k, a: geometry.test_vector(x, k, arguments.rebuild(a)), point, c, args),
        staged(test, point, point, c, args),
        staged(manifold.magnitude, point),
        staged(manifold.defect, point),
    )


def _describe(manifold: Manifold) -> str:
    # A user's manifold prints its arrays, and their values must not make programs differ.
    is_ours = type(manifold).__module__.startswith("jaxnewton.")
    return repr(manifold) if is_ours else type(manifold).__name__
