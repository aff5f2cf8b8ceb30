"""A shallow truss of two bars, which snaps through under a load P on its apex.

Each bar has the energy ½ L ε² with Green's strain ε. With the apex at height y above supports at
±1, equilibrium means P = y (h² − y²) / L³, where h is the height at rest and L² = 1 + h².
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxnewton as jn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HEIGHT = 0.3
SUPPORTS = np.array([[-1.0, 0], [1, 0]])
SPAN = (-0.02, 0.02)


def energy(apex: jax.Array, load: float) -> jax.Array:
    square = 1 + HEIGHT**2
    strains = (jnp.sum((apex[None] - SUPPORTS) ** 2, axis=1) / square - 1) / 2
    return square**0.5 * jnp.sum(strains**2) / 2 + load * apex[1]


def exact_load(y: Any) -> Any:
    return y * (HEIGHT**2 - y**2) / (1 + HEIGHT**2) ** 1.5


def build() -> tuple[jn.Problem, np.ndarray]:
    return jn.Problem.from_energy(energy, jn.Euclidean(2)), np.array([0, HEIGHT])


def main(nodes: int | None = None) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    branch = jn.follow_branch(*build(), SPAN)
    folds = ", ".join(f"{event.parameter:.10f}" for event in branch.events)
    print(f"  folds at {folds}; exactly ±{exact_load(HEIGHT / 3**0.5):.10f}")
    figure, ax = plt.subplots()
    plot.branch(branch, ax, measure=lambda apex: apex[1])
    ax.set(xlabel="P", ylabel="height of the apex")
    return {"truss": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
