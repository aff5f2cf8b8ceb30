"""The Newton system at a point, for people to look at."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._types import Args, Coordinates, Numeric, PyTree, State, Tangent
from ..drivers import compiled, put, xp
from ..geometry import KernelBundle
from ..linalg import Pattern, Remainder
from ._field import Points
from ._inputs import distribute, split_state
from ._prepare import NO_FACTORS, Prepared, prepare, prepare_matrix
from ._problem import Problem
from ._system import System

WRONG_COUPLING = (
    "The residual couples nodes that `coupling` does not. Widen the bandwidth or add the missing "
    "edges. Node i of every leaf counts as one node, and a sum over all nodes couples them all."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Linearization:
    """The Newton equation `matrix @ c + rhs = 0`, in the coordinates of the free unknowns.

    Unknowns run over the leaves of the state, then over their nodes, then over the tangent basis.

    Attributes:
        rhs: the residual at the point, with one entry for each test vector.
        matrix: the Newton matrix. It is a dense array for a plain residual without `coupling`, a
            SciPy `LinearOperator` if a `Nonlocal` is applied and not stored, and otherwise a SciPy
            CSR array.
    """

    rhs: Array
    matrix: scipy.sparse.sparray | LinearOperator
    _prepared: Prepared = dataclasses.field(repr=False)

    def action(self, c: Coordinates) -> Array:
        """`matrix @ c`, by a `jvp` and without the matrix."""
        system, x, args = self._prepared.inputs
        return jnp.asarray(system.action(x, args, self._embedded(c))[self._free])

    def tangent(self, c: Coordinates) -> Tangent:
        """The tangent vector with coordinates c, shaped like the state."""
        system, x, _ = self._prepared.inputs
        tangent = system.domain.tangent(x, self._embedded(c))
        return jax.tree.map(jnp.asarray, system.domain.state(tangent))

    def coordinates(self, v: Tangent) -> Array:
        """The coordinates of the tangent part of v, which is shaped like the state."""
        system, x, _ = self._prepared.inputs
        domain = system.domain
        c = domain.coordinates(x, domain.points(split_state(domain.tree, v)[0]))
        return jnp.asarray(c[self._free])

    @property
    def _free(self) -> np.ndarray:
        return np.flatnonzero(self._prepared.built.pattern.is_free)

    def _embedded(self, c: Coordinates) -> Array:
        if jnp.shape(c) != self.rhs.shape:
            raise ValueError(f"Coordinates have shape {self.rhs.shape}, not {jnp.shape(c)}.")
        return put(self._prepared.system.domain.zero(), self._free, xp.asarray(c, self.rhs.dtype))


def linearize(problem: Problem, x: State, args: Args = None) -> Linearization:
    """The Newton equation at a point.

    Args:
        problem: a problem without constraints.
        x: the point.
        args: any pytree, passed on to the residual.

    Returns:
        A `Linearization`. If its matrix is sparse, this does not run under `jit` or `vmap`.

    Examples:
        >>> square = jn.Problem(lambda x, e, args: (x**2 - args) * e, jn.Euclidean())
        >>> print(jn.linearize(square, 3.0, 2.0).matrix)
        [[6.]]
    """
    prepared = prepare_matrix(problem, x, args)
    pattern = prepared.built.pattern
    rhs, entries, complete = System.assemble(*prepared.inputs)
    free = np.flatnonzero(pattern.is_free)
    if pattern.full:
        matrix = jax.device_put(entries[0][0][np.ix_(free, free)])
        return Linearization(jax.device_put(rhs[free]), matrix, prepared)
    if isinstance(rhs, jax.core.Tracer):
        raise TypeError("The matrix is a SciPy array, so linearize cannot run under jit or vmap.")
    if not complete:
        raise ValueError(WRONG_COUPLING)
    matrix = pattern.to_scipy(entries)
    if remainder := remainder_at(*prepared.inputs, entries, pattern):
        matrix = aslinearoperator(matrix) + remainder.operator
    return Linearization(jax.device_put(rhs[free]), matrix, prepared)


def remainder_at(
    system: System,
    x: Points,
    args: list[Array],
    entries: Sequence[Numeric],
    pattern: Pattern,
    dual: Numeric = False,
) -> Remainder | None:
    """What the entries leave out of the matrix, for `signature_of`. `dual` masks all unknowns."""
    if not system.assembly.has_remainder:
        return None
    operator = System.operator(system, x, args, entries)
    return Remainder.of(operator, pattern, np.broadcast_to(dual, pattern.size))


def multiplier(problem: Problem, x: State, args: Args = None) -> PyTree:
    """The Lagrange multiplier λ of a `KernelBundle` at each node: F(x) + λ A(x) = 0 at a solution.

    The multipliers of a `Constraint` are in the `Solution`.

    Args:
        problem: a problem with a `KernelBundle`.
        x: a solution.
        args: any pytree, passed on to the residual.

    Returns:
        A pytree like x, with None for the leaves that have no such bundle.

    Examples:
        >>> normal = jn.KernelBundle(lambda y, args: y)
        >>> eigen = jn.Problem(lambda x, e, A: e @ A @ x, jn.Sphere(2), bundle=normal)
        >>> print(jn.multiplier(eigen, [1.0, 0], np.diag([2.0, 5])))
        [-2.]
    """
    prepared = prepare(problem, x, args, NO_FACTORS)
    system, points, numbers = prepared.inputs
    bundles = distribute(system.domain.tree, problem.bundle, "bundle")
    if not any(isinstance(bundle, KernelBundle) for bundle in bundles):
        raise ValueError("Only a problem with a KernelBundle has a multiplier.")
    covectors = compiled(System.covector)(system, points, numbers)
    return system.domain.tree.unflatten(
        field.shaped(jax.vmap(lambda y, c, b=bundle: b.multiplier(y, c, args))(y, covector))
        if isinstance(bundle, KernelBundle)
        else None
        for field, bundle, y, covector in zip(
            system.domain.fields, bundles, points, covectors, strict=True
        )
    )
