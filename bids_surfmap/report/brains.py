"""Maps on inflated surfaces: lateral and medial views of both hemispheres, with a color bar."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from bids_surfmap.arrays import Array
from bids_surfmap.geometry.mesh import Mesh
from bids_surfmap.report.canvas import WIDTH_PX, new_figure, png_bytes
from bids_surfmap.report.raster import View, render_view

_FROM_LEFT = np.array([[0.0, -1, 0], [0, 0, 1], [-1, 0, 0]])
_FROM_RIGHT = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])
_VIEWS = (
    ("L", _FROM_LEFT, "Left, lateral"),
    ("L", _FROM_RIGHT, "Left, medial"),
    ("R", _FROM_LEFT, "Right, medial"),
    ("R", _FROM_RIGHT, "Right, lateral"),
)
_PANEL_PX = WIDTH_PX // len(_VIEWS)
_OVERSAMPLING = 2
_TOP_PX, _BOTTOM_PX = 64, 150
_GYRUS, _SULCUS = 0.86, 0.60
_N_COLORS = 1024
# Red against blue, each rising in lightness, stays apart for color-blind readers.
_WARM = LinearSegmentedColormap.from_list("warm", ["#b2182b", "#f26b1d", "#ffd92f", "#fffbc2"])
_COOL = LinearSegmentedColormap.from_list("cool", ["#2141a8", "#1f8fe0", "#6fdcf5", "#dcffff"])


@dataclass(frozen=True, eq=False)
class Scale:
    """`colors` (n, 3) spread evenly from `low` to `high`. Sizes under `threshold` get none."""

    label: str
    low: float
    high: float
    colors: Array
    threshold: float = 0.0


def signed_scale(label: str, maps: Mapping[str, Array], threshold: float) -> Scale:
    """Warm above `threshold` and cool below its negative."""
    sizes = np.abs(np.concatenate(list(maps.values())))
    shown = sizes[sizes >= threshold]
    limit = max(float(np.percentile(shown, 99.5)) if len(shown) else 0, 1.25 * threshold, 1e-12)
    values = np.linspace(-limit, limit, _N_COLORS)
    strength = (np.abs(values) - threshold) / (limit - threshold)
    colors = np.where((values > 0)[:, None], _WARM(strength), _COOL(strength))[:, :3]
    if threshold == 0:
        colors = colormaps["RdBu_r"](np.linspace(0, 1, _N_COLORS))[:, :3]
    return Scale(label, -limit, limit, colors, threshold)


def rising_scale(label: str, low: float, high: float) -> Scale:
    return Scale(label, low, high, colormaps["viridis"](np.linspace(0, 1, _N_COLORS))[:, :3])


class Brain:
    """Both inflated hemispheres, rendered once, on which any number of maps can be drawn."""

    def __init__(self, inflated: Mapping[str, Mesh], sulcal_depth: Mapping[str, Array]) -> None:
        _, length, height = np.max([np.ptp(mesh.points, axis=0) for mesh in inflated.values()], 0)
        px_per_mm = 0.96 * _PANEL_PX / max(length, height)
        self._height_px = int(height * px_per_mm) + 8
        size = (self._height_px * _OVERSAMPLING, _PANEL_PX * _OVERSAMPLING)
        self._panels = []
        for hemi, axes, _ in _VIEWS:
            view = render_view(
                inflated[hemi], axes, size_px=size, px_per_mm=px_per_mm * _OVERSAMPLING
            )
            depth = view.interpolate @ (sulcal_depth[hemi] / (np.std(sulcal_depth[hemi]) or 1))
            gray = _GYRUS + (_SULCUS - _GYRUS) * (1 + np.tanh(4 * depth)) / 2
            self._panels.append((hemi, view, gray.astype(np.float32)))

    def draw(
        self,
        maps: Mapping[str, Array],
        scale: Scale,
        title: str,
        shown: Mapping[str, Array] | None = None,
    ) -> bytes:
        """A PNG of `maps`, one for each hemisphere. Where they are NaN, the surface is hatched.

        `shown` marks the vertices to color; without it, the scale's threshold does.
        """
        shown = shown or {hemi: np.abs(maps[hemi]) >= scale.threshold for hemi in maps}
        picture = np.hstack(
            [_paint(view, gray, maps[h], shown[h], scale) for h, view, gray in self._panels]
        )
        total = _TOP_PX + self._height_px + _BOTTOM_PX
        with new_figure(total) as figure:
            figure.figimage(picture, 0, _BOTTOM_PX, origin="upper")
            figure.text(0.008, 1 - 14 / total, title, va="top", weight="bold", size=9.5)
            for index, (_, _, name) in enumerate(_VIEWS):
                x = (index + 0.5) / len(_VIEWS)
                figure.text(x, (_BOTTOM_PX - 6) / total, name, ha="center", va="top", size=7.5)
            _legend(figure, scale, total)
            return png_bytes(figure)


def _paint(view: View, gray: Array, values: Array, shown: Array, scale: Scale) -> Array:
    # Each vertex colors its own cell, so that a lone one that passes the threshold is seen.
    missing = view.interpolate @ np.isnan(values).astype(np.float32) > 0.5
    weight = view.interpolate @ shown.astype(np.float32)
    seen = view.interpolate @ np.where(shown, values, 0).astype(np.float32) / weight.clip(0.01)
    colored = ~missing & (weight > 0.45)

    rows, columns = np.nonzero(view.covered)
    hatched = _no_data_gray(gray, (rows + columns) // _OVERSAMPLING)
    colors = np.repeat((np.where(missing, hatched, gray) * view.light)[:, None], 3, axis=1)
    position = (seen[colored] - scale.low) / (scale.high - scale.low) * (_N_COLORS - 1)
    # Softer light on color, so that a shadow is not read as another value.
    light = 0.6 + 0.4 * view.light[colored, None]
    colors[colored] = scale.colors[position.round().clip(0, _N_COLORS - 1).astype(int)] * light

    image = np.full((*view.covered.shape, 3), 255, np.uint16)
    image[rows, columns] = colors * 255
    n = _OVERSAMPLING
    total = sum(image[i::n, j::n] for i in range(n) for j in range(n))
    return np.asarray(total // n**2, np.uint8)


def _no_data_gray(gray: Array, diagonal: Array) -> Array:
    return np.asarray((0.62 + 0.4 * gray) * np.where(diagonal % 9 < 2, 0.8, 1), np.float32)


def _legend(figure: Figure, scale: Scale, height_px: int) -> None:
    bottom, thickness = 52 / height_px, 26 / height_px
    bar = figure.add_axes((0.36, bottom, 0.28, thickness))
    hidden = np.abs(np.linspace(scale.low, scale.high, _N_COLORS)) < scale.threshold
    colors = np.where(hidden[:, None], (_GYRUS + _SULCUS) / 2, scale.colors)
    bar.imshow(colors[None], extent=(scale.low, scale.high, 0, 1), aspect="auto")
    inner = (
        [-scale.threshold, scale.threshold] if scale.threshold else [(scale.low + scale.high) / 2]
    )
    ticks = [scale.low, *inner, scale.high]
    crowded = scale.threshold and not 0.1 < scale.threshold / scale.high < 0.85
    ticks = [scale.low, scale.threshold, scale.high] if crowded else ticks
    bar.set_xticks(ticks, [f"{tick:.3g}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
    bar.set_yticks([])
    bar.tick_params(length=2, labelsize=7.5)
    bar.spines[:].set_visible(True)
    figure.text(0.352, bottom + thickness / 2, scale.label, ha="right", va="center")

    swatch = figure.add_axes((0.68, bottom, 0.02, thickness))
    diagonal = np.add.outer(np.arange(26), np.arange(40))
    swatch.imshow(
        _no_data_gray(np.array(0.7), diagonal), cmap="gray", vmin=0, vmax=1, aspect="auto"
    )
    swatch.set_axis_off()
    figure.text(0.706, bottom + thickness / 2, "no data", va="center")
