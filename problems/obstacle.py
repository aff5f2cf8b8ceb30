"""A geodesic on the sphere under constraints c(γ) ≤ 0: exactly, and as the paper does it.

The paper follows a path of growing penalties p, with f(γ) = ½ ∫ ‖γ'‖² + p Σ max(0, c_i(γ))² dt.
"""

from collections.abc import Callable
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

PENALTIES = 5 * 1.2 ** np.arange(51)


def polar_cap(y: Array, h_ref: float) -> Array:
    return y[2] - 1 + h_ref


def build(
    nodes: int, constraints: Callable[[Array, Any], Array] = polar_cap
) -> tuple[jn.Problem, Array]:
    """`constraints(y, shape)` is a scalar or a vector, and args are `(penalty, shape)`."""

    def density(gamma: fem.Jet, point: Array, args: tuple[float, Any]) -> Array:
        penalty, shape = args
        violation = jnp.maximum(0, constraints(gamma.value, shape))
        return (jnp.vdot(gamma.grad, gamma.grad) + penalty * jnp.vdot(violation, violation)) / 2

    space, start = _discretised(nodes)
    return fem.energy(density, space, quadrature="nodal"), start


def build_exact(
    nodes: int, constraints: Callable[[Array, Any], Array] = polar_cap
) -> tuple[jn.Problem, Array]:
    """args are the shape."""
    space, start = _discretised(nodes)
    problem = fem.energy(lambda gamma, *_: jnp.vdot(gamma.grad, gamma.grad) / 2, space)
    outside = jn.Constraint(
        lambda y, _, shape: constraints(y[0], shape), np.arange(nodes + 2), upper=0
    )
    return problem.subject_to(outside), start


def _discretised(nodes: int) -> tuple[fem.Space, Array]:
    mesh = skfem.MeshLine(np.linspace(-np.pi / 2 + 0.1, np.pi / 2 - 0.1, nodes + 2))
    space = fem.Space(mesh, jn.Sphere(3), fixed="boundary")
    start = space.interpolate(lambda t: jnp.array([jnp.cos(t[0]), jnp.sin(t[0]), 1.0]) / 2**0.5)
    return space, start


def _beside_the_exact(path: jn.Solution, h_ref: float) -> "Figure":
    import matplotlib.pyplot as plt

    curves = np.asarray(path.value)
    exact = jn.solve(*build_exact(curves.shape[1] - 2), h_ref)
    t = np.linspace(-np.pi / 2 + 0.1, np.pi / 2 - 0.1, curves.shape[1])
    force, length = (
        -exact.multipliers[0],
        np.linalg.norm(np.diff(exact.value, axis=0), axis=1).sum(),
    )
    print(f"  exact: {exact.steps} steps, {(force > 0).sum()} nodes touch, length {length:.6f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    left.loglog(PENALTIES, abs(curves - np.asarray(exact.value)[None]).max(axis=(1, 2)), ".")
    left.set(xlabel="penalty", ylabel="distance from the exact curve")
    for k in (10, 25, 40):
        pressure = PENALTIES[k] * np.maximum(curves[k, :, 2] - 1 + h_ref, 0)
        right.plot(t, pressure, label=f"penalty {PENALTIES[k]:.0f}")
    right.plot(t, force / (t[1] - t[0]), "k.", ms=3, label="multipliers")
    right.set(xlabel="t", ylabel="pressure of the cap", xlim=(-0.8, 0.8))
    right.legend()
    return figure


def main(nodes: int = 200) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    problem, start = build(nodes)
    figure = plt.figure(figsize=(10, 4.5), layout="constrained")
    for panel, h_ref in enumerate([0.1, 0.2], 1):
        path = jn.follow_path(problem, start, (PENALTIES, h_ref))
        curve = path.value[-1]
        print(
            f"  h_ref = {h_ref}: {len(PENALTIES)} penalties in {path.steps.sum()} steps, "
            f"largest violation {polar_cap(curve.T, h_ref).max():.2e}"
        )
        ax = figure.add_subplot(1, 2, panel, projection="3d", elev=45, azim=10)
        plot.sphere_curves({"start": start, "solution": curve}, ax, cap=1 - h_ref)
        ax.set_title(f"$h_{{ref}}$ = {h_ref}")
    return {"obstacle": figure, "obstacle_exact": _beside_the_exact(path, h_ref)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
