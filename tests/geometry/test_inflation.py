import nibabel as nb
import numpy as np
import pytest

from bids_surfmap import read_surface
from bids_surfmap.geometry.inflation import inflate
from tests.phantoms import ball, distance


def test_ripples_are_removed_and_troughs_are_deep():
    sphere = ball(60, 30)
    ripple = 4 * np.sin(sphere.points[:, 0] / 4) * np.cos(sphere.points[:, 1] / 5)
    folded = sphere.with_points(sphere.points * (1 + ripple[:, None] / 60))
    inflated, depth = inflate(folded)
    assert np.std(distance(inflated.points, 0)) < 0.4 * np.std(ripple)
    assert inflated.vertex_areas.sum() == pytest.approx(folded.vertex_areas.sum())
    assert np.corrcoef(depth, -ripple)[0, 1] > 0.9


def test_depth_agrees_with_freesurfers(real_data):
    surf = real_data / "freesurfer/sub-ecog/surf"
    _, depth = inflate(read_surface(surf / "lh.white"))
    assert np.corrcoef(depth, nb.freesurfer.read_morph_data(surf / "lh.sulc"))[0, 1] > 0.95
