"""Every projection method, by name."""

import inspect
from collections.abc import Callable
from typing import Any

from bids_surfmap.errors import BadDataError, UsageError
from bids_surfmap.geometry.grid import Grid
from bids_surfmap.geometry.mesh import Mesh, same_triangles
from bids_surfmap.projection import samples
from bids_surfmap.projection.kernel import kernel_weights
from bids_surfmap.projection.operator import Projection, Weights
from bids_surfmap.projection.reductions import REDUCTIONS
from bids_surfmap.projection.ribbon import ribbon_weights
from bids_surfmap.projection.unmix import unmix_weights

METHODS: dict[str, Callable[..., Weights]] = {
    "ribbon": ribbon_weights,
    "separable": samples.separable_weights,
    "kernel": kernel_weights,
    "unmix": unmix_weights,
    "segment": samples.segment_weights,
    "normal": samples.normal_weights,
    "sphere": samples.sphere_weights,
    "nearest": samples.nearest_weights,
    "trilinear": samples.trilinear_weights,
}


def build_projection(
    white: Mesh, pial: Mesh, grid: Grid, *, method: str = "ribbon", **parameters: Any
) -> Projection:
    """From images on `grid` to the vertices. The surfaces are in the grid's RAS mm."""
    return Projection(build_weights(white, pial, grid, method, parameters))


def build_weights(
    white: Mesh, pial: Mesh, grid: Grid, method: str, parameters: dict[str, Any]
) -> Weights:
    if not same_triangles(white, pial):
        raise BadDataError("the white and pial surfaces do not share their triangles")
    checked = with_defaults(method, parameters)
    return METHODS[method](white, pial, grid, **checked)


def with_defaults(method: str, parameters: dict[str, Any]) -> dict[str, Any]:
    """All of a method's parameters, after checking the given ones."""
    if method not in METHODS:
        raise UsageError(f"there is no projection {method!r}; use one of {', '.join(METHODS)}")
    declared = inspect.signature(METHODS[method]).parameters.values()
    defaults = {p.name: p.default for p in declared if p.kind is p.KEYWORD_ONLY}
    for name, value in parameters.items():
        if name not in defaults:
            raise UsageError(
                f"the {method} projection has no {name}; it has "
                f"{', '.join(defaults) or 'no parameters'}"
            )
        if not (
            value in REDUCTIONS
            if name == "reduce"
            else value == defaults[name] or 0 < value <= 1000
        ):
            raise UsageError(f"{value!r} is no value for {name}")
    return defaults | parameters
