"""A skyrmion in a magnetic disk, in SI units: the DMI standard problem of Cortés-Ortuño et al.

The unit magnetisation m minimises ∫ A ‖∇m‖² + D (m_z div m − m·∇m_z) − K m_z², with a free edge.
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

RADIUS = 50e-9  # m
MATERIAL = {"A": 13e-12, "D": 3e-3, "K": 0.4e6}  # J/m, J/m², J/m³


def density(u: fem.Jet, point: Array, material: dict[str, float]) -> Array:
    m, grad = u.value, u.grad
    chirality = m[2] * (grad[0, 0] + grad[1, 1]) - m[:2] @ grad[2]
    return (
        material["A"] * jnp.vdot(grad, grad) + material["D"] * chirality - material["K"] * m[2] ** 2
    )


def ring_wall(point: Array) -> Array:
    """Up at the centre, and down beyond a wall at half the radius."""
    r, width = jnp.linalg.norm(point), RADIUS / 5
    slope = jnp.sinh(r / width) / jnp.sinh(RADIUS / 2 / width)
    return jnp.append(-2 * slope * point / (r + 1e-30), 1 - slope**2) / (1 + slope**2)


def build(refinements: int) -> tuple[jn.Problem, fem.Space]:
    mesh = skfem.MeshTri.init_circle(refinements).scaled(RADIUS)
    space = fem.Space(mesh, jn.Sphere(3), degree=2)
    return fem.energy(density, space), space


def profile(space: fem.Space, m: Array) -> tuple[np.ndarray, np.ndarray, float]:
    """Radii, m_z there, and the radius at which m_z is zero."""
    r = np.linspace(0, RADIUS, 501)
    m_z = np.asarray(space.evaluate(m, np.column_stack([r, 0 * r]))[:, 2])
    return r, m_z, np.interp(0, -m_z, r)


def main(nodes: int = 127) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    problem, space = build(max(round(np.log2(nodes + 1)) - 2, 3))
    solution = jn.solve(problem, space.interpolate(ring_wall), MATERIAL)
    r, m_z, radius = profile(space, solution.value)
    energy = fem.integrate(density, space, solution.value, MATERIAL)
    print(
        f"  {len(space.points)} nodes: {solution.status} in {solution.steps} steps, radius "
        f"{1e9 * radius:.3f} nm, m_z at the edge {m_z[-1]:.4f}, energy {energy:.4e} J/m"
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    plot.direction_field(space, solution.value, left).set(xlabel="x (m)", ylabel="y (m)")
    right.plot(1e9 * r, m_z)
    right.set(xlabel="r (nm)", ylabel="$m_z$")
    right.grid(alpha=0.3)
    return {"skyrmion": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
