"""One cycle of GMRES or conjugate gradients. Each traces matrix and preconditioner only once."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..._types import PyTree
from ...kernels import at
from .._interface import LinearMap


class LinearSystem(NamedTuple):
    """A matrix as a Krylov method sees it: by its action, its preconditioner and its row scales."""

    apply: LinearMap
    precondition: LinearMap
    # Residuals are measured with each row in its own units: times these.
    weights: Array
    # A x, and about |A| |x|: the size of the terms that each row sums.
    measure: Callable[[Array], tuple[Array, Array]]

    def norm(self, residual: Array) -> Array:
        return _length(self.weights * residual)


class Cycle(NamedTuple):
    x: Array
    iterations: Array


def gmres(equation: LinearSystem, rhs: Array, goal: Array, most: int) -> Cycle:
    """Flexible GMRES. It preconditions from the right, and so minimises the true residual."""
    most, dtype = min(most, len(rhs)), rhs.dtype
    start, places = equation.norm(rhs), jnp.arange(most + 1, dtype=jnp.int32)

    def extend(state: PyTree) -> PyTree:
        k, vector, basis, steps, triangle, turn, _ = state
        step = equation.precondition(vector / equation.weights)
        basis, steps = basis.at[k].set(vector), steps.at[k].set(step)

        def project(j: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            rest, column = both
            part = jnp.sum(at(basis, j) * rest)
            return rest - part * at(basis, j), column.at[j].set(part)

        image = equation.weights * equation.apply(step)
        rest, column = lax.fori_loop(0, k + 1, project, (image, jnp.zeros(most + 1, dtype)))
        length = _length(rest)
        # `turn` is the product of the Givens rotations that make the Hessenberg matrix triangular.
        column = jnp.sum(turn * column[None], axis=1)
        pivot = jnp.hypot(column[k], length)
        cosine, sine = column[k] / pivot, length / pivot
        row, unit = turn[k], (places == k + 1).astype(dtype)
        turn = turn.at[k].set(cosine * row + sine * unit).at[k + 1].set(cosine * unit - sine * row)
        triangle = triangle.at[:, k].set(column.at[k].set(pivot)[:most])
        # What is left of an image that lies in the basis is round-off, and no new direction.
        exhausted = length <= 4 * jnp.finfo(dtype).eps * abs(column).max()
        left = jnp.where(exhausted, 0, start * abs(turn[k + 1, 0]))
        return k + 1, rest / length, basis, steps, triangle, turn, left

    blank = jnp.zeros((most, len(rhs)), dtype)
    squares = jnp.eye(most, dtype=dtype), jnp.eye(most + 1, dtype=dtype)
    count, _, _, steps, triangle, turn, _ = lax.while_loop(
        lambda state: (state[0] < most) & (state[-1] > goal),
        extend,
        (jnp.int32(0), equation.weights * rhs / start, blank, blank, *squares, start),
    )
    amounts = solve_triangular(triangle, start * turn[:most, 0])
    x = lax.fori_loop(0, count, lambda j, x: x + amounts[j] * at(steps, j), jnp.zeros_like(rhs))
    return Cycle(x, count)


class Descent(NamedTuple):
    x: Array
    iterations: Array
    residual: Array
    direction: Array
    product: Array  # of the residual and the preconditioned residual
    curvature: Array  # along the last direction


def conjugate_gradients(equation: LinearSystem, rhs: Array, goal: Array, most: int) -> Descent:
    """Ends early where the matrix or the preconditioner shows that it is not definite."""

    def descend(state: Descent) -> Descent:
        step = equation.precondition(state.residual)
        product = jnp.sum(step * state.residual)
        direction = step + product / state.product * state.direction
        image = equation.apply(direction)
        curvature = jnp.sum(direction * image)
        length = jnp.where((curvature > 0) & (product > 0), product / curvature, 0)
        x, residual = state.x + length * direction, state.residual - length * image
        return Descent(x, state.iterations + 1, residual, direction, product, curvature)

    def goes_on(state: Descent) -> Array:
        is_sound = (state.curvature > 0) & (state.product > 0)
        return is_sound & (state.iterations < most) & (equation.norm(state.residual) > goal)

    zero, one = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype)
    return lax.while_loop(goes_on, descend, Descent(zero, jnp.int32(0), rhs, zero, one, one))


def row_units(sizes: Array) -> Array:
    """The weights for rows of these sizes. A row that is not finite spoils every solve."""
    return jnp.where(jnp.isfinite(sizes), 1 / jnp.where(sizes == 0, 1, sizes), jnp.nan)


def _length(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector**2))
