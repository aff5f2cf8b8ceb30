"""Euler's column, clamped at one end and free at the other, under a load P along its axis.

Its unit tangent v makes ∫ ½ ‖v'‖² + P v·e₁ ds stationary. The straight column loses its stability
at P = π²/4. On the branch that crosses there, P = K(sin²(θ/2))² for the angle θ of the tip.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from scipy.special import ellipk

import jaxnewton as jn
from jaxnewton import fem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPAN = (0.0, 30.0)


def density(v: fem.Jet, point: jax.Array, load: float) -> jax.Array:
    return jnp.vdot(v.grad, v.grad) / 2 + load * v.value[0]


def build(cells: int, dim: int = 2) -> tuple[jn.Problem, np.ndarray]:
    s = np.linspace(0, 1, cells + 1)
    space = fem.Space(skfem.MeshLine(s), jn.Sphere(dim), fixed=s == 0)
    return fem.energy(density, space, quadrature="nodal"), np.tile(np.eye(dim)[0], (cells + 1, 1))


def tip_angle(v: np.ndarray) -> np.ndarray:
    return np.arctan2(abs(v[..., -1, 1]), v[..., -1, 0])


def main(nodes: int = 199) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    problem, upright = build(nodes + 1)
    straight = jn.follow_branch(problem, upright, SPAN)
    buckled = [jn.follow_branch(problem, event, SPAN) for event in straight.events]
    loads = ", ".join(f"{event.parameter:.5f}" for event in straight.events)
    exact = ellipk(np.sin(tip_angle(buckled[0].value) / 2) ** 2) ** 2
    error = abs(buckled[0].parameter / exact - 1).max()
    print(f"  branch points at {loads}; the first buckled branch is {error:.1e} from the elastica")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    plot.branch([straight, *buckled], left, measure=tip_angle).set(xlabel="P", ylabel="tip angle")
    for v in buckled[0].value[::6]:
        x, y = np.cumsum(np.vstack([[0, 0], v[1:] + v[:-1]]), axis=0).T / (2 * nodes + 2)
        right.plot(abs(y), x, color="C1")
    right.set(aspect="equal", title="shapes along the first buckled branch")
    return {"buckling": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
