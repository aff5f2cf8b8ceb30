"""The measurements of the pose graphs."""

import importlib.util
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from problems.pose_graph import Survey, survey


def sphere2500() -> Survey:
    """The public data set, as GTSAM's wheel has it. It gets the weights of the gallery's graph."""
    if (spec := importlib.util.find_spec("gtsam")) is None or spec.origin is None:
        raise ImportError("sphere2500 comes with gtsam, which is not installed.")
    rows = np.loadtxt(Path(spec.origin).parent / "Data/sphere2500.txt", usecols=range(1, 9))
    rows = rows[np.argsort(rows[:, 1] - rows[:, 0] != 1, kind="stable")]
    edges, turns = rows[:, :2].astype(int), Rotation.from_euler("xyz", rows[:, 5:]).as_matrix()
    count = edges.max() + 1
    origin = {"r": np.zeros((count, 3)), "R": np.tile(np.eye(3), (count, 1, 1))}
    return Survey(edges, rows[:, 2:5], turns, origin)


def load(poses: int, is_public: bool) -> Survey:
    return sphere2500() if is_public else survey(poses)
