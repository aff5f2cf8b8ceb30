"""Sparse direct solvers: assembly on the device, factors on the host."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._dense import DenseLU
from .._interface import Factors, LinearSolver, Operator, Plan
from .._pattern import Pattern
from . import _host
from ._ordering import minimum_degree_order


class SparseLU(LinearSolver):
    """SciPy's SuperLU, ordered by node. The choice for meshes and graphs on a CPU."""

    def plan(self, pattern: Pattern) -> Plan:
        return _plan(pattern, _host.superlu, minimum_degree_order(pattern.graph))


class Pardiso(LinearSolver):
    """Intel's Pardiso, from the extra `pardiso`. Faster than `SparseLU`, most of all in 3D."""

    def __check_init__(self) -> None:
        if importlib.util.find_spec("pypardiso") is None:
            raise ImportError(
                "Pardiso() needs pypardiso (x86 only). Install it, or jaxnewton's extra 'pardiso'."
            )

    def plan(self, pattern: Pattern) -> Plan:
        return _plan(pattern, _host.PardisoFactors, np.arange(pattern.graph.shape[0]))


def _plan(pattern: Pattern, backend: _host.Backend, node_order: np.ndarray) -> Plan:
    unknowns, _ = pattern.in_node_order(node_order)
    n = len(unknowns)
    if n == 0:
        return DenseLU().plan(pattern)
    place_of = np.full(pattern.size, n)
    place_of[unknowns] = np.arange(n)
    keys = [np.arange(n) * (n + 1)]
    for stencil in pattern.stencils:
        rows = place_of[pattern.unknowns(stencil.rows)][:, :, None]
        columns = place_of[pattern.unknowns(stencil.columns)][:, None, :]
        keys.append(np.where((rows < n) & (columns < n), columns * n + rows, n * n).ravel())
    given = np.concatenate(keys)
    distinct = np.union1d(given, np.where(given < n * n, given % n * n + given // n, given))
    slots = np.searchsorted(distinct, given[n:])
    columns, rows = np.divmod(distinct[distinct < n * n], n)
    starts = np.searchsorted(columns, np.arange(n + 1))
    arrays = (jnp.asarray(a.astype(np.int32)) for a in (unknowns, slots, rows, starts))
    return _SparsePlan(backend, *arrays)


class _SparsePlan(Plan):
    backend: _host.Backend = eqx.field(static=True)
    unknowns: Array
    slots: Array  # where each entry of each stencil goes in the compressed columns
    rows: Array
    starts: Array

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        return self._factor(self.backend, transpose, self._values(operator))[0]

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        values = self._values(operator)
        columns = jnp.searchsorted(self.starts, jnp.arange(len(values)), side="right") - 1
        values = (values + values[jnp.lexsort((columns, self.rows))]) / 2
        values += jnp.where(self.rows == columns, shift[self.unknowns][self.rows], 0)
        factors, token = self._factor(_host.definite_superlu, False, values)
        return factors, _on_host(_host.succeeded, np.True_, token)

    def _values(self, operator: Operator) -> Array:
        entries = jnp.concatenate([values.ravel() for values in operator.entries])
        return jnp.zeros(len(self.rows), entries.dtype).at[self.slots].add(entries, mode="drop")

    def _factor(self, backend: Any, transpose: bool, values: Array) -> tuple[Factors, Array]:
        matrix = values, self.rows, self.starts
        token = _on_host(functools.partial(_host.factor, backend, transpose), np.int32(0), *matrix)

        def solve(rhs: Array) -> Array:
            own = rhs[self.unknowns]
            call = functools.partial(_host.solve, backend, transpose)
            solution = _on_host(call, own, token, own, *matrix)
            return jnp.zeros_like(rhs).at[self.unknowns].set(solution)

        return Factors(solve, lambda result: _on_host(_host.release, result, token, result)), token


def _on_host(function: Callable[..., Any], like: Any, *arguments: Array) -> Array:
    result = jax.ShapeDtypeStruct(like.shape, like.dtype)
    return jax.pure_callback(function, result, *arguments, vmap_method="sequential")
