"""Test one contrast across the participants."""

import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_surfmap.anatomy.hemisphere import HEMISPHERES
from bids_surfmap.arrays import Array
from bids_surfmap.dataset.names import mesh_entities, stem
from bids_surfmap.dataset.regions import atlas_files
from bids_surfmap.dataset.results import Member, Sample, list_names
from bids_surfmap.dataset.steps import Staging, fingerprint
from bids_surfmap.errors import BadDataError, UsageError
from bids_surfmap.formats.gifti import read_gifti_surface, read_map, write_map
from bids_surfmap.formats.tables import tsv_text
from bids_surfmap.progress import report_progress
from bids_surfmap.projection.smoothing import smooth
from bids_surfmap.report.plots import null_figure
from bids_surfmap.report.scales import named_scale, signed_scale
from bids_surfmap.stats.one_sample import GroupResult, one_sample_test
from bids_surfmap.threads import chunks, map_threads
from bids_surfmap.workflows.peaks import COLUMNS, peak_listing, peak_rows
from bids_surfmap.workflows.settings import Settings
from bids_surfmap.workflows.stage import Drawing, Stage
from bids_surfmap.workflows.template_pictures import template_brain

log = logging.getLogger(__name__)

ALPHA = 0.05

# The end of each map's name, its field of GroupResult, and what it holds.
_MAPS = {
    "stat-effect": ("effect", "The mean effect."),
    "stat-t": ("t", "One-sample t, with n - 1 degrees of freedom."),
    "stat-z": ("z", "The z with the same tail probability as t."),
    "stat-n": ("n", "How many participants have data."),
    "stat-p_desc-uncorrected": ("p_uncorrected", "Parametric p, not corrected."),
    "stat-p_desc-fdr": ("p_fdr", "Benjamini-Hochberg adjusted p, over both hemispheres."),
    "stat-p_desc-maxT": ("p_max_t", "Family-wise p from the maximum over both hemispheres."),
}


class GroupStage(Stage):
    def __init__(self, sample: Sample, everyone: Sequence[str], settings: Settings) -> None:
        self._sample = sample
        self._model = settings.model_name or "mean"
        self._results = settings.output_dir / "group" / f"model-{self._model}"
        self._parts = mesh_entities(sample.mesh), {"contrast": sample.contrast}
        self._added_fwhm_mm = _remaining_fwhm_mm(sample, settings)
        present = {member.label for member in sample.members}
        self._absent = [f"sub-{label}" for label in everyone if label not in present]
        self._inference = {
            "Permutations": settings.n_permutations,
            "Seed": settings.seed,
            "Tail": settings.tail,
            "ClusterP": settings.cluster_p,
            "MinCoverage": settings.min_coverage,
        }
        files = [path for member in sample.members for path in member.maps.values()]
        carried = (
            sorted(p.parent.glob(p.name))[:1]
            for p in sample.beside_surfaces("seg-*_dseg.label.gii")
        )
        self._atlases = settings.atlas or [path for paths in carried for path in paths]
        files += self._atlases
        if self._added_fwhm_mm:
            files += [path for member in sample.members for path in member.midthickness.values()]
        super().__init__(
            settings,
            self._results,
            name=stem(sample.task, *self._parts),
            title=f"{sample.contrast}, {stem(sample.task)}, model {self._model}",
            place=stem(sample.task, *self._parts),
            made_from=fingerprint(
                files=files,
                inference=self._inference,
                fwhm_mm=self._added_fwhm_mm,
                absent=self._absent,
                participants=sample.settings,
            ),
        )
        for note in self.known_notes():
            log.warning("%s", note)

    def methods(self) -> Sequence[str]:
        settings, count = self.settings, len(self._sample.members)
        flips = min(settings.n_permutations, 2**count)
        tails = "two-tailed" if settings.tail == "two" else f"one-tailed ({settings.tail})"
        smoothing = [f"Effects were smoothed to a total of {self._total_fwhm_mm:g} mm FWHM."]
        return [
            *(smoothing if self._added_fwhm_mm else []),
            f"The effects of {count} participants entered a {tails} one-sample t test at each node "
            f"where at least {settings.min_coverage:.0%} of them had data. Over both hemispheres, "
            f"family-wise error was controlled by the maximum statistic of {flips:,} sign flips "
            "[@nichols], and the false discovery rate by the step-up procedure [@benjamini].",
        ]

    def known_notes(self) -> Sequence[str]:
        if not self._absent:
            return []
        return [f"{self.name} is missing for {list_names(self._absent)}, who are left out."]

    def _path(self, hemi: str, kind: str) -> Path:
        name = stem(self._sample.task, {"hemi": hemi}, *self._parts)
        return self._results / f"{name}_{kind}_statmap.func.gii"

    def compute(self, staging: Staging) -> dict[str, str]:
        settings, sample = self.settings, self._sample
        try:
            result = one_sample_test(
                self._load_effects(),
                n_permutations=settings.n_permutations,
                tail=settings.tail,
                min_coverage=settings.min_coverage,
                seed=settings.seed,
                n_threads=settings.nprocs,
            )
        except BadDataError as error:
            if str(settings.output_dir) in str(error):
                raise
            raise BadDataError(
                f"{self.name} in {settings.output_dir}: {error}. Check the coverage in their "
                "reports, or lower --min-coverage."
            ) from error
        for kind, (field, description) in _MAPS.items():
            for hemi, values in _by_side(getattr(result, field)).items():
                units = sample.settings["Units"] if field == "effect" else "1"
                sidecar = {"Description": description, "Units": units} | self._sidecar(
                    [hemi], result
                )
                if field == "n":
                    values = np.where(values > 0, values, np.nan)
                path = staging.file(self._path(hemi, kind), sidecar)
                write_map(path, values, hemi=hemi, name=f"{sample.contrast} {field}")

        rows = peak_rows(
            result,
            sample.output_mesh,
            atlas_files(self._atlases),
            cluster_p=settings.cluster_p,
            tail=settings.tail,
        )
        columns = {name: {"Description": meaning} for name, meaning in COLUMNS.items()}
        sidecar = self._sidecar(HEMISPHERES, result) | columns
        table = staging.file(self._results / f"{self.name}_clusters.tsv", sidecar)
        table.write_text(tsv_text(list(COLUMNS), [list(row.values()) for row in rows]))
        maps = [path for member in sample.members for path in member.maps.values()]
        staging.summary["Maps"] = [
            path.relative_to(settings.output_dir).as_posix() for path in maps
        ]
        staging.summary["MapsFingerprint"] = fingerprint(files=maps)
        staging.summary["Listings"] = [peak_listing(rows, settings.cluster_p)]
        staging.summary["NullMaxZ"] = np.round(result.null_max_z[:20_000], 4).tolist()
        return self._facts(result)

    def _load_effects(self) -> Array:
        """(participants, nodes), the left hemisphere first."""
        members, mesh = self._sample.members, self._sample.output_mesh
        n_nodes = mesh.sphere("L").n_vertices
        effects = np.empty((len(members), len(HEMISPHERES), n_nodes), np.float32)

        def load(row: int) -> None:
            for side, hemi in enumerate(HEMISPHERES):
                effects[row, side] = self._load_map(members[row], hemi, n_nodes)

        for part in chunks(len(members), 16):
            map_threads(load, range(len(members))[part], self.settings.nprocs)
            report_progress("reading participants", part.stop, len(members))
        return effects.reshape(len(members), -1)

    def _load_map(self, member: Member, hemi: str, n_nodes: int) -> Array:
        values = read_map(member.maps[hemi])
        if len(values) != n_nodes:
            raise BadDataError(
                f"{member.maps[hemi]} has {len(values)} values, but {self._sample.mesh} has "
                f"{n_nodes} nodes. Run the participant level again for it, with --overwrite."
            )
        if not self._added_fwhm_mm:
            return values
        surface = read_gifti_surface(member.midthickness[hemi])
        return smooth(surface, values, fwhm_mm=self._added_fwhm_mm)

    @property
    def _total_fwhm_mm(self) -> float:
        return round(math.hypot(self._added_fwhm_mm, self._sample.settings["SmoothingFWHM"]), 6)

    def _sidecar(self, sides: Sequence[str], result: GroupResult) -> dict[str, Any]:
        sample, root = self._sample, self.settings.output_dir
        paths = [member.maps[hemi] for member in sample.members for hemi in sides]
        return {
            "Contrast": sample.contrast,
            "Participants": [f"sub-{member.label}" for member in sample.members],
            "MissingParticipants": self._absent,
            "Settings": {
                **sample.settings,
                "SmoothingFWHM": self._total_fwhm_mm,
                "GroupModel": "1",
                **self._inference,
                "Permutations": len(result.null_max_z),
            },
            "Sources": [f"bids::{path.relative_to(root).as_posix()}" for path in paths],
        }

    def _facts(self, result: GroupResult) -> dict[str, str]:
        sample, settings = self._sample, self.settings
        n_flips = len(result.null_max_z)
        exhaustive = n_flips == 2 ** len(sample.members)
        least_p = (2 if exhaustive and settings.tail == "two" else 1) / n_flips
        if least_p >= ALPHA:
            log.warning(
                "With %d sign flips, no corrected p can be below %.3g, so nothing can survive.",
                n_flips,
                least_p,
            )
        tails = "both tails" if settings.tail == "two" else f"{settings.tail} tail"
        template = sample.settings["Anatomy"] == "template"
        return {
            "Participants": str(len(sample.members)),
            "Anatomy": "the template's surfaces" if template else "each participant's own surfaces",
            "Mesh": f"{sample.mesh}, {np.isfinite(result.t).sum():,} nodes tested",
            "Projection": sample.settings["Projection"],
            "Smoothing": f"{self._total_fwhm_mm:g} mm FWHM" if self._total_fwhm_mm else "none",
            "Test": f"one-sample t, {tails}",
            "Sign flips": f"all {n_flips:,}"
            if exhaustive
            else f"{n_flips:,}, seed {settings.seed}",
            "Range of t": f"{np.nanmin(result.t):.2f} to {np.nanmax(result.t):.2f}",
            f"Nodes with p < {ALPHA}": f"{(result.p_max_t < ALPHA).sum():,} by the maximum "
            f"statistic, {(result.p_fdr < ALPHA).sum():,} by FDR",
        }

    def draw(self) -> Iterator[Drawing]:
        brain, name = (
            template_brain(self._sample.mesh, self._sample.output_mesh.files),
            self._sample.contrast,
        )
        maps = {kind: {h: read_map(self._path(h, kind)) for h in HEMISPHERES} for kind in _MAPS}
        for key, title, caption in (
            ("maxT", "family-wise", "There is at most a 5% chance that any colored node is false."),
            ("fdr", "FDR", "Up to 5% of the colored nodes are expected to be false."),
        ):
            surviving = {h: maps[f"stat-p_desc-{key}"][h] < ALPHA for h in HEMISPHERES}
            t = maps["stat-t"]
            sizes = np.concatenate([np.abs(t[h][surviving[h]]) for h in HEMISPHERES])
            if len(sizes):
                picture = brain.draw(
                    t,
                    signed_scale("t", t, float(sizes.min())),
                    f"{name}: {title} p < {ALPHA}",
                    surviving,
                )
                yield Drawing(key, picture, f"t where the {title} p is below {ALPHA}. {caption}")
        effect, count = maps["stat-effect"], maps["stat-n"]
        yield Drawing(
            "effect",
            brain.draw(effect, signed_scale("effect", effect, 0), f"{name}: mean effect"),
            f"The mean effect, with no threshold (units: {self._sample.settings['Units']}). One "
            "color over the whole brain points to a global artifact.",
        )
        yield Drawing(
            "n",
            brain.draw(
                count, named_scale("n", 0, len(self._sample.members)), "Participants with data"
            ),
            "Where few have data, a missing effect says nothing.",
        )
        yield Drawing(
            "null",
            null_figure(np.array(self.step.read()["NullMaxZ"]), ALPHA),
            "The largest statistic under each flip of the participants' signs. An observed value "
            "inside this distribution is what chance gives.",
        )


def _remaining_fwhm_mm(sample: Sample, settings: Settings) -> float:
    """--smooth-fwhm is a total, and Gaussian widths add in quadrature."""
    done = float(sample.settings["SmoothingFWHM"])
    total = done if settings.smooth_fwhm is None else settings.smooth_fwhm
    if total < done:
        raise UsageError(
            f"--smooth-fwhm {total:g} is less than the {done:g} mm that the participants in "
            f"{settings.output_dir} already have. Ask for at least that, or run them again."
        )
    return math.sqrt(total**2 - done**2)


def _by_side(values: Array) -> dict[str, Array]:
    return dict(zip(HEMISPHERES, np.split(values, 2), strict=True))
