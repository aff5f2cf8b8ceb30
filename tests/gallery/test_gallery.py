"""The numbers of the problems beyond the paper's, and the command that draws them."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxnewton as jn
from problems import __main__ as command
from problems import beam, eigenvector, harmonic_map, skyrmion, stiffness


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.slow
def test_the_45_degree_bend():
    """Converged values, computed for this project."""
    tips = beam.load_up(*beam.build(1000, 25 * np.pi, 0.01, beam.BEND), dead=(0, 0, 600))["r"][
        :, -1
    ]
    assert_allclose(tips[3], [58.7791, 22.2448, 40.1919], atol=1e-3)
    assert_allclose(tips[6], [47.1504, 15.6848, 53.4749], atol=1e-3)


def test_the_cantilever():
    """The dead load is from SHARPy's tests, to their digits. The follower load is computed."""
    cantilever = beam.build(1000, 5.0, 0.0, beam.CANTILEVER)
    dead = beam.load_up(*cantilever, dead=(0, 6e5, 0))
    x, y, _ = dead["r"][-1, -1]
    assert_allclose([y, 5 - x], [2.159, 0.596], atol=1e-3)
    assert_allclose(beam.tip_angle(dead), 0.6720, atol=5e-5)
    follower = beam.load_up(*cantilever, follower=(0, 3e6, 0))
    assert_allclose(beam.tip_angle(follower), 2.761381, atol=2e-5)


def test_the_beam_does_not_lock():
    """Elements ten thicknesses long, which would lock, bend as Euler and Bernoulli say."""
    slender = np.array([[1.2e9, 4e8, 4e8], [1, 1, 1]])
    tip = beam.load_up(*beam.build(1000, 1.0, 0.0, slender), dead=(0, 3e-3, 0))["r"][-1, -1]
    assert_allclose(tip[1], 1e-3, rtol=1e-5)


def test_the_harmonic_map_has_the_error_of_ngsolve():
    problem, space = harmonic_map.build(64)
    solution = jn.solve(problem, space.interpolate(harmonic_map.dented))
    assert_allclose(harmonic_map.error(space, solution.value), 1.34e-4, atol=5e-7)


def test_the_skyrmion_in_si_units():
    problem, space = skyrmion.build(5)
    m = jn.solve(problem, space.interpolate(skyrmion.ring_wall), skyrmion.MATERIAL).value
    _, m_z, radius = skyrmion.profile(space, m)
    assert_allclose(radius, 22.0304e-9, rtol=6e-4)
    assert_allclose(m_z[[0, -1]], [1, -0.760524], atol=1e-3)


@pytest.mark.slow
@pytest.mark.mixes_types  # within optax
def test_the_stiffness_is_recovered():
    shape, truth = stiffness.build(29), stiffness.true_stiffness(stiffness.KNOTS)
    found, _ = stiffness.recover(shape, shape(np.log(truth)))
    assert_allclose(np.exp(found), truth, rtol=0.01)


@pytest.fixture
def summary_of(tmp_path, capsys):
    """Run the command, see that it draws just these figures, and return what it printed."""

    def run(arguments, figures):
        command.main([*arguments, "--out", str(tmp_path / "new")])
        paths, printed = sorted((tmp_path / "new").iterdir()), capsys.readouterr().out
        assert [path.stem for path in paths] == figures
        for path in paths:
            assert f"wrote {path}" in printed
            picture = plt.imread(path)[..., :3]
            assert picture.std() > 0.05
            assert (np.ptp(picture, axis=2) > 0.2).sum() > 200  # bare axes have no colour
        return printed

    return run


def test_the_command_solves_the_problems_of_the_paper(summary_of):
    """The numbers on 20 nodes are computed for this project."""
    figures = ["geodesic", "obstacle", "obstacle_exact", "rod", "rod_steps"]
    printed = summary_of(["--nodes", "20"], figures)
    assert "N = 20: converged in 5 steps, the last of size 1.6e-09" in printed
    assert re.findall(r"51 penalties .* violation (.*)", printed) == ["3.44e-05", "1.97e-05"]
    assert "12 nodes touch, length 1.869913" in printed
    assert "N = 20: converged in 9 steps, bending energy 7.14526309" in printed


def test_the_command_finds_the_lowest_eigenvalues(summary_of):
    printed = summary_of(["eigenvector", "--nodes", "20"], ["eigenvector"])
    _, matrices = eigenvector.convection_diffusion(20)
    lowest = np.sort(scipy.linalg.eigvals(matrices["A"], matrices["B"]).real)[:3]
    found = np.array(re.findall(r"μ = (\S+) in 4 steps", printed), float)
    assert_allclose(found, lowest, rtol=0, atol=1e-8)


def test_the_command_has_a_size_of_its_own(summary_of):
    printed = summary_of(["harmonic_map"], ["harmonic_map"])
    assert "converged in 5 steps, L² error 1.344e-04" in printed
