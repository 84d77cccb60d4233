"""Surface outlines on slices of an image."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from scipy import ndimage
from scipy.spatial import KDTree

from bids_surfmap.arrays import Array
from bids_surfmap.geometry.grid import Grid, to_voxels
from bids_surfmap.geometry.mesh import Mesh
from bids_surfmap.report.canvas import WIDTH_PX, new_figure, png_bytes

_COLORS = ("#4cc3ff", "#ffb000", "#ff5fa2")
# Nothing farther than this from the cortex is drawn, so no face is.
_MARGIN_MM = 12.0
# The axis across the slice, and where it falls among the vertices that have data.
_CUTS = ((2, 0.2), (2, 0.5), (2, 0.8), (1, 0.25), (1, 0.62), (0, 0.15))
_PIXELS_ACROSS = 320
_HEADER_PX = 60


def outline_figure(
    image: Array, grid: Grid, surfaces: Mapping[str, Sequence[Mesh]], focus: Array, title: str
) -> bytes:
    """A PNG with one color for each named set of surfaces. Slices pass through `focus` (n, 3)."""
    points = np.concatenate([mesh.points for meshes in surfaces.values() for mesh in meshes])
    low, high = points.min(axis=0) - _MARGIN_MM / 2, points.max(axis=0) + _MARGIN_MM / 2
    near = KDTree(points[:: max(1, len(points) // 8000)])
    planes = [(axis, float(np.round(np.quantile(focus[:, axis], q)))) for axis, q in _CUTS]
    pictures = [_resample(image, grid, near, axis, where, low, high) for axis, where in planes]
    darkest, brightest = _window(pictures)

    width_mm, _, _ = size = high - low
    column_mm = max(size[1], width_mm)
    rows_px = [int(WIDTH_PX / 3 * size[axis] / column_mm * 0.92) + 30 for axis in (1, 2)]
    total = _HEADER_PX + sum(rows_px)
    with new_figure(total, background="black") as figure:
        cells = figure.add_gridspec(
            2, 3, left=0.004, right=0.996, bottom=0.004, top=1 - _HEADER_PX / total,
            wspace=0.02, hspace=0.02, height_ratios=rows_px,
        )  # fmt: skip
        for index, ((axis, where), picture) in enumerate(zip(planes, pictures, strict=True)):
            panel = figure.add_subplot(cells[index])
            across, up = _in_plane(axis)
            extent = (low[across], high[across], low[up], high[up])
            panel.imshow(
                picture, "gray", vmin=darkest, vmax=brightest, origin="lower", extent=extent,
                interpolation="nearest",
            )  # fmt: skip
            for meshes, color in zip(surfaces.values(), _COLORS, strict=False):
                lines = np.concatenate([cross_section(mesh, axis, where) for mesh in meshes])
                _draw_lines(panel, lines, color)
            _annotate(panel, axis, where)
        figure.text(0.008, 1 - 14 / total, title, va="top", weight="bold", size=9.5, color="white")
        keys = [Line2D([], [], color=color) for color in _COLORS[: len(surfaces)]]
        figure.legend(
            keys, list(surfaces), loc="upper right", ncols=3, labelcolor="white", borderpad=0
        )
        return png_bytes(figure)


def cross_section(mesh: Mesh, axis: int, where: float) -> Array:
    """(segments, 2, 2): where a plane cuts the mesh, in the plane's two coordinates."""
    height = mesh.points[:, axis] - where
    above = (height > 0)[mesh.triangles]
    crossing = above != above[:, [1, 2, 0]]
    triangles, sides = np.nonzero(crossing)
    start, end = mesh.triangles[triangles, sides], mesh.triangles[triangles, (sides + 1) % 3]
    along = (height[start] / (height[start] - height[end]))[:, None]
    points = mesh.points[start] * (1 - along) + mesh.points[end] * along
    return np.asarray(points[:, list(_in_plane(axis))].reshape(-1, 2, 2))


def _draw_lines(panel: Axes, segments: Array, color: str) -> None:
    # As one broken line: thousands of separate ones take matplotlib ten times as long.
    gaps = np.full((len(segments), 1, 2), np.nan)
    line = np.concatenate([segments, gaps], axis=1).reshape(-1, 2)
    lines = LineCollection([line], colors=color, linewidths=0.5, capstyle="round", snap=False)
    panel.add_collection(lines, autolim=False)


def _in_plane(axis: int) -> tuple[int, int]:
    return ((1, 2), (0, 2), (0, 1))[axis]


def _resample(
    image: Array, grid: Grid, near: KDTree, axis: int, where: float, low: Array, high: Array
) -> Array:
    across, up = _in_plane(axis)
    step = (high - low).max() / _PIXELS_ACROSS
    edges = [np.linspace(low[a], high[a], int((high[a] - low[a]) / step) + 1) for a in (across, up)]
    centers = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    points = np.full((len(centers[1]), len(centers[0]), 3), where)
    points[..., across], points[..., up] = np.meshgrid(*centers)
    # Coarse voxels are shown as they are, since their size is part of what is judged.
    order = 1 if grid.voxel_size_mm.max() < 1.4 else 0
    coordinates = np.moveaxis(to_voxels(grid, points), -1, 0)
    picture = ndimage.map_coordinates(
        image, coordinates, order=order, mode="grid-constant", cval=np.nan
    )

    distance = near.query(points[::2, ::2], distance_upper_bound=_MARGIN_MM)[0]
    shown = ndimage.binary_fill_holes(np.isfinite(distance)).repeat(2, axis=0).repeat(2, axis=1)
    return np.where(shown[: picture.shape[0], : picture.shape[1]] & (picture != 0), picture, np.nan)


def _window(pictures: Sequence[Array]) -> tuple[float, float]:
    values = np.concatenate([picture[np.isfinite(picture)] for picture in pictures])
    if len(values) == 0:
        return 0.0, 1.0
    darkest, brightest = np.percentile(values, [1, 99.5])
    return float(darkest - 0.15 * (brightest - darkest or 1)), float(brightest)


def _annotate(panel: Axes, axis: int, where: float) -> None:
    panel.set_axis_off()
    labels = [(0.0, 0.0, "left", f"{'xyz'[axis]} = {where + 0:.0f}")]
    labels += [(0.0, 0.92, "left", "PLL"[axis]), (1.0, 0.92, "right", "ARR"[axis])]
    for x, y, side, text in labels:
        panel.text(
            x, y, text, transform=panel.transAxes, ha=side, va="bottom", color="white", size=7.5
        )
