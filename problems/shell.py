"""Three shells of Sze, Liu and Lo, Finite Elements in Analysis and Design 40 (2004).

The element, the supports and the loads are in `shell_model.py`.
"""

import itertools
from typing import TYPE_CHECKING

import jax
import numpy as np
import skfem

import jaxnewton as jn
from problems.shell_model import (
    CLAMPED,
    Force,
    LineForce,
    Material,
    Shell,
    State,
    Support,
    build,
    draw,
    rectangle,
    symmetry,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Their displacements of the hemisphere for each load: outwards, and inwards.
PINCHES = {100: (2.596, 3.833), 200: (3.406, 5.902), 300: (3.816, 7.234), 400: (4.067, 8.178)}


def cantilever(cells: int = 16, kind: type[skfem.Mesh] = skfem.MeshQuad) -> Shell:
    """Under an end shear of 4 in all."""
    mesh = rectangle((0, 10), (0, 1), (cells, 1), kind)
    return build(mesh, Material(1.2e6, 0, 0.1), {"left": CLAMPED}, [LineForce("right", [0, 0, 4])])


def slit_annulus(cells: int = 24, kind: type[skfem.Mesh] = skfem.MeshQuad) -> Shell:
    """One edge of the slit is clamped, and the other is lifted by 0.8 for each unit of length."""
    return build(
        rectangle((6, 10), (0, 2 * np.pi), (max(cells // 6, 1), cells), kind),
        Material(21e6, 0, 0.03),
        {"bottom": CLAMPED},
        [LineForce("top", [0, 0, 0.8])],
        lambda p: (p[0] * np.cos(p[1]), p[0] * np.sin(p[1])),
    )


def hemisphere(cells: int = 16, kind: type[skfem.Mesh] = skfem.MeshQuad) -> Shell:
    """A quarter of one with an 18° hole. The factor is P, pulling along x and pushing along y."""

    def sphere(angles: np.ndarray) -> np.ndarray:
        (cos, ring), (sin, height) = np.cos(angles), np.sin(angles)
        return 10 * np.array([ring * cos, ring * sin, height])

    return build(
        rectangle((0, np.pi / 2), (0, np.radians(72)), (cells, cells), kind),
        Material(6.825e7, 0.3, 0.04),
        {"left": symmetry("y"), "right": symmetry("x"), (10, 0, 0): Support("z")},
        [Force([10, 0, 0], [0.5, 0, 0]), Force([0, 10, 0], [0, -0.5, 0])],
        sphere,
    )


def pinch(shell: Shell, x: State) -> np.ndarray:
    """How far the hemisphere's loads have moved: outwards, and inwards."""
    moved = shell.displacement(jax.device_get(x), [[10, 0, 0], [0, 10, 0]])
    return np.stack([moved[..., 0, 0], -moved[..., 1, 1]], axis=-1)


def main(nodes: int = 31) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    cells = (nodes + 1) // 2
    strip = cantilever(cells)
    solution = jn.solve(strip.problem, strip.rest, 1.0)
    inwards, _, upwards = abs(strip.displacement(solution.value, [10, 0, 0]))
    print(f"  cantilever, {solution.steps} steps: up by {upwards:.3f}, and in by {inwards:.3f}")

    ring = slit_annulus(2 * cells)
    lifted = jn.solve(ring.problem, ring.rest, 1.0)
    lifts = np.asarray(lifted.value["u"])[ring.spaces["u"].nodes_on("top"), 2]
    print(f"  slit annulus, {lifted.steps} steps: up by {lifts.min():.3f} to {lifts.max():.3f}")

    dome, loads = hemisphere(cells), np.array([0.0, 10, 25, 50, 100, 150, 200, 300, 400])
    states, steps = [dome.rest], 0
    for load in loads[1:]:
        solution = jn.solve(dome.problem, states[-1], load)
        states, steps = [*states, solution.value], steps + int(solution.steps)
    pinches = np.array([pinch(dome, x) for x in states])
    print("  hemisphere, {} steps: out by {:.3f}, and in by {:.3f}".format(steps, *pinches[-1]))

    figure = plt.figure(figsize=(12, 4), layout="constrained")
    left, middle = (figure.add_subplot(1, 3, k, projection="3d") for k in (1, 2))
    draw(ring, lifted.value, left)
    draw(dome, states[-1], middle, list(itertools.product((1, -1), (1, -1), (1,))))
    left.view_init(20, -150)
    middle.view_init(12, -25)
    left.set_title("Slit annulus")
    middle.set_title("Pinched hemisphere")
    right = figure.add_subplot(133, xlabel="displacement of the loads", ylabel="P")
    right.plot(pinches, loads, label=["outwards", "inwards"])
    right.plot(list(PINCHES.values()), list(PINCHES), "ko", label=["Sze, Liu and Lo", None])
    right.legend()
    right.grid(alpha=0.3)
    return {"shell": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
