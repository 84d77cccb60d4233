from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from bids_surfmap.anatomy.auditory.matching import common_labels
from bids_surfmap.anatomy.auditory.regions import LOW_CONFIDENCE, find_regions, flat_points
from bids_surfmap.anatomy.auditory.shapes import TYPES
from bids_surfmap.projection.smoothing import smooth
from bids_surfmap.stats.voxel_clusters import voxel_clusters
from tests.gyri import EDGE_MM, boundary_error, dice, temporal_plane
from tests.phantoms import distance

pytestmark = pytest.mark.xdist_group("auditory")
CASES = [(kind, seed) for kind in TYPES for seed in (0, 3)]


@cache
def fitted(kind, seed):
    plane = temporal_plane(kind, seed)
    return plane, find_regions(plane.view, plane.ends, 8.0)


@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_a_known_gyrus_is_found_and_divided_at_its_axis(kind, seed):
    plane, found = fitted(kind, seed)
    assert (found.gyrus_type, found.confidence > LOW_CONFIDENCE) == (kind, True)
    assert dice(found.folds == 1, plane.gyrus, plane.surface.vertex_areas) >= 0.94
    assert boundary_error(plane.surface, found.folds == 1, plane.gyrus) < EDGE_MM / 2
    middle = plane.gyrus & (np.abs(plane.along - 0.55) < 0.3)
    assert set(found.regions[middle & (plane.across < -0.3)]) == {2}
    assert set(found.regions[middle & (plane.across > 0.3)]) == {3}


def test_a_start_that_is_5_mm_off_changes_little():
    plane, found = fitted("doubled", 0)
    for shift in ((5, 0), (-5, 0), (0, 5), (0, -5)):
        other = find_regions(plane.view, plane.ends + shift, 8.0)
        assert dice(found.folds == 1, other.folds == 1, plane.surface.vertex_areas) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_folds_without_the_pattern_are_flagged(seed):
    plane, _ = fitted("single", 0)
    noise = np.random.default_rng(seed).normal(size=len(plane.gyrus))
    bumps = smooth(plane.surface, noise, fwhm_mm=6).astype(float)
    view = replace(plane.view, curvature=bumps, depth=30 * bumps)
    assert find_regions(view, plane.ends, 8.0).confidence < LOW_CONFIDENCE


def test_coordinates_lead_back_to_their_vertices():
    plane, found = fitted("split", 0)
    some = np.flatnonzero(found.regions)[::40]
    gaps = distance(flat_points(found.outline, found.coordinates[some]), plane.view.points[some])
    assert np.percentile(gaps, 90) < 0.3


def test_activations_at_fixed_places_on_different_gyri_get_common_labels():
    # Along the gyrus and across it, in the phantoms' own terms. Not everyone has the last.
    places, peaks = [(0.3, -0.6), (0.8, -0.6), (0.35, 0.7), (0.8, 0.7)], []
    for person, case in enumerate(CASES):
        plane, found = fitted(*case)
        for spot, (along, across) in enumerate(places[: 3 + person % 2]):
            vertex = np.hypot(6 * (plane.along - along), plane.across - across).argmin()
            peaks.append((person, spot, found.regions[vertex], *found.coordinates[vertex]))
    people, spots, regions, *coordinates = np.array(peaks).T
    labels = common_labels(people, regions, np.array(coordinates).T)
    assert np.array_equal(labels, spots + 1)


def test_one_persons_clusters_never_share_a_label():
    labels = common_labels(
        np.array([0, 0, 1]), np.zeros(3), np.array([(0, 0.5), (0, 0.52), (0, 0.53)])
    )
    assert labels.tolist() == [2, 1, 1]


def test_voxel_clusters_keep_to_one_sign_one_region_and_a_least_size():
    indices = np.column_stack([np.arange(12), np.zeros((12, 2), int)])
    z = np.array([4, 5, 4, -4, -6, -4, 0, 4, 4, 4, 4, np.nan])
    regions = np.repeat([1, 2], [9, 3])
    found = voxel_clusters(indices, regions, z, threshold=3, min_voxels=3)
    assert [rows.tolist() for rows in found] == [[4, 3, 5], [1, 0, 2]]
