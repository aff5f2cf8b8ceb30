"""MINPACK's hard starts, beside SciPy: `python -m benchmarks.hard_starts`.

The fourteen square systems are those of Moré, Garbow and Hillstrom (1981), at the sizes of
MINPACK's test driver, from the standard start and from 10 and 100 times that. A start is solved if
no equation is left above 1e-7. Of the 55, Chebyquad with 8 unknowns has no root.
"""

import collections
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxnewton as jn

from .report import table

System = Callable[[Array], Array]


def rosenbrock(x: Array) -> Array:
    a, b = x
    return jnp.stack([1 - a, 10 * (b - a * a)])


def powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack(
        [a + 10 * b, np.sqrt(5) * (c - d), (b - 2 * c) ** 2, np.sqrt(10) * (a - d) ** 2]
    )


def powell_badly_scaled(x: Array) -> Array:
    a, b = x
    return jnp.stack([10_000 * a * b - 1, jnp.exp(-a) + jnp.exp(-b) - 1.0001])


def wood(x: Array) -> Array:
    def energy(x: Array) -> Array:
        a, b, c, d = x
        valleys = 100 * (b - a * a) ** 2 + 90 * (d - c * c) ** 2 + (1 - a) ** 2 + (1 - c) ** 2
        return valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10

    return jax.grad(energy)(x) * np.array([0.5, 1, 0.5, 1])


def helical_valley(x: Array) -> Array:
    a, b, c = x
    turns = jnp.arctan(b / a) / (2 * np.pi) + jnp.where(a < 0, 0.5, 0)
    return jnp.stack([10 * c - 100 * turns, 10 * (jnp.sqrt(a * a + b * b) - 1), c])


def watson(x: Array) -> Array:
    def energy(x: Array) -> Array:
        t, polynomial = np.arange(1, 30) / 29, x[::-1]
        misfit = jnp.polyval(jnp.polyder(polynomial), t) - jnp.polyval(polynomial, t) ** 2 - 1
        return (misfit @ misfit + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2) / 2

    return jax.grad(energy)(x)


def chebyquad(x: Array) -> Array:
    z = 2 * x - 1
    polynomials = [jnp.ones_like(z), z]
    while len(polynomials) <= len(x):
        polynomials.append(2 * z * polynomials[-1] - polynomials[-2])
    integrals = [0 if k % 2 else 1 / (1 - k * k) for k in range(1, len(x) + 1)]
    return jnp.stack(polynomials[1:]).mean(axis=1) - np.array(integrals)


def brown_almost_linear(x: Array) -> Array:
    return (x + jnp.sum(x) - len(x) - 1).at[-1].set(jnp.prod(x) - 1)


def _nodes(n: int) -> np.ndarray:
    return np.linspace(0, 1, n + 2)[1:-1]


def _second_difference(n: int) -> np.ndarray:
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def boundary_value(x: Array) -> Array:
    n = len(x)
    return _second_difference(n) @ x + (1 + _nodes(n) + x) ** 3 / 2 / (n + 1) ** 2


def integral_equation(x: Array) -> Array:
    return jnp.matmul(np.linalg.inv(_second_difference(len(x))), boundary_value(x))


def trigonometric(x: Array) -> Array:
    versine = 1 - jnp.cos(x)
    return jnp.sum(versine) + (1.0 + np.arange(len(x))) * versine - jnp.sin(x)


def variably_dimensioned(x: Array) -> Array:
    weights = 1.0 + np.arange(len(x))
    total = jnp.sum(weights * (x - 1))
    return x - 1 + weights * (total + 2 * total**3)


def broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return 1 + 3 * x - 2 * x * x - padded[:-2] - 2 * padded[2:]


def broyden_banded(x: Array) -> Array:
    band = sum(np.eye(len(x), k=k) for k in (-5, -4, -3, -2, -1, 1))
    return 1 + 2 * x + 5 * x**3 - band @ (x + x * x)


def starts() -> Iterator[tuple[System, np.ndarray]]:
    """Each system at each size, with its starts as rows."""

    def scaled(system: System, start: Any, count: int = 3) -> tuple[System, np.ndarray]:
        rows = np.outer([1.0, 10, 100], start) if np.any(start) else np.outer([0.0, 10], start + 1)
        return system, rows[:count]

    yield scaled(rosenbrock, [-1.2, 1])
    yield scaled(powell_singular, [3, -1, 0, 1])
    yield scaled(powell_badly_scaled, [0, 1], 2)
    yield scaled(wood, [-3, -1, -3, -1])
    yield scaled(helical_valley, [-1, 0, 0])
    yield from (scaled(watson, np.zeros(n)) for n in (6, 9))
    yield from (scaled(chebyquad, _nodes(n), 3 if n < 8 else 1) for n in range(5, 10))
    for n in (10, 30, 40):
        yield scaled(brown_almost_linear, np.full(n, 0.5), 3 if n == 10 else 1)
    for system, n in [(boundary_value, 10), (integral_equation, 1), (integral_equation, 10)]:
        yield scaled(system, _nodes(n) ** 2 - _nodes(n))
    yield scaled(trigonometric, np.full(10, 0.1))
    yield scaled(variably_dimensioned, np.linspace(0.9, 0, 10))
    yield scaled(broyden_tridiagonal, -np.ones(10))
    yield scaled(broyden_banded, -np.ones(10))


def as_problem(system: System) -> jn.Problem:
    return jn.Problem(lambda x, e, _: system(x) @ e, jn.Euclidean())


def _attempts(system: System, rows: np.ndarray) -> Iterator[tuple[str, Any, bool]]:
    """A contender, where it ended, and whether it claims success."""
    problem, function, jacobian = as_problem(system), jax.jit(system), jax.jit(jax.jacfwd(system))
    for x0 in rows:
        solution = jn.solve(problem, x0, throw=False)
        yield "jaxnewton", solution.value, bool(solution.converged)
        alone = jn.solve(problem, x0, fallback=False, throw=False)
        yield "Algorithm 2 alone", alone.value if alone.converged else x0, bool(alone.converged)
        for method in ("hybr", "lm"):
            with warnings.catch_warnings(action="ignore"):
                result = scipy.optimize.root(function, x0, jac=jacobian, method=method)
            yield f"scipy.optimize.root, {method}", result.x, bool(result.success)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    solved, false = collections.Counter[str](), collections.Counter[str]()
    for system, rows in starts():
        for label, x, claims in _attempts(system, rows):
            left = float(abs(system(jnp.asarray(x))).max())
            solved[label] += left < 1e-7
            false[label] += claims and not left < 1e-4
    header = ["contender", "solved, of 54", "success claimed with an equation above 1e-4"]
    print(table(header, [[label, solved[label], false[label]] for label in solved]))


if __name__ == "__main__":
    main()
