"""Constraints, as the user states them."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from .._types import Numeric, PyTree
from ..geometry import as_pytree
from ._problem import Problem, Restriction, has_energy
from ._term import Term, as_array, as_arrays


class Constraint(Restriction):
    """`lower ≤ g(x) ≤ upper`. With neither bound, g(x) = 0.

    Args:
        function: g, which returns a number or an array. With `nodes` it is
            `function(x_local, data_row, args)`, and holds at each row, as for a `Term`. Without,
            it is `function(x, args)` of the whole state. A problem with an energy stands for the
            value of that energy, such as an integral.
        nodes: as for a `Term`.
        data: as for a `Term`.
        lower: a number, or an array like the value of g; with `nodes`, also one for each row.
            −inf is no bound.
        upper: likewise. Where it equals `lower`, the constraint is an equation.
    """

    function: Callable[..., Numeric] | Term | Problem
    lower: Numeric
    upper: Numeric

    def __init__(
        self,
        function: Callable[..., Numeric] | Problem,
        nodes: PyTree = None,
        data: PyTree = None,
        *,
        lower: Numeric = None,
        upper: Numeric = None,
    ) -> None:
        if isinstance(function, Problem):
            if not has_energy(function) or function.constraints:
                raise ValueError(
                    "A Problem in a Constraint stands for the value of its energy, so it needs an "
                    "energy, and can have no constraints of its own."
                )
            if nodes is not None or data is not None:
                raise ValueError("An energy has its own nodes and data. Leave them out.")
            self.function = function
        elif nodes is not None:
            self.function = Term(function, nodes, data)
        elif data is not None:
            raise ValueError("data has a row for each row of nodes. Without nodes, use args.")
        else:
            self.function = as_pytree(function)
        if lower is None and upper is None:
            lower = upper = 0.0
        self.lower, self.upper = (
            None if own is None else _numbers(own, f"{name} of a Constraint")
            for name, own in (("lower", lower), ("upper", upper))
        )
        require_order(self.lower, self.upper, "a Constraint")


class Bounds(Restriction):
    """`lower ≤ x ≤ upper` for the entries of Euclidean leaves. No iterate leaves them.

    Args:
        lower: a number for all Euclidean leaves, or a pytree like the state, of numbers or of
            arrays that broadcast to each leaf. A dict may leave keys out. None and −inf are no
            bound.
        upper: likewise.
    """

    lower: PyTree
    upper: PyTree

    def __init__(self, lower: PyTree = None, upper: PyTree = None) -> None:
        if lower is None and upper is None:
            raise ValueError("Bounds needs a lower bound, an upper bound, or both.")
        self.lower, self.upper = (
            jax.tree.map(lambda a, name=name: _numbers(a, f"{name} of Bounds"), _as_tree(own))
            for name, own in (("lower", lower), ("upper", upper))
        )
        if all(map(eqx.is_array, (self.lower, self.upper))):
            require_order(self.lower, self.upper, "Bounds")


def _as_tree(value: PyTree) -> PyTree:
    """A list of numbers is an array. A tuple may have one number for each leaf."""
    return tuple(map(_as_tree, value)) if isinstance(value, tuple) else as_arrays(value)


def is_known(array: Numeric) -> bool:
    return not isinstance(array, jax.core.Tracer)


def _numbers(value: Numeric, name: str) -> Numeric:
    array = as_array(value)
    if array.dtype.kind not in "fiu":
        hint = " A bound that depends on args goes into the function of a Constraint."
        raise TypeError(
            f"{name} must hold real numbers, not {value!r:.80}.{hint * callable(value)}"
        )
    if is_known(array) and np.isnan(array).any():
        raise ValueError(f"{name} is NaN{_first(np.isnan(array))}. For no bound, use ±inf.")
    return np.array(array) if is_known(array) else array


def require_order(lower: Numeric, upper: Numeric, name: str) -> None:
    if not (is_known(lower) and is_known(upper)):
        return
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    try:
        lower, upper = np.broadcast_arrays(lower, upper)
    except ValueError:
        shapes = f"{np.shape(lower)} and {np.shape(upper)}"
        raise ValueError(f"lower and upper of {name} have the shapes {shapes}.") from None
    if (wrong := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise ValueError(
            f"The lower bound of {name} is above its upper bound, or infinite on the wrong side"
            f"{_first(wrong)}: lower is {lower[wrong][0]:g} and upper is {upper[wrong][0]:g}."
        )


def _first(mask: np.ndarray) -> str:
    return f" at entry {', '.join(map(str, np.argwhere(mask)[0]))}" if mask.ndim else ""
