"""Read participants.tsv."""

from pathlib import Path

from bids_surfmap.dataset.folders import subject_labels
from bids_surfmap.errors import BadDataError
from bids_surfmap.formats.tables import Table, read_table


def enrolled_labels(bids_dir: Path) -> list[str]:
    """Everyone whom the dataset lists or has a folder for."""
    path = bids_dir / "participants.tsv"
    listed = []
    if path.exists() or path.is_symlink():
        listed = row_labels(read_table(path, known_columns=["participant_id"]))
    return list(dict.fromkeys([*listed, *subject_labels(bids_dir)]))


def row_labels(table: Table) -> list[str]:
    """The participant of each row, without `sub-`."""
    lines: dict[str, int] = {}
    for text, line in zip(table.texts("participant_id"), table.lines, strict=True):
        if text is None:
            raise BadDataError(f"{table.path}, line {line} has no participant_id. Add it.")
        label = text[4:] if text.lower().startswith("sub-") else text
        if lines.setdefault(label, line) != line:
            raise BadDataError(
                f"{table.path} lists sub-{label} twice, on lines {lines[label]} and {line}. "
                "Keep one row for each participant."
            )
    return list(lines)
