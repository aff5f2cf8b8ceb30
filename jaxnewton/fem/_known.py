"""Known fields: finite element functions that reach an integrand through `args`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._space import Space


@jax.tree_util.register_pytree_with_keys_class
class Field:
    """The function in `space` with these nodal values. It is a pytree, whose one leaf is `values`.

    Anywhere in `args`, it reaches an integrand as `.value` and `.grad` at the point. `values` may
    have further leading axes, for `follow_path`, `jax.vmap` or `jax.lax.scan` to take off.
    """

    space: Space
    values: Array

    def __init__(self, space: Space, values: ArrayLike) -> None:
        if not isinstance(space, Space):
            raise TypeError(f"A Field takes one Space and its nodal values, not {space!r:.80}.")
        array, shape = jnp.asarray(values), (len(space.points), *space.manifold.shape)
        if array.shape[-len(shape) :] != shape:
            raise ValueError(f"Nodal values in {space} have shape {shape}, not {array.shape}.")
        self.space = space
        self.values = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)

    def __repr__(self) -> str:
        return f"Field({self.space}, {self.values!r})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], Space]:
        return [(jax.tree_util.GetAttrKey("values"), self.values)], self.space

    @classmethod
    def tree_unflatten(cls, space: Space, leaves: Any) -> "Field":
        # Transforms put anything in place of a leaf, so nothing is checked here.
        field = object.__new__(cls)
        field.space, (field.values,) = space, leaves
        return field
