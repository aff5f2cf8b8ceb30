"""The public names, the layers, and what an import does."""

import ast

import pytest
from support import ROOT, output_of, python

import jaxnewton as jn
from jaxnewton import fem, plot

PUBLIC = {
    jn: """AffineCovariant Barrier BlockTridiagonal Bounds Branch Bundle Constraint CyclicReduction
        DenseLU Euclidean Event Grassmann Hyperbolic KernelBundle Krylov LevelSet LinearSolver
        Linearization Manifold Modes Motion MotionStability Nonlocal Pardiso Problem Report
        Rotations SPD Solution SolveError SparseDirect SparseLU Sphere Stability Status Stiefel Term
        Trajectory check descend evolve find_all find_barrier follow_branch follow_path linearize
        minimize modes multiplier reactions rotation_exp rotation_log solve stability""",
    fem: """Field Global Integral Jet Samples Space energy form integrate read_mesh read_vtu
        weak_form write_vtu""",
    plot: "barrier branch convergence curves damping direction_field mode spectrum sphere_curves",
}
LAYERS = """xla drivers kernels geometry linalg system newton motion minima continuation
    landscapes meshes files fem""".split()  # noqa: SIM905
ONLY = {"linalg": {"xla", "drivers", "kernels"}, "meshes": set(), "files": {"meshes"}}


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_public_names_are_pinned(module):
    assert sorted(module.__all__) == PUBLIC[module].split()


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = ONLY.get(layer, set(LAYERS[: LAYERS.index(layer)])) | {"_types"}
    for path in (ROOT / "jaxnewton" / layer).rglob("*.py"):
        source, depth = path.read_text(encoding="utf-8"), len(path.relative_to(ROOT).parts) - 1
        imports = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom)]
        assert {node.module for node in imports if node.level == depth} <= allowed, path
        assert "jax._src" not in source


IMPORT = """
import sys, jax
before = dict(jax.config.values)
import jaxnewton
assert not {"jaxnewton.files", "meshio", "skfem"} & set(sys.modules)
import jaxnewton.fem
assert {name: jax.config.values[name] for name in before} == before
print("matplotlib" in sys.modules)
"""


def test_importing_changes_no_setting_and_loads_only_what_is_asked_for():
    assert output_of(python("-c", IMPORT)).split()[-1] == "False"
