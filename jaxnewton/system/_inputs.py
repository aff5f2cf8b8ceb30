"""Bring the user's state and args into the flat form that compiled code takes."""

import enum
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from .._types import Args, Numeric, PyTree, State
from ._term import as_array

_NUMBERS = (jax.Array, np.ndarray, np.number, np.bool_, float, int, complex)
_IMMUTABLE = (types.NoneType, bool, str, bytes, enum.Enum, type, np.dtype, range, frozenset)
_FUNCTIONS = (types.FunctionType, jax.stages.Wrapped, jax.custom_jvp, jax.custom_vjp, jnp.ufunc)


class Arguments(NamedTuple):
    """All of `args` but its numbers: the pytree, and leaves such as strings and functions."""

    tree: PyTreeDef
    others: tuple[object, ...]

    @property
    def are_constant(self) -> bool:
        """False if a leaf is an object whose contents may have changed since it was last seen."""
        return all(isinstance(other, _IMMUTABLE + _FUNCTIONS) for other in self.others)

    def rebuild(self, numbers: list[Numeric]) -> Args:
        """The user's args, with these numbers in their places."""
        remaining = iter(numbers)
        return self.tree.unflatten([next(remaining) if o is None else o for o in self.others])

    def numbers_of(self, like_args: Args) -> list[Numeric]:
        pairs = zip(self.tree.flatten_up_to(like_args), self.others, strict=True)
        return [leaf for leaf, other in pairs if other is None]


def split_args(args: Args, dtype: np.dtype) -> tuple[list[Numeric], Arguments]:
    """Split args into the numbers, which are traced, and all the rest."""
    leaves, tree = jax.tree.flatten(lists_as_arrays(args, dtype))
    numbers, others = [], []
    for leaf in leaves:
        is_number = isinstance(leaf, _NUMBERS) and not isinstance(leaf, bool)
        others.append(None if is_number else leaf)
        if is_number:
            numbers.append(_strongly_typed(leaf, dtype))
    return numbers, Arguments(tree, tuple(others))


def lists_as_arrays(args: Args, dtype: DTypeLike = float) -> Args:
    """Turn each list of numbers in args into an array. Tuples stay as they are."""

    def spells_array(value: PyTree) -> bool:
        if not isinstance(value, list) or not value:
            return False
        if all(map(spells_array, value)):
            return len({np.shape(row) for row in value}) == 1
        return all(isinstance(v, int | float) and not isinstance(v, bool) for v in value)

    def convert(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, list):
            return leaf
        array = np.asarray(leaf)
        return array.astype(dtype) if array.dtype.kind == "f" else array

    return args if isinstance(args, _NUMBERS) else jax.tree.map(convert, args, is_leaf=spells_array)


def _strongly_typed(number: Numeric, dtype: np.dtype) -> Numeric:
    """Python's floats take the precision of the state, so that no way to spell one recompiles."""
    if isinstance(number, jax.Array):
        if not getattr(number, "weak_type", False):  # a random key has no such attribute
            return number
        return number.astype(dtype if number.dtype.kind == "f" else number.dtype)
    return np.asarray(number, dtype if type(number) is float else None)


def split_state(tree: PyTreeDef, x: State) -> tuple[list[Numeric], np.dtype]:
    """The arrays of x, and the real floating-point type that holds all their parts."""
    arrays = []
    for leaf in match(tree, x, "The state"):
        array = None if isinstance(leaf, dict) else as_array(leaf)
        if array is None or not (array.dtype.kind in "fciub" or array.dtype == jnp.bfloat16):
            raise TypeError(
                f"The state needs an array of numbers for each manifold, not {leaf!r:.80}. "
                "A dict of arrays takes a dict of manifolds."
            )
        arrays.append(array)
    sizes = [jnp.finfo(array.dtype).bits for array in arrays if array.dtype.kind not in "iub"]
    widest = np.float64 if max(sizes, default=64) >= 64 else np.float32
    return arrays, jax.dtypes.canonicalize_dtype(widest)


def match(tree: PyTreeDef, value: PyTree, name: str) -> list[PyTree]:
    """The part of `value` that belongs to each manifold."""
    try:
        return tree.flatten_up_to(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must be a pytree like the manifold, {tree}. {error}") from None


def distribute(tree: PyTreeDef, value: PyTree, name: str) -> list[PyTree]:
    """As `match`, but a dict may leave parts out, and one thing serves all parts."""
    if not isinstance(value, dict | list | tuple):
        return [value] * tree.num_leaves
    template = tree.unflatten([None] * tree.num_leaves)
    if isinstance(value, dict) and isinstance(template, dict):
        value = template | value
    return match(tree, value, name)
