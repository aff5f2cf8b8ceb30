"""Even functions of an angle, taken as functions of its square.

The square root has no derivative at zero, which is just where Newton's method needs one.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array


def _even(function: Callable[[Array], Array], series: Sequence[float]) -> Callable[[Array], Array]:
    def of_square(square: Array) -> Array:
        small = square < 1e-3
        # Each branch gets an argument that it is smooth at, or its NaN would leak through where.
        near, far = jnp.where(small, square, 0), jnp.where(small, 1, square)
        total = jnp.full_like(square, series[-1])
        for coefficient in series[-2::-1]:
            total = total * near + coefficient
        return jnp.where(small, total, function(jnp.sqrt(far)))

    return of_square


def _exponential(sign: int, shift: int) -> list[float]:
    return [sign**k / math.factorial(2 * k + shift) for k in range(5)]


cos = _even(jnp.cos, _exponential(-1, 0))
sinc = _even(lambda t: jnp.sin(t) / t, _exponential(-1, 1))
cosh = _even(jnp.cosh, _exponential(1, 0))
sinhc = _even(lambda t: jnp.sinh(t) / t, _exponential(1, 1))
atanc = _even(lambda t: jnp.arctan(t) / t, [(-1) ** k / (2 * k + 1) for k in range(7)])
