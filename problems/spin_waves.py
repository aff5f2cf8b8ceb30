"""The spin waves of the skyrmion in its disk, in SI units.

Gilbert's equation (M/γ) (α ṁ + m × ṁ) = −δE/δm has no mass, and its drag is mostly gyroscopic.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxnewton as jn
from jaxnewton import fem
from problems import skyrmion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MATERIAL = skyrmion.MATERIAL | {"M": 0.86e6, "damping": 0.02}  # A/m
GYROMAGNETIC = 1.76086e11  # 1/(s T)


def gilbert(
    u: fem.Jet, rate: fem.Jet, v: fem.Jet, point: Array, material: dict[str, float]
) -> Array:
    torque = material["damping"] * rate.value + jnp.cross(u.value, rate.value)
    return material["M"] / GYROMAGNETIC * torque @ v.value


def build(refinements: int) -> tuple[jn.Motion, fem.Space, Array]:
    problem, space = skyrmion.build(refinements)
    rest = jn.solve(problem, space.interpolate(skyrmion.ring_wall), MATERIAL).value
    return jn.Motion(problem, drag=fem.form(gilbert, space)), space, rest


def main(nodes: int = 127) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    motion, space, rest = build(max(round(np.log2(nodes + 1)) - 2, 3))
    found = jn.modes(motion, rest, MATERIAL, count=12)
    gigahertz = found.frequencies / (2e9 * np.pi)
    print(f"  {len(space.points)} nodes: {', '.join(f'{f:.3f}' for f in gigahertz[:6])} GHz")

    layout: Any = [[-1, 0, 1, 2], [-1, 3, 4, 5]]
    style: Any = {"figsize": (10, 4), "layout": "constrained", "width_ratios": [2, 1, 1, 1]}
    figure, axes = plt.subplot_mosaic(layout, **style)
    plot.spectrum(found, axes[-1])
    for number in range(6):
        plot.mode(space, found.vectors[number], axes[number], entry=2)
        axes[number].set_title(f"{gigahertz[number]:.2f} GHz")
        axes[number].set_axis_off()
    return {"spin_waves": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
