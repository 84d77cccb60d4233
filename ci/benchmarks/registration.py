"""Our registration beside FreeSurfer's, whose sphere and labels the method never sees."""

import subprocess
import time

import nibabel as nb
import numpy as np
from scipy.spatial import KDTree

from bids_surfmap import icosahedral_sphere, register_surface
from bids_surfmap.anatomy.measures import vertex_measures
from bids_surfmap.anatomy.sampling import standard_sampling
from bids_surfmap.formats.surfaces import read_sphere
from bids_surfmap.threads import map_threads
from ci.benchmarks.brains import NAMES, RealBrain, surface_distance
from ci.benchmarks.measure import DATA, header, row
from ci.benchmarks.reference import workbench_cost
from tests.phantoms import moved, rigid
from tests.studies import load, save_surface

_TEMPLATE = DATA / "freesurfer/fsaverage5"


def judge(brain, hemi, side, sphere):
    """FreeSurfer's own sulc and labels, against the template's at the nearest node."""
    prefix = f"{hemi.lower()}h"
    nodes = nb.freesurfer.read_geometry(_TEMPLATE / f"surf/{prefix}.sphere.reg")[0]
    in_cortex = nb.freesurfer.read_label(_TEMPLATE / f"label/{prefix}.cortex.label")
    own, theirs = (
        nb.freesurfer.read_morph_data(f / f"surf/{prefix}.sulc")
        for f in (brain.freesurfer, _TEMPLATE)
    )
    r = np.corrcoef(own[KDTree(sphere.points).query(nodes)[1]][in_cortex], theirs[in_cortex])[0, 1]

    image, grid = brain.image("aparc.a2009s+aseg")
    labels = image[
        tuple(moved(np.linalg.inv(grid.affine), side.midpoint.points).round().astype(int).T)
    ]
    carried = nb.freesurfer.read_annot(_TEMPLATE / f"label/{prefix}.aparc.a2009s.annot")[0][
        KDTree(nodes).query(sphere.points)[1]
    ]
    base = 11100 if hemi == "L" else 12100
    agree = np.mean((labels - base == carried)[(labels > base) & (labels < base + 100)])

    a, b, c = np.moveaxis(sphere.points[sphere.triangles], 1, 0)
    flips = int(((np.cross(b - a, c - a) * a).sum(axis=1) <= 0).sum())
    distortion = np.log2(sphere.vertex_areas / side.white.vertex_areas)[side.cortex].std()
    return f"{r:.3f}", f"{agree:.1%}", flips, f"{distortion:.3f}"


def run(scratch):
    header(
        "Brain", "Sphere", "Sulc r", "Own label", "Flipped", "SD of log2 area", "Time, both sides"
    )
    registered = {}
    for brain in map(RealBrain, NAMES):
        sides = {hemi: brain.hemisphere(hemi) for hemi in "LR"}
        for name, turn in (
            ("ours", np.eye(4)),
            ("ours, head turned 30 degrees", rigid((17, 18, -17))),
        ):
            turned = {
                hemi: side.moved(lambda p, turn=turn: moved(turn, p))
                for hemi, side in sides.items()
            }
            start = time.perf_counter()
            spheres = map_threads(
                lambda h, t=turned: register_surface(t[h].white, t[h].pial, hemi=h), "LR", 2
            )
            seconds = f"{time.perf_counter() - start:.1f} s"
            for hemi, sphere in zip("LR", spheres, strict=True):
                row(f"{brain.name} {hemi}", name, *judge(brain, hemi, sides[hemi], sphere), seconds)
        for hemi in "LR" if brain.name == "ecog" else ():
            row(
                f"ecog {hemi}",
                "FreeSurfer",
                *judge(
                    brain, hemi, sides[hemi], read_sphere(brain.surface_path(hemi, "sphere.reg"))
                ),
                "",
            )
        registered[brain.name] = sides["R"], spheres[1]
    for name, (side, sphere) in registered.items():
        print(f"\n{name}, right")
        remeshing(side, sphere, scratch)
    print(f"\nWorkbench, reference job: {workbench_cost(scratch)}")


def remeshing(side, sphere, scratch):
    dense = standard_sampling(side, sphere, icosahedral_sphere(141)).output
    gaps = [
        surface_distance(getattr(side, k).points[::7], getattr(dense, k)).mean()
        for k in ("white", "pial")
    ]
    print(f"Original vertices to the ld141 surfaces: white {gaps[0]:.3f} mm, pial {gaps[1]:.3f} mm")
    files = [scratch / name for name in ("white.surf.gii", "pial.surf.gii", "volume.func.gii")]
    for path, mesh in zip(files, (side.white, side.pial), strict=False):
        save_surface(path, mesh.points, mesh.triangles)
    subprocess.run(["wb_command", "-surface-wedge-volume", *files], check=True)
    native = vertex_measures(side)["volume"]
    coarse = standard_sampling(side, sphere, icosahedral_sphere(60)).conserve @ native
    print(
        f"Gray volume (mm3): Workbench {load(files[2]).sum():.0f}, native {native.sum():.0f}, ld60 "
        f"{coarse.sum():.0f}"
    )
