"""Orthogonal cyclic reduction of a band: logarithmic depth, and stable without pivoting.

With z_j = (x_{2j−1}, x_{2j}), block rows 2j and 2j + 1 read L_j z_j + R_j z_{j+1} = f_j. The last
z wraps around to z_0, whose first half is otherwise unused. Each level merges the equations in
pairs: a QR factorisation removes the z that two of them share.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._interface import LinearMap, row_weights
from ._band import Band


def reduce_cyclically(matrix: Band) -> LinearMap:
    """Factor the band, and return the function that solves for blocks of shape (n, b)."""
    count, b, band = matrix.length, matrix.width, matrix.rows
    n = 2 * b
    weights = row_weights(band)
    band = band * weights[:, :, None]
    if count % 2:
        band = jnp.concatenate([band, np.eye(b, 3 * b, b, band.dtype)[None]])
    even = jnp.pad(band[0::2], ((0, 0), (0, 0), (0, b)))
    odd = jnp.pad(band[1::2], ((0, 0), (0, 0), (b, 0)))
    left, right = jnp.split(jnp.concatenate([even, odd], axis=1), 2, axis=2)

    levels = []
    while len(left) > 1:
        (l0, l1, l_rest), (r0, r1, r_rest) = _pairs(left), _pairs(right)
        merged = _isolate(jnp.concatenate([r0, l1], axis=1))
        to_left, to_right = _product(merged[:, :, :n], l0), _product(merged[:, :, n:], r1)
        levels.append((merged, to_left[:, :n], to_right[:, :n]))
        left = jnp.concatenate([to_left[:, n:], l_rest])
        right = jnp.concatenate([to_right[:, n:], r_rest])
    last = _isolate(left + right)

    def solve(rhs: Array) -> Array:
        f = jnp.pad(rhs * weights, ((0, count % 2), (0, 0))).reshape(-1, n, 1)
        known = []
        for merged, _, _ in levels:
            f0, f1, rest = _pairs(f)
            mixed = _product(merged, jnp.concatenate([f0, f1], axis=1))
            known.append(mixed[:, :n])
            f = jnp.concatenate([mixed[:, n:], rest])
        z = _product(last, f)
        for (_, to_left, to_right), g in zip(levels[::-1], known[::-1], strict=True):
            before, after = z[: len(g)], jnp.roll(z, -1, axis=0)[: len(g)]
            middle = g - _product(to_left, before) - _product(to_right, after)
            z = jnp.concatenate([jnp.stack([before, middle], 1).reshape(-1, n, 1), z[len(g) :]])
        return jnp.roll(z.reshape(-1, b), -1, axis=0)[:count]

    return solve


def _pairs(rows: Array) -> tuple[Array, Array, Array]:
    paired = len(rows) // 2 * 2
    return rows[0:paired:2], rows[1:paired:2], rows[paired:]


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")  # a GPU would round float32 to ten bits


@jax.jit
@jax.vmap
def _isolate(matrix: Array) -> Array:
    """The T with T @ matrix = [I; 0] whose lower rows are orthonormal.

    Written out, because GPU libraries form the Q of a batch one matrix at a time.
    """
    m, n = matrix.shape
    rows = jnp.arange(m)

    def reflect(k: Array, work: Array) -> Array:
        column = jnp.where(rows >= k, work[:, k], 0)
        column /= abs(column).max()
        length = jnp.copysign(jnp.sqrt(jnp.sum(column**2)), column[k])
        normal = jnp.where(rows == k, column + length, column)
        work -= jnp.outer(normal, jnp.sum(normal[:, None] * work, 0) / (length * normal[k]))
        # Clearing the column above the diagonal too leaves nothing to substitute back.
        row = work[k] / work[k, k]
        above = jnp.outer(jnp.where(rows < k, work[:, k], 0), row)
        return jnp.where(rows[:, None] == k, row[None], work - above)

    return lax.fori_loop(0, n, reflect, jnp.hstack([matrix, jnp.eye(m, dtype=matrix.dtype)]))[:, n:]
