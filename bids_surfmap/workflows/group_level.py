"""The group level. It reads only the participants' derivatives and participants.tsv."""

import logging
from pathlib import Path

from bids_surfmap.dataset.description import describe_output, simulation_notice
from bids_surfmap.dataset.folders import subfolders, subject_labels
from bids_surfmap.dataset.meshes import find_mesh
from bids_surfmap.dataset.names import safe_labels
from bids_surfmap.dataset.participants import enrolled_labels
from bids_surfmap.dataset.results import Sample, find_samples, find_thickness, samples_by_depth
from bids_surfmap.dataset.stats_model import StatsModel, read_stats_model
from bids_surfmap.dataset.steps import fingerprint
from bids_surfmap.errors import UsageError
from bids_surfmap.formats.files import write_text
from bids_surfmap.report.page import Section, render_page
from bids_surfmap.stats.contrasts import parse_contrast
from bids_surfmap.workflows.auditory_group import auditory_stages
from bids_surfmap.workflows.group_nodes import plan_node_tests
from bids_surfmap.workflows.group_plan import GroupTest, plan_tests
from bids_surfmap.workflows.group_stage import GroupStage
from bids_surfmap.workflows.methods import write_methods
from bids_surfmap.workflows.profile_group import profile_stages
from bids_surfmap.workflows.quality import write_quality
from bids_surfmap.workflows.settings import Settings
from bids_surfmap.workflows.stage import (
    Stage,
    discard_with_derived,
    recorded_sections,
    recorded_steps,
    viewer_steps,
)
from bids_surfmap.workflows.viewer import write_viewer

log = logging.getLogger(__name__)


def run_group_level(settings: Settings) -> None:
    root = settings.output_dir
    model = read_stats_model(settings.model) if settings.model else None
    # A run-level F test has no effect map, so it ends at the participant level.
    names = [name for name, expression in settings.contrast if ";" not in expression]
    contrasts = list(safe_labels(names).values())
    mesh = find_mesh(settings, []).name if settings.mesh_spheres else settings.mesh
    profiles = profile_stages(settings, contrasts) if settings.measure == "effect" else []
    if settings.measure == "thickness":
        samples = find_thickness(settings, mesh)
    elif profiles and not any(
        root.glob("sub-*/**/func/*_space-fs[aL]*_stat-effect_statmap.func.gii")
    ):
        log.warning(
            "There are no effect maps on a standard mesh, so only the mean profiles are made."
        )
        samples = []
    else:
        samples = find_samples(settings, mesh, contrasts)
        samples += samples_by_depth(samples, root)
    tests = _plan(samples, model, settings) if samples else []
    stages: list[Stage] = [GroupStage(test, settings) for test in tests]
    stages += [*auditory_stages(tests, settings), *profiles]
    if settings.dry_run:
        for stage in stages:
            print(f"{'to do:' if stage.is_due() else 'up to date:':<11} {stage.title}")
        return
    describe_output(root, {})
    for stage in stages:
        if stage.is_due():
            log.info("%s", stage.title)
            stage.run()
        else:
            log.info("%s is up to date", stage.title)
        stage.run_cifti()
        if not settings.no_report:
            stage.run_drawing()
            stage.run_showing()
    _discard_outdated(root)
    write_methods(root, sorted({member.label for sample in samples for member in sample.members}))
    quality = write_quality(root, settings.participant_label or subject_labels(root))
    if not settings.no_report or (root / "group.html").exists():
        _write_report(settings, quality)
        log.info("Report: %s", root / "group.html")


def _plan(samples: list[Sample], model: StatsModel | None, settings: Settings) -> list[GroupTest]:
    known = [*enrolled_labels(settings.bids_dir), *subject_labels(settings.output_dir)]
    everyone = list(dict.fromkeys(settings.participant_label or known))
    if model:
        tests = plan_node_tests(model, samples, everyone, settings)
    else:
        tests = plan_tests(samples, everyone, settings)
    for sample in samples if settings.measure == "effect" else ():
        _check_against_options(sample, settings)
    return tests


def _check_against_options(sample: Sample, settings: Settings) -> None:
    """Options of the participant level do nothing here, so they must not contradict the maps."""
    made, model = sample.settings, sample.settings.get("Model")
    plain = Settings(bids_dir=settings.bids_dir, output_dir=settings.output_dir)
    pairs: list[tuple[str, object, object]] = [
        ("projection", settings.projection, made["Projection"])
    ]
    if "Depths" in made:
        pairs += [
            ("depths", settings.depths, made["Depths"]),
            ("depth_model", settings.depth_model, made["DepthModel"]),
        ]
    else:
        pairs += [("depth_range_mm", list(settings.depth_range_mm), made.get("DepthRangeMm"))]
    if isinstance(model, dict) and "StatsModel" not in model:
        pairs += [("high_pass", settings.high_pass, model["HighPassHz"])]
        pairs += [
            ("hrf", settings.hrf, model["HRF"]),
            ("scrub_fd", settings.scrub_fd, model["ScrubFD"]),
        ]
        pairs += [("modulate", list(settings.modulate), model["Modulators"])]
        pairs += [("confounds", sorted(settings.confounds), model["Confounds"])]
        for name, expression in settings.contrast:
            if safe_labels([name])[name] == sample.contrast:
                try:
                    asked: object = parse_contrast(expression, model["Weights"])
                except UsageError:
                    asked = expression
                pairs.append(("contrast", asked, model["Weights"]))
    for name, asked, found in pairs:
        if getattr(settings, name) != getattr(plain, name) and asked != found:
            raise UsageError(
                f"--{name.replace('_', '-')} asks for {asked}, but {sample.members[0].maps['L']} "
                f"was made with {found}. Run the participant level with it first, or leave it out."
            )


def _discard_outdated(root: Path) -> None:
    """Results of earlier commands stay for as long as the participants' maps are the same."""
    for step in [
        step for folder in subfolders(root / "group") for step in recorded_steps(root, folder)
    ]:
        record = step.read()
        maps = [root / name for name in record.get("Maps", [])]
        if maps and not (
            all(map(Path.is_file, maps)) and fingerprint(files=maps) == record["MapsFingerprint"]
        ):
            log.warning("%s was made from maps that have changed, and is removed.", step.path.stem)
            discard_with_derived(step)


def _write_report(settings: Settings, quality: Section) -> None:
    root, banner = settings.output_dir, simulation_notice(settings.bids_dir)
    folders = subfolders(root / "group")
    sections = [quality, *(s for folder in folders for s in recorded_sections(root, folder))]
    viewer = write_viewer(root, "group", viewer_steps(root, [root / "group", *folders]), banner)
    write_text(
        root / "group.html", render_page("Group results", sections, banner=banner, viewer=viewer)
    )
