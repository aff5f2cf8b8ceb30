"""The three stages of a linear solver: plan for a pattern, factor a matrix, solve."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse
from jax import Array
from jax.tree_util import Partial

from .._types import Numeric, PyTree
from ..drivers import Module, xp
from ._pattern import Pattern

LinearMap = Callable[[Array], Array]


class Operator(NamedTuple):
    """A matrix. `entries` has one array for each stencil, and is empty for a matrix-free plan.

    In an eager call the functions must be `jax.tree_util.Partial`s, which a piece can take.
    """

    entries: Sequence[Array]
    apply: LinearMap
    # For each group, the coordinates of the constant unit vectors of the surrounding space, with
    # shape (nodes, unknowns, vectors); or None if those vectors are the basis. Multigrid uses them.
    constants: Callable[[], Sequence[Array | None] | None] = lambda: None
    preconditioner: LinearMap | None = None
    # Two further summands, for the plans that take them. Neither is in `entries` or in `apply`.
    diagonal: Numeric = None
    remainder: LinearMap | None = None
    slice: Any = None  # across the orbits of a symmetry, for the plan that takes one


class Factors(NamedTuple):
    """A factored matrix.

    `solve` gives NaN where it knows that it failed. On a singular matrix it may not know.
    """

    solve: LinearMap
    # Frees the factors once its argument is computed, and returns that.
    release: Callable[[Array], Array] = lambda result: result
    # Takes a right-hand side and a relative error. Only a solver that can save by it has one.
    inexact: Callable[[Array, Array | float], Array] | None = None
    # Where `factor_definite` has tested only a part of the matrix: the costly test of the whole.
    confirm: Callable[[], Array] | None = None
    # Whether each digit of a solve costs about as much as the factors did.
    is_costly: bool = False
    # Of a preconditioner that has assembled its matrix: the product, which is quicker in that form.
    times: LinearMap | None = None

    def within(self, rhs: Array, error: Array | float) -> Array:
        """A solve that may leave about this relative error."""
        return self.inexact(rhs, error) if self.inexact else self.solve(rhs)

    def estimate(self, rhs: Array) -> Array:
        """A solve that is good to 1%, with a margin."""
        return self.within(rhs, 1e-3)

    def direction(self, rhs: Array, contraction: Array) -> Array:
        """A solve that is accurate enough for a Newton step with this expected contraction."""
        return self.within(rhs, contraction if self.is_costly else contraction / 100)

    def correction(self, rhs: Array) -> Array:
        """A solve that is accurate enough for a step that an energy will judge."""
        return self.within(rhs, 0.3) if self.is_costly else self.estimate(rhs)


class Plan(Module):
    """How to factor the matrices of one pattern.

    Its methods serve both drivers: in an eager call they take and give NumPy arrays.
    """

    # Whether the plan gets no entries.
    matrix_free: ClassVar[bool] = False
    # Whether NaN from a solve means that an iteration failed, and not that the matrix is singular.
    iterative: ClassVar[bool] = False
    # Whether the plan reads the entries as kernels store them: one entry of all elements at a time.
    by_entry: ClassVar[bool] = False
    # Whether its factors may live on the host, behind callbacks.
    uses_host: ClassVar[bool] = False

    @abc.abstractmethod
    def factor(self, operator: Operator, transpose: bool = False) -> Factors: ...

    @abc.abstractmethod
    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        """Factors of (A + Aᵀ)/2 + diag(shift), and whether that matrix is positive definite.

        `shift` is zero where an unknown is not free. If the matrix is not definite, solves may
        give anything, and the factors must still be released.
        """

    def preconditioner(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        """As `factor_definite`, for an iteration on another matrix.

        An `inexact` solve may be any definite approximation, and only a "no" need be certain.
        """
        return self.factor_definite(operator, shift)


class WrappingPlan(Plan):
    """A plan that changes the matrix, and leaves the factorisation to an inner plan."""

    inner: Plan

    @property
    def iterative(self) -> bool:  # type: ignore[override]
        return self.inner.iterative

    @property
    def uses_host(self) -> bool:  # type: ignore[override]
        return self.inner.uses_host


class LinearSolver(eqx.Module):
    """A way to solve the Newton equation. To add your own, subclass this and define `factor`.

    It then runs on the host, in float64, also under `jit`, `vmap` and `grad`. Each solution is
    refined, and counts only if its residual agrees. A subclass is an Equinox module: declare its
    settings as fields, which must be hashable.
    """

    def factor(self, matrix: scipy.sparse.csc_array) -> Callable[[np.ndarray], np.ndarray] | None:
        """Prepare to solve with a matrix.

        Args:
            matrix: the Newton matrix of the free unknowns, with rows and columns of size one.
                Its pattern is symmetric, holds the diagonal, and is the same at every step.

        Returns:
            A function from a right-hand side to its solution; or None if the matrix is singular.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define factor(matrix).")

    def factor_definite(
        self, matrix: scipy.sparse.csc_array
    ) -> Callable[[np.ndarray], np.ndarray] | None:
        """As `factor`, for `minimize`. The default is the Cholesky factors of `SparseDirect`.

        Args:
            matrix: as for `factor`, and symmetric.

        Returns:
            The solve, as for `factor`; or None unless the matrix is positive definite.
        """
        return NotImplemented


class BuiltInSolver(LinearSolver):
    """A solver that makes its own plan, and so can run on the device."""

    @abc.abstractmethod
    def plan(self, pattern: Pattern) -> Plan: ...


def as_tree(function: Callable[..., PyTree] | None) -> PyTree:
    """Wrap a function as a pytree, so that it can be passed to a piece. None stays None."""
    return function if function is None or isinstance(function, Partial) else Partial(function)


def row_weights(matrix: Array) -> Array:
    """The factors that scale each row to size one, so that pivots do not depend on units."""
    largest = abs(matrix).max(axis=-1)
    return 1 / xp.where(largest > 0, largest, 1)
