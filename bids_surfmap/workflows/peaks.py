"""The table of a group map's clusters and their peaks."""

from collections.abc import Mapping, Sequence
from typing import Any

from bids_surfmap.anatomy.hemisphere import HEMISPHERES
from bids_surfmap.dataset.regions import RegionFile, locate
from bids_surfmap.formats.meshes import OutputMesh, template_midthickness
from bids_surfmap.geometry.sphere import interpolation_matrix
from bids_surfmap.projection.reverse import majority
from bids_surfmap.stats.clusters import find_clusters
from bids_surfmap.stats.distributions import Tail
from bids_surfmap.stats.one_sample import GroupResult

COLUMNS = {
    "cluster": "Rank, by the size of the peak's z.",
    "hemi": "Hemisphere, L or R.",
    "area_mm2": "Area on the template's midthickness.",
    "n_nodes": "Number of nodes.",
    "peak_node": "Index of the peak, from 0.",
    "x": "The peak on the template's midthickness, in MNI152 mm.",
    "y": "As x.",
    "z": "As x.",
    "region": "The atlas's name for the peak, if there is an atlas.",
    "peak_t": "t at the peak.",
    "peak_z": "z at the peak.",
    "peak_effect": "Effect at the peak.",
    "n": "Participants with data at the peak.",
    "p_uncorrected": "Uncorrected p at the peak.",
    "p_fdr": "FDR-adjusted p at the peak.",
    "p_maxT": "Family-wise p at the peak.",
}
_MOST_LISTED = 20


def peak_rows(
    result: GroupResult,
    mesh: OutputMesh,
    atlases: Sequence[RegionFile],
    *,
    cluster_p: float,
    tail: Tail,
) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for side, hemi in enumerate(HEMISPHERES):
        surface = template_midthickness(mesh.sphere(hemi), hemi)
        regions = _region_names(mesh, hemi, atlases)
        first = side * surface.n_vertices
        z = result.z[first : first + surface.n_vertices]
        for cluster in find_clusters(surface, z, cluster_p=cluster_p, tail=tail):
            peak = first + cluster.peak_node
            maps = (
                result.t,
                result.z,
                result.effect,
                result.n,
                result.p_uncorrected,
                result.p_fdr,
                result.p_max_t,
            )
            values = (
                0, hemi, round(cluster.area_mm2, 1), cluster.n_nodes, cluster.peak_node,
                *surface.points[cluster.peak_node].round(1).tolist(), regions[cluster.peak_node],
                *(values[peak].item() for values in maps),
            )  # fmt: skip
            rows.append(dict(zip(COLUMNS, values, strict=True)))
    rows.sort(key=lambda row: -abs(row["peak_z"]))
    return [row | {"cluster": rank} for rank, row in enumerate(rows, start=1)]


def _region_names(mesh: OutputMesh, hemi: str, atlases: Sequence[RegionFile]) -> list[str | None]:
    sphere = mesh.sphere(hemi)
    for file in atlases:
        if file.labels.hemi == hemi:
            values, name = locate(file, {mesh.name: sphere.n_vertices})
            if name != mesh.name:
                values = majority(
                    interpolation_matrix(OutputMesh(name).sphere(hemi), sphere), values
                )
            return [file.names[value - 1] if value else None for value in values]
    return [None] * sphere.n_vertices


def peak_listing(rows: Sequence[Mapping[str, Any]], cluster_p: float) -> list[Any]:
    """The caption, header and cells for the report."""
    shown = (
        f"The {_MOST_LISTED} strongest of {len(rows)}" if len(rows) > _MOST_LISTED else len(rows)
    )
    caption = (
        f"{shown} clusters at p < {cluster_p:g} in one tail, not corrected. The p values are those "
        "of each peak; coordinates are on the template, in MNI152."
    )
    header = [
        "Cluster",
        "Side",
        "Area (mm²)",
        "x, y, z",
        "Region",
        "Peak t",
        "Effect",
        "n",
        "p, FDR",
        "p, family-wise",
    ]
    cells = [
        [
            str(row["cluster"]), row["hemi"], f"{row['area_mm2']:.0f}",
            ", ".join(str(round(row[axis])) for axis in "xyz"), row["region"] or "",
            f"{row['peak_t']:.2f}", f"{row['peak_effect']:.3g}", str(row["n"]),
            f"{row['p_fdr']:.2g}", f"{row['p_maxT']:.2g}",
        ]
        for row in rows[:_MOST_LISTED]
    ]  # fmt: skip
    return [caption, header, cells]
