"""The nonsymmetric eigenproblem A x = μ B x, whose test space is not the tangent space.

Find a unit vector x with e·A x = 0 for all e with e·B x = 0. The multiplier is −μ.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np
import scipy.linalg
from jax import Array

import jaxnewton as jn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def build(n: int) -> jn.Problem:
    return jn.Problem(
        lambda x, e, args: e @ args["A"] @ x,
        jn.Sphere(n),
        bundle=jn.KernelBundle(lambda x, args: args["B"] @ x),
    )


def convection_diffusion(n: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """−u'' + 6u' = μ (1 + t) u on (0, 1), by differences, with a mass matrix that leans upwind."""
    h, t = 1 / (n + 1), np.linspace(0, 1, n + 2)[1:-1]
    below, identity, above = (np.eye(n, k=k) for k in (-1, 0, 1))
    A = (2 * identity - below - above) / h**2 + 3 * (above - below) / h
    return t, {"A": A, "B": (1 + t)[:, None] * (0.9 * identity + 0.1 * below)}


def eigenpair(
    problem: jn.Problem, t: np.ndarray, matrices: dict[str, np.ndarray], mode: int
) -> tuple[Array, jn.Solution]:
    guess = np.exp(3 * t) * np.sin(mode * np.pi * t * (0.83 + 0.17 * t))
    solution = jn.solve(problem, guess / np.linalg.norm(guess), matrices)
    return -jn.multiplier(problem, solution.value, matrices)[0], solution


def main(nodes: int = 100) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    problem, (t, matrices) = build(nodes), convection_diffusion(nodes)
    reference = scipy.linalg.eigvals(matrices["A"], matrices["B"])
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    solutions = {}
    for mode in range(1, min(nodes, 3) + 1):
        value, solution = eigenpair(problem, t, matrices, mode)
        error = abs(reference - float(value)).min()
        print(f"  μ = {value:.8f} in {solution.steps} steps, {error:.0e} from SciPy's")
        solutions[f"μ = {value:.2f}"] = solution
        left.plot(t, solution.value)
    left.set(xlabel="t", ylabel="eigenvector")
    plot.convergence(solutions, right)
    return {"eigenvector": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
