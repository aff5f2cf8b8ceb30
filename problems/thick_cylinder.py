"""A thick cylinder in plane strain, under an inner pressure that makes it yield, and then unloaded.

The material is perfectly plastic, with von Mises's criterion. Its plastic strain lives at the
quadrature points: a known field during each solve, and brought up to date after it.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from jax import Array

import jaxnewton as jn
from jaxnewton import fem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INNER, OUTER = 100.0, 200.0  # mm
YOUNG, POISSON, YIELD = 210e3, 0.3, 240.0  # MPa
SHEAR, BULK = YOUNG / (2 + 2 * POISSON), YOUNG / (3 - 6 * POISSON)
YIELD_IN_SHEAR = YIELD / 3**0.5
QUADRATURE = 2


def strain(u: fem.Jet) -> Array:
    return jnp.pad(u.grad + u.grad.T, (0, 1)) / 2


def plastic_strain(u: fem.Jet, point: Array, args: dict[str, Any]) -> Array:
    """The radial return. The root never sees a zero, where its derivative is not finite."""
    old, limit = args["plastic"].value, YIELD_IN_SHEAR**2 / (2 * SHEAR**2)
    trial = strain(u) - jnp.trace(u.grad) / 3 * np.eye(3) - old
    return old + trial * (1 - jnp.sqrt(limit / jnp.maximum(jnp.vdot(trial, trial), limit)))


def stress(u: fem.Jet, point: Array, args: dict[str, Any]) -> Array:
    elastic = strain(u) - plastic_strain(u, point, args)
    return 2 * SHEAR * elastic + (BULK - 2 * SHEAR / 3) * jnp.trace(u.grad) * np.eye(3)


def internal_work(u: fem.Jet, v: fem.Jet, point: Array, args: dict[str, Any]) -> Array:
    return jnp.vdot(stress(u, point, args), strain(v))


def pressure_work(
    u: fem.Jet, v: fem.Jet, point: Array, args: dict[str, Any], normal: Array
) -> Array:
    return args["pressure"] * normal @ v.value


def build(cells: int) -> tuple[jn.Problem, fem.Space]:
    """A quarter, of curved quadratic triangles. Linear ones would lock, since flow keeps volume."""
    radii, angles = np.linspace(INNER, OUTER, cells + 1), np.linspace(0, np.pi / 2, cells + 1)
    polar = skfem.MeshTri2.from_mesh(skfem.MeshTri.init_tensor(radii, angles)).with_boundaries(
        {
            "inner": lambda p: p[0] == INNER,
            "x axis": lambda p: p[1] == 0,
            "y axis": lambda p: p[1] == angles[-1],
        }
    )
    r, angle = polar.doflocs
    mesh = dataclasses.replace(polar, doflocs=r * np.array([np.cos(angle), np.sin(angle)]))
    rollers = {"x axis": [False, True], "y axis": [True, False]}
    space = fem.Space(mesh, jn.Euclidean(2), 2, fixed=rollers)
    integrals = [
        fem.Integral(internal_work, quadrature=QUADRATURE),
        fem.Integral(pressure_work, boundary="inner", normal=True),
    ]
    return fem.weak_form(integrals, space), space


class Stage(NamedTuple):
    solution: jn.Solution
    stress: fem.Field  # on `Samples`


def load(problem: jn.Problem, space: fem.Space, pressures: Iterable[float]) -> Iterator[Stage]:
    """From rest through each of the pressures in turn."""
    samples = fem.Samples(space.mesh, jn.Euclidean(3, 3), QUADRATURE)
    x: Any = np.zeros(space.points.shape)
    plastic: Any = np.zeros((len(samples.points), 3, 3))
    for pressure in pressures:
        args = {"pressure": float(pressure), "plastic": fem.Field(samples, plastic)}
        solution = jn.solve(problem, x, args)
        x, plastic = solution.value, samples.project(plastic_strain, space, solution.value, args)
        yield Stage(solution, fem.Field(samples, samples.project(stress, space, x, args)))


def hoop_stress(stage: Stage) -> tuple[np.ndarray, np.ndarray]:
    """The radius of each quadrature point, and the stress there."""
    assert isinstance(stage.stress.space, fem.Samples)
    points = stage.stress.space.points
    r = np.linalg.norm(points, axis=1)
    around = points[:, ::-1] * [-1, 1] / r[:, None]
    return r, np.einsum("pi,pij,pj->p", around, np.asarray(stage.stress.values)[:, :2, :2], around)


# Hill's solution, for a plastic zone that reaches the radius `front`. It takes the axial stress
# there as the mean of the other two, which is exact only for an incompressible material.


def hill_pressure(front: Any) -> Any:
    return YIELD_IN_SHEAR * (1 - (front / OUTER) ** 2 + 2 * np.log(front / INNER))


def hill_expansion(front: Any) -> Any:
    """Of the outer radius."""
    return 2 * YIELD_IN_SHEAR * front**2 * (1 - POISSON**2) / (YOUNG * OUTER)


def hill_hoop_stress(front: float, r: np.ndarray, unloaded: bool = False) -> np.ndarray:
    """Unloading is elastic, and takes Lamé's stress away."""
    ratio, shape = (front / OUTER) ** 2, 1 + (OUTER / r) ** 2
    loaded = YIELD_IN_SHEAR * np.where(r < front, 1 + ratio + 2 * np.log(r / front), ratio * shape)
    return loaded - unloaded * hill_pressure(front) * shape / ((OUTER / INNER) ** 2 - 1)


def main(nodes: int = 31) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    problem, space = build((nodes + 1) // 2)
    fronts = np.linspace(INNER, 160, 7)
    pressures = [*hill_pressure(fronts), 0]
    stages, rim = list(load(problem, space, pressures)), space.node_at(np.array([OUTER, 0]))
    expansions = [float(np.asarray(stage.solution.value)[rim, 0]) for stage in stages]
    print(
        f"  {len(space.points)} nodes, {sum(int(own.solution.steps) for own in stages)} steps: at "
        f"{pressures[-2]:.1f} MPa the outer radius grows by {expansions[-2]:.4f} mm (Hill: "
        f"{hill_expansion(fronts[-1]):.4f}), and {expansions[-1]:.4f} mm stay"
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    r = np.linspace(INNER, OUTER, 201)
    left.plot(
        np.append(0, hill_expansion(r)), np.append(0, hill_pressure(r)), "k", lw=1, label="Hill"
    )
    left.plot(expansions, pressures, "o:", label="computed")
    left.set(xlabel="growth of the outer radius (mm)", ylabel="pressure (MPa)")
    for label, stage in {"loaded": stages[-2], "unloaded": stages[-1]}.items():
        right.plot(*hoop_stress(stage), ".", label=label)
        right.plot(r, hill_hoop_stress(fronts[-1], r, label == "unloaded"), "k", lw=1)
    right.set(xlabel="r (mm)", ylabel="hoop stress (MPa)")
    for ax in (left, right):
        ax.legend()
        ax.grid(alpha=0.3)
    return {"thick_cylinder": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
