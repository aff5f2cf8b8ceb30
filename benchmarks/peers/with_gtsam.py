"""GTSAM's Levenberg–Marquardt method, on its own chordal factors in C++."""

import gtsam
import numpy as np

from problems import pose_graph as graph

from .. import surveys
from . import Answer, Run

# The factor weighs all entries of a pose's matrix alike. In these units that is the same misfit.
_UNIT = graph.SIGMA_T / (2**0.5 * graph.SIGMA_R)


def pose_graph(n: int, is_public: bool = False) -> Run:
    data, factors, start = surveys.load(n, is_public), gtsam.NonlinearFactorGraph(), gtsam.Values()
    noise = gtsam.noiseModel.Isotropic.Sigma(6, graph.SIGMA_R)
    for (i, j), shift, turn in zip(data.edges.tolist(), data.shifts, data.turns, strict=True):
        move = gtsam.Pose3(gtsam.Rot3(turn), shift / _UNIT)
        factors.add(gtsam.FrobeniusBetweenFactorPose3(i, j, move, noise))
    chained = graph.odometry(data)
    for i, (r, R) in enumerate(zip(chained["r"], chained["R"], strict=True)):
        start.insert(i, gtsam.Pose3(gtsam.Rot3(R), r / _UNIT))
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-8)  # its default stops before the energies agree to 1e-6

    def run() -> Answer:
        optimizer = gtsam.LevenbergMarquardtOptimizer(factors, start, settings)
        rows = gtsam.utilities.extractPose3(optimizer.optimize())
        found = {"r": _UNIT * rows[:, 9:], "R": rows[:, :9].reshape(-1, 3, 3)}
        return np.array(graph.energy(data, found)), optimizer.iterations()

    return run
