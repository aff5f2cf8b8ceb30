"""An inextensible elastic rod: position y, unit tangent v, and the multiplier λ of y' = v.

F(y, v, λ)φ = ∫ ω(y)φ_y + λ(φ_y' − φ_v) + σ⟨v', φ_v'⟩ + φ_λ(y' − v) ds
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from jax import Array

import jaxnewton as jn
from jaxnewton import fem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def build(
    nodes: int,
    stiffness: Callable[[Array, Any], Array | float] = lambda s, args: 1.0,
    force: Callable[[Array, Any], Array] = lambda y, args: jnp.zeros_like(y),
) -> tuple[jn.Problem, dict[str, np.ndarray]]:
    """`stiffness` is σ(s), and `force` is ω(y), which is minus the load."""

    def integrand(u: dict[str, fem.Jet], phi: dict[str, fem.Jet], point: Array, args: Any) -> Array:
        y, v, lam = u["y"], u["v"], u["lam"]
        return (
            force(y.value, args) @ phi["y"].value
            + lam.value @ (phi["y"].grad[:, 0] - phi["v"].value)
            + stiffness(point[0], args) * jnp.vdot(v.grad, phi["v"].grad)
            + phi["lam"].value @ (y.grad[:, 0] - v.value)
        )

    s = np.linspace(0, 1, nodes + 2)
    mesh = skfem.MeshLine(s)
    spaces = {
        "y": fem.Space(mesh, jn.Euclidean(3), fixed="boundary"),
        "v": fem.Space(mesh, jn.Sphere(3), fixed="boundary"),
        "lam": fem.Space(mesh, jn.Euclidean(3), degree=0),
    }
    angle = np.pi * s / 2 + np.pi / 4
    start = {
        "y": np.column_stack([0.8 * s, 0.1 * s * (1 - s), 0 * s]),
        "v": np.column_stack([np.sin(angle), np.cos(angle), 0 * s]),
        "lam": np.full((nodes + 1, 3), 0.1),
    }
    start["v"][[0, -1]] = np.array([1, 0, 2]) / 5**0.5, np.array([1, 0, 0.8]) / 1.64**0.5
    return fem.weak_form(integrand, spaces, quadrature="nodal"), start


def main(nodes: int = 100) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    problem, start = build(nodes)
    solution = jn.solve(problem, start)
    bending = (nodes + 1) / 2 * jnp.sum(jnp.diff(solution.value["v"], axis=0) ** 2)
    print(
        f"  N = {nodes}: {solution.status} in {solution.steps} steps, bending energy {bending:.8f}"
    )

    shape = plt.figure(figsize=(7, 5), layout="constrained")
    lines = {"start": start["y"], "solution": solution.value["y"]}
    plot.curves(lines, shape.add_subplot(projection="3d"))
    steps, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    plot.convergence(solution, left)
    plot.damping(solution, right)
    return {"rod": shape, "rod_steps": steps}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
