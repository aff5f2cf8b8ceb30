"""The default preconditioner: multigrid within each group of nodes, Gauss–Seidel between them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._interface import LinearMap
from ..blocks import Assembler, BlockMatrix, products, take
from ._hierarchy import MOST_DENSE_UNKNOWNS, Coarsening
from ._multigrid import block_inverses, dense_inverse, multigrid, single_multigrid, times

Hierarchies = list[list[Coarsening]]


class Preconditioner(NamedTuple):
    strong: LinearMap
    weak: LinearMap  # block Jacobi, for where the strong one fails
    # Whether both could be made. Those for a definite matrix always can, if it is definite.
    sound: Array
    has_diagonal: Array  # false for a saddle point


def precondition(
    assembler: Assembler,
    hierarchies: Hierarchies,
    matrix: BlockMatrix,
    constants: Sequence[Array | None] | None,
    definite: bool,
    single: bool,
) -> Preconditioner:
    groups = range(len(matrix.free))
    diagonals = [matrix.sparsity[g, g].diagonal(matrix.blocks[g, g]) for g in groups]
    lacks = [
        free & (own == 0).all(axis=2) for free, own in zip(matrix.free, diagonals, strict=True)
    ]
    has_diagonal = ~jnp.stack([mask.any() for mask in lacks]).any()
    if len(groups) > 1 and not definite:
        diagonals = _with_schur_complements(assembler, matrix, diagonals, lacks)
    jacobi, sound = zip(*(block_inverses(own, definite) for own in diagonals), strict=True)

    def by_group(inverses: Sequence[LinearMap], coupled: bool) -> LinearMap:
        def apply(residual: Array) -> Array:
            steps: list[Array] = []
            for g, part in enumerate(matrix.split(residual)):
                for h, step in enumerate(steps):
                    if coupled and (g, h) in matrix.blocks:
                        part -= matrix.sparsity[g, h].times(matrix.blocks[g, h], step)
                steps.append(inverses[g](part))
            return jnp.concatenate([step.ravel() for step in steps])

        return apply

    weak = [functools.partial(times, own) for own in jacobi]
    if sum(mask.size for mask in matrix.free) <= MOST_DENSE_UNKNOWNS:
        strong, is_sound = dense_inverse(matrix.dense(), definite)
        sound += (is_sound,)
    else:
        method = single_multigrid if single else multigrid
        cycles = []
        for g in groups:
            own = matrix.sparsity[g, g], matrix.blocks[g, g], constants[g] if constants else None
            cycle, is_sound = method(hierarchies[g], *own, definite)
            cycles.append(functools.partial(lax.cond, lacks[g].any(), weak[g], cycle))
            sound += (is_sound,)
        # Conjugate gradients need a symmetric preconditioner.
        strong = by_group(cycles, coupled=not definite)
    return Preconditioner(strong, by_group(weak, False), jnp.stack(sound).all(), has_diagonal)


def _with_schur_complements(
    assembler: Assembler, matrix: BlockMatrix, diagonals: list[Array], lacks: list[Array]
) -> list[Array]:
    """Fill the empty rows of multipliers with the diagonal blocks of −B D⁻¹ Bᵀ."""
    mirrored, result = assembler.transposed(matrix).blocks, list(diagonals)
    for (g, h), blocks in matrix.blocks.items():
        if g != h:
            sparsity = matrix.sparsity[g, h]
            middle = take(block_inverses(diagonals[h], False)[0], sparsity.columns.ravel())
            schur = sparsity.sums(products(products(blocks, middle), mirrored[g, h].mT))
            result[g] -= jnp.where(lacks[g][:, :, None], schur, 0)
    return result
