"""The viewer's page, from what each finished stage has put aside for it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bids_surfmap.dataset.names import parse_name, stem, without
from bids_surfmap.dataset.steps import Step
from bids_surfmap.formats.files import write_text
from bids_surfmap.formats.gifti import read_map, stream_series
from bids_surfmap.formats.spool import open_spool
from bids_surfmap.report.bundle import Bundle
from bids_surfmap.report.page import render_viewer, viewer_scripts


def shown_maps(bundle: Bundle, step: Step, name: str) -> list[dict[str, Any]]:
    """A stage's statistical maps as results: one, or one for each depth."""
    found: dict[tuple[str, str | None, str, str], list[Path]] = {}
    for file in filter(None, (parse_name(step.root / path) for path in step.read()["Files"])):
        own = file.entities
        if file.suffix == "statmap" and file.extension == ".func.gii":
            key = stem(without(own, "hemi", "stat", "desc", "depth")), own.get("depth")
            kind = ("corrections", own["desc"]) if own["stat"] == "p" else ("stats", own["stat"])
            found.setdefault((*key, *kind), []).append(file.path)
    results: dict[str | None, dict[str, Any]] = {}
    for (whole, depth, group, stat), paths in found.items():
        title = f"{name}, depth {depth}" if depth and "depth-" not in name else name
        result = results.setdefault(
            depth, {"name": title, "of": whole, "depth": depth, "stats": {}, "corrections": {}}
        )
        values = np.concatenate([read_map(path) for path in sorted(paths)])
        result[group][stat] = bundle.array(f"{stat}{depth or ''}", values)
    return list(results.values())


def shown_series(bundle: Bundle, paths: Mapping[str, Path], work_dir: Path) -> dict[str, Any]:
    with open_spool(work_dir) as spool:
        for sides in zip(*map(stream_series, paths.values()), strict=True):
            spool.append(np.concatenate(sides))
        return bundle.table(
            "", (spool.n_items, spool.n_volumes), lambda part: spool.read(items=part).T
        )


def write_viewer(root: Path, name: str, steps: list[Step], banner: str | None) -> str | None:
    """The page's file name, or None if there is nothing to show."""
    parts = [part for step in steps if (part := step.read().get("Shown"))]
    scenes = {
        p["scene"]: p["anatomy"] | {"name": p["scene"], "results": [], "runs": []}
        for p in parts
        if "anatomy" in p
    }
    for part in (part for part in parts if part.get("scene") in scenes):
        for kind in ("results", "runs"):
            scenes[part["scene"]][kind] += part.get(kind, [])
    designs = {run: design for part in parts for run, design in part.get("designs", {}).items()}
    for scene in scenes.values():
        scene["runs"] = [run | designs.get(run["name"], {}) for run in scene["runs"]]
        # The viewer opens on the first, which should be a result for the whole tissue.
        scene["results"].sort(key=lambda result: ("profile" in result, bool(result["depth"])))
        profiles = {
            result["of"]: result["profile"] for result in scene["results"] if "profile" in result
        }
        for result in scene["results"]:
            result["profile"] = profiles.get(result["of"])
    page = root / f"{name}_viewer.html"
    if not scenes:
        page.unlink(missing_ok=True)
        return None
    scripts = viewer_scripts()
    for script, text in scripts.items():
        write_text(root / "viewer" / script, text)
    fullest_first = sorted(scenes.values(), key=lambda scene: -len(scene["results"]))
    write_text(page, render_viewer(name, fullest_first, list(scripts), banner))
    return page.name
