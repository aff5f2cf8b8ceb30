"""A sequential pass along a band."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels import Kernel


def sweep(
    step: Callable[..., Any],
    read: Callable[[Array], tuple[Any, ...]],
    carry: Any,
    results: Any,
    count: Any,
    reverse: bool = False,
) -> Any:
    """A scan of `step(carry, *read(i))` that writes its rows over those of `results`."""

    def body(state: Any) -> Any:
        done, carry, results = state
        i = count - 1 - done if reverse else done
        carry, rows = step(carry, *read(i))
        return done + 1, carry, jax.tree.map(lambda whole, row: _put(whole, row, i), results, rows)

    start = jnp.zeros((), int), carry, results
    return lax.while_loop(lambda state: state[0] < count, body, start)[1:]


def entrywise_sweep(
    step: Callable[..., Any], read: Callable[[Array], Any], carry: Any, *rest: Any, **options: Any
) -> Any:
    """`sweep` for tiny arrays. Their entries are carried as scalars, which costs no copies."""
    models, tree = jax.tree.flatten(carry)

    def packed(entries: list[list[Array]]) -> Any:
        pairs = zip(entries, models, strict=True)
        return jax.tree.unflatten(
            tree, [jnp.stack(own).reshape(model.shape) for own, model in pairs]
        )

    def unpacked(arrays: Any) -> list[list[Array]]:
        return [list(jnp.ravel(array)) for array in jax.tree.leaves(arrays)]

    def on_entries(entries: Any, *inputs: Any) -> Any:
        carry, rows = step(packed(entries), *inputs)
        return unpacked(carry), rows

    on_entries.__name__ = step.__name__

    def written_out(*inputs: Any) -> Any:
        return Kernel(on_entries, jax.tree.map(jax.typeof, inputs), limit=5_000)(*inputs)

    entries, results = sweep(written_out, read, unpacked(carry), *rest, **options)
    return packed(entries), results


def _put(rows: Array, row: Array, i: Array) -> Array:
    """`rows`, with `row` at i. It may be narrower than the others."""
    corner = [i] + [np.zeros((), i.dtype)] * row.ndim
    return lax.dynamic_update_slice(rows, row[None], corner, allow_negative_indices=False)
