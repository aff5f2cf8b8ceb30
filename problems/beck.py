"""Beck's column: clamped at its foot, and pressed at its tip by a force P that turns with the tip.

No load buckles it, but at P = 20.05 EI/L² its two lowest frequencies meet, and it flutters. The
column has a position y, a unit tangent v, and the multiplier λ of y' = v. Only y has a mass.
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

SPAN, BEYOND = (0.0, 25.0), 22.0  # loads


def forces(u: dict[str, fem.Jet], phi: dict[str, fem.Jet], point: Array, load: Array) -> Array:
    def stretch(w: dict[str, fem.Jet]) -> Array:
        return w["y"].grad[:, 0] - w["v"].value

    bending = jnp.vdot(u["v"].grad, phi["v"].grad)
    return bending + u["lam"].value @ stretch(phi) + phi["lam"].value @ stretch(u)


def follower(x: dict[str, Array], e: dict[str, Array], row: None, load: Array) -> Array:
    return load * jnp.vdot(x["v"], e["y"])


def build(cells: int) -> tuple[jn.Motion, dict[str, np.ndarray]]:
    s = np.linspace(0, 1, cells + 1)
    mesh = skfem.MeshLine(s)
    spaces = {
        "y": fem.Space(mesh, jn.Euclidean(2), fixed=s == 0),
        "v": fem.Space(mesh, jn.Sphere(2), fixed=s == 0),
        "lam": fem.Space(mesh, jn.Euclidean(2), degree=0),
    }
    tip = jn.Term(follower, {"y": [cells], "v": [cells], "lam": None})
    mass = fem.form(lambda u, rate, phi, point, load: rate["y"].value @ phi["y"].value, spaces)
    up = np.array([0.0, 1])
    upright = {"y": np.outer(s, up), "v": np.outer(s**0, up), "lam": np.zeros((cells, 2))}
    return jn.Motion(fem.weak_form([forces, tip], spaces), mass), upright


def main(nodes: int = 199) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    column, upright = build(nodes + 1)
    branch = jn.follow_branch(column, upright, SPAN)
    (hopf,) = branch.events
    print(f"  {hopf.kind} at P = {hopf.parameter:.4f}, with the frequency {hopf.frequency:.4f}")

    def modes(load: float) -> jn.Modes:
        return jn.modes(column, jn.solve(column.problem, upright, load).value, load, count=2)

    loads = np.sort([*np.linspace(*SPAN, 51), hopf.parameter])
    eigenvalues = np.array([np.sort_complex(modes(own).eigenvalues / 1j) * 1j for own in loads])
    nudge = {key: 0.03 * own[0] for key, own in modes(0.0).vectors.items()}
    path = jn.evolve(column, upright, np.linspace(0, 1.5, 151), BEYOND, velocity=nudge, rtol=1e-4)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(loads, eigenvalues.imag, "C0", label=["frequencies", None])
    left.plot(loads, eigenvalues.real.max(axis=1), "C3", label="rate of growth")
    left.plot(hopf.parameter, hopf.frequency, "k^", fillstyle="none", label="hopf")
    left.set(xlabel="P")
    left.legend()
    for y, colour in zip(path.value["y"][::3], plt.get_cmap()(np.linspace(1, 0, 51)), strict=True):
        right.plot(*y.T, color=colour, linewidth=1)
    right.set(aspect="equal", title=f"flutter at P = {BEYOND:g}")
    return {"beck": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
