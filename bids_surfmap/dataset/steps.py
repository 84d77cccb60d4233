"""Write the files of one step together, with a record of what they were made from.

A step's files get their final names only when all are whole, and its record is written last. So a
killed run leaves nothing broken, and the next one knows exactly what is left to do.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bids_surfmap.dataset.names import sidecar_path
from bids_surfmap.dataset.sidecars import completed
from bids_surfmap.errors import SurfmapError
from bids_surfmap.formats.files import digest, partial_path, write_text
from bids_surfmap.formats.text import json_text, read_json
from bids_surfmap.version import __version__


def fingerprint(*, files: Iterable[Path | None] = (), **values: Any) -> str:
    """A digest of the files' names and content, the values and the release."""
    contents = [path and (path.name, digest(path)) for path in files]
    recipe = json.dumps([__version__, contents, values], sort_keys=True)
    return hashlib.sha256(recipe.encode()).hexdigest()


class Staging:
    """Hands out temporary paths. `summary` goes into the record, for reports."""

    def __init__(self) -> None:
        self.partials: dict[Path, Path] = {}
        self.summary: dict[str, Any] = {}

    def file(self, path: Path, sidecar: Mapping[str, Any] | None = None) -> Path:
        """Where to write the file that will be `path`."""
        if sidecar is not None:
            self.file(sidecar_path(path)).write_text(json_text(completed(sidecar, path)), "utf-8")
        if path not in self.partials:
            self.partials[path] = partial_path(path)
        return self.partials[path]


class Step:
    """The record at `path`, of files under `root`."""

    def __init__(self, root: Path, path: Path) -> None:
        self.root = root
        self.path = path

    def read(self) -> dict[str, Any]:
        """Empty if there is no usable record."""
        try:
            record = read_json(self.path)
        except SurfmapError:
            return {}
        return record if isinstance(record.get("Files"), dict) else {}

    def was_made_otherwise(self, made_from: str) -> bool:
        """False for a step that has no record."""
        return bool(self.read().get("Fingerprint", made_from) != made_from)

    def is_done(self, expected: str) -> bool:
        record = self.read()
        return record.get("Fingerprint") == expected and all(
            (self.root / name).is_file() and (self.root / name).stat().st_size == size
            for name, size in record["Files"].items()
        )

    @contextmanager
    def writing(self, made_from: str) -> Iterator[Staging]:
        """What the step wrote before stays in place until all its new files are whole."""
        staging = Staging()
        try:
            yield staging
            sizes = {
                path.relative_to(self.root).as_posix(): partial.stat().st_size
                for path, partial in sorted(staging.partials.items())
            }
            self.discard()
            # Until the renaming is over, the record lists the files but vouches for none.
            self._write({"Fingerprint": None, "Files": sizes})
            for path in sorted(staging.partials, key=_is_sidecar):
                staging.partials[path].replace(path)
            self._write({"Fingerprint": made_from, "Files": sizes, **staging.summary})
        finally:
            for partial in staging.partials.values():
                partial.unlink(missing_ok=True)

    def discard(self) -> None:
        """Remove the step's files, sidecars first, so that none describes other data."""
        paths = [self.root / name for name in self.read().get("Files", {})]
        for path in sorted(paths, key=_is_sidecar, reverse=True):
            if ".." not in path.relative_to(path.anchor).parts and path.is_relative_to(self.root):
                path.unlink(missing_ok=True)
        self.path.unlink(missing_ok=True)

    def _write(self, record: Mapping[str, Any]) -> None:
        write_text(self.path, json_text(dict(record)))


def _is_sidecar(path: Path) -> bool:
    return path.suffix == ".json"
