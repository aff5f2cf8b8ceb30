"""A block tridiagonal band, and sequential passes along it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels import Kernel, at, fused

# Blocks up to the first width are computed entry by entry. Those beyond the second are worth a
# library call for their products, which a fused loop cannot make.
WIDEST_ENTRYWISE, WIDEST_FUSED = 3, 16


class Band(NamedTuple):
    """Block rows [lower | diagonal | upper], shape (b, 3b, n): the long axis runs along memory."""

    entries: Array

    @property
    def length(self) -> int:
        return self.entries.shape[2]

    @property
    def width(self) -> int:
        return len(self.entries)

    def row(self, i: Array) -> Array:
        return at(self.entries, i, axis=2)

    def rows(self) -> Array:
        return jnp.moveaxis(self.entries, 2, 0)

    def run(self, sweeps: Callable[..., Any], *arguments: Any) -> Any:
        """`sweeps(*arguments)`, as one piece of machine code if the blocks are small."""
        return fused(sweeps, *arguments) if self.width <= WIDEST_FUSED else sweeps(*arguments)

    def transposed(self) -> "Band":
        lower, diagonal, upper = (part.swapaxes(0, 1) for part in jnp.split(self.entries, 3, 1))
        before, after = shifted(upper, 1, self.length), shifted(lower, -1, self.length)
        return Band(jnp.concatenate([before, diagonal, after], axis=1))

    def symmetrised(self, shift: Array) -> "Band":
        """The symmetric part, with `shift` of shape (n, b) added to its diagonal."""
        diagonal = np.eye(self.width, 3 * self.width, self.width, shift.dtype)[..., None]
        return Band((self.entries + self.transposed().entries) / 2 + diagonal * shift.T[:, None])


def shifted(array: Array, start: int, length: int) -> Array:
    """`array`, moved to `start` on a last axis of the given length."""
    margins = [(0, 0, 0)] * (array.ndim - 1) + [(start, length - start - array.shape[-1], 0)]
    return lax.pad(array, np.zeros((), array.dtype), margins)


def sweep(
    step: Callable[..., Any],
    read: Callable[[Array], tuple[Any, ...]],
    carry: Any,
    results: Any,
    count: Any,
    reverse: bool = False,
    stride: int = 1,
) -> Any:
    """A scan of `step(carry, *read(i))` that writes its rows over those of `results`.

    Each round of the loop takes `stride` steps. To fill the first round, the first step repeats.
    """

    def body(state: Any) -> Any:
        done, carry, results = state
        for _ in range(stride):
            i = count - 1 - done if reverse else done
            carry, rows = step(carry, *read(i))
            done, results = done + 1, jax.tree.map(functools.partial(_put, i), results, rows)
        return done, carry, results

    start = jnp.asarray(-(-count % stride) if stride > 1 else 0, int), carry, results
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


def _put(i: Array, rows: Array, row: Array) -> Array:
    """`rows`, with `row` at i. It may be narrower than the others."""
    corner = [i] + [np.zeros((), i.dtype)] * row.ndim
    return lax.dynamic_update_slice(rows, row[None], corner, allow_negative_indices=False)
