"""A harmonic map from a square into the sphere: a critical point of ½ ∫ ‖∇u‖².

The boundary values are those of inverse stereographic projection, which is the exact solution.
"""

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


def exact(point: Array) -> Array:
    x, y = point[:2]
    return jnp.array([2 * x, 2 * y, 1 - x**2 - y**2]) / (1 + x**2 + y**2)


def dented(point: Array) -> Array:
    bump = jnp.prod(1 - 4 * point**2)
    return jn.Sphere(3).project(exact(point) + bump * jnp.array([0.5, 0.25, 0.0]))


def dirichlet(u: fem.Jet, point: Array, args: None) -> Array:
    return jnp.vdot(u.grad, u.grad) / 2


def build(
    cells: int, mesh_type: type[skfem.Mesh] = skfem.MeshTri, **options: Any
) -> tuple[jn.Problem, fem.Space]:
    """`cells` along each side of [−½, ½]², or of the cube for a solid `mesh_type`."""
    sides = [np.linspace(-0.5, 0.5, cells + 1)] * mesh_type.elem.refdom.dim()
    space = fem.Space(mesh_type.init_tensor(*sides), jn.Sphere(3), fixed="boundary", **options)
    return fem.energy(dirichlet, space), space


def error(space: fem.Space, values: Array) -> float:
    square = fem.integrate(lambda u, p, _: jnp.sum((u.value - exact(p)) ** 2), space, values)
    return float(jnp.sqrt(square))


def main(nodes: int = 63) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    problem, space = build(nodes + 1)
    solution = jn.solve(problem, space.interpolate(dented))
    distance = error(space, solution.value)
    print(f"  {solution.status} in {solution.steps} steps, L² error {distance:.3e}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    plot.direction_field(space, solution.value, left, arrows=16)
    plot.convergence(solution, right)
    return {"harmonic_map": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
