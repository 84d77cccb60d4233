"""Join the left and right maps of a finished stage into CIFTI files."""

import logging
from pathlib import Path

import numpy as np

from bids_surfmap.dataset.names import sidecar_path
from bids_surfmap.dataset.steps import Staging, Step
from bids_surfmap.formats.cifti import write_cifti
from bids_surfmap.formats.gifti import stream_series
from bids_surfmap.formats.spool import open_spool
from bids_surfmap.formats.text import read_json

log = logging.getLogger(__name__)


def convert_to_cifti(source: Step, staging: Staging, work_dir: Path) -> None:
    for name in source.read()["Files"]:
        left = source.root / name
        if "_hemi-L_space-" not in left.name or not name.endswith((".func.gii", ".shape.gii")):
            continue
        right = left.with_name(left.name.replace("_hemi-L_", "_hemi-R_"))
        stem, about = left.name.replace("_hemi-L", "").split(".")[0], read_json(sidecar_path(left))
        is_series = stem.endswith("_bold")
        if is_series and "RepetitionTime" not in about:
            log.warning("%s has uneven times, which a CIFTI series cannot hold.", left.name)
            continue
        about.pop("Surface", None)
        about["Sources"] = [
            f"bids::{path.relative_to(source.root).as_posix()}" for path in (left, right)
        ]
        with open_spool(work_dir) as spool:
            for sides in zip(stream_series(left), stream_series(right), strict=True):
                spool.append(np.concatenate(sides))
            path = left.with_name(stem + (".dtseries.nii" if is_series else ".dscalar.nii"))
            write_cifti(
                staging.file(path, about), spool, len(sides[0]), name=None if is_series else stem,
                start_s=about.get("StartTime", 0), tr_s=about.get("RepetitionTime", 1),
            )  # fmt: skip
