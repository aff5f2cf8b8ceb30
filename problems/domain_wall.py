"""A domain wall that a field drives along a wire, by the Landau–Lifshitz–Gilbert equation.

The unit magnetisation obeys α ṁ + m × ṁ = −δE/δm in the tangent plane, with the energy
E = ∫ ½ ‖m'‖² − ½ m_x² + ½ κ m_z² − h m_x. Each step of the two-step backward difference formula is
a `solve`, which gets the two states before it as known fields.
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

HARDNESS, FIELD, DAMPING = 1.0, 0.1, 0.5  # κ, h and α. The wall is steady while h < α κ / 2.
LEFT, RIGHT = -10.0, 20.0  # in widths of the wall at rest
STEP, STEPS = 0.25, 160


def gilbert(u: Any, v: Any, point: Array, args: dict[str, Any]) -> Array:
    m = u.value
    rate = (3 * m - 4 * args["old"].value + args["older"].value) / (2 * STEP)
    field = jnp.array([m[0] + FIELD, 0, -HARDNESS * m[2]])
    torque = args["damping"] * rate + jnp.cross(m, rate) - field
    return torque @ v.value + jnp.vdot(u.grad, v.grad)


def at_rest(point: Array) -> Array:
    return jnp.array([-jnp.tanh(point[0]), 1 / jnp.cosh(point[0]), 0])


def build(nodes: int) -> tuple[jn.Problem, fem.Space]:
    space = fem.Space(skfem.MeshLine(np.linspace(LEFT, RIGHT, nodes + 2)), jn.Sphere(3))
    return fem.weak_form(gilbert, space), space


def positions(problem: jn.Problem, space: fem.Space, damping: Any) -> Array:
    """Where the wall is after each step."""

    def advance(past: tuple[fem.Field, fem.Field], _: None) -> tuple[Any, Array]:
        old, older = past
        args = {"old": old, "older": older, "damping": damping}
        m = jn.solve(problem, old.values, args, fallback=False).value
        behind = fem.integrate(lambda u, point, _: (1 + u.value[0]) / 2, space, m)
        return (fem.Field(space, m), old), LEFT + behind

    start = fem.Field(space, space.interpolate(at_rest))
    return jax.lax.scan(advance, (start, start), length=STEPS)[1]


def walker(damping: Any) -> tuple[Array, Array]:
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
        f"  {STEPS} steps: velocity {velocities[-1]:.5f}, Walker's {velocity:.5f}\n"
        f"  d(final position)/d(damping): grad {slope:.5f}, differences {difference:.5f}, "
        f"formula {formula:.5f}"
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(times, path)
    left.plot(times, end + velocity * (times - times[-1]), "k--")
    left.set(xlabel="time", ylabel="position of the wall")
    right.plot(times, velocities, label="computed")
    right.axhline(velocity, color="k", linestyle="--", label="Walker")
    right.set(xlabel="time", ylabel="velocity")
    right.legend()
    for axes in (left, right):
        axes.grid(alpha=0.3)
    return {"domain_wall": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
