"""An inverse problem: recover the stiffness σ(s) of a rod from its shape under its own weight.

The rod is clamped at s = 0, so its unit tangent v makes ∫ ½ σ ‖v'‖² + (1 − s) g·v ds stationary.
optax fits log σ to the measured shape, with gradients through `solve`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import optax
import skfem
from jax import Array
from jax.typing import ArrayLike

import jaxnewton as jn
from jaxnewton import fem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WEIGHT = np.array([0.0, 0.0, 6.0])
# The free end carries no moment, so its shape says nothing about σ there. It is held constant.
KNOTS = np.linspace(0, 0.8, 9)


def true_stiffness(s: np.ndarray) -> np.ndarray:
    return 1 - 0.6 * np.exp(-(((s - 0.4) / 0.15) ** 2))


def build(nodes: int) -> Callable[[ArrayLike], Array]:
    """The map from log σ at the knots to the positions of the nodes."""
    s = np.linspace(0, 1, nodes + 2)
    space = fem.Space(skfem.MeshLine(s), jn.Sphere(3), fixed=s == 0)
    straight = space.interpolate(lambda point: np.array([1.0, 0.0, 0.0]))

    def density(v: fem.Jet, point: Array, _: None, sigma: Array) -> Array:
        return sigma * jnp.vdot(v.grad, v.grad) / 2 + (1 - point[0]) * WEIGHT @ v.value

    def shape(log_stiffness: ArrayLike) -> Array:
        sigma = jnp.exp(jnp.interp((s[1:] + s[:-1]) / 2, KNOTS, log_stiffness))
        v = jn.solve(fem.energy(fem.Integral(density, cell_data=sigma), space), straight).value
        return jnp.cumsum(v[1:] + v[:-1], axis=0) * s[1] / 2

    return shape


def recover(
    shape: Callable[[ArrayLike], Array],
    measured: Array,
    tolerance: float = 1e-14,
    max_steps: int = 300,
) -> tuple[Array, list[float]]:
    def misfit(log_stiffness: Array) -> Array:
        return jnp.mean((shape(log_stiffness) - measured) ** 2)

    optimizer = optax.lbfgs(memory_size=20)

    @jax.jit
    def step(guess: Array, state: optax.OptState) -> tuple[Array, optax.OptState, Array]:
        value, grad = jax.value_and_grad(misfit)(guess)
        update, state = optimizer.update(
            grad, state, guess, value=value, grad=grad, value_fn=misfit
        )
        return optax.apply_updates(guess, update), state, value

    guess = jnp.zeros(len(KNOTS))
    misfits: list[float] = []
    state = jax.tree.map(lambda a: a.astype(a.dtype), optimizer.init(guess))  # no weak types
    while len(misfits) < max_steps and min(misfits, default=1) > tolerance:
        guess, state, value = step(guess, state)
        misfits.append(float(value))
    return guess, misfits


def main(nodes: int = 49) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    shape, truth = build(nodes), true_stiffness(KNOTS)
    measured = shape(np.log(truth))
    found, misfits = recover(shape, measured)
    error = abs(np.exp(found) / truth - 1).max()
    print(f"  misfit {misfits[0]:.1e} -> {misfits[-1]:.1e}, largest error in σ {error:.2%}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(*shape(0 * found).T[::2], label="first guess")
    left.plot(*measured.T[::2], label="measured")
    left.plot(*shape(found)[::3].T[::2], "o", fillstyle="none", label="fitted")
    left.set(aspect="equal", xlabel="x", ylabel="z")
    right.plot(KNOTS, np.ones_like(KNOTS), KNOTS, truth)
    right.plot(KNOTS, np.exp(found), "o", fillstyle="none")
    right.set(xlabel="s", ylabel="stiffness σ")
    left.legend()
    return {"stiffness": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
