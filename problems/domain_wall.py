"""A domain wall that a field drives along a wire, by the Landau–Lifshitz–Gilbert equation.

The unit magnetisation obeys α ṁ + m × ṁ = −δE/δm in the tangent plane, with the energy
E = ∫ ½ ‖m'‖² − ½ m_x² + ½ κ m_z² − h m_x.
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

HARDNESS, FIELD, DAMPING = 1.0, 0.1, 0.5  # κ, h and α. The wall is steady while h < α κ / 2.
LEFT, RIGHT = -10.0, 20.0  # in widths of the wall at rest
STEP, STEPS = 0.25, 160  # between the times that are shown


def drag(u: fem.Jet, rate: fem.Jet, v: fem.Jet, point: Array, args: dict[str, Array]) -> Array:
    """The left side of Gilbert's equation."""
    return (args["damping"] * rate.value + jnp.cross(u.value, rate.value)) @ v.value


def gilbert(u: fem.Jet, v: fem.Jet, point: Array, args: dict[str, Array]) -> Array:
    """The forces in Gilbert's equation, δE/δm."""
    m = u.value
    return jnp.vdot(u.grad, v.grad) - jnp.array([m[0] + FIELD, 0, -HARDNESS * m[2]]) @ v.value


def at_rest(point: Array) -> Array:
    return jnp.array([-jnp.tanh(point[0]), 1 / jnp.cosh(point[0]), 0])


def build(nodes: int) -> tuple[jn.Problem, fem.Space]:
    space = fem.Space(skfem.MeshLine(np.linspace(LEFT, RIGHT, nodes + 2)), jn.Sphere(3))
    return fem.weak_form(gilbert, space), space


def positions(problem: jn.Problem, space: fem.Space, damping: Array | float) -> Array:
    """Where the wall is at each time after the start."""
    motion, times = jn.Motion(problem, drag=fem.form(drag, space)), STEP * np.arange(STEPS + 1)
    states = jn.evolve(motion, space.interpolate(at_rest), times, {"damping": damping}).value[1:]
    behind = jax.vmap(lambda m: fem.integrate(lambda u, *_: (1 + u.value[0]) / 2, space, m))
    return LEFT + behind(states)


def walker(damping: Array | float) -> tuple[Array, Array]:
    """Walker's velocity, and the final position if the wall had its final width throughout."""
    tilt = jnp.arcsin(2 * FIELD / (damping * HARDNESS)) / 2
    mobility = 1 / (damping * jnp.sqrt(1 + HARDNESS * jnp.sin(tilt) ** 2))
    return mobility * FIELD, mobility * (FIELD * STEP * STEPS - tilt)


def drive(nodes: int) -> tuple[Array, Array, Array]:
    """The wall's path, and the derivative of its end in the damping: by `grad`, by differences."""
    problem, space = build(nodes)

    def end(damping: Array) -> tuple[Array, Array]:
        path = positions(problem, space, damping)
        return path[-1], path

    run, change = jax.jit(jax.grad(end, has_aux=True)), 1e-4
    (slope, path), (_, below), (_, above) = (run(DAMPING + own) for own in (0, -change, change))
    return path, slope, (above[-1] - below[-1]) / (2 * change)


def main(nodes: int = 599) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    path, slope, difference = drive(nodes)
    times, (velocity, end) = STEP * np.arange(1, STEPS + 1), walker(DAMPING)
    velocities = np.gradient(path, STEP)
    formula = jax.grad(lambda damping: walker(damping)[1])(DAMPING)
    print(
        f"  velocity {velocities[-1]:.5f}, Walker's {velocity:.5f}\n"
        f"  d(final position)/d(damping): grad {slope:.5f}, differences {difference:.5f}, "
        f"formula {formula:.5f}"
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(times, path, times, end + velocity * (times - times[-1]), "k--")
    left.set(xlabel="time", ylabel="position of the wall")
    right.plot(times, velocities, label="computed")
    right.axhline(velocity, color="k", linestyle="--", label="Walker")
    right.set(xlabel="time", ylabel="velocity")
    right.legend()
    return {"domain_wall": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
