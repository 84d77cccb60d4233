"""Project one BOLD run."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bids_surfmap.anatomy.hemisphere import Hemisphere
from bids_surfmap.anatomy.misalignment import best_shift_mm
from bids_surfmap.arrays import Array
from bids_surfmap.dataset.confounds import mean_motion
from bids_surfmap.dataset.names import depth_entities, sidecar_path, stem, without
from bids_surfmap.dataset.steps import Staging, fingerprint
from bids_surfmap.errors import BadDataError
from bids_surfmap.formats.gifti import write_series
from bids_surfmap.formats.spool import Spool, open_spool
from bids_surfmap.formats.surface_series import SurfaceSeries, stream_surface_series
from bids_surfmap.formats.text import read_json
from bids_surfmap.formats.volumes import read_volume, stream_volumes, write_volume
from bids_surfmap.progress import report_progress
from bids_surfmap.projection.lanes import LANES
from bids_surfmap.projection.operator import Operator
from bids_surfmap.projection.product import padded, transposed
from bids_surfmap.projection.signal import VoxelTally
from bids_surfmap.projection.smoothing import Smoother
from bids_surfmap.report.bundle import Bundle
from bids_surfmap.stats.sinusoid import homomorphic_gain
from bids_surfmap.threads import chunks, map_threads
from bids_surfmap.workflows.cortex import Cortex
from bids_surfmap.workflows.placement import align_run, place
from bids_surfmap.workflows.plan import RunPlan
from bids_surfmap.workflows.reading import Reading
from bids_surfmap.workflows.stage import Drawing, Stage
from bids_surfmap.workflows.viewer import shown_series

# A block exists several times over on its way to the file.
_BYTES_PER_BLOCK_VALUE = 4 * 12


class SeriesStage(Stage):
    def __init__(self, cortex: Cortex, plan: RunPlan, depth: int = 0) -> None:
        assert plan.timing is not None
        self._cortex, self.plan, self.timing = cortex, plan, plan.timing
        self._reading = Reading(cortex, plan, {}, depth)
        self._depth, layer = depth, depth_entities(depth)
        entities = plan.run.entities
        self.paths = {
            hemi: cortex.func_path(entities, hemi, "bold.func.gii", layer) for hemi in cortex.hemis
        }
        # Each mesh has its own, since a file belongs to one stage.
        self._mean_path = cortex.folder / "figures" / f"{stem(entities, cortex.mesh)}_mean.nii.gz"
        super().__init__(
            cortex.settings,
            cortex.folder,
            name=f"{stem(entities, cortex.mesh, layer)}_bold",
            title=f"Run {stem(without(entities, 'sub'), layer)}",
            place=f"1 {stem(without(entities, 'run'))} 0 {entities.get('run')} 0 {depth}",
            made_from=fingerprint(image=self._reading.made_from, timing=plan.timing.sidecar()),
        )

    def methods(self) -> Sequence[str]:
        return self._reading.methods()

    def known_notes(self) -> Sequence[str]:
        return self.plan.notes

    def compute(self, staging: Staging) -> dict[str, str]:
        cortex, image, timing = self._cortex, self.plan.image, self.timing
        alignment = self._align() if self.plan.placed.aligned else {}
        voxels = self._reading.voxels()
        with open_spool(cortex.work_dir) as spool:
            tally, mean = self._gather(voxels, spool)
            usable = tally.usable()
            if self.settings.exclude_noisy_voxels and usable.any():
                if not tally.has_baseline():
                    raise BadDataError(
                        f"{image.path} has a mean near zero, so its variation cannot be judged. "
                        "Leave out --exclude-noisy-voxels."
                    )
                usable = tally.quiet(image.grid, voxels, usable)
            operators = self._reading.operators(voxels, usable)
            about = {
                "Sources": cortex.uris(self._reading.sources),
                "Units": "arbitrary",
                "TaskName": self.plan.run.entities["task"],
                "HasBaseline": tally.has_baseline(),
                **timing.sidecar(),
                **({"Alignment": alignment} if alignment else {}),
            }

            def write(hemi: str) -> None:
                path = staging.file(self.paths[hemi], about | cortex.map_sidecar(hemi, self._depth))
                volumes = self._project(hemi, operators[hemi], spool)
                write_series(path, volumes, hemi=hemi, n_volumes=image.n_volumes, tr_s=timing.tr_s)

            # With little memory, one hemisphere's block is held at a time.
            n_values = LANES * (len(operators[cortex.hemis[0]].coverage) + spool.n_items)
            room = self.settings.mem_mb * 2**20 // (_BYTES_PER_BLOCK_VALUE * n_values)
            map_threads(write, cortex.hemis, min(self.settings.nprocs, room))
        if not self._depth and not self.plan.run.on_surface:
            write_volume(
                staging.file(self._mean_path), mean.reshape(image.grid.shape, order="F"), image.grid
            )
        if not self._depth:
            staging.summary["Checks"] = self._checks(operators, tally.temporal_snr(usable), mean)
        spacing = f"every {timing.tr_s:g} s" if timing.tr_s else "at uneven times"
        facts = self._reading.write_coverage(staging, operators)
        if alignment:
            facts["Alignment"] = (
                f"{'accepted' if alignment['Accepted'] else 'rejected'}; surfaces moved by a mean "
                f"of {alignment['MeanDisplacement']:.2f} mm; cost {alignment['CostBefore']:.3f} "
                f"before, {alignment['CostAfter']:.3f} at the best place"
            )
        return facts | {
            "Volumes": f"{image.n_volumes}, {spacing}",
            "First volume": f"at {timing.times_s[0]:g} s on the events' clock ({timing.basis})",
        }

    def _checks(
        self, operators: Mapping[str, Operator], snr: float | None, mean: Array
    ) -> dict[str, float | None]:
        cortex, grid, shift_mm = self._cortex, self.plan.image.grid, None
        # The template's folds are not the person's, so their contrast says nothing.
        if cortex.files.source != "template" and not self.plan.run.on_surface:
            outputs = {hemi: sampling.output for hemi, sampling in cortex.sampling.items()}
            sides = list(place(self.plan.placed, outputs, self._reading.alignment).values())
            shift_mm = best_shift_mm(sides, mean.reshape(grid.shape, order="F"), grid)
        return {
            "alignment": shift_mm,
            "coverage": self._reading.well_covered(operators),
            "tsnr": snr,
            "motion": mean_motion(self.plan.run, self.plan.image.n_volumes),
        }

    def _align(self) -> dict[str, Any]:
        if self._depth:
            self._reading.alignment = self.recorded_alignment()
            return {}
        image, mask = self.plan.image, self.plan.run.mask
        with np.errstate(invalid="ignore"):
            total = sum(stream_volumes(image), np.zeros(image.grid.n_voxels))
        mean = np.reshape(total / image.n_volumes, image.grid.shape, order="F")
        if mask:
            mean *= read_volume(mask)[0] > 0
        alignment = align_run(self.plan.placed, self._cortex.native, mean, image.grid)
        self._reading.alignment = np.array(alignment["Matrix"])
        return alignment

    def _gather(self, voxels: Array, spool: Spool) -> tuple[VoxelTally, Array]:
        """Read the file once. Which voxels count is known only when all of it has been seen."""
        image = self.plan.image
        tally, total = VoxelTally(len(voxels)), np.zeros(image.grid.n_voxels, np.float32)
        for volume in (
            stream_surface_series(image)
            if isinstance(image, SurfaceSeries)
            else stream_volumes(image)
        ):
            values = volume[voxels]
            tally.add(values)
            spool.append(values)
            with np.errstate(invalid="ignore", over="ignore"):
                total += volume
            report_progress(
                f"{stem(self.plan.run.entities)}: reading", spool.n_volumes, image.n_volumes
            )
        if 0 < len(tally.empty_volumes) < image.n_volumes and not tally.usable().any():
            raise BadDataError(
                f"{image.path}: volume {tally.empty_volumes[0] + 1} holds only zeros or NaN. "
                "Preprocess the run again, without blanking volumes."
            )
        return tally, total / np.float32(image.n_volumes)

    def _project(self, hemi: str, operator: Operator, spool: Spool) -> Iterator[Array]:
        surface = self._cortex.sampling[hemi].output.midthickness
        smooth = Smoother(surface, operator.coverage > 0, fwhm_mm=self.settings.fwhm_mm)
        for part in chunks(spool.n_volumes, LANES):
            block = operator(padded(transposed(spool.read(part))))
            yield from transposed(smooth(block) if self.settings.fwhm_mm else block)[
                : part.stop - part.start
            ]
            label = f"{stem(self.plan.run.entities)}: projecting {hemi}"
            report_progress(label, part.stop, spool.n_volumes)

    def recorded_alignment(self) -> Array:
        whole = self._cortex.func_path(self.plan.run.entities, self._cortex.hemis[0], "bold.json")
        alignment = read_json(whole).get("Alignment")
        return np.array(alignment["Matrix"]) if alignment else np.eye(4)

    @property
    def gain(self) -> Array:
        """The image that turns the run into percent of its local intensity."""
        mean, grid = read_volume(self._mean_path)
        if not (mean > 0).any() or not self.has_baseline():
            raise BadDataError(
                f"{self.plan.run.path} has a mean near zero. Give the BOLD from before it was "
                "demeaned."
            )
        return homomorphic_gain(mean, grid.voxel_size_mm)

    def has_baseline(self) -> bool:
        return bool(read_json(sidecar_path(self.paths[self._cortex.hemis[0]]))["HasBaseline"])

    def place(self, hemispheres: Mapping[str, Hemisphere]) -> dict[str, Hemisphere]:
        """Surfaces moved into the run's image, once the stage is done."""
        return place(self.plan.placed, hemispheres, self.recorded_alignment())

    def show(self, bundle: Bundle) -> dict[str, Any]:
        if self._depth:
            return {}
        run = shown_series(bundle, self.paths, self._cortex.work_dir)
        return {
            "scene": self._cortex.scene,
            "runs": [
                run
                | {
                    "name": stem(without(self.plan.run.entities, "sub")),
                    "times": self.timing.times_s.tolist(),
                }
            ],
        }

    def draw(self) -> Iterator[Drawing]:
        self._reading.alignment = self.recorded_alignment()
        yield from self._reading.draw(self._mean_path, "the mean BOLD image")
