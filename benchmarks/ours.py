"""The problems of the gallery, through the public API and with default options."""

import jax
import numpy as np
import skfem

import jaxnewton as jn
from problems import geodesic as elastic
from problems import harmonic_map
from problems import obstacle as capped
from problems import rod as inextensible

from .peers import CAP, PENALTIES, STRENGTH


def _runner(problem, start, args=None, part=lambda value: value, **options):
    start = jax.device_put(start)

    def run():
        solution = jn.solve(problem, start, args, **options)
        return np.asarray(part(solution.value)), int(solution.steps)

    return run


def geodesic(n):
    return _runner(*elastic.build(n), STRENGTH)


def geodesic_batch(n, members):
    """Forces from nearly that of the other contenders up to exactly theirs, which is the answer."""
    problem, start = elastic.build(n)
    strengths = jax.device_put(np.linspace(0.9 * STRENGTH, STRENGTH, members))
    solve_all = jax.jit(jax.vmap(lambda strength: jn.solve(problem, start, strength)))

    def run():
        solutions = solve_all(strengths)
        return np.asarray(solutions.value)[-1], int(np.asarray(solutions.steps).max())

    return run


def obstacle(n):
    problem, start = capped.build(n)

    def run():
        path = jn.follow_path(problem, start, (PENALTIES, 1 - CAP))
        return np.asarray(path.value)[-1], int(np.asarray(path.steps).sum())

    return run


def rod(n):
    return _runner(*inextensible.build(n), part=lambda value: value["y"])


def _harmonic_map(cells, mesh_type, pardiso):
    solver = jn.Pardiso() if pardiso else None
    problem, space = harmonic_map.build(cells, mesh_type)
    start = space.interpolate(harmonic_map.dented)
    run = _runner(problem, start, linear_solver=solver)
    return run


def square(cells, pardiso=False):
    return _harmonic_map(cells, skfem.MeshTri, pardiso)


def cube(cells, pardiso=False):
    return _harmonic_map(cells, skfem.MeshTet, pardiso)
