"""Everything that the command line decides, as one frozen value."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bids_surfmap.dataset.selection import Selection


@dataclass(frozen=True, kw_only=True)
class Settings(Selection):
    """Each field is the option of the same name.

    `mesh` and `smooth_fwhm` are None unless given, so that the group level can follow what the
    participant level did.
    """

    fit: str = "auto"
    shift_mm: float = 1.5
    registration: str = "auto"
    cifti: bool = False
    projection: str = "ribbon"
    reduce: str | None = None
    tangential_mm: float | None = None
    normal_mm: float | None = None
    exclude_noisy_voxels: bool = False
    smooth_fwhm: float | None = None
    roi: tuple[Path, ...] = ()
    regions: str | None = None
    landmarks: Path | None = None
    region_p: float = 0.001
    region_min_voxels: int = 8

    depths: int = 0
    depth_model: str | None = None
    depth_range_mm: tuple[float, ...] = ()
    disk_mm: float | None = None
    stimulus_period: float | None = None

    contrast: tuple[tuple[str, str], ...] = ()
    confounds: tuple[str, ...] = ()
    scrub_fd: float | None = None
    hrf: str = "spm"
    modulate: tuple[str, ...] = ()
    high_pass: float = 1 / 128
    repetition_time: float | None = None
    slice_time_ref: float | None = None

    group_model: str = "1"
    measure: str = "effect"
    model_name: str | None = None
    n_permutations: int = 5000
    cluster_p: float = 0.001
    tail: Literal["two", "positive", "negative"] = "two"
    min_coverage: float = 0.8
    seed: int = 0

    nprocs: int = 1
    mem_mb: int = 4000
    work_dir: Path | None = None
    overwrite: bool = False
    dry_run: bool = False
    no_report: bool = False

    @property
    def projection_parameters(self) -> dict[str, str | float]:
        given = {
            "reduce": self.reduce,
            "tangential_mm": self.tangential_mm,
            "normal_mm": self.normal_mm,
        }
        return {name: value for name, value in given.items() if value is not None}

    @property
    def resolves_depth(self) -> bool:
        return bool(self.depths or self.depth_model or self.depth_range_mm or self.disk_mm)

    @property
    def needs_no_runs(self) -> bool:
        segmented = self.anatomy == "segmentation" or self.structure_label
        return bool(self.regions or self.resolves_depth or segmented)

    @property
    def fwhm_mm(self) -> float:
        return self.smooth_fwhm or 0.0

    @property
    def work_root(self) -> Path:
        return self.work_dir or self.output_dir / ".work"
