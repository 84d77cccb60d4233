"""What the user asked to be read."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Each field is the command-line option of the same name. An empty tuple selects all."""

    bids_dir: Path
    output_dir: Path
    participant_label: tuple[str, ...] = ()
    session_label: tuple[str, ...] = ()
    task: tuple[str, ...] = ()
    space: str | None = None
    anat_session: str | None = None
    bids_filter_file: Path | None = None
    skip_bids_validation: bool = False
    derivatives: tuple[Path, ...] = ()
    fs_subjects_dir: Path | None = None
    anatomy: str = "auto"
    align: str = "auto"
    mesh: str | None = None
    mesh_spheres: tuple[Path, ...] = ()
    templateflow_dir: Path | None = None
    atlas: tuple[Path, ...] = ()
    model: Path | None = None
    structure_label: str | None = None

    @property
    def needs_no_runs(self) -> bool:
        """Whether what is asked for can be had from the anatomy alone."""
        return False

    def wants(self, session: str | None, task: str | None) -> bool:
        return (not self.session_label or session in self.session_label) and (
            not self.task or task in self.task
        )
