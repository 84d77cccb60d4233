"""The participants' laminar profiles in each region: their mean, its band and its test."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_surfmap.anatomy.depth.profiles import PROFILE_DEPTHS_MM
from bids_surfmap.arrays import Array
from bids_surfmap.dataset.folders import subject_labels
from bids_surfmap.dataset.names import parse_name, sidecar_path, stem, without
from bids_surfmap.dataset.results import require_finished
from bids_surfmap.dataset.steps import Staging, fingerprint
from bids_surfmap.errors import BadDataError
from bids_surfmap.formats.tables import read_table, tsv_text
from bids_surfmap.formats.text import read_json
from bids_surfmap.report.plots import profile_figure
from bids_surfmap.stats.estimate import mean_with_band
from bids_surfmap.stats.permutation import group_test
from bids_surfmap.workflows.settings import Settings
from bids_surfmap.workflows.stage import Drawing, Stage

_COLUMNS = ("region", "hemi", "depth_mm", "n", "mean", "ci_low", "ci_high", "t", "p_maxT")
_MOST_PLOTTED = 6


def profile_stages(settings: Settings, contrasts: Sequence[str]) -> list["ProfileGroupStage"]:
    """Regions need no common mesh, so this works for slabs and structures too."""
    root, found = settings.output_dir, dict[str, dict[str, Path]]()
    for label in settings.participant_label or subject_labels(root):
        paths = sorted(root.glob(f"sub-{label}/**/func/*_desc-laminar_profiles.tsv"))
        for file in filter(None, map(parse_name, paths)):
            own = file.entities
            if settings.wants(own.get("ses"), own["task"]) and (
                not contrasts or own.get("contrast") in contrasts
            ):
                require_finished(root, [label], own["task"])
                found.setdefault(stem(without(own, "sub")), {})[label] = file.path
    return [
        ProfileGroupStage(name, tables, settings)
        for name, tables in found.items()
        if len(tables) > 1
    ]


class ProfileGroupStage(Stage):
    def __init__(self, name: str, tables: Mapping[str, Path], settings: Settings) -> None:
        self._tables, self._results = (
            list(tables.values()),
            settings.output_dir / "group" / "model-mean",
        )
        self._about = {
            "Permutations": settings.n_permutations,
            "Seed": settings.seed,
            "Tail": settings.tail,
            "MinCoverage": settings.min_coverage,
        }
        super().__init__(
            settings,
            self._results,
            name=name,
            title=f"Mean profiles, {name.removesuffix('_desc-laminar')}",
            place=f"y {name}",
            made_from=fingerprint(files=self._tables, settings=self._about),
        )

    def methods(self) -> Sequence[str]:
        return [
            "Mean laminar profiles were tested at each depth, corrected across depths by the "
            "maximum statistic."
        ]

    def compute(self, staging: Staging) -> dict[str, str]:
        made = {str(read_json(sidecar_path(path)).get("Settings")) for path in self._tables}
        if len(made) > 1:
            raise BadDataError(
                f"{self._tables[0]} and the others' profiles were made with "
                f"{' and '.join(sorted(made))}. Run the participant level again with the same "
                "options for all."
            )
        rows, shown = list[Sequence[Any]](), {}
        for (region, hemi), profiles in self._profiles().items():
            mean, margin = mean_with_band(profiles)
            columns = (
                np.isfinite(profiles).sum(axis=0),
                mean,
                mean - margin,
                mean + margin,
                *self._test(profiles),
            )
            rows += [(region, hemi, *row) for row in zip(PROFILE_DEPTHS_MM, *columns, strict=True)]
            shown[f"{region}, {hemi}"] = [mean.tolist(), margin.tolist()]
        names = [path.relative_to(self.settings.output_dir).as_posix() for path in self._tables]
        about = {
            "Description": "Means with 95% intervals; p is corrected across a region's depths.",
            "Settings": self._about,
            "Sources": [f"bids::{name}" for name in names],
        }
        table = staging.file(self._results / f"{self.name}_profiles.tsv", about)
        table.write_text(tsv_text(_COLUMNS, rows), "utf-8")
        staging.summary |= {
            "Maps": names,
            "MapsFingerprint": fingerprint(files=self._tables),
            "Curves": dict(list(shown.items())[:_MOST_PLOTTED]),
        }
        return {"Participants": str(len(names))}

    def _profiles(self) -> dict[tuple[str | None, str | None], Array]:
        """(participants, depths) for each region and hemisphere."""
        found: dict[tuple[str | None, str | None], list[Array]] = {}
        for path in self._tables:
            table, n = read_table(path, known_columns=["depth_mm"]), len(PROFILE_DEPTHS_MM)
            keys = zip(table.texts("region")[::n], table.texts("hemi")[::n], strict=True)
            for key, curve in zip(keys, table.numbers("value").reshape(-1, n), strict=True):
                found.setdefault(key, []).append(curve)
        return {key: np.array(curves) for key, curves in found.items()}

    def _test(self, profiles: Array) -> tuple[Array, Array]:
        settings, untested = self.settings, np.full(profiles.shape[1], np.nan)
        # A sinusoid's amplitude is taken along its own phase, so it is positive even in noise.
        if "_contrast-" not in self.name:
            return untested, untested
        try:
            result = group_test(
                profiles, n_permutations=settings.n_permutations, tail=settings.tail,
                min_coverage=settings.min_coverage, seed=settings.seed,
            )  # fmt: skip
        except BadDataError:  # Too few have this region.
            return untested, untested
        return result.statistic, result.p["maxT"]

    def draw(self) -> Iterator[Drawing]:
        curves = {name: np.array(pair, float) for name, pair in self.step.read()["Curves"].items()}
        yield Drawing(
            "profiles",
            profile_figure(PROFILE_DEPTHS_MM, curves, "depth (mm)", "mean"),
            "Means with 95% confidence bands. Bands that flare at the ends mean that few people's "
            "trajectories reach so far.",
        )
