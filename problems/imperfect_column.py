"""A column with a slight imperfection, whose branches are disconnected.

The angle θ of its tangent solves θ'' + P sin θ = μ with θ = 0 at both ends, as in the elastica
example of Farrell's Defcon. μ breaks each odd mode's pitchfork in two, so the branch from P = 0
meets no other. `find_all` finds them at the last load, and `follow_branch` draws them.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import skfem

import jaxnewton as jn
from jaxnewton import fem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOAD, IMPERFECTION = 120.0, 2.0


def density(angle: fem.Jet, point: jax.Array, load: float) -> jax.Array:
    return angle.grad @ angle.grad / 2 + load * jnp.cos(angle.value) + IMPERFECTION * angle.value


def build(cells: int) -> tuple[jn.Problem, fem.Space]:
    mesh = skfem.MeshLine(np.linspace(0, 1, cells + 1))
    space = fem.Space(mesh, jn.Euclidean(), degree=2, fixed="boundary")
    return fem.energy(density, space), space


def branches(problem: jn.Problem, solutions: list[jn.Solution]) -> list[jn.Branch]:
    """One through each solution. A branch that folds comes back at another, which is then done."""
    found: list[jn.Branch] = []
    for solution in solutions:
        if not any(np.allclose(own.value[-1], solution.value, atol=1e-6) for own in found):
            found.append(jn.follow_branch(problem, solution.value, (LOAD, 0)))
    return found


def main(nodes: int = 49) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    problem, space = build(nodes + 1)
    solutions = jn.find_all(problem, np.zeros(len(space.points)), LOAD)
    found = branches(problem, solutions)
    folds = sorted(e.parameter for own in found for e in own.events if e.kind == "fold")
    print(
        f"  {len(solutions)} solutions at P = {LOAD:g}, on {len(found)} branches, with folds at "
        + ", ".join(f"{fold:.4f}" for fold in folds)
    )

    order = np.argsort(space.points[:, 0])
    s = space.points[order, 0]

    def slope(angle: Any) -> float:
        return angle[order[1]] / s[1]

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    plot.branch(found, left, measure=slope).set(xlabel="P", ylabel="θ'(0)")
    for solution in solutions:
        left.plot(LOAD, slope(solution.value), "k.")
        right.plot(s, solution.value[order])
    right.set(xlabel="s", ylabel="θ", title=f"the solutions at P = {LOAD:g}")
    return {"imperfect_column": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
