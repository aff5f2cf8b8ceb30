"""The three stages of a linear solver: plan for a pattern, factor a matrix, solve."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ._pattern import Pattern

LinearMap = Callable[[Array], Array]


class Operator(NamedTuple):
    """A matrix. Direct solvers read `entries`, one array a stencil; the others need none."""

    entries: Sequence[Array]
    apply: LinearMap
    # The diagonal blocks of each group, (nodes, unknowns, unknowns), if they can be had cheaply.
    diagonal: Callable[[], Sequence[Array] | None]
    preconditioner: LinearMap | None = None


class Factors(NamedTuple):
    """`solve` gives NaN where it knows that it failed. On a singular matrix it may not know."""

    solve: LinearMap
    # Frees the factors once its argument is computed, and returns that.
    release: Callable[[Array], Array] = lambda result: result


class Plan(eqx.Module):
    matrix_free: ClassVar[bool] = False

    @abc.abstractmethod
    def factor(self, operator: Operator, transpose: bool = False) -> Factors: ...


class LinearSolver(eqx.Module):
    """A way to solve the Newton equation."""

    @abc.abstractmethod
    def plan(self, pattern: Pattern) -> Plan: ...


def row_weights(matrix: Array) -> Array:
    """What scales each row to size one, so that pivots do not depend on an equation's units."""
    largest = abs(matrix).max(axis=-1)
    return 1 / jnp.where(largest > 0, largest, 1)
