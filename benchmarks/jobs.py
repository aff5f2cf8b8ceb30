"""One ordinary job in this fresh process, for `waiting.py`. Prints its seconds.

It uses only what every release has, and runs as a script, so that it can time any checkout.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxnewton as jn
from problems import beam, buckling, geodesic, harmonic_map, obstacle, pose_graph, rod, thomson

Job = Callable[[], Any]


def _geodesic(n: int, transform: Callable[[Any], Any] = lambda f: f) -> Job:
    problem, start = geodesic.build(n)
    solve = transform(lambda strength: jn.solve(problem, start, strength).value)
    return lambda: solve(3.0)


def _gradient(function: Any) -> Any:
    return jax.jit(jax.grad(lambda strength: function(strength)[10, 0]))


def _repeated(job: Job, count: int) -> Job:
    return lambda: [job() is None for _ in range(count)]


def _call(solver: Any, problem: jn.Problem, *more: Any) -> Job:
    return lambda: solver(problem, *more).value


def _square(cells: int) -> Job:
    problem, space = harmonic_map.build(cells)
    return _call(jn.solve, problem, space.interpolate(harmonic_map.dented))


def _pose_graph(poses: int) -> Job:
    data = pose_graph.survey(poses)
    return _call(jn.minimize, pose_graph.build(data, anchored=False), pose_graph.odometry(data))


def _beam(elements: int) -> Job:
    problem, shape = beam.build(elements, 25 * np.pi, 1 / 100, beam.BEND)
    return lambda: beam.load_up(problem, shape, dead=(0, 0, 600))


def _two_unknowns() -> Job:
    def valley(x: jax.Array, _: None) -> jax.Array:
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    return _call(jn.minimize, jn.Problem.from_energy(valley, jn.Euclidean(2)), np.array([-1.2, 1]))


def _column() -> Job:
    problem, upright = buckling.build(100)

    def job() -> Any:
        straight = jn.solve(problem, upright, 1.0).value
        return jn.stability(problem, straight, 1.0), jn.follow_branch(problem, upright, (0, 30))

    return job


JOBS: dict[str, Callable[[], Job]] = {
    "geodesic 100": lambda: _geodesic(100),
    "geodesic 10,000": lambda: _geodesic(10_000),
    "geodesic 100,000": lambda: _geodesic(100_000),
    "rod 100": lambda: _call(jn.solve, *rod.build(100)),
    "rod 1,000": lambda: _call(jn.solve, *rod.build(1_000)),
    "obstacle 200": lambda: _call(
        jn.follow_path, *obstacle.build(200), (5 * 1.2 ** np.arange(51), 0.1)
    ),
    "square 64": lambda: _square(64),
    "square 256": lambda: _square(256),
    "Thomson 12": lambda: _call(jn.minimize, *thomson.build(12)),
    "Thomson 72": lambda: _call(jn.minimize, *thomson.build(72)),
    "pose graph 900": lambda: _pose_graph(900),
    "beam 1,000": lambda: _beam(1_000),
    "minimize of two unknowns": _two_unknowns,
    "solve, stability and follow_branch": _column,
    "jit(solve)": lambda: _geodesic(100, jax.jit),
    "jit(grad)": lambda: _geodesic(100, _gradient),
    "10,000 solves of geodesic 100": lambda: _repeated(_geodesic(100), 10_000),
}


def main(name: str, seconds_warm: float) -> None:
    """The first call; or if there is time for warm ones, the fastest of them."""
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jax.numpy.zeros(1) + 1)  # starts the back end
    job, times = JOBS[name](), list[float]()
    while not times or sum(times[1:]) < seconds_warm:
        start = time.perf_counter()
        jax.block_until_ready(job())
        times.append(time.perf_counter() - start)
    print(min(times))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
