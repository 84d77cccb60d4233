"""Time whole processes, and print tables."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

DATA = Path(os.environ.get("BIDS_SURFMAP_TEST_DATA", Path(__file__).parents[3] / "shared/data"))

# A child's peak starts at its parent's size, so a small process stands between us and it.
_LAUNCHER = (
    "import os, resource, subprocess, sys;"
    "code = subprocess.call(sys.argv[1:], stdout=sys.stderr);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
)


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_mb: float

    def __add__(self, other):
        return Cost(self.seconds + other.seconds, max(self.peak_mb, other.peak_mb))

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.peak_mb:.0f} MB"


def cost_of(*words):
    """Peers get every core; bids-surfmap sets its own threads."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), os.environ["PEER_THREADS"])
    start = time.perf_counter()
    finished = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, *map(str, words)],
        env=os.environ | threads,
        capture_output=True,
        text=True,
    )
    if finished.returncode:
        sys.exit(f"{words} failed:\n{finished.stderr}")
    return Cost(time.perf_counter() - start, int(finished.stdout) / 1024)


def surfmap(*words):
    return cost_of(sys.executable, "-m", "bids_surfmap", *words)


def header(*names):
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
