import nibabel as nb
import numpy as np
import pytest

from bids_surfmap import Mesh, SurfmapError, icosahedral_sphere
from bids_surfmap.anatomy.hemisphere import Hemisphere, paired_surfaces
from bids_surfmap.anatomy.sampling import standard_sampling
from bids_surfmap.formats.template import load_template
from bids_surfmap.geometry.mesh import enclosed_volume
from bids_surfmap.projection.ribbon import ribbon_weights
from tests.phantoms import ball, centered_grid


@pytest.mark.parametrize(
    ("pial", "cause"),
    [(ball(43, 9), "vertices"), (ball(37), "swapped"), (ball(60), "20.0 mm"), (ball(40), "0.0 mm")],
)
def test_surfaces_that_bound_no_ribbon_are_refused(pial, cause):
    with pytest.raises(SurfmapError, match=cause):
        paired_surfaces(ball(40), pial)


def test_inward_winding_is_mended():
    white, pial = (Mesh(m.points, m.triangles[:, ::-1]) for m in (ball(40), ball(43)))
    assert all(enclosed_volume(mesh) > 0 for mesh in paired_surfaces(white, pial))


def test_a_coarse_mesh_skips_no_gray_matter():
    hemisphere = Hemisphere(ball(40, 30), ball(43, 30), np.ones(9002, bool))
    sampling = standard_sampling(hemisphere, icosahedral_sphere(30), icosahedral_sphere(2))
    native = ribbon_weights(hemisphere.white, hemisphere.pial, centered_grid((46,) * 3, 2.0))
    coarse = native.onto(sampling.shares)
    np.testing.assert_allclose(coarse.matrix.sum(axis=0), native.matrix.sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize("hemi", "LR")
def test_the_templates_medial_wall_is_near_freesurfers(real_data, hemi):
    label = real_data / f"freesurfer/fsaverage5/label/{hemi.lower()}h.cortex.label"
    theirs = ~np.isin(np.arange(10242), nb.freesurfer.read_label(label))
    ours = ~load_template(hemi).anatomy.cortex
    assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) > 0.83
