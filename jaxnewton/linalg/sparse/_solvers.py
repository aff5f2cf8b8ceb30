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
    keys = []
    for stencil in pattern.stencils:
        rows = place_of[pattern.unknowns(stencil.rows)][:, :, None]
        columns = place_of[pattern.unknowns(stencil.columns)][:, None, :]
        keys.append(np.where((rows < n) & (columns < n), columns * n + rows, n * n).ravel())
    distinct, slots = np.unique(np.concatenate(keys), return_inverse=True)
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
        entries = jnp.concatenate([values.ravel() for values in operator.entries])
        values = jnp.zeros(len(self.rows), entries.dtype).at[self.slots].add(entries, mode="drop")
        matrix = values, self.rows, self.starts
        token = _on_host(
            functools.partial(_host.factor, self.backend, transpose), np.int32(0), *matrix
        )

        def solve(rhs: Array) -> Array:
            own = rhs[self.unknowns]
            call = functools.partial(_host.solve, self.backend, transpose)
            solution = _on_host(call, own, token, own, *matrix)
            return jnp.zeros_like(rhs).at[self.unknowns].set(solution)

        return Factors(solve, lambda result: _on_host(_host.release, result, token, result))


def _on_host(function: Callable[..., Any], like: Any, *arguments: Array) -> Array:
    result = jax.ShapeDtypeStruct(like.shape, like.dtype)
    return jax.pure_callback(function, result, *arguments, vmap_method="sequential")
