"""A matrix with a few full rows and columns, solved with the factors of the rest.

    [ A  B ] [x]   [f]
    [ C  D ] [y] = [g]        (D − C A⁻¹B) y = g − C A⁻¹f,    x = A⁻¹f − A⁻¹B y.

Where A is nearly singular, as at a fold, x is the difference of two huge vectors. Its error then
lies along the null vector, and refinement removes it (Govaerts and Pryce, 1990).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from ._interface import LinearMap, row_weights

_MOST_CANCELLATION, _MOST_ROUNDS = 100, 5


class Border(NamedTuple):
    columns: Array  # Bᵀ
    rows: Array  # C
    corner: Array  # D

    def transposed(self) -> "Border":
        return Border(self.rows, self.columns, self.corner.T)


class Eliminated(NamedTuple):
    border: Border
    solve_inner: LinearMap
    times_inner: LinearMap
    images: Array  # (A⁻¹B)ᵀ
    schur: Array
    lu: Any

    @classmethod
    def of(cls, border: Border, solve: LinearMap, times: LinearMap) -> "Eliminated":
        images = lax.map(solve, border.columns)
        schur = border.corner - border.rows @ images.T
        lu = lu_factor(row_weights(schur)[:, None] * schur) if len(schur) > 1 else None
        return cls(border, solve, times, images, schur, lu)

    def solve(self, f: Array, g: Array) -> tuple[Array, Array]:
        (columns, rows, corner), eps = self.border, jnp.finfo(f.dtype).eps

        def refine(state: Any) -> Any:
            x, y, left, count, _ = state
            plain = self.solve_inner(left[0])
            dy = self._solve_schur(left[1] - rows @ plain)
            x, y = x + (plain - dy @ self.images), y + dy
            # After the first round, what is left of the cancellation is known to be mended.
            size = abs(x).max() * jnp.where(count == 0, _MOST_CANCELLATION, eps**-0.125)
            again = (abs(plain).max() > size) & (count + 1 < _MOST_ROUNDS)
            left = lax.cond(
                again,
                lambda: (f - self.times_inner(x) - y @ columns, g - rows @ x - corner @ y),
                lambda: left,
            )
            return x, y, left, count + 1, again

        start = jnp.zeros_like(f), jnp.zeros_like(g), (f, g), 0, True
        return lax.while_loop(lambda state: state[-1], refine, start)[:2]

    def _solve_schur(self, rhs: Array) -> Array:
        if self.lu is None:
            return rhs / self.schur[0]
        return lu_solve(self.lu, row_weights(self.schur) * rhs)
