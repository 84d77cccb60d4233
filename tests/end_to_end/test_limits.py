"""Past a limit comes a quick refusal, in a process that could not hold what the file claims."""

import gzip
import resource
import struct

import nibabel as nb
import numpy as np
import pytest

from tests.studies import run_installed

_CAP_BYTES = 3 * 2**30


def claim_image(study, shape):
    path = study.func("sub-01_task-x", "space-T1w_desc-preproc_bold.nii")
    header = nb.load(path).header
    header.set_data_shape(shape)
    path.unlink()
    path.with_suffix(".nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(1000)))


def claim_gifti_vertices(study):
    path = study.anat("sub-01", "hemi-L_pial.surf.gii")
    path.write_text(path.read_text().replace('Dim0="1962"', 'Dim0="900000000"'))


def claim_freesurfer_vertices(study):
    for path in study.preproc.rglob("*.surf.gii"):
        path.unlink()
    folder = study.preproc / "sourcedata/freesurfer/sub-01/surf"
    folder.mkdir(parents=True)
    for name in ("lh.white", "lh.pial", "rh.white", "rh.pial"):
        (folder / name).write_bytes(
            b"\xff\xff\xfemade\n\n" + struct.pack(">ii", 700_000_000, 9) + bytes(99)
        )


def add_rows(study):
    with study.events("sub-01_task-x").open("a") as file:
        file.write("1\t1\ta\n" * 1_000_001)


def add_conditions(study):
    with study.events("sub-01_task-x").open("a") as file:
        file.writelines(f"{k % 90}\t1\tc{k}\n" for k in range(300_000))


@pytest.mark.parametrize(
    ("damage", "fragment"),
    [
        (lambda study: claim_image(study, (3000, 3000, 3000, 56)), "1,000,000,000 voxels"),
        (lambda study: claim_image(study, (900, 900, 900, 30000)), "too short"),
        (claim_gifti_vertices, "20,000,000 vertices"),
        (claim_freesurfer_vertices, "20,000,000 vertices"),
        (add_rows, "1,000,000 rows"),
        (add_conditions, "too few"),
    ],
    ids=["voxels", "volumes", "gifti", "freesurfer", "rows", "conditions"],
)
def test_a_claim_past_the_limits(study, damage, fragment):
    damage(study.add_surfaces().add_run())
    finished = run_installed(
        *study.words("participant"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (_CAP_BYTES, _CAP_BYTES)),
        timeout=120,
    )
    assert finished.returncode == 65, finished.stderr
    assert fragment in finished.stderr


def test_too_many_volumes_and_too_dense_a_mesh(study):
    study.add_surfaces().add_run()
    study.run("participant", "--mesh", "ld257").refused(64, "ld256")
    path = study.func("sub-01_task-x", "space-T1w_desc-preproc_bold.nii")
    nb.save(nb.Nifti2Image(np.ones((1, 1, 1, 100_001), np.uint8), np.eye(4)), path)
    study.run().refused(65, "100,000 volumes")
