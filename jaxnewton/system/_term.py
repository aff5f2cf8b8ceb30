"""The parts of which a residual or an energy is a sum."""

import numbers
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Numeric, PyTree, Scalar
from ..geometry import as_pytree

Wrapper = Callable[[PyTree], Callable[..., Scalar]]  # from the function of a term to another


class Known:
    """A pytree of NumPy arrays that stays concrete when its owner passes through `jax.jit`."""

    def __init__(self, tree: PyTree) -> None:
        self.tree = tree

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and bool(eqx.tree_equal(self.tree, other.tree))

    def __repr__(self) -> str:
        return eqx.tree_pformat(self.tree)


def _is_array_like(value: PyTree) -> bool:
    """Whether a list or tuple spells an array of numbers, and so is no pytree of arrays."""
    is_sequence = isinstance(value, list | tuple) and len(value) > 0
    return is_sequence and all(
        isinstance(v, numbers.Number | np.bool_) or _is_array_like(v) for v in value
    )


def known(tree: PyTree, name: str) -> Known:
    """The argument of this name as NumPy arrays. It is an error if it is traced."""

    def concrete(leaf: PyTree) -> np.ndarray:
        if isinstance(leaf, jax.core.Tracer):
            raise TypeError(
                f"{name} decides the structure of the matrix, so it cannot be traced. Build it "
                "with NumPy, or outside of jit."
            )
        return np.array(leaf)

    return Known(jax.tree.map(concrete, tree, is_leaf=_is_array_like))


class Term(eqx.Module):
    """A sum of one function over many small groups of nodes, such as the edges of a graph.

    Args:
        function: `function(x_local, e_local, data_row, args)`; in an energy, without `e_local`. The
            local arrays have one leading entry for each column of `nodes`.
        nodes: integers, with one row for each summand. For a product it is a pytree like the state,
            with None for the parts that the term does not use.
        data: a pytree of arrays with one row for each row of `nodes`.
    """

    function: Callable[..., Scalar]
    data: PyTree
    _nodes: Known = eqx.field(static=True)

    def __init__(self, function: Callable[..., Scalar], nodes: PyTree, data: PyTree = None) -> None:
        self.function, self._nodes = as_pytree(function), known(nodes, "nodes")
        self.data = as_arrays(data)
        tables = jax.tree.leaves(self.nodes)
        if not tables or any(t.ndim not in (1, 2) or t.dtype.kind not in "iu" for t in tables):
            raise ValueError("nodes must hold integer arrays of shape (rows, nodes of a row).")
        lengths = {jnp.shape(a)[:1] for a in (*tables, *jax.tree.leaves(self.data))}
        if len(lengths) > 1:
            raise ValueError(
                "Every array in a Term's nodes and data needs one row for each summand, but "
                f"their shapes begin with {sorted(lengths)}. Pass what all rows share in args."
            )

    @property
    def nodes(self) -> PyTree:
        """The nodes of each summand, or a pytree of such tables."""
        return self._nodes.tree

    def _wrapped(self, wrap: Wrapper) -> "Term":
        """The same term, with `wrap(function)` as its function."""
        return eqx.tree_at(lambda term: term.function, self, replace_fn=wrap)


class Nonlocal(eqx.Module):
    """A part of a residual that couples all nodes, for a list of terms or integrals.

    Its matrix is applied and never stored, and that of the other parts preconditions the whole.

    Args:
        function: `function(x, e, args)` of the whole state; or in an energy, `function(x, args)`.
    """

    function: Callable[..., Scalar]

    def __init__(self, function: Callable[..., Scalar]) -> None:
        self.function = as_pytree(function)

    def _wrapped(self, wrap: Wrapper) -> "Nonlocal":
        return Nonlocal(wrap(self.function))


def as_array(value: Numeric) -> Numeric:
    """An array, left on the host if it is there."""
    if isinstance(value, Array | np.ndarray):
        return value
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value) if traced else np.asarray(value)


def as_arrays(tree: PyTree) -> PyTree:
    """The pytree, with its lists of numbers made arrays."""

    def convert(leaf: PyTree) -> PyTree:
        return as_array(leaf) if _is_array_like(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=_is_array_like)
