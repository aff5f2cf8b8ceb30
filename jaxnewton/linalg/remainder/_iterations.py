"""Krylov methods for both drivers. In an eager call they compile nothing of their own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ...drivers import choose, is_eager, loop, put, repeat, when, xp
from .._interface import LinearMap

_RESTART, _MOST_ITERATIONS = 60, 2_000


class _Descent(NamedTuple):
    x: Array
    residual: Array
    way: Array
    image: Array  # of the way
    gain: Any  # bᵀx, the square of the length of x in the norm of the matrix
    first: Any  # what the preconditioner expected of that
    count: Any


def conjugate_gradients(
    apply: LinearMap, precondition: Callable[[Array, Any], Array], rhs: Array, error: Any
) -> Array:
    """NaN at negative curvature. The preconditioner also takes the count, and may vary."""
    size = abs(rhs).max()
    rhs, tiny = rhs / xp.where(size > 0, size, 1), np.finfo(rhs.dtype).tiny

    def iterate(state: _Descent) -> tuple[_Descent, Any]:
        x, residual, way, image, gain, first, count = state
        step = precondition(residual, count)
        left = residual @ step
        first = choose(count == 0, abs(left), first)

        def advanced() -> _Descent:
            new = step - (step @ image) / xp.maximum(way @ image, tiny) * way
            product = apply(new)
            slope, curvature = residual @ new, new @ product
            is_sound = (left > 0) & (curvature > 0) & (count < _MOST_ITERATIONS)
            length = xp.where(is_sound, slope / curvature, np.nan)
            moved = x + length * new, residual - length * product, new, product
            return _Descent(*moved, gain + length * slope, first, count + 1)

        # A nearly singular preconditioner expects too much.
        is_open = ~(abs(left) <= error**2 * xp.minimum(first, gain))
        state = when(is_open, advanced, state._replace(x=x + step))
        return state, is_open & xp.isfinite(state.gain)

    zero = xp.zeros_like(rhs)
    return size * repeat(iterate, _Descent(zero, rhs, zero, zero, zero[0], zero[0], np.int32(0))).x


class _Arnoldi(NamedTuple):
    basis: Array
    triangle: Array  # the Hessenberg matrix, after the rotations
    rotations: Array  # their product
    count: Any


def gmres(apply: LinearMap, rhs: Array, error: Any) -> Array:
    """Restarted, for a matrix near the identity. NaN if it fails."""
    size = abs(rhs).max()
    rhs, width = rhs / xp.where(size > 0, size, 1), min(_RESTART, len(rhs))
    start, unit = xp.linalg.norm(rhs), xp.eye(width + 1, dtype=rhs.dtype)

    def extend(state: _Arnoldi) -> _Arnoldi:
        basis, triangle, rotations, k = state
        known = basis[: k + 1] if is_eager() else basis  # the rest are zero
        vector, column = apply(basis[k]), xp.zeros(len(known), rhs.dtype)
        for _ in range(2):
            shares = known @ vector
            vector, column = vector - shares @ known, column + shares
        length = xp.linalg.norm(vector)
        column = rotations @ xp.pad(column, (0, width + 1 - len(known)))
        pivot = xp.hypot(column[k], length)
        c, s, upper, lower = column[k] / pivot, length / pivot, rotations[k], rotations[k + 1]
        rotations = put(put(rotations, k, c * upper + s * lower), k + 1, c * lower - s * upper)
        vector = vector / xp.where(length > 0, length, 1)
        if is_eager():  # a copy would cost more than the iteration
            basis[k + 1] = vector  # type: ignore[index]
        else:
            basis = put(basis, k + 1, vector)
        return _Arnoldi(basis, put(triangle, k, put(column, k, pivot)), rotations, k + 1)

    def cycle(state: Any) -> Any:
        x, residual, goal, count = state
        before = xp.linalg.norm(residual)
        basis = xp.zeros((width + 1, len(rhs)), rhs.dtype)
        if is_eager():
            basis[0] = residual / before
        else:
            basis = put(basis, 0, residual / before)
        basis, triangle, rotations, k = loop(
            lambda a: (a.count < width) & (before * abs(a.rotations[a.count, 0]) > goal),
            extend,
            _Arnoldi(basis, unit, unit, np.int32(0)),
        )
        used, count = (xp.arange(width + 1, dtype=np.int32) < k).astype(rhs.dtype), count + k
        is_sound = xp.isfinite(triangle).all() & (xp.diagonal(triangle) > 0).all()
        shares = xp.linalg.solve(xp.where(is_sound, triangle.T, unit), used * rotations[:, 0])
        shares, left = before * shares, before * rotations[k, 0]
        rows = k + 1 if is_eager() else width + 1
        x, residual = x + shares[:rows] @ basis[:rows], left * rotations[k, :rows] @ basis[:rows]
        # A nearly singular preconditioner makes the right-hand side far larger than x.
        goal = xp.minimum(goal, 4 * error * xp.linalg.norm(x))
        goes_on = is_sound & (abs(left) > goal)
        fails = ~is_sound | goes_on & ((count >= _MOST_ITERATIONS) | (abs(left) > 0.95 * before))
        return (xp.where(fails, np.nan, x), residual, goal, count), goes_on & ~fails

    x = repeat(cycle, (xp.zeros_like(rhs), rhs, error * start, np.int32(0)))[0]
    return xp.where(size == 0, 0, size * x)
