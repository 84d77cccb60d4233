"""A methods paragraph with citations, from the sentences that the finished stages recorded."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from bids_surfmap.dataset.folders import subfolders
from bids_surfmap.formats.files import write_text
from bids_surfmap.version import __version__
from bids_surfmap.workflows.stage import finished_records

# Stages cite these as [@key].
_REFERENCES = {
    "benjamini": (
        "Benjamini and Hochberg 1995",
        "Controlling the false discovery rate: a practical and powerful approach to "
        "multiple testing",
    ),
    "brechmann": (
        "Engel, Brechmann and Toennies",
        "Model-based segmentation of cortical regions of interest for multi-subject analysis of "
        "fMRI data",
    ),
    "engel": (
        "Engel, Toennies and Brechmann",
        "Combining active surfaces and fuzzy labels for cortical functional activation mapping",
    ),
    "glasser": (
        "Glasser et al. 2013",
        "The minimal preprocessing pipelines for the Human Connectome Project",
    ),
    "khan": (
        "Khan et al. 2011",
        "Surface-based analysis methods for high-resolution functional magnetic resonance imaging",
    ),
    "operto": (
        "Operto et al. 2008",
        "Projection of fMRI data onto the cortical surface using anatomically-informed convolution "
        "kernels",
    ),
    "greve": (
        "Greve and Fischl 2009",
        "Accurate and robust brain image alignment using boundary-based registration",
    ),
    "fischl": (
        "Fischl et al. 1999",
        "High-resolution intersubject averaging and a coordinate system for the cortical surface",
    ),
    "nichols": (
        "Nichols and Holmes 2002",
        "Nonparametric permutation tests for functional neuroimaging: a primer with examples",
    ),
    "saad": (
        "Saad et al. 2004",
        "SUMA: an interface for surface-based intra- and inter-subject analysis with AFNI",
    ),
    "smith": (
        "Smith and Nichols 2009",
        "Threshold-free cluster enhancement: addressing problems of smoothing, threshold "
        "dependence and localisation in cluster inference",
    ),
    "winkler": ("Winkler et al. 2014", "Permutation inference for the general linear model"),
    "worsley": ("Worsley et al. 2002", "A general statistical analysis for fMRI data"),
}
_CITATION = re.compile(r"\[@({})\]".format("|".join(_REFERENCES)))


def write_methods(root: Path, labels: Sequence[str]) -> None:
    """For these participants, and for the group results in the folder."""
    counts = Counter(s for label in labels for s in _sentences(root, root / f"sub-{label}"))
    sentences = [
        sentence
        if count == len(labels)
        else f"{sentence} (This holds for {count} of {len(labels)} participants.)"
        for sentence, count in counts.items()
    ]
    for folder in subfolders(root / "group"):
        sentences += [s for s in _sentences(root, folder) if s not in sentences]
    text = " ".join(
        [f"Surface-based analysis was done with bids-surfmap {__version__}.", *sentences]
    )
    cited = sorted({_REFERENCES[key] for key in _CITATION.findall(text)})
    paragraph = _CITATION.sub(lambda match: f"({_REFERENCES[match[1]][0]})", text)
    references = "".join(f"- {authors}. {title}.\n" for authors, title in cited)
    write_text(
        root / "logs" / "CITATION.md", f"# Methods\n\n{paragraph}\n\n## References\n\n{references}"
    )


def _sentences(root: Path, folder: Path) -> list[str]:
    records = (record for record, _ in finished_records(root, folder))
    return list(dict.fromkeys(sentence for record in records for sentence in record["Methods"]))
