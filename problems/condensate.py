"""A Bose–Einstein condensate with one vortex, in a round trap that turns at the speed Ω.

Its wave function has norm one, and makes ∫ ½ |∇ψ|² + ½ r² |ψ|² + ½ g |ψ|⁴ − Ω ψ* L ψ stationary. In
the trap's own modes, ψ is a point of a complex sphere, and two symmetries are exact: its phase is
free, and so is its angle. For a vortex at the centre the two are the same.

That vortex is stable only above some Ω. There a branch sets off on which it leaves the centre: the
pass that it must cross to escape.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from scipy.special import eval_genlaguerre, factorial, roots_hermite

import jaxnewton as jn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPULSION, SPAN = 10.0, (0.65, 0.8)


def quantum_numbers(shells: int) -> np.ndarray:
    """The radial n and the angular l of each mode whose energy, 2n + |l| + 1, is at most this."""
    return np.transpose(
        [(n, l) for l in range(1 - shells, shells) for n in range((shells - abs(l) + 1) // 2)]  # noqa: E741
    )


def trap_modes(shells: int, z: np.ndarray) -> np.ndarray:
    """Their values at the points z = x + iy, along a last axis."""
    (n, turns), z = quantum_numbers(shells), z[..., None]
    size = np.sqrt(factorial(n) / factorial(n + abs(turns)) / np.pi)
    radial = size * eval_genlaguerre(n, abs(turns), abs(z) ** 2) * np.exp(-(abs(z) ** 2) / 2)
    return radial * np.where(turns < 0, z.conj(), z) ** abs(turns)


def build(shells: int) -> tuple[jn.Problem, np.ndarray]:
    """The problem, whose args are Ω, and the vortex of a gas without repulsion."""
    n, turns = quantum_numbers(shells)
    t, w = roots_hermite(2 * shells - 1)  # exact for |ψ|⁴, so that no angle is preferred
    weights = np.outer(w * np.exp(t**2), w * np.exp(t**2)).ravel() / 2
    values = trap_modes(shells, (t + 1j * t[:, None]).ravel() / np.sqrt(2))

    def energy(psi: Array, speed: float) -> Array:
        levels = 2.0 * n + abs(turns) + 1 - speed * turns.astype(float)
        return levels @ abs(psi) ** 2 + REPULSION / 2 * weights @ abs(values @ psi) ** 4

    symmetries = [lambda psi: 1j * psi, lambda psi: 1j * turns * psi]
    problem = jn.Problem.from_energy(energy, jn.Sphere(len(n), complex=True), symmetries=symmetries)
    return problem, 1.0 * ((n == 0) & (turns == 1))


def branches(problem: jn.Problem, start: np.ndarray) -> tuple[jn.Branch, jn.Branch]:
    """With the vortex at the centre, and off it."""
    centred = jn.follow_branch(problem, jn.minimize(problem, start, SPAN[1]).value, SPAN)
    return centred, jn.follow_branch(problem, centred.events[0], SPAN)


def main(nodes: int = 16) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    def momentum(psi: np.ndarray) -> np.ndarray:
        return abs(psi) ** 2 @ quantum_numbers(nodes)[1]

    centred, aside = branches(*build(nodes))
    print(
        f"  {centred.value.shape[1]} modes: the vortex is stable above Ω = "
        f"{centred.events[0].parameter:.5f}; at Ω = {aside.parameter[-1]:.2f} the pass has an "
        f"angular momentum of {momentum(aside.value[-1]):.4f}"
    )

    figure, (left, *others) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    plot.branch([centred, aside], left, measure=momentum).set(xlabel="Ω", ylabel="⟨L⟩")
    x = np.linspace(-4, 4, 121)
    values = trap_modes(nodes, x + 1j * x[:, None])
    for ax, branch, title in zip(others, (centred, aside), ("minimum", "pass"), strict=True):
        ax.pcolormesh(x, x, abs(values @ branch.value[-1]) ** 2, cmap="magma")
        ax.set(aspect="equal", title=f"|ψ|² of the {title} at Ω = {branch.parameter[-1]:.2f}")
    return {"condensate": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
