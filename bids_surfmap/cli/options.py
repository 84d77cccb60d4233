"""Every option, as data. The parser, the help and the other descriptions are made from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from bids_surfmap.cli import values


@dataclass(frozen=True)
class Option:
    """A switch if it has neither `parse` nor `choices`. Defaults live in Settings."""

    name: str
    help: str
    parse: Callable[[str], Any] | None = None
    metavar: str | None = None
    choices: Sequence[str] | None = None
    many: bool = False
    aliases: Sequence[str] = ()

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def is_switch(self) -> bool:
        return self.parse is None and self.choices is None


# fmt: off
GROUPS = {
    "everyday options": (
        Option("derivatives", "folders with preprocessed data, such as fMRIPrep's output "
               "[BIDS_DIR/derivatives/*, or BIDS_DIR itself]", values.path, "DIR", many=True),
        Option("participant_label", "participants to analyze, with or without sub- [all]",
               values.label("sub"), "LABEL", many=True),
        Option("task", "tasks to analyze [all]", values.label("task"), "LABEL", many=True),
        Option("contrast", 'contrasts, such as "audioVsVideo=audio - video"; a semicolon '
               "parts the rows of an F test "
               "[each condition against baseline]", values.contrast, "NAME=EXPRESSION", many=True),
        Option("smooth_fwhm", "total smoothing along the surface; the group level adds only what "
               "the participant level has not [0]", values.number(0, 100), "MM"),
        Option("mesh", "mesh of the results: ldN, fsaverage5, fsaverage6, fsaverage, fsLR or "
               "native [ld60; at the group level, the participants']", values.mesh, "MESH"),
        Option("demo", "simulate a small study in DIR, and run both levels on it",
               values.path, "DIR"),
    ),
    "selecting and finding data": (
        Option("session_label", "sessions to analyze [all]",
               values.label("ses"), "LABEL", many=True),
        Option("space", "space of the images to read [T1w if possible, else an MNI space]",
               values.label("space"), "LABEL"),
        Option("anat_session", "session whose anatomy is used [the run's own, or the only one]",
               values.label("ses"), "LABEL"),
        Option("bids_filter_file", 'JSON file of pybids queries for "bold" and "t1w"',
               values.path, "FILE"),
        Option("skip_bids_validation", "accept a BIDS_DIR with no valid dataset_description.json",
               aliases=("--skip-bids-validator",)),
        Option("fs_subjects_dir", "FreeSurfer's subjects folder "
               "[sourcedata/freesurfer, or beside the derivatives]", values.path, "DIR"),
        Option("templateflow_dir", "TemplateFlow's folder, for --mesh fsLR or fsaverage "
               "[TEMPLATEFLOW_HOME, or its usual place]", values.path, "DIR"),
    ),
    "anatomy and projection": (
        Option("anatomy", "whose surfaces to use [auto: the subject's if possible]",
               choices=("auto", "subject", "template", "segmentation")),
        Option("fit", "how the center of gray matter is found [auto: active if there is a T1w and "
               "the fit matches it better, else midpoint]",
               choices=("auto", "active", "midpoint", "shift")),
        Option("shift_mm", "distance from the white surface for --fit shift [1.5]",
               values.number(-10, 10), "MM"),
        Option("align", "move the surfaces onto each run's mean image [auto: only runs with no "
               "space entity]", choices=("auto", "none", "rigid")),
        Option("registration", "which sphere leads to the standard mesh [auto: the given one if "
               "there is one]", choices=("auto", "given", "own")),
        Option("mesh_spheres", "left and right spheres, in register with fsaverage, of another "
               "mesh", values.path, "FILE", many=True),
        Option("cifti", "also write the maps and series as dense CIFTI-2 files"),
        Option("atlas", "annotations of the template, for region means and names of clusters "
               "[fsaverage's, if FreeSurfer's folder has one]", values.path, "FILE", many=True),
        Option("projection", "how voxels become vertex values [ribbon]",
               choices=("ribbon", "separable", "kernel", "unmix", "segment", "normal", "sphere",
                        "nearest", "trilinear")),
        Option("reduce", "how segment turns its samples into one value; mode is for labels [mean]",
               choices=("mean", "median", "mode", "min", "max", "maxabs")),
        Option("tangential_mm", "reach along the surface [separable 2.7, kernel 5, sphere 3]",
               values.number(0.1, 15), "MM"),
        Option("normal_mm", "reach along the normal [separable 2.5, kernel 3, normal 3]",
               values.number(0.1, 15), "MM"),
        Option("exclude_noisy_voxels", "leave out voxels of locally high variance, such as veins"),
    ),
    "regions": (
        Option("regions", "find these regions from each person's own folds", choices=("auditory",)),
        Option("landmarks", "table of the two ends of Heschl's gyrus, where the search fails",
               values.path, "FILE"),
        Option("region_p", "p, in each tail, below which a region's voxels form clusters [0.001]",
               values.number(1e-12, 0.5), "P"),
        Option("region_min_voxels", "size of the smallest cluster that is kept [8]",
               values.whole(1, 100_000), "N"),
        Option("roi", "GIFTI or FreeSurfer labels to give as voxels, mean series and mean effects",
               values.path, "FILE", many=True),
    ),
    "depth": (
        Option("depths", "also give series and results at this many depths",
               values.whole(2, 50), "N"),
        Option("depth_model", "how depth is normalized [distance]",
               choices=("distance", "equivolume")),
        Option("depth_range_mm", "average between two depths, in place of the whole tissue",
               values.number(-2, 5), "MM", many=True),
        Option("disk_mm", "diameter of the disks of laminar profiles [2]",
               values.number(0.2, 10), "MM"),
        Option("structure_label", "name or number of a structure with one visible boundary, in a "
               "segmentation", str, "LABEL"),
        Option("stimulus_period", "fit a sinusoid of this period, for traveling waves and blocks",
               values.number(0.1, 10_000, "; it is in seconds"), "SECONDS"),
    ),
    "model of each run": (
        Option("confounds", "presets (none, motion, motion12, motion24, tissue, global, acompcor) "
               "and column patterns [motion]", str, "NAME", many=True),
        Option("scrub_fd", "take out volumes whose framewise displacement is above this",
               values.number(0.001, 100), "MM"),
        Option("hrf", "response model: spm or glover, each with +derivative or "
               "+derivative+dispersion, or fir [spm]", values.hrf, "MODEL"),
        Option("modulate", "columns of the events whose values scale each condition's response",
               str, "COLUMN", many=True),
        Option("high_pass", "cutoff of the cosine drifts; 0 for none [0.0078, or 1/128 s]",
               values.number(0, 0.5, "; it is in Hz, so 128 s is 0.0078"), "HZ"),
        Option("model", "BIDS Stats Model for both levels, in place of the other model options",
               values.path, "FILE"),
        Option("repetition_time", "time between volumes [from the JSON sidecars]",
               values.number(0.01, 60, "; it is in seconds"), "SECONDS"),
        Option("slice_time_ref", "when a volume counts as taken, from 0 (its first slice) to 1 "
               "[from StartTime]", values.number(0, 1), "FRACTION"),
    ),
    "group level": (
        Option("group_model", 'formula over participants.tsv and the sessions, such as '
               '"group * age" or "session" [1, the mean]', str, "FORMULA"),
        Option("measure", "what is tested [effect]", choices=("effect", "thickness")),
        Option("model_name", "name of the results folder, group/model-NAME [the formula's terms]",
               values.label("model"), "NAME"),
        Option("n_permutations", "number of permutations [5000]", values.whole(1, 1_000_000), "N"),
        Option("cluster_p", "p, in each tail, below which nodes form clusters [0.001]",
               values.number(1e-12, 0.5), "P"),
        Option("tail", "which effects to test for [two]", choices=("two", "positive", "negative")),
        Option("min_coverage", "part of the participants who must have data at a node [0.8]",
               values.number(0, 1), "FRACTION"),
        Option("seed", "seed of the permutations [0]", values.whole(0, 2**63 - 1), "N"),
    ),
    "running": (
        Option("nprocs", "most threads and processes at work together [the CPUs granted]",
               values.whole(1, 4096), "N", aliases=("--n-cpus",)),
        Option("mem_mb", "memory to plan for [the memory granted]", values.whole(100, 10**9), "MB"),
        Option("work_dir", "folder for scratch files and caches [OUTPUT_DIR/.work]",
               values.path, "DIR"),
        Option("overwrite", "redo results that are up to date"),
        Option("dry_run", "list what was found and what would be done, and write nothing"),
        Option("no_report", "make no figures or HTML"),
        Option("write_slurm", "write a script that submits both levels to Slurm, and stop",
               values.path, "FILE"),
        Option("container", "Apptainer or Singularity image for that script to run",
               values.image, "IMAGE"),
        Option("verbose", "show details and tracebacks", aliases=("-v",)),
        Option("quiet", "show only warnings and errors", aliases=("-q",)),
    ),
}
# fmt: on

OPTIONS = tuple(option for group in GROUPS.values() for option in group)
LEVELS = ("participant", "group")
PROJECTIONS_WITH = {
    "reduce": ("segment",),
    "tangential_mm": ("separable", "kernel", "sphere"),
    "normal_mm": ("separable", "kernel", "normal"),
}
PROJECTIONS_BY_DEPTH = ("ribbon", "segment", "nearest", "trilinear")
# Options that do nothing without another.
NEEDS = {
    "container": "write_slurm",
    "landmarks": "regions",
    "region_p": "regions",
    "region_min_voxels": "regions",
}
REPLACED_BY_MODEL = (
    "contrast", "confounds", "scrub_fd", "hrf", "modulate", "high_pass", "group_model", "measure",
    "model_name",
)  # fmt: skip
