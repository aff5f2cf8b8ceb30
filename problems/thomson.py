"""Thomson's problem: equal charges on a sphere, which minimise Σ 1/‖xᵢ − xⱼ‖.

Every rotation of a minimum is another, so the Newton matrix is singular there. `minimize` needs
to know nothing of that.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import ConvexHull

import jaxnewton as jn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def repulsion(x: jax.Array, row: None, args: None) -> jax.Array:
    return 1 / jnp.linalg.norm(x[0] - x[1])


def build(charges: int, seed: int = 0) -> tuple[jn.Problem, np.ndarray]:
    pairs = np.column_stack(np.triu_indices(charges, 1))
    start = np.random.default_rng(seed).normal(size=(charges, 3))
    problem = jn.Problem.from_energy(jn.Term(repulsion, pairs), jn.Sphere(3))
    return problem, start / np.linalg.norm(start, axis=1, keepdims=True)


def energy(x: Any) -> float:
    i, j = np.triu_indices(len(x), 1)
    return float(np.sum(1 / np.linalg.norm(np.asarray(x)[i] - np.asarray(x)[j], axis=1)))


def main(nodes: int = 72) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    solution = jn.minimize(*build(max(nodes, 4)))
    x = np.asarray(solution.value)
    print(
        f"  {len(x)} charges: {solution.status} in {solution.steps} steps, energy {energy(x):.9f}"
    )

    figure = plt.figure(figsize=(10, 4.5), layout="constrained")
    ax: Any = figure.add_subplot(121, projection="3d")
    ax.plot_trisurf(*x.T, triangles=ConvexHull(x).simplices, color="0.9", edgecolor="tab:blue")
    ax.set_box_aspect((1, 1, 1), zoom=1.4)
    ax.set_axis_off()
    plot.convergence(solution, figure.add_subplot(122))
    return {"thomson": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
