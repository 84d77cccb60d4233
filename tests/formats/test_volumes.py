import nibabel as nb
import numpy as np
import pytest

from bids_surfmap import SurfmapError
from bids_surfmap.formats.volumes import open_image, read_volume, stream_volumes
from tests.phantoms import rigid

VALUES = np.random.default_rng(0).uniform(100, 900, (5, 6, 7, 4))
AFFINE = rigid((10, 20, 30), (1, 2, 3)) @ np.diag([2, -2.5, 3, 1])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kind", [nb.Nifti1Image, nb.Nifti2Image])
@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2", ">f4", "<f8"])
def test_streaming_gives_what_nibabel_gives(tmp_path, name, kind, dtype):
    header = kind.header_class(endianness=">" if dtype[0] == ">" else "<")
    header.set_data_dtype(dtype)
    nb.save(kind(VALUES, AFFINE, header), tmp_path / name)
    image = open_image(tmp_path / name)
    expected = nb.load(tmp_path / name).get_fdata().reshape(-1, 4, order="F").T
    np.testing.assert_allclose(list(stream_volumes(image)), expected, rtol=1e-6)
    np.testing.assert_allclose(image.grid.affine, AFFINE, atol=1e-5)


def test_the_sform_wins_with_a_warning_and_meters_become_mm(tmp_path, caplog):
    image = nb.Nifti1Image(VALUES[..., 0], np.diag([1e-3, 1e-3, 1e-3, 1]) @ AFFINE)
    image.set_qform(np.eye(4), 1)
    image.set_sform(np.diag([1e-3, 1e-3, 1e-3, 1]) @ AFFINE, 2)
    image.header.set_xyzt_units("meter")
    nb.save(image, tmp_path / "a.nii")
    np.testing.assert_allclose(read_volume(tmp_path / "a.nii")[1].affine, AFFINE, atol=1e-5)
    assert "qform and sform disagree" in caplog.text


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("keep", [100, 2000, -3])
def test_a_truncated_file_is_named(tmp_path, name, keep):
    path = tmp_path / name
    nb.save(nb.Nifti1Image(VALUES, AFFINE), path)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(SurfmapError, match=f"{name} is truncated"):
        list(stream_volumes(open_image(path)))


def test_an_absurd_header_is_refused_before_reading(tmp_path):
    header = nb.Nifti1Header()
    header.set_data_shape((30_000,) * 4)
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(100))
    with pytest.raises(SurfmapError, match="limits"):
        open_image(tmp_path / "a.nii")


def test_an_image_with_no_position_is_refused(tmp_path):
    nb.save(nb.Nifti1Image(VALUES, None), tmp_path / "a.nii")
    with pytest.raises(SurfmapError, match="neither an sform nor a qform"):
        open_image(tmp_path / "a.nii")
