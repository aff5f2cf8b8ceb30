"""Hertz's contact: a long elastic cylinder is pressed on a rigid plane, in plane strain.

A quarter of its section is meshed. Its level face is pushed down, and `Bounds` keeps the nodes of
its arc above the plane. Their multipliers are the contact forces.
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

RADIUS, YOUNG, POISSON = 0.01, 210e9, 0.3  # steel, in metres and pascals
APPROACH = 2e-5


def quarter(cells: int) -> skfem.Mesh:
    """A square mapped to a quarter of a disk, with its smallest cells at the point of contact."""
    graded = np.sinh(6 * np.linspace(0, 1, cells + 1)) / np.sinh(6)
    square = skfem.MeshQuad.init_tensor(graded, graded - 1).with_boundaries(
        {"axis": lambda p: p[0] == 0, "top": lambda p: p[1] == 0, "arc": lambda p: p[1] == -1}
    )
    s, t = square.p
    points = RADIUS * np.array([s * np.sqrt(1 - t**2 / 2), 1 + t * np.sqrt(1 - s**2 / 2)])
    return skfem.MeshQuad(points, square.t).with_boundaries(square.boundaries)


def stored(u: fem.Jet, point: Array, args: None) -> Array:
    strain, shear = (u.grad + u.grad.T) / 2, YOUNG / (2 + 2 * POISSON)
    return shear * (jnp.vdot(strain, strain) + POISSON / (1 - 2 * POISSON) * jnp.trace(strain) ** 2)


def build(cells: int) -> tuple[jn.Problem, fem.Space]:
    rollers = {"axis": [True, False], "top": [False, True]}
    space = fem.Space(quarter(cells), jn.Euclidean(2), fixed=rollers)
    lower, arc = np.full(space.points.shape, -np.inf), space.nodes_on("arc")
    lower[arc, 1] = -space.points[arc, 1]
    return fem.energy(stored, space).subject_to(jn.Bounds(lower=lower)), space


def press(problem: jn.Problem, space: fem.Space, approach: float = APPROACH) -> jn.Solution:
    rest = np.zeros(space.points.shape)
    return jn.solve(problem, rest, prescribed=rest - np.array([[0, approach]]))


def pressures(space: fem.Space, solution: jn.Solution) -> tuple[np.ndarray, np.ndarray]:
    """Along the arc: x, and each node's force over its share of the length."""
    arc = space.nodes_on("arc")
    arc = arc[space.points[arc, 0].argsort()]
    x = space.points[arc, 0]
    shares = np.convolve(np.diff(x), [0.5, 0.5])
    return x, np.asarray(solution.multipliers[0])[arc, 1] / shares


def half_width(x: np.ndarray, pressure: np.ndarray) -> float:
    """The edge lies between nodes. There, the square of the pressure falls linearly in x²."""
    outer = (0.3 * pressure.max() < pressure) & (pressure < 0.9 * pressure.max())
    slope, height = np.polyfit(x[outer] ** 2, pressure[outer] ** 2, 1)
    return float(np.sqrt(-height / slope))


def hertz(load: float) -> tuple[float, float]:
    """His half-width and peak pressure, for a load on each unit of the cylinder's length."""
    width = np.sqrt(4 * load * RADIUS * (1 - POISSON**2) / (np.pi * YOUNG))
    return width, 2 * load / (np.pi * width)


def main(nodes: int = 96) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    problem, space = build(nodes)
    solution = press(problem, space)
    load = -2 * float(jn.reactions(problem, solution.value)[space.nodes_on("top"), 1].sum())
    (x, pressure), (width, peak) = pressures(space, solution), hertz(load)
    print(f"  {solution.steps} steps, {load / 1e6:.3f} kN/mm")
    print(f"  half-width {1e3 * half_width(x, pressure):.4f} mm, Hertz {1e3 * width:.4f} mm")
    print(f"  peak pressure {pressure[0] / 1e9:.4f} GPa, Hertz {peak / 1e9:.4f} GPa")

    def shear(u: fem.Jet, point: Array, args: None) -> Array:
        stress = jax.grad(lambda grad: stored(u._replace(grad=grad), point, args))(u.grad)
        return jnp.hypot((stress[0, 0] - stress[1, 1]) / 2, stress[0, 1]) / peak

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    fine = np.linspace(0, 1, 200)
    left.plot(fine, np.sqrt(1 - fine**2), label="Hertz")
    left.plot(x / width, pressure / peak, ".", label="multipliers")
    left.set(xlim=(0, 1.3), xlabel="x / half-width", ylabel="pressure / peak")
    left.legend()
    stress = fem.Space(space.mesh, jn.Euclidean()).project(shear, space, solution.value)
    bands = right.tricontourf(*space.points.T / width, stress, np.linspace(0, 0.32, 17))
    right.set(xlim=(0, 3), ylim=(0, 3), aspect=1, xlabel="x / half-width")
    figure.colorbar(bands, label="largest shear stress / peak")
    return {"hertz": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
