"""Smoothed aggregation for one group of nodes: the numerical set-up, and the cycle."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels import probe
from .._dense import cholesky, pivoted_lu
from .._interface import LinearMap
from ..blocks import Sparsity, inverses, products, take
from ._hierarchy import MOST_DENSE_UNKNOWNS, Coarsening

_POWER_ITERATIONS = 10
# Jacobi steps with these weights over the spectral radius are Chebyshev's polynomial for the
# upper part of the spectrum.
_LOW, _HIGH = 0.15, 1.1
_WEIGHTS = tuple(2 / (_HIGH + _LOW + s * (_HIGH - _LOW) * 0.5**0.5) for s in (1, -1))
_COARSE = 0.0
_MARGIN = 16  # eps of the diagonal, so that round-off refutes no definite matrix


class Inverse(NamedTuple):
    """An approximate inverse. It is positive definite if `sound` and asked to be."""

    apply: LinearMap
    sound: Array


def multigrid(
    levels: Sequence[Coarsening],
    sparsity: Sparsity,
    blocks: Array,
    constants: Array | None,
    definite: bool,
    visits: int = 1,
) -> Inverse:
    """One cycle, for vectors of shape (nodes, unknowns of a node).

    If `definite`, the matrix is symmetric, and the result is sound wherever that is definite.
    """
    count, width = sparsity.bins.count, blocks.shape[1]
    if count * width <= MOST_DENSE_UNKNOWNS:
        solve, sound = dense_inverse(sparsity.dense(blocks, count), definite)
        return Inverse(lambda r: solve(r.ravel()).reshape(r.shape), sound)

    diagonal = sparsity.diagonal(blocks)
    is_empty = (diagonal == 0).all(axis=2)
    jacobi, sound = block_inverses(diagonal, definite)
    if not levels:
        return Inverse(lambda r: times(jacobi, r), sound)
    jacobi /= _spectral_radius(sparsity, blocks, jacobi)

    level, *lower = levels
    tentative, coarse_constants = _tentative(level, constants, width, blocks.dtype)
    tentative = jnp.where(is_empty[:, :, None], 0, tentative)
    smoothing = level.prolongation.scaled(4 / 3 * jacobi, level.a_times_t(blocks, tentative))
    up = level.prolongation.placed(tentative, level.aggregate) - smoothing
    down = level.mirror(up).mT
    coarse_blocks = level.galerkin(down, level.a_times_p(blocks, up))
    # Coarse levels are cheap, and two visits to each keep the convergence from fading with depth.
    coarse = multigrid(lower, level.coarse, coarse_blocks, coarse_constants, definite, visits=2)
    corrections = [_COARSE] * (visits if lower else 1)
    schedule = np.array([*_WEIGHTS, *corrections, *_WEIGHTS[::-1]], blocks.dtype)

    def correct(residual: Array) -> Array:
        return level.prolongation.times(up, coarse.apply(level.restriction.times(down, residual)))

    def cycle(rhs: Array) -> Array:
        # As a loop, the cycle compiles each product only once.
        def step(x: Array, weight: Array) -> tuple[Array, None]:
            residual = rhs - sparsity.times(blocks, x)
            change = lax.cond(
                weight == _COARSE, correct, lambda r: weight * times(jacobi, r), residual
            )
            return x + change, None

        return lax.scan(step, schedule[0] * times(jacobi, rhs), jnp.asarray(schedule[1:]))[0]

    return Inverse(cycle, sound & coarse.sound)


def single_multigrid(
    levels: Sequence[Coarsening],
    sparsity: Sparsity,
    blocks: Array,
    constants: Array | None,
    definite: bool,
) -> Inverse:
    """`multigrid` in float32. Memory sets its pace, so it is nearly twice as fast.

    The Krylov method around it restores the digits. It fails beyond a condition of about 1e8.
    """

    def single(array: Array) -> tuple[Array, Array]:
        size = jnp.maximum(abs(array).max(), jnp.finfo(array.dtype).tiny)
        return (array / size).astype(np.float32), size

    small, size = single(blocks)
    constants = None if constants is None else constants.astype(np.float32)
    if definite:
        margin = _MARGIN * np.finfo(np.float32).eps * np.eye(small.shape[1], dtype=np.float32)
        small += sparsity.placed(sparsity.diagonal(small) * margin[None])
    cycle, sound = multigrid(levels, sparsity, small, constants, definite)

    def apply(rhs: Array) -> Array:
        own, length = single(rhs)
        return cycle(own).astype(rhs.dtype) * (length / size)

    return Inverse(apply, sound)


def _tentative(
    level: Coarsening, constants: Array | None, width: int, dtype: np.dtype
) -> tuple[Array, Array | None]:
    """The blocks of T, and the `constants` of the coarse nodes.

    A coarse node has the tangent space of its root. Each of its basis vectors is a constant ambient
    vector, of which every node of the aggregate takes its tangent part.
    """
    if constants is None:
        identity = np.eye(width, dtype=dtype)
        return jnp.broadcast_to(identity, (len(level.aggregate), width, width)), None
    coarse = take(constants, level.roots)
    ambient = products(coarse.mT, inverses(products(coarse, coarse.mT)))
    return products(constants, take(ambient, level.aggregate)), coarse


def _spectral_radius(sparsity: Sparsity, blocks: Array, jacobi: Array) -> Array:
    """The spectral radius of D⁻¹A, by the power method."""

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = times(jacobi, sparsity.times(blocks, state[0])) / state[1]
        return image, jnp.sqrt(jnp.sum(image**2))

    (count, width, _), dtype = jacobi.shape, jacobi.dtype
    start = probe((count, width), dtype)
    # The diagonal of D⁻¹A is one, and so the radius is at least that. NaN becomes one as well.
    return jnp.fmax(lax.fori_loop(0, _POWER_ITERATIONS, step, (start, jnp.ones((), dtype)))[1], 1)


def block_inverses(diagonal: Array, definite: bool) -> tuple[Array, Array]:
    """The inverses, and whether all exist. A row of zeros counts as one of the identity."""
    identity = np.eye(diagonal.shape[1], dtype=diagonal.dtype)[None]
    diagonal = jnp.where((diagonal == 0).all(axis=2, keepdims=True), identity, diagonal)
    inverse = inverses(diagonal)
    exists = jnp.isfinite(jnp.linalg.cholesky(diagonal) if definite else inverse).all(axis=(1, 2))
    return jnp.where(exists[:, None, None], inverse, identity), exists.all()


def dense_inverse(matrix: Array, definite: bool) -> Inverse:
    matrix += jnp.diag((matrix == 0).all(axis=1).astype(matrix.dtype))
    solve, sound = cholesky(matrix) if definite else (pivoted_lu(matrix), jnp.array(True))
    # A cycle applies it often, and one product is quicker than two substitutions.
    inverse = jax.vmap(solve, out_axes=1)(jnp.eye(len(matrix), dtype=matrix.dtype))
    return Inverse(lambda rhs: jnp.matmul(inverse, rhs, precision="highest"), sound)


def times(blocks: Array, x: Array) -> Array:
    return products(blocks, x[..., None])[..., 0]
