"""Check one participant's files and work out the models, before any image is read."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bids_surfmap.dataset.confounds import read_confounds
from bids_surfmap.dataset.events import read_events
from bids_surfmap.dataset.names import Entities, comparable, stem, without
from bids_surfmap.dataset.regions import atlas_files, region_files
from bids_surfmap.dataset.runs import Run
from bids_surfmap.dataset.study import Inputs, Placed
from bids_surfmap.dataset.surfaces import tissue_source
from bids_surfmap.dataset.timing import Timing, read_timing
from bids_surfmap.errors import BadDataError, MissingInputError, UsageError
from bids_surfmap.formats.files import reading, require_content
from bids_surfmap.formats.volumes import ImageFile, open_image
from bids_surfmap.geometry.grid import same_grid
from bids_surfmap.stats.ar1 import MIN_DOF
from bids_surfmap.stats.design import ColumnSpace, build_design
from bids_surfmap.workflows.contrasts import Contrast, RunModel, plan_contrasts
from bids_surfmap.workflows.notes import collect_notes
from bids_surfmap.workflows.settings import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class RunPlan:
    placed: Placed
    image: ImageFile
    timing: Timing | None
    model: RunModel | None
    notes: Sequence[str]

    @property
    def run(self) -> Run:
        return self.placed.run


@dataclass(frozen=True, eq=False)
class TaskPlan:
    """Runs that are combined: BOLD with its `contrasts`, or 3D maps of one effect."""

    entities: Entities
    runs: Sequence[RunPlan]
    contrasts: Sequence[Contrast]


def make_plan(inputs: Inputs, settings: Settings) -> list[TaskPlan]:
    for note in inputs.notes:
        log.warning("%s", note)
    region_files(settings.roi, inputs.label)
    atlas_files(inputs.atlases)
    tasks: dict[object, list[RunPlan]] = {}
    for placed in inputs.runs:
        _check_anatomy(placed, settings)
        key = comparable(without(placed.run.entities, "run")), placed.run.contrast
        tasks.setdefault(key, []).append(_plan_run(placed, settings))
    models = [[run.model for run in runs if run.model] for runs in tasks.values()]
    contrasts = plan_contrasts(models, settings.contrast if tasks else ())
    return [
        TaskPlan(without(runs[0].run.entities, "run"), runs, planned)
        for runs, planned in zip(tasks.values(), contrasts, strict=True)
    ]


def _check_anatomy(placed: Placed, settings: Settings) -> None:
    for surfaces in placed.anatomy.surfaces.values():
        require_content(surfaces.white)
        require_content(surfaces.pial)
        if surfaces.sphere is None and settings.registration == "given":
            raise MissingInputError(
                f"{surfaces.white} has no registered sphere (*_desc-reg_sphere.surf.gii, or "
                "FreeSurfer's sphere.reg), which --registration given needs. Name FreeSurfer's "
                "folder with --fs-subjects-dir, or pass --registration own."
            )
    for path in placed.route.paths:
        require_content(path)
    if settings.fit in ("active", "shift") and not placed.anatomy.surfaces:
        raise UsageError(
            f"--fit {settings.fit}: {placed.run.path} is read on the template's surfaces, which "
            "are not fitted. Leave --fit out, or give the subject's own surfaces."
        )
    if settings.registration == "own" and not placed.anatomy.surfaces:
        raise UsageError(
            f"--registration own: {placed.run.path} is read on the template's surfaces. Leave it "
            "out."
        )
    if settings.fit == "active" and tissue_source(placed.anatomy) is None:
        raise MissingInputError(
            "--fit active needs a desc-preproc_T1w, FreeSurfer's T1.mgz or a label-GM_probseg, "
            f"and {placed.anatomy.surfaces['L'].white} has none of them. Add one, or pass --fit "
            "midpoint."
        )


def _plan_run(placed: Placed, settings: Settings) -> RunPlan:
    run = placed.run
    with collect_notes() as notes:
        image = open_image(run.path)
        if run.mask and not same_grid(open_image(run.mask).grid, image.grid):
            raise BadDataError(
                f"{run.mask} is not on the voxel grid of {run.path.name}. Replace it with the "
                "run's own mask, or remove it."
            )
        if run.contrast is not None:
            if settings.exclude_noisy_voxels:
                raise UsageError(
                    f"{run.path} is one map, with no variance. Leave out --exclude-noisy-voxels."
                )
            if image.n_volumes != 1:
                raise BadDataError(f"{run.path} has {image.n_volumes} volumes. Give one 3D map.")
            return RunPlan(placed, image, None, None, notes)
        timing = read_timing(
            run,
            image,
            repetition_time_s=settings.repetition_time,
            slice_time_ref=settings.slice_time_ref,
        )
        if timing is None:
            raise BadDataError(
                f"{run.path}: no JSON sidecar gives its RepetitionTime, and image headers are too "
                "often wrong to be used. Add it to the sidecar, or pass --repetition-time."
            )
        if run.events is None:
            _explain_no_events(run, settings)
    return RunPlan(placed, image, timing, _plan_model(run, timing, settings), notes)


def _explain_no_events(run: Run, settings: Settings) -> None:
    if re.fullmatch(
        r"(?i:rest(ing)?(state)?)([A-Z0-9].*|e[oc]|eyes.*|pre|post)?", run.entities["task"]
    ):
        return
    cause = f"{stem(run.entities)} has no *_events.tsv under {settings.bids_dir}"
    way_out = (
        "Events are in the raw dataset: give that as BIDS_DIR, and fMRIPrep's folder as "
        "--derivatives; or choose other runs with --task."
    )
    if settings.contrast:
        raise MissingInputError(f"{cause}, and --contrast needs them. {way_out}")
    log.warning("%s, so it is projected and no model is fitted. %s", cause, way_out)


def _plan_model(run: Run, timing: Timing, settings: Settings) -> RunModel | None:
    if run.events is None:
        return None
    n_volumes = len(timing.times_s)
    if n_volumes <= MIN_DOF:
        raise BadDataError(f"{run.path} has only {n_volumes} volumes. A model needs the whole run.")
    with collect_notes() as notes:
        events = read_events(run.events, float(timing.times_s[-1]), settings.modulate)
        if not events.conditions:
            log.warning("%s lists no events, so no model is fitted to this run.", run.events)
            return None
        confounds = read_confounds(run, n_volumes, settings.confounds, settings.scrub_fd)
        with reading(run.events, "table of events"):
            design = build_design(
                timing.times_s,
                events,
                confounds.columns,
                high_pass_hz=settings.high_pass,
                hrf=settings.hrf,
            )
        if lost := sorted(
            set(events.conditions)
            - {
                name.rpartition("_delay_")[0] if settings.hrf == "fir" else name
                for name in design.conditions
            }
        ):
            log.warning("%s: %s fall outside the run.", run.events.name, ", ".join(lost))
    space = ColumnSpace.of(design.matrix)
    if space.dof < MIN_DOF:
        raise BadDataError(
            f"{run.path}: its {n_volumes} volumes are too few for {len(design.columns)} columns, "
            f"{len(design.conditions)} of them conditions from {run.events.name}. Use fewer "
            "--confounds or conditions, or a lower --high-pass."
        )
    return RunModel(run, design, space, confounds.strategy, notes, settings.hrf == "fir")
