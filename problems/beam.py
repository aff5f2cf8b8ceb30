"""A geometrically exact (Cosserat) beam: centre line r in R³ and section frame R in SO(3).

An element has constant strains, taken at its midpoint, which keeps it free of shear locking. The
tip carries a dead force, and a follower force that turns with it and so has no energy.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxnewton as jn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

State = dict[str, Any]  # r and R, at each node

# Stiffnesses (EA, GA, GA) and (GJ, EI, EI). The first axis of a frame is the tangent.
BEND = np.array([[1e7, 5e6, 5e6], [5e6 / 6, 1e7 / 12, 1e7 / 12]])
CANTILEVER = np.array([[4.8e8, 3.231e8, 3.231e8], [1e6, 9.346e6, 9.346e6]])


def deformation(x: State) -> Array:
    """The chord and the turn of an element, in the frame of its midpoint."""
    (r0, r1), (R0, R1) = x["r"], x["R"]
    chord = (r1 - r0) @ (R0 + R1) / 2
    turn = jnp.cross(R1, R0).sum(axis=0) / 2  # the axis of R0ᵀ R1, times the sine of its angle
    return jnp.stack([chord, turn])


def internal_work(x: State, e: State, element: tuple[Array, Array], args: Any) -> Array:
    at_rest, stiffness = element
    now, variation = jax.jvp(deformation, (x,), (e,))
    return jnp.vdot(stiffness * (now - at_rest), variation)


def external_work(x: State, e: State, _: None, load: dict[str, Array]) -> Array:
    return -(load["dead"] + x["R"][0] @ load["follower"]) @ e["r"][0]


def build(
    elements: int, length: float, curvature: float, section: np.ndarray
) -> tuple[jn.Problem, State]:
    """A beam that is clamped at the origin along x, and at rest curves towards y."""
    s = np.linspace(0, length, elements + 1)
    angle = curvature * s
    chord, direction = s * np.sinc(angle / (2 * np.pi)), angle / 2
    shape: State = {
        "r": np.column_stack([chord * np.cos(direction), chord * np.sin(direction), 0 * s]),
        "R": jax.vmap(jn.rotation_exp)(np.outer(angle, [0.0, 0.0, 1.0])),
    }
    pairs = np.column_stack([np.arange(elements), np.arange(elements) + 1])
    at_rest = jax.vmap(deformation)({name: part[pairs] for name, part in shape.items()})
    stiffness = np.tile(section * elements / length, (elements, 1, 1))
    terms = [
        jn.Term(internal_work, pairs, (at_rest, stiffness)),
        jn.Term(external_work, [[elements]]),
    ]
    return jn.Problem(terms, {"r": jn.Euclidean(3), "R": jn.Rotations(3)}, fixed=s == 0), shape


def load_up(
    problem: jn.Problem,
    shape: State,
    dead: Sequence[float] = (0, 0, 0),
    follower: Sequence[float] = (0, 0, 0),
    stages: int = 6,
) -> State:
    share = np.linspace(0, 1, stages + 1)
    loads = {"dead": np.outer(share, dead), "follower": np.outer(share, follower)}
    return jn.follow_path(problem, shape, loads).value


def tip_angle(path: State) -> Array:
    return jnp.linalg.norm(jn.rotation_log(path["R"][-1, -1]))


def main(nodes: int = 999) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    bend = load_up(*build(nodes + 1, 25 * np.pi, 1 / 100, BEND), dead=(0, 0, 600))
    for stage in (3, 6):
        print(
            f"  45° bend, P = {100 * stage}: tip at {np.round(np.asarray(bend['r'][stage, -1]), 3)}"
        )
    cantilever = build(nodes + 1, 5.0, 0.0, CANTILEVER)
    dead = load_up(*cantilever, dead=(0, 6e5, 0))
    x, y, _ = dead["r"][-1, -1]
    print(
        f"  dead load: deflection {y:.4f}, shortening {5 - x:.4f}, rotation {tip_angle(dead):.4f}"
    )
    follower = load_up(*cantilever, follower=(0, 3e6, 0))
    print(f"  follower load: rotation {tip_angle(follower):.4f}")

    figure = plt.figure(figsize=(10, 4.5), layout="constrained")
    left, right = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
    plot.curves({f"P = {100 * stage}": bend["r"][stage] for stage in (0, 3, 6)}, left)
    for stage, line in enumerate(follower["r"]):
        right.plot(line[:, 0], line[:, 1], label=f"{stage / 2} MN")
    left.set_title("45° bend")
    right.set(aspect="equal", title="Cantilever under a follower load")
    right.legend()
    return {"beam": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
