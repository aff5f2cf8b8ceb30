"""Known fields: finite element functions that reach an integrand through `args`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._types import Args, PyTree
from ._global import Global
from ._space import Space


@jax.tree_util.register_pytree_with_keys_class
class Field:
    """A known function on a space. It is a pytree, whose one leaf is `values`.

    Anywhere in `args`, it reaches an integrand as `.value` and `.grad` at the point.

    Args:
        space: a `Space`, `Samples` or `Global`.
        values: its nodal values. They may have further leading axes, for `follow_path`, `jax.vmap`
            or `jax.lax.scan` to take off.
    """

    space: Space | Global
    values: Array

    def __init__(self, space: Space | Global, values: ArrayLike) -> None:
        if not isinstance(space, Space | Global):
            raise TypeError(f"A Field takes one Space and its nodal values, not {space!r:.80}.")
        array, shape = jnp.asarray(values), (*node_shape(space), *space.manifold.shape)
        if array.shape[array.ndim - len(shape) :] != shape:
            raise ValueError(f"Nodal values in {space} have shape {shape}, not {array.shape}.")
        self.space, self.values = space, space.manifold._as_points(array)

    def __repr__(self) -> str:
        return f"Field({self.space}, {self.values!r})"

    @property
    def _is_stacked(self) -> bool:
        """Whether the values have further leading axes, along which `follow_path` steps."""
        return self.values.ndim > len(node_shape(self.space)) + len(self.space.manifold.shape)

    def __getattr__(self, name: str) -> Array:
        hint = (
            " Only the integrand of a finite element form sees a Field at a point, and only one "
            "that it gets through args, in dicts, tuples or other pytrees."
        )
        raise AttributeError(f"A Field has no {name!r}.{hint * (name in ('value', 'grad'))}")

    def tree_flatten_with_keys(
        self,
    ) -> tuple[list[tuple[jax.tree_util.GetAttrKey, Array]], Space | Global]:
        return [(jax.tree_util.GetAttrKey("values"), self.values)], self.space

    @classmethod
    def tree_unflatten(cls, space: Space | Global, leaves: Sequence[Array]) -> "Field":
        # Transforms put anything in place of a leaf, so nothing is checked here.
        field = object.__new__(cls)
        field.space, (field.values,) = space, leaves
        return field


def node_shape(space: Space | Global) -> tuple[int, ...]:
    return (len(space.points),) if isinstance(space, Space) else ()


def fields_in(args: Args) -> list[Field]:
    return list(filter(_is_field, jax.tree.leaves(args, _is_field)))


def with_fields(args: Args, replacements: list[PyTree]) -> Args:
    """A copy of `args` in which the replacements stand for `fields_in(args)`, in that order."""
    if not replacements:
        return args
    remaining = iter(replacements)
    return jax.tree.map(lambda a: next(remaining) if _is_field(a) else a, args, is_leaf=_is_field)


def _is_field(value: object) -> bool:
    return isinstance(value, Field)
