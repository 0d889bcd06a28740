import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from kaldi_vtlnlt.vtln.posterior import interpolate_curve, nodes_around, nodes_of


@pytest.mark.parametrize("seed", range(3))
def test_the_interpolation_is_scipys_natural_spline_with_nodes_in_any_order(seed):
    random = np.random.default_rng(seed)
    warps = np.linspace(0.7, 1.43, 74)
    nodes = nodes_of(warps, 0.09)
    nodes = np.append(nodes, nodes_around(warps, int(random.integers(74)), 0.025, known=nodes))
    scores = random.normal(-1e5, 1e3, len(nodes))
    order = np.argsort(nodes)
    expected = CubicSpline(np.log(warps[nodes[order]]), scores[order], bc_type="natural")(np.log(warps))
    np.testing.assert_allclose(interpolate_curve(warps, nodes, scores), expected, atol=1e-3)


@pytest.mark.parametrize("warps", [[0.9], [0.9, 0.91], [0.7, 1.0, 1.4]])
def test_a_small_grid_is_scored_whole(warps):
    assert nodes_of(np.array(warps), 0.09).tolist() == list(range(len(warps)))
