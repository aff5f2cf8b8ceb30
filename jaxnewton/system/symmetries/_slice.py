"""Newton's equation across the orbits of a symmetry. With their normals as the rows of N,

    A δx + Nᵀμ = f,        N δx = 0.

At a solution A is singular, and has no factors. So springs D hold as many unknowns as there are
generators, which makes it regular for every linear solver. A border takes their forces out again.
Last, δx loses its part along the orbit.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ...drivers import scan, xp
from ...linalg import Border, Eliminated, Factors, Operator, WrappingPlan
from .._equations import Matrix
from ._generators import orthonormal

_RATHER_PRIMAL = 1e-4


class Slice(NamedTuple):
    """Each array has a row for each generator, which is zero if that adds nothing here."""

    tangents: Array
    shares: Array  # of a vector along each tangent
    normals: Array  # weighted by stiffness, so that each equation bears its own share of round-off
    pins: Array  # √|D| at one unknown
    signs: Array  # of D: negative at a dual unknown
    matrix: Matrix

    @classmethod
    def across(
        cls, basis: Array, units: Array, stiffness: Array, is_dual: Array, matrix: Matrix
    ) -> "Slice":
        """The rows of the basis are orthonormal in these units."""
        tangents, root = basis * units[None], xp.sqrt(2 * stiffness)[None]
        sizes = abs(tangents * root).max(axis=1, keepdims=True)
        weighted = orthonormal(tangents * root / xp.where(sizes > 0, sizes, 1))
        pins, is_used = choose_pins(weighted, is_dual), weighted.any(axis=1)
        places = (xp.arange(len(units))[None] == pins[:, None]) & is_used[:, None]
        signs = xp.where(is_used & is_dual[pins], -1, 1).astype(units.dtype)
        springs = places.astype(root.dtype) * root
        return cls(tangents, basis / units[None], weighted * root, springs, signs, matrix)

    def without_orbits(self, vector: Array, is_force: bool) -> Array:
        """A step without its part along the orbits, or a force without its part along them."""
        along, measure = (self.shares, self.tangents) if is_force else (self.tangents, self.shares)
        return vector - (measure @ vector) @ along


def choose_pins(basis: Any, is_dual: Any, favour: Any = 1) -> Array:
    """For each row an unknown, so that no combination of the rows leaves them all at rest."""
    weights = (favour * xp.where(is_dual, _RATHER_PRIMAL, 1)).astype(basis.dtype)

    def eliminate(rest: Array, number: Array) -> tuple[Array, Array]:
        row = rest[number]
        pin = (weights * abs(row)).argmax()
        return rest - xp.outer(rest[:, pin], row / xp.where(row.any(), row[pin], 1)), pin

    return scan(eliminate, basis, np.arange(len(basis)))[1]


class SlicedPlan(WrappingPlan):
    """For operators with a `slice`. A matrix counts as definite if it is so within that.

    The inner plan is one that takes a diagonal.
    """

    @property
    def matrix_free(self) -> bool:  # type: ignore[override]
        return self.inner.matrix_free

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        own, pinned = operator.slice, _pinned(operator)
        return _bordered(own, self.inner.factor(pinned, transpose), pinned.diagonal, transpose)[0]

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        own, pinned = operator.slice, _pinned(operator)
        inner, is_definite = self.inner.factor_definite(pinned, shift)
        factors, schur = _bordered(own, inner, pinned.diagonal + shift, False)
        # Beyond those of the normals, each negative eigenvalue is one that the springs have hidden.
        count, sizes = len(own.signs), abs(xp.diagonal(schur))
        sizes = xp.where(xp.arange(2 * count) < count, 1, xp.sqrt(xp.where(sizes > 0, sizes, 1)))
        schur = schur / xp.outer(sizes, sizes)
        is_finite = xp.isfinite(schur).all()
        negative = (xp.linalg.eigvalsh(xp.where(is_finite, schur + schur.T, 0)) < 0).sum()
        return factors, is_definite & is_finite & (negative == count)


def _pinned(operator: Operator) -> Operator:
    springs = operator.slice.signs @ operator.slice.pins**2
    diagonal = springs if operator.diagonal is None else operator.diagonal + springs
    return operator._replace(diagonal=diagonal, slice=None)


def _bordered(own: Slice, inner: Factors, added: Array, transpose: bool) -> tuple[Factors, Array]:
    """From the factors of A + `added`. Also the Schur complement of the border."""
    lines, is_idle = xp.concatenate([own.pins, own.normals]), ~own.normals.any(axis=1)
    corner = xp.diag(xp.concatenate([own.signs, -is_idle.astype(lines.dtype)]))
    border, none = Border(lines, lines, corner), xp.zeros(len(lines), lines.dtype)
    times = own.matrix.transposed_times if transpose else own.matrix.times
    eliminated = Eliminated.of(border, inner.solve, lambda vector: times(vector) + added * vector)

    def solve(rhs: Array, error: Any = None) -> Array:
        rough = eliminated._replace(solve_inner=lambda left: inner.within(left, error))
        whole = (eliminated if error is None else rough).solve
        if transpose:
            return whole(own.without_orbits(rhs, True), none)[0]
        return own.without_orbits(whole(rhs, none)[0], False)

    return inner._replace(solve=solve, inexact=inner.inexact and solve), eliminated.schur
