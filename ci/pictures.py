"""Redraw the manual's pictures: the kernels, or with the demo's folder as argument the viewer."""

import shutil
import sys
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bids_surfmap import build_projection
from bids_surfmap.projection.methods import METHODS
from bids_surfmap.report.slices import cross_section
from ci.benchmarks.brains import RealBrain, normals_of
from ci.describe import ROOT
from tests.browser import opened
from tests.phantoms import centered_grid, distance

SIZE, VOXEL_MM = 13, 2.0


def viewer(demo):
    with opened(
        shutil.which("chromium"), demo.absolute() / "output/sub-01_viewer.html", size=(1400, 840)
    ) as page:
        page.page.screenshot(path=ROOT / "docs/images/viewer.png")


def kernels():
    side = RealBrain("aomic").hemisphere("L")
    middle, normals = side.midpoint.points, normals_of(side.midpoint)
    wall = (abs(normals[:, 0]) < 0.1) & (abs(normals[:, 1]) > 0.9) & side.cortex
    node = np.where(
        wall, distance(middle, middle.mean(axis=0) + np.array([-8, -5, 35])), np.inf
    ).argmin()
    grid = centered_grid((SIZE,) * 3, VOXEL_MM, center=middle[node] + (0, 0.5, 0.4))
    # Projecting each voxel of the middle slice alone gives the node's weights, for any method.
    impulses = np.zeros((*grid.shape, SIZE**2), np.float32)
    impulses[SIZE // 2] = np.eye(SIZE**2).reshape(SIZE, SIZE, -1)
    low = grid.affine[1:3, 3] - VOXEL_MM / 2
    extent = low[0], low[0] + SIZE * VOXEL_MM, low[1], low[1] + SIZE * VOXEL_MM

    figure = Figure((9, 9.4), layout="constrained")
    for panel, method in zip(figure.subplots(3, 3).flat, METHODS, strict=True):
        weights = build_projection(side.white, side.pial, grid, method=method).apply(impulses)[node]
        most = np.abs(weights).max()
        panel.imshow(
            weights.reshape(SIZE, SIZE).T,
            "RdBu_r",
            vmin=-most,
            vmax=most,
            origin="lower",
            extent=extent,
        )
        for mesh, style in ((side.white, "black"), (side.pial, "gray")):
            panel.add_collection(
                LineCollection(cross_section(mesh, 0, middle[node, 0])[..., 1:], colors=style),
                autolim=False,
            )
        panel.plot(*middle[node, 1:], "o", color="gold", markeredgecolor="black")
        panel.set(title=method, xticks=[], yticks=[], xlim=extent[:2], ylim=extent[2:])
    figure.savefig(ROOT / "docs/images/kernels.png", dpi=90)


if __name__ == "__main__":
    viewer(Path(sys.argv[1])) if sys.argv[1:] else kernels()
