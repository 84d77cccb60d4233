"""Write a participant's registered sphere."""

from bids_surfmap.anatomy.hemisphere import HEMISPHERES
from bids_surfmap.dataset.names import stem
from bids_surfmap.dataset.steps import Staging
from bids_surfmap.formats.gifti import write_surface
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.stage import Stage


class SphereStage(Stage):
    def __init__(self, cortex: Cortex) -> None:
        self._cortex = cortex
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(cortex.files.entities)}_registration",
            title=f"Registration{cortex.session}",
            place=f"0{cortex.session} 1",
            made_from=cortex.given_made_from,
        )

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex = self._cortex
        for hemi in HEMISPHERES:
            if sphere := cortex.spheres[hemi]:
                path = cortex.native_path(hemi, "space-fsaverage_desc-reg_sphere.surf.gii")
                write_surface(
                    staging.file(path, cortex.anat_sidecar()), sphere, hemi=hemi, kind="sphere"
                )
        return {
            "Registered sphere": ", ".join(cortex.uris([cortex.files.surfaces["L"].sphere]))
            or "none"
        }
