"""Models that people wrote, each on a small study that was simulated to fit it."""

import json

import nibabel as nb
import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor

from tests.phantoms import centered_grid
from tests.studies import MOTION, both_sides, save_json, save_table

GRID = centered_grid((14, 17, 13), 12.0, center=(0, -18, 15))
TIMES = np.arange(90) * 2.0
ONSETS = np.arange(6, 160, 13.0)
CONFOUNDS = [*MOTION, "framewise_displacement", "white_matter", "csf"]
CONFOUNDS += [f"a_comp_cor_0{k}" for k in range(6)]


@pytest.fixture
def models(real_data):
    return real_data / "formats" / "stats-models"


def wave(heights):
    fine = np.arange(0, 182, 0.25)
    events = np.array([ONSETS, np.full(len(ONSETS), 4.0), heights])
    return np.interp(TIMES, fine, compute_regressor(events, "spm", fine)[0][:, 0])


def add_run(study, name, percent, columns=None, nuisance=0.0):
    """The whole brain follows `percent`, on the template's surfaces."""
    rng = np.random.default_rng(list(name.encode()))
    confounds = rng.normal(0, 0.1, (len(TIMES), len(CONFOUNDS)))
    signal = 1000 + 10 * (percent - np.mean(percent)) + nuisance * confounds[:, 0]
    bold = (signal + rng.normal(0, 0.5, (*GRID.shape, len(TIMES)))).astype(np.float32)
    study.add_run(name, "MNI152NLin2009cAsym", bold, GRID.affine, events=None)
    save_table(study.func(name, "desc-confounds_timeseries.tsv"), CONFOUNDS, confounds)
    if columns:
        rows = zip(ONSETS, [4] * len(ONSETS), *columns.values(), strict=True)
        save_table(study.events(name), ["onset", "duration", *columns], rows)


def add_gambles(study, name, loss_slope, gain_slope=0.02):
    rng = np.random.default_rng(list(name.encode()))
    gain, loss, other = rng.uniform(5, 40, (3, len(ONSETS)))
    heights = 1 + gain_slope * (gain - gain.mean()) + loss_slope * (loss - loss.mean())
    columns = {"gain": gain, "loss": loss, "RT": other, "distance from indifference": other}
    add_run(study, name, wave(heights), columns)


def run_both(study, model):
    study.succeed("participant", "--model", model)
    return study.succeed("group", "--model", model, "--n-permutations", 64)


def typical(folder, pattern):
    return float(np.nanmedian(both_sides(folder, f"*{pattern}_statmap.func.gii")))


def test_words_against_pseudowords(study, models):
    kinds = np.array(["word", "pseudoword"] * 6)
    planted = np.random.default_rng(0).normal((2, 1), 0.3, (5, 2))
    for number, (word, pseudo) in enumerate(planted, start=1):
        heights = np.where(kinds == "word", word, pseudo)
        add_run(study, f"sub-0{number}_task-rhymejudgment", wave(heights), {"trial_type": kinds})
    add_run(study, "sub-01_task-other", wave(np.ones(12)))
    run_both(study, models / "model-001_smdl.json")
    group, (word, pseudo) = study.out / "group", planted.mean(axis=0)
    assert not list(study.out.rglob("*task-other*"))
    for name, expected in (
        ("wordGtPseudo", word - pseudo),
        ("taskVsBaseline", (word + pseudo) / 2),
    ):
        found = typical(group / "model-tTest", f"contrast-{name}_stat-effect")
        assert found == pytest.approx(expected, abs=0.03)
    assert not list((group / "model-tTest").glob("*trialType*"))
    effects = np.array(
        [
            [
                study.effect(f"trialType{kind}", subject=f"sub-0{n}")
                for kind in ("Word", "Pseudoword")
            ]
            for n in range(1, 6)
        ],
        float,
    )
    f = both_sides(group / "model-FTest", "*contrast-anyWords_stat-F_statmap.func.gii")
    for node in np.flatnonzero(np.isfinite(f))[::100]:
        mean, covariance = effects[..., node].mean(axis=0), np.cov(effects[..., node].T)
        t_squared = 5 * mean @ np.linalg.solve(covariance, mean)
        assert f[node] == pytest.approx(t_squared * (5 - 2) / (2 * (5 - 1)), rel=1e-3)


def test_listening(study, models):
    add_run(
        study, "sub-01_task-auditory", wave(np.full(12, 1.5)), {"trial_type": ["listening"] * 12}
    )
    outcome = study.succeed("participant", "--model", models / "model-MoAE_smdl.json")
    assert "the settings for SPM are not applied" in outcome.messages
    assert np.nanmedian(study.effect("trialTypeListening")) == pytest.approx(1.5, abs=0.03)
    study.run("group", "--model", models / "model-MoAE_smdl.json").refused(18, "no Dataset node")


def test_paired_difference_of_runs(study, models):
    for number in (1, 2, 3):
        names = [f"sub-0{number}_task-mixedgamblestask_run-0{run}" for run in (1, 2, 3)]
        for name, slope in zip(names, (0.01, 0.01, -0.01 * number), strict=True):
            add_gambles(study, name, slope)
        rows = [(f"func/{name}_bold.nii.gz", k + 1) for k, name in enumerate(names)]
        save_table(
            study.raw / f"sub-0{number}/sub-0{number}_scans.tsv", ["filename", "runnum"], rows
        )
    run_both(study, models / "model-ds0005_altered_paired_difference_smdl.json")
    found = typical(study.out / "group", "Run3MinusMeanRun1Run2_stat-effect")
    assert found == pytest.approx(0.03, abs=0.001)


def test_two_groups_adjusted_for_age(study, models):
    people = list(zip("123456", "MFMFMF", (20, 25, 41, 33, 28, 52), strict=True))
    for number, sex, age in people:
        for run in (1, 2):
            name = f"sub-0{number}_task-mixedgamblestask_run-{run}"
            add_gambles(study, name, -0.02 * (sex == "F") - 0.001 * age)
    rows = [(f"sub-0{number}", sex, age) for number, sex, age in people]
    save_table(study.raw / "participants.tsv", ["participant_id", "sex", "age"], rows)
    run_both(study, models / "model-ds0005_altered_two_grp_diff_adj_age_smdl.json")
    planted = {"femaleGtMale": 0.02, "maleGtFemale": -0.02, "ageGt0": 0.001, "ageLt0": -0.001}
    for term, expected in planted.items():
        found = typical(study.out / "group", f"term-{term}_stat-effect")
        assert found == pytest.approx(expected, rel=0.05)


def test_denoising_without_contrasts(study, models):
    slow, kept, fast = (np.cos(np.pi * k * (np.arange(90) + 0.5) / 90) for k in (2, 20, 80))
    add_run(study, "sub-01_task-rest", slow + kept + fast, nuisance=100)
    study.succeed("participant", "--model", models / "model-ds2799_desc-scrubbing_smdl.json")
    series = np.nanmean(both_sides(study.out, "*desc-denoised_bold.func.gii"), axis=0)
    design = np.loadtxt(next(study.out.rglob("*_design.tsv")), skiprows=1)
    assert design.shape[1] == 8 + 3 + 35 + 1
    expected = 10 * (kept - design @ np.linalg.lstsq(design, kept, rcond=None)[0])
    assert np.allclose(series, 1000 + expected, atol=0.3)
    assert np.corrcoef(series, kept)[0, 1] > 0.85


def test_narps(study, models):
    groups = {f"sub-0{k}": "equalRange" if k % 2 else "equalIndifference" for k in range(1, 7)}
    for name, group in groups.items():
        add_gambles(study, f"{name}_task-MGT_run-01", -0.03 if group == "equalRange" else -0.01)
    save_table(study.raw / "participants.tsv", ["participant_id", "group"], groups.items())
    run_both(study, models / "model-narps_smdl.json")
    for node, name, expected in (
        ("positive", "gain_group-equalRange", 0.02),
        ("positive", "trials_group-equalIndifference", 1),
        ("negativeLoss", "loss_term-negative_group-equalRange", 0.03),
        ("negativeLoss", "loss_term-negative_group-equalIndifference", 0.01),
        ("betweenGroups", "loss_term-rangeVsIndiference", -0.02),
    ):
        found = typical(study.out / "group" / f"model-{node}", f"contrast-{name}_stat-effect")
        assert found == pytest.approx(expected, rel=0.05)


def simple_model(*instructions, x=("trial_type.a", 1), **model):
    run = {"Level": "Run", "Name": "run", "GroupBy": ["run", "subject"]}
    run["Model"] = {"Type": "glm", "X": list(x), **model}
    run["Transformations"] = {
        "Transformer": "pybids-transforms-v1",
        "Instructions": list(instructions),
    }
    run["DummyContrasts"] = {"Contrasts": [x[0]], "Test": "t"}
    return {"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": [run]}


def test_transformations_give_the_columns_worked_out_by_hand(study, tmp_path):
    kinds, level = np.array(["a", "b", "b"] * 4), np.arange(12.0) ** 2
    add_run(study, "sub-01_task-x", wave(level / 50), {"trial_type": kinds, "level": level})
    query = "trial_type == 'b' and level > 3 or level == 0"
    model = simple_model(
        {"Name": "Filter", "Input": "level", "By": "trial_type", "Query": query, "Output": "some"},
        {"Name": "Factor", "Input": "trial_type"},
        {"Name": "Scale", "Input": "level", "Output": "z"},
        {"Name": "Product", "Input": ["z", "trial_type.a"], "Output": "both"},
        {"Name": "Not", "Input": "trial_type.a", "Output": "other"},
        {"Name": "Sum", "Input": ["other", "level"], "Weights": [50, -1], "Output": "mix"},
        {"Name": "Convolve", "Input": ["some", "both", "mix"]},
        x=("some", "both", "mix", 1),
    )
    save_json(tmp_path / "m.json", model)
    study.succeed("participant", "--model", tmp_path / "m.json")
    design = np.loadtxt(next(study.out.rglob("*_design.tsv")), skiprows=1)
    z = (level - level.mean()) / level.std(ddof=1)
    heights = level * (kinds == "b") * (level > 3), z * (kinds == "a"), 50 * (kinds == "b") - level
    for column, expected in zip(design.T, map(wave, heights), strict=False):
        assert np.abs(column - expected).max() < 0.02 * np.abs(expected).max()


@pytest.mark.parametrize(
    ("model", "where"),
    [
        (simple_model(Options={"Mask": {}}), "Nodes[0].Model.Options.Mask is not supported"),
        (simple_model(Type="lme"), "Nodes[0].Model.Type is 'lme'"),
        (simple_model(x=("absent", 1)), "X has 'absent'"),
        (simple_model({"Name": "Split", "Input": "a"}), "Instructions[0].Name is 'Split'"),
        (simple_model({"Name": "Demean", "Input": "a", "Dense": True}), "[0].Dense is not"),
        (simple_model({"Name": "Demean", "Input": "trial_type"}), "Instructions[0], Demean"),
        (simple_model(HRF={"Variables": ["trial_type.a"], "Model": "afni"}), "'afni' is not"),
        (
            simple_model({"Name": "Filter", "Input": "trial_type", "Query": "@pd.eval('1')"}),
            "the Query cannot be read",
        ),
        (
            simple_model() | {"Edges": [{"Source": "run", "Destination": "x"}]},
            "Edges[0].Destination",
        ),
        ({"Name": "m", "BIDSModelVersion": "1.0.0"}, "has no Nodes"),
    ],
)
def test_a_faulty_model_is_refused_with_the_place(study, tmp_path, model, where):
    add_run(study, "sub-01_task-x", wave(np.ones(12)), {"trial_type": ["a"] * 12})
    save_json(tmp_path / "m.json", model)
    study.run("participant", "--model", tmp_path / "m.json").refused(65, "m.json", where)


def test_sessions_are_combined_by_precision_and_kept_up_to_date(study):
    for name, size in (("01_ses-a", 1), ("01_ses-b", 2), ("02_ses-a", 3)):
        add_run(study, f"sub-{name}_task-x", wave(np.full(12, size)), {"trial_type": ["a"] * 12})
    study.succeed()
    effect, variance = (
        np.array([both_sides(study.out / "sub-01" / f"ses-{s}", f"*stat-{k}_*.gii") for s in "ab"])
        for k in ("effect", "variance")
    )
    pooled = both_sides(study.out / "sub-01" / "func", "*stat-effect_*.gii")
    assert np.allclose(pooled, np.average(effect, 0, 1 / variance), atol=1e-5, equal_nan=True)
    study.succeed("group")
    (path,) = study.out.glob("group/*/task-x_hemi-L*stat-effect_statmap.func.gii")
    assert json.loads(path.with_name(path.name[:-9] + ".json").read_text())["Participants"] == [
        "sub-01",
        "sub-02",
    ]
    assert np.nanmedian(nb.load(path).agg_data()) == pytest.approx(2.25, abs=0.08)
    study.succeed("participant", "--session-label", "b", "--confounds", "none")
    assert not list((study.out / "sub-01" / "func").glob("*.gii"))
