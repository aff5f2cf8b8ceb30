"""An elastic geodesic on the sphere, in a winding force field that has no energy.

F(γ)φ = ∫ ⟨γ', φ'⟩ + ω(γ)φ dt
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from jax import Array

import jaxnewton as jn
from jaxnewton import fem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STRENGTH = 3.0


def winding(y: Array) -> Array:
    return y[2] / (y[0] ** 2 + y[1] ** 2) * jnp.array([-y[1], y[0], 0.0])


def integrand(gamma: fem.Jet, phi: fem.Jet, point: Array, strength: float) -> Array:
    return jnp.vdot(gamma.grad, phi.grad) + strength * winding(gamma.value) @ phi.value


def great_circle(point: Array) -> Array:
    return jnp.array([jnp.sin(point[0]), 0.0, jnp.cos(point[0])])


def build(nodes: int) -> tuple[jn.Problem, Array]:
    mesh = skfem.MeshLine(np.linspace(0.4, np.pi - 0.4, nodes + 2))
    space = fem.Space(mesh, jn.Sphere(3), fixed="boundary")
    return fem.weak_form(integrand, space, quadrature="nodal"), space.interpolate(great_circle)


def main(nodes: int | None = None) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    starts, solutions = {}, {}
    for n in [nodes] if nodes else [100, 1_000, 10_000]:
        label = f"N = {n}"
        problem, starts[label] = build(n)
        solutions[label] = solution = jn.solve(problem, starts[label], STRENGTH)
        last = solution.history.step_norm[solution.steps - 1]
        print(
            f"  {label}: {solution.status} in {solution.steps} steps, the last of size {last:.1e}"
        )

    figure = plt.figure(figsize=(10, 4.5), layout="constrained")
    plot.convergence(solutions, figure.add_subplot(121))
    label = next(iter(solutions))
    curve = solutions[label].value
    points = curve[:: max(len(curve) // 50, 1)]
    ax = figure.add_subplot(122, projection="3d", elev=10, azim=-15)
    forces = -jax.vmap(winding)(points)
    plot.sphere_curves({"start": starts[label], "solution": curve}, ax, arrows=(points, forces))
    return {"geodesic": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
