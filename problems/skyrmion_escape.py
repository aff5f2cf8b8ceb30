"""How a skyrmion leaves its disk: the barrier that sets the lifetime of the bit.

The disk is that of `skyrmion.py`. The path of least energy stretches the skyrmion until it touches
the edge and opens there. A wall is left, which leaves the disk over a second, lower pass. Any place
on the edge would do, so only the mesh chooses among the saddles.
"""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import jaxnewton as jn
from jaxnewton import fem
from problems.skyrmion import MATERIAL, RADIUS, build, ring_wall

if TYPE_CHECKING:
    from matplotlib.figure import Figure

THICKNESS, ROOM_TEMPERATURE = 2e-9, 4.14e-21  # m; J, at 300 K


def escape(problem: jn.Problem, space: fem.Space, material: Any = MATERIAL) -> Any:
    inside = jn.minimize(problem, space.interpolate(ring_wall), material).value
    empty = np.tile([0.0, 0, -1], (len(space.points), 1))
    # Without via, the core would have to flip in place, which no smooth field can do.
    centres = RADIUS * np.array([[0.3, 0], [0.6, 0], [0.9, 0], [1.2, 0], [1.5, 0]])

    def shifted(centre: np.ndarray) -> jax.Array:
        return space.interpolate(lambda point: ring_wall(point - centre))

    via = np.stack([shifted(centre) for centre in centres])
    return jn.find_barrier(problem, inside, empty, material, via)


def main(nodes: int = 63) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    problem, space = build(max(round(np.log2(nodes + 1)) - 2, 3))
    barrier = escape(problem, space)
    print(
        f"  {len(space.points)} nodes: {barrier.status} in {barrier.steps} steps, barrier "
        f"{barrier.height:.4e} J/m, or {barrier.height * THICKNESS / ROOM_TEMPERATURE:.2f} kT in a "
        f"film of {1e9 * THICKNESS:g} nm"
    )

    figure, axes = plt.subplot_mosaic("ABC;EEE", figsize=(10, 6), layout="constrained")
    later = barrier.path[(np.argmax(barrier.energies) + len(barrier.path)) // 2]
    states = {"skyrmion": barrier.path[0], "saddle": barrier.value, "beyond it": later}
    for key, (title, m) in zip("ABC", states.items(), strict=True):
        plot.direction_field(space, m, axes[key], arrows=14).set(title=title, xticks=[], yticks=[])
    plot.barrier(barrier, axes["E"]).set_ylabel("energy above the skyrmion (J/m)")
    return {"skyrmion_escape": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
