"""A pose graph on R³ × SO(3): a robot circles a sphere, and measures its moves with noise.

Chaining the measurements gives a start that drifts. Further ones, between each lap and the one
before, close the loops. The best poses minimise the chordal misfit

    Σ ‖rⱼ − rᵢ − Rᵢ tᵢⱼ‖² / σ_t² + ‖Rⱼ − Rᵢ Rᵢⱼ‖² / 2σ_R².
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import jaxnewton as jn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGMA_T, SIGMA_R = 0.05, 0.05


class Survey(NamedTuple):
    edges: np.ndarray  # the odometry comes first
    shifts: np.ndarray
    turns: np.ndarray
    truth: dict[str, np.ndarray]


def survey(poses: int, seed: int = 0) -> Survey:
    rng, lap, i = np.random.default_rng(seed), round(poses**0.5), np.arange(poses)
    angles = np.column_stack([2 * np.pi * i / lap, np.pi * (0.1 + 0.8 * i / poses)])
    R = Rotation.from_euler("ZY", angles).as_matrix()
    r = R[:, :, 2] * lap / (2 * np.pi)
    edges = np.vstack([np.column_stack([i[:-gap], i[gap:]]) for gap in (1, lap)])
    a, b = edges.T
    errors = rng.normal(size=(2, len(edges), 3))
    shifts = np.einsum("eij,ei->ej", R[a], r[b] - r[a]) + SIGMA_T * errors[0]
    turns = R[a].mT @ R[b] @ Rotation.from_rotvec(SIGMA_R * errors[1]).as_matrix()
    return Survey(edges, shifts, turns, {"r": r, "R": R})


def odometry(data: Survey) -> dict[str, np.ndarray]:
    r, R = data.truth["r"].copy(), data.truth["R"].copy()
    for i in range(len(r) - 1):
        r[i + 1], R[i + 1] = r[i] + R[i] @ data.shifts[i], R[i] @ data.turns[i]
    return {"r": r, "R": R}


def misfit(x: dict[str, jax.Array], measured: tuple[Any, Any], args: None) -> jax.Array:
    (r0, r1), (R0, R1), (shift, turn) = x["r"], x["R"], measured
    moved, turned = r1 - r0 - R0 @ shift, R1 - R0 @ turn
    return moved @ moved / SIGMA_T**2 + jnp.vdot(turned, turned) / (2 * SIGMA_R**2)


def build(data: Survey, anchored: bool = True) -> jn.Problem:
    """To compare with the truth, the first pose is fixed. `minimize` is quicker without that."""
    return jn.Problem.from_energy(
        jn.Term(misfit, data.edges, (data.shifts, data.turns)),
        {"r": jn.Euclidean(3), "R": jn.Rotations(3)},
        fixed=np.arange(len(data.truth["r"])) == 0 if anchored else None,
    )


def energy(data: Survey, x: dict[str, Any]) -> float:
    (a, b), r, R = data.edges.T, np.asarray(x["r"]), np.asarray(x["R"])
    moved, turned = (
        r[b] - r[a] - np.einsum("eij,ej->ei", R[a], data.shifts),
        R[b] - R[a] @ data.turns,
    )
    return float(np.sum(moved**2) / SIGMA_T**2 + np.sum(turned**2) / (2 * SIGMA_R**2))


def main(nodes: int = 900) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    from jaxnewton import plot

    data = survey(max(nodes, 9))
    start = odometry(data)
    solution = jn.minimize(build(data), start)
    print(
        f"  {len(start['r'])} poses: {solution.status} in {solution.steps} steps, misfit "
        f"{energy(data, start):.4g} -> {energy(data, solution.value):.6g}"
    )

    figure = plt.figure(figsize=(10, 4.5), layout="constrained")
    for panel, (label, x) in enumerate({"odometry": start, "minimum": solution.value}.items(), 1):
        plot.curves({label: x["r"]}, figure.add_subplot(1, 2, panel, projection="3d"))
    return {"pose_graph": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
