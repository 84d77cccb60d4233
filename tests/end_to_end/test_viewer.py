"""The viewer and the reports in a real browser, on real outputs."""

import io
import shutil

import nibabel as nb
import numpy as np
import pytest
from PIL import Image

from bids_surfmap.cli.main import main
from bids_surfmap.report.page import viewer_scripts
from tests.browser import opened
from tests.phantoms import centered_grid, centers, distance, moved
from tests.studies import EVENTS, Study, both_sides, load, planted_bold, save_image, save_table

pytestmark = pytest.mark.xdist_group("viewer")
TAG = "</script><script>console.error('ran')</script>"
T1W = centered_grid((64, 90, 64), (-2.5, 2.5, 2.5), degrees=(12, 0, 8), center=(0, -8, 10))


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("viewer") / "a #1 100%")
    events = [(onset, duration, TAG if name == "b" else name) for onset, duration, name in EVENTS]
    for number in range(1, 7):
        study.add_surfaces(f"sub-0{number}")
        study.add_run(f"sub-0{number}_task-x", bold=planted_bold(seed=number), events=events)
    # A head with a face, which must not be shown.
    save_image(
        study.anat("sub-01", "desc-preproc_T1w.nii"),
        np.float32(100 + centers(T1W)[..., 0] / 2),
        T1W.affine,
    )
    groups = [(f"sub-0{k}", TAG if k % 2 else "plain") for k in range(1, 7)]
    save_table(study.raw / "participants.tsv", ["participant_id", "group"], groups)
    options = ["--mesh", "ld14", "--fit", "midpoint"]
    assert main(study.words("participant", *options, "--participant-label", "01", report=True)) == 0
    assert (
        main(
            study.words(
                "participant", *options, "--participant-label", *(f"0{k}" for k in range(2, 7))
            )
        )
        == 0
    )
    assert (
        main(study.words("group", "--group-model", "group", "--contrast", "a=a", report=True)) == 0
    )
    return study


@pytest.fixture(scope="module")
def copied(made, tmp_path_factory):
    return shutil.copytree(made.out, tmp_path_factory.mktemp("copy") / "off the #cluster")


def chosen_node(page):
    hemi, node = page.readout()["Node"].split()
    return int(node) + (hemi == "R") * 1962


def middle_points(folder):
    return np.concatenate(
        [
            load(next(folder.glob(f"sub-01/anat/*hemi-{h}_space*_midthickness.surf.gii")))
            for h in "LR"
        ]
    )


def picture(page, panel):
    return np.array(Image.open(io.BytesIO(page.page.locator(f"#{panel}").screenshot())), int)


def test_nilearn_still_ships_niivue():
    assert "NVMesh" in viewer_scripts()["niivue.umd.js"]


def test_views_are_linked_and_show_the_files_values(copied, chromium):
    points = middle_points(copied)
    with opened(chromium, copied / "sub-01_viewer.html") as page:
        assert page.page.locator("#failure").is_hidden()
        page.choose(
            "result",
            page.ask("String(viewer.scene.results.findIndex((r) => r.name.includes(' a,')))"),
        )
        node = chosen_node(page.click("second", 0.55, 0.6))
        assert points[node, 0] < -35  # The near side of the left hemisphere, not the far one.
        assert np.allclose(page.ask("viewer.slices.mm"), points[node], atol=1e-3)
        assert page.ask("viewer.surfaces.map((view) => view.node)") == [node, node]
        t = both_sides(copied / "sub-01", "*contrast-a_stat-t_statmap.func.gii")
        assert float(page.readout()["t"]) == pytest.approx(t[node], rel=1e-3)
        series, model = page.ask("document.getElementById('graph').curves.map((c) => c.values)")
        bold = both_sides(copied / "sub-01", "*_bold.func.gii")[node]
        design = np.loadtxt(next(copied.glob("sub-01/func/*_design.tsv")), skiprows=1)
        assert np.allclose(series, bold, atol=2e-3)
        assert np.allclose(model, design @ np.linalg.lstsq(design, bold, rcond=None)[0], atol=0.01)

        left, top, width, height = page.ask("viewer.slices.nv.screenSlices[0].leftTopWidthHeight")
        x, y = page.place("slices", 0, 0)
        page.page.mouse.click(x + left + 0.85 * width, y + top + 0.3 * height)
        clicked = np.array(page.settle().ask("viewer.slices.mm"))
        assert (clicked[:2] > (25, 0)).all()  # Right is on the right, and the front is up.
        assert chosen_node(page) == distance(points, clicked).argmin()

        before = picture(page, "first")
        page.page.fill("#threshold", "0.5")
        page.page.press("#threshold", "Enter")
        assert np.mean(np.abs(picture(page.settle(), "first") - before) > 40) > 0.03
        with page.page.expect_download() as saved:
            page.page.click("#save-picture")
        assert (
            np.ptp(np.array(Image.open(saved.value.path()))[50:300, 100:400, :3], axis=-1).max()
            > 100
        )

        shown = np.argwhere(
            np.reshape(
                page.ask("[...viewer.slices.nv.volumes[0].img]"),
                page.ask("viewer.slices.about.shape"),
                "F",
            )
        )
        assert (
            moved(np.array(page.ask("viewer.slices.about.toMm")), shown)[:, 1].max()
            < points[:, 1].max() + 12
        )


def test_a_drawn_region_gives_the_voxels_that_were_shown(made, copied, chromium, tmp_path):
    with opened(chromium, copied / "sub-01_viewer.html") as page:
        page.page.check("#draw")
        page.page.mouse.move(*page.place("first", 0.4, 0.3))
        page.page.mouse.down()
        for corner in ((0.65, 0.3), (0.65, 0.6), (0.4, 0.6)):
            page.page.mouse.move(*page.place("first", *corner))
        page.page.mouse.up()
        counts = []
        for action in ("fill", "undo", "fill"):
            page.page.click(f"#{action}")
            counts.append(page.settle().ask("viewer.region.inside.reduce((a, b) => a + b, 0)"))
        assert counts[0] == counts[2] > 1.5 * counts[1] > 0
        green = np.array(page.ask("[...viewer.slices.nv.volumes[1].img]")).reshape(-1, 4) == (
            0,
            200,
            130,
            255,
        )
        shown = np.argwhere(
            green.all(axis=1).reshape(page.ask("viewer.slices.about.shape"), order="F")
        )
        shown = moved(np.array(page.ask("viewer.slices.about.toMm")), shown)
        with page.page.expect_download() as saved:
            page.page.click("#save-region")
        saved.value.save_as(label := tmp_path / saved.value.suggested_filename)
    options = ["--mesh", "ld14", "--fit", "midpoint", "--participant-label", "01", "--roi", label]
    assert main(made.words("participant", *options, out=tmp_path / "out")) == 0
    mask = nb.load(next(tmp_path.rglob("*label-drawn_mask.nii.gz")))
    voxels = moved(np.linalg.inv(mask.affine), shown).round().astype(int)
    assert len(shown) > 100
    assert sorted(map(tuple, voxels)) == sorted(map(tuple, np.argwhere(mask.get_fdata())))


def test_the_group_viewer_jumps_to_a_peak_and_shows_each_person(copied, chromium):
    with opened(chromium, copied / "group_viewer.html") as page:
        page.choose(
            "result",
            page.ask(
                "String(viewer.scene.results.findIndex((r) => !r.name.endsWith('term group')))"
            ),
        )
        page.page.locator("#clusters tr").nth(1).click()
        row = (
            next(copied.glob("group/*/*contrast-a_clusters.tsv"))
            .read_text()
            .splitlines()[1]
            .split("\t")
        )
        assert page.settle().readout()["Node"] == f"{row[1]} {row[5]}"
        own = [
            both_sides(copied / f"sub-0{k}", "*contrast-a_stat-effect*.gii")[chosen_node(page)]
            for k in range(1, 7)
        ]
        assert np.allclose(
            page.ask("document.getElementById('graph').curves[0].values"), own, atol=1e-4
        )


def test_without_webgl_it_says_so_and_the_reports_are_whole(copied, chromium):
    with opened(chromium, copied / "sub-01.html", webgl=False) as own:
        page = own.page
        assert page.locator(".verdicts li").count() == 7
        assert TAG in page.inner_text("main")
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 1000)")
        page.click("text=Open the viewer")
        assert "needs WebGL" in page.inner_text("#failure:visible")
        page.goto((copied / "group.html").as_uri())
        assert TAG in page.inner_text("main")
        for _ in range(2):
            page.click("th:text('Participant')")
        assert page.locator("tbody td").first.inner_text() == "sub-06"
        page.click("td a:text('sub-01')")
        page.wait_for_url("**/sub-01.html")
