"""Pymanopt's trust regions, with the gradient and the Hessian derived by hand."""

import numpy as np
import pymanopt

from . import CAP, PENALTIES, Answer, Run, obstacle_start, with_ends


def obstacle(n: int) -> Run:
    start, h = obstacle_start(n)
    manifold = pymanopt.manifolds.Oblique(3, n)
    ends = start[:1].T, start[-1:].T

    def laplacian(y: np.ndarray, first: np.ndarray | float, last: np.ndarray | float) -> np.ndarray:
        return -np.diff(y, 2, prepend=first, append=last) / h

    def penalised(p: float) -> pymanopt.Problem:
        @pymanopt.function.numpy(manifold)
        def cost(y: np.ndarray) -> float:
            stretch = np.sum(np.diff(y, prepend=ends[0], append=ends[1]) ** 2) / h
            return (stretch + h * p * np.sum(np.maximum(0, y[2] - CAP) ** 2)) / 2

        @pymanopt.function.numpy(manifold)
        def gradient(y: np.ndarray) -> np.ndarray:
            g = laplacian(y, *ends)
            g[2] += h * p * np.maximum(0, y[2] - CAP)
            return g

        @pymanopt.function.numpy(manifold)
        def hessian(y: np.ndarray, v: np.ndarray) -> np.ndarray:
            w = laplacian(v, 0, 0)
            w[2] += h * p * (y[2] > CAP) * v[2]
            return w

        return pymanopt.Problem(
            manifold, cost, euclidean_gradient=gradient, euclidean_hessian=hessian
        )

    problems = [penalised(p) for p in PENALTIES]
    optimizer = pymanopt.optimizers.TrustRegions(min_gradient_norm=1e-8, verbosity=0)

    def run() -> Answer:
        y, steps = start[1:-1].T, 0
        for problem in problems:
            result = optimizer.run(problem, initial_point=y)
            y, steps = result.point, steps + result.iterations
        return with_ends(y.T, start), steps

    return run
