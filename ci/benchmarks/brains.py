"""The two real brains, and exact measures that share no code with what they judge."""

from dataclasses import dataclass

import nibabel as nb
import numpy as np
from scipy.spatial import KDTree

from bids_surfmap import Grid, Mesh, read_surface
from bids_surfmap.anatomy.hemisphere import Hemisphere
from bids_surfmap.anatomy.medial_wall import cortex_from_thickness
from ci.benchmarks.measure import DATA
from tests.phantoms import distance

NAMES = ("aomic", "ecog")


@dataclass(frozen=True)
class RealBrain:
    name: str

    @property
    def freesurfer(self):
        folders = {"aomic": "aomic/derivatives/freesurfer/sub-0001", "ecog": "freesurfer/sub-ecog"}
        return DATA / folders[self.name]

    def surface_path(self, hemi, kind):
        if self.name == "ecog":
            return self.freesurfer / f"surf/{hemi.lower()}h.{kind}"
        name = f"sub-0001_hemi-{hemi}_{'smoothwm' if kind == 'white' else kind}.surf.gii"
        return DATA / "aomic/derivatives/fmriprep/sub-0001/anat" / name

    def hemisphere(self, hemi):
        white, pial = (read_surface(self.surface_path(hemi, kind)) for kind in ("white", "pial"))
        thickness = distance(white.points, pial.points)
        return Hemisphere(white, pial, cortex_from_thickness(white, thickness, grow_rings=2))

    def image(self, name):
        image = nb.load(self.freesurfer / f"mri/{name}.mgz")
        return image.get_fdata(dtype=np.float32), Grid(image.shape, image.affine)


def normals_of(mesh):
    a, b, c = np.moveaxis(mesh.points[mesh.triangles], 1, 0)
    normals = np.zeros_like(mesh.points)
    for corner in mesh.triangles.T:
        np.add.at(normals, corner, np.cross(b - a, c - a))
    return normals / distance(normals, 0)[:, None].clip(1e-12)


def surface_distance(points, mesh: Mesh):
    """To the nearest of the triangles around each point."""
    corners = mesh.points[mesh.triangles]
    near = KDTree(corners.mean(axis=1)).query(points, 8)[1]
    a, b, c = np.moveaxis(corners[near], 2, 0)
    p = points[:, None]
    normal = np.cross(b - a, c - a)
    normal /= distance(normal, 0)[..., None].clip(1e-12)
    height = ((p - a) * normal).sum(axis=-1)
    inside, to_edge = True, np.inf
    for start, end in ((a, b), (b, c), (c, a)):
        edge = end - start
        inside &= (np.cross(edge, p - start) * normal).sum(axis=-1) >= 0
        along = (((p - start) * edge).sum(axis=-1) / (edge**2).sum(axis=-1).clip(1e-18)).clip(0, 1)
        to_edge = np.minimum(to_edge, distance(p, start + along[..., None] * edge))
    gaps = np.where(inside, np.abs(height), to_edge)
    return gaps.min(axis=1)


def damaged(hemisphere, *, mean_mm=-1.2, spread_mm=0.6, fwhm_mm=15, seed=0):
    """White and pial, each moved along its own normals by smooth fields that they half share."""
    rng = np.random.default_rng(seed)
    middle, fields = hemisphere.midthickness, []
    for _ in range(3):
        waves = rng.normal(0, 2.355 / fwhm_mm / 2**0.5, (3, 60))
        field = np.sin(middle.points @ waves + rng.uniform(0, 2 * np.pi, 60)).sum(axis=1)
        fields.append((field - field.mean()) / field.std())
    moved = [
        mesh.with_points(mesh.points + normals_of(mesh) * shift[:, None])
        for mesh, own in zip((hemisphere.white, hemisphere.pial), fields[1:], strict=True)
        for shift in [mean_mm + spread_mm * (fields[0] + own) / 2**0.5]
    ]
    return Hemisphere(*moved, hemisphere.cortex)


def crossing_pairs(mesh, cortex):
    """Pairs of cortical triangles with no common vertex that meet (Moller-Trumbore)."""
    triangles = mesh.triangles[cortex[mesh.triangles].all(axis=1)]
    corners = mesh.points.astype(np.float32).astype(float)[triangles]
    centers = corners.mean(axis=1)
    radii = distance(corners, centers[:, None]).max(axis=1)
    tree, usual = KDTree(centers), np.percentile(radii, 90)
    large = np.flatnonzero(radii > usual)
    found = tree.query_ball_point(centers[large], 2 * radii[large])
    more = np.column_stack([np.repeat(large, list(map(len, found))), np.concatenate(found)])
    candidates = np.concatenate([tree.query_pairs(2 * usual, output_type="ndarray"), more])
    low, high, pairs = corners.min(axis=1), corners.max(axis=1), set()
    for part in np.array_split(candidates, 20):
        s, t = part.T
        part = part[((low[s] <= high[t]) & (low[t] <= high[s])).all(axis=1)]
        part = part[
            ~(triangles[part[:, 0], :, None] == triangles[part[:, 1], None]).any(axis=(1, 2))
        ]
        for s, t in (part.T, part.T[::-1]):
            a, e1, e2 = corners[t, 0], corners[t, 1] - corners[t, 0], corners[t, 2] - corners[t, 0]
            for k in range(3):
                start, ray = corners[s, k] - a, corners[s, k - 1] - corners[s, k]
                h, q = np.cross(ray, e2), np.cross(start, e1)
                with np.errstate(all="ignore"):
                    u, v, w = (
                        (x * y).sum(axis=1) / (e1 * h).sum(axis=1)
                        for x, y in ((start, h), (ray, q), (e2, q))
                    )
                    hit = (u >= 0) & (v >= 0) & (u + v <= 1) & (w >= 0) & (w <= 1)
                pairs |= set(map(frozenset, part[hit].tolist()))
    return len(pairs)


def degraded(image, rng):
    """With a bias field of +-30% across the brain, and noise of 5% of white matter's level."""
    x, y, z = np.ix_(*(np.linspace(-1.6, 1.6, size) for size in image.shape))
    biased = image * (1 + 0.3 * np.tanh(x + 0.5 * np.sin(2 * y) + 0.7 * z))
    noise = 5.5 * rng.standard_normal((2, *image.shape), np.float32)
    return np.hypot(biased + noise[0], noise[1])


def is_inside(points, mesh):
    """Whether an upward ray from each point leaves the closed mesh more often than it enters."""
    corners = mesh.points[mesh.triangles]
    middles = corners[:, :, :2].mean(axis=1)
    radii = distance(corners[:, :, :2], middles[:, None]).max(axis=1)
    found = KDTree(points[:, :2]).query_ball_point(middles, radii)
    own = np.concatenate(found).astype(int)
    a, b, c = np.moveaxis(
        np.repeat(corners, list(map(len, found)), axis=0) - points[own, None], 1, 0
    )
    parts = np.array([p[:, 0] * q[:, 1] - p[:, 1] * q[:, 0] for p, q in ((b, c), (c, a), (a, b))])
    side = (parts > 0).all(axis=0) * 1 - (parts < 0).all(axis=0)
    above = side * (parts * [a[:, 2], b[:, 2], c[:, 2]]).sum(axis=0) > 0
    return np.bincount(own, side * above, len(points)) > 0
