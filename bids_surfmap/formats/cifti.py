"""Dense CIFTI-2 files of both hemispheres, with every node, NaN included."""

from pathlib import Path

import numpy as np
from nibabel.cifti2 import cifti2_axes
from nibabel.cifti2.cifti2 import Cifti2Image

from bids_surfmap.formats.spool import Spool
from bids_surfmap.threads import chunks

_VALUES_AT_ONCE = 2_000_000


def write_cifti(
    path: Path, spool: Spool, n_left: int, *, name: str | None, start_s: float = 0, tr_s: float = 1
) -> None:
    """One named map as a dscalar, or with no `name` a dtseries. The left nodes come first."""
    left, right = (
        cifti2_axes.BrainModelAxis.from_surface(np.arange(count), count, structure)
        for count, structure in ((n_left, "CortexLeft"), (spool.n_items - n_left, "CortexRight"))
    )
    rows = (
        cifti2_axes.ScalarAxis([name])
        if name
        else cifti2_axes.SeriesAxis(start_s, tr_s, spool.n_volumes)
    )
    # nibabel writes the header and reserves the room; the values follow node by node.
    shape = spool.n_volumes, spool.n_items
    image = Cifti2Image(np.broadcast_to(np.float32(0), shape), (rows, left + right))
    image.nifti_header.set_intent("ConnDenseScalar" if name else "ConnDenseSeries")
    with path.open("w+b") as file:
        image.to_stream(file)
        file.seek(-4 * spool.n_volumes * spool.n_items, 2)
        for part in chunks(spool.n_items, _VALUES_AT_ONCE // spool.n_volumes):
            file.write(spool.read(items=part).T.tobytes())
