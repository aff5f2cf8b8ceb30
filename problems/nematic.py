"""A nematic liquid crystal over a wavy floor, in one period of the waves.

The director n minimises ½ ∫ ‖∇n‖² + ½ W ∫ 1 − (n·ν)², in units of the elastic constant and the
period. The second integral is over the floor, whose normal is ν. The lid holds n upright.
"""

import dataclasses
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

AMPLITUDE, HEIGHT, WAVENUMBER = 0.07, 0.5, 2 * np.pi


def elastic(n: fem.Jet, point: Array, strength: float) -> Array:
    return jnp.vdot(n.grad, n.grad) / 2


def anchoring(n: fem.Jet, point: Array, strength: float, normal: Array) -> Array:
    return strength * (1 - (n.value @ normal) ** 2) / 2


DENSITIES = [fem.Integral(elastic), fem.Integral(anchoring, boundary="floor", normal=True)]


def in_cell(x: Any, level: Any, amplitude: float = AMPLITUDE) -> np.ndarray:
    """Points (..., 2) between the floor, at level 0, and the lid, at level 1."""
    y = level * HEIGHT + (1 - level) * amplitude * np.cos(WAVENUMBER * x)
    return np.stack(np.broadcast_arrays(x, y), axis=-1)


def build(cells: int, amplitude: float = AMPLITUDE) -> tuple[jn.Problem, fem.Space]:
    """`cells` curved cells along the floor."""
    ticks = np.linspace(0, 1, cells + 1), np.linspace(0, 1, cells // 2 + 1) ** 1.5
    flat: Any = skfem.MeshQuad2.from_mesh(skfem.MeshQuad.init_tensor(*ticks))
    flat = flat.with_boundaries({"floor": lambda p: p[1] == 0, "lid": lambda p: p[1] == 1})
    x, level = flat.doflocs
    mesh = dataclasses.replace(flat, doflocs=in_cell(x, level, amplitude).T.copy())
    space = fem.Space(mesh, jn.Sphere(2), 2, "lid", periodic=[[1.0, 0.0]], projected=True)
    return fem.energy(DENSITIES, space), space


def relax(problem: jn.Problem, space: fem.Space, strength: float) -> jn.Solution:
    return jn.solve(problem, space.interpolate(lambda point: [0.0, 1.0]), strength)


def tilt(n: Array) -> np.ndarray:
    return np.arctan2(n[..., 0], n[..., 1])


def small_waves(strength: float, amplitude: float = AMPLITUDE) -> tuple[float, float]:
    """The largest tilt and the energy, to leading order in the amplitude."""
    slope, stiffness = amplitude * WAVENUMBER, WAVENUMBER / np.tanh(WAVENUMBER * HEIGHT)
    share = strength / (strength + stiffness)
    return slope * share, slope**2 * stiffness * share / 4


def main(nodes: int = 63) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    problem, space = build(max((nodes + 1) // 2, 4))
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 3), layout="constrained", width_ratios=[2, 1]
    )
    floor = np.flatnonzero(abs(space.points - in_cell(space.points[:, 0], 0))[:, 1] < 1e-9)
    floor = floor[np.argsort(space.points[floor, 0])]
    along = space.points[floor, 0]
    for strength in (2.0, 10.0, 50.0):
        solution = relax(problem, space, strength)
        n, (largest, estimate) = solution.value, small_waves(strength)
        print(
            f"  W = {strength:g}: {solution.status} in {solution.steps} steps, energy "
            f"{fem.integrate(DENSITIES, space, n, strength):.6f}; for small waves {estimate:.6f}"
        )
        (line,) = right.plot(along, tilt(n[floor]), label=f"W = {strength:g}")
        right.plot(along, largest * np.sin(WAVENUMBER * along), ":", color=line.get_color())
    right.set(xlabel="x", ylabel="tilt on the floor", title="dotted: small waves")
    right.legend()

    points = in_cell(np.linspace(0, 1.5, 151), np.linspace(0.002, 1, 40)[:, None])
    n = space.evaluate(n, points)
    colours = left.contourf(*points.T, tilt(n).T, 21, cmap="coolwarm")
    rods: dict[str, Any] = {"headwidth": 1, "headlength": 0, "headaxislength": 0, "scale": 35}
    left.quiver(*points[2::4, 2::5].T, *n[2::4, 2::5].T, pivot="middle", width=0.004, **rods)
    left.set(aspect="equal", xlabel="x", ylabel="y", title="W = 50, over one and a half periods")
    figure.colorbar(colours, ax=left, label="tilt", shrink=0.7)
    return {"nematic": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
