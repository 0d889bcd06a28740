"""The group's means: what `adapt` writes, and how that serves the next speakers. The speech is synthetic."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from running import bash, cli

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.model.expdir import has_group_means, model_path
from kaldi_vtlnlt.kaldi.results import decoding_model
from kaldi_vtlnlt.kaldi.tables.reading import read_table
from kaldi_vtlnlt.kaldi.tables.values import read_integers
from kaldi_vtlnlt.support.textfile import read_lines, write_lines
from kaldi_vtlnlt.vtln.means import MAP_PRIOR_FRAMES

pytestmark = pytest.mark.usefixtures("kaldi_files_copy")


def part(name, children, utterances="adapt.list"):
    keys = [key for key in read_lines(f"data/children/{utterances}") if int(key[5:8]) in children]
    write_lines("list", keys)
    vtln.subset_data("data/children", "list", name)
    return name


def decode(system, data, model_dir, transform_dir):
    """Give the word error rate, and the log-likelihood of the best paths."""
    Path("graph").mkdir(exist_ok=True)
    shutil.copyfile(f"exp/{system}/HCLG_digits.fst", "graph/HCLG.fst")
    shutil.copyfile("data/lang/words.txt", "graph/words.txt")
    vtln.decode("graph", data, model_dir, "decoded", transform_dir=transform_dir)
    likelihood = sum(float(line.split()[1]) for line in read_lines("decoded/scores"))
    return vtln.score(data, "decoded/hyp.txt").wer, likelihood


def means(path):
    return vtln.read_model(path).gmms.means


@pytest.mark.parametrize("system", ["mono", "tri_lda", "tri_sat"])
def test_the_output_is_a_system_with_the_groups_means_and_the_same_transforms(system):
    original, train, test = f"exp/{system}", part("train", range(5)), part("test", range(5), "digits.list")
    assert "--model out/final.mdl --transform-dir out" in cli("adapt", original, train, "out").stderr
    vtln.adapt(original, train, "plain", group_means=False)
    assert Path("out/trans.1").read_bytes() == Path("plain/trans.1").read_bytes()
    assert decoding_model(original, "out") == decoding_model(original, "plain")
    assert [json.loads(Path(out, "adapt.json").read_text())["group_means"] for out in ("out", "plain")] == [True, False]

    assert Path("out/final.alimdl").read_bytes() == model_path(original).read_bytes()
    assert has_group_means("out") and not has_group_means(original) and not has_group_means("plain")
    errors, likelihood = decode(system, test, "out", "out")
    plain_errors, plain_likelihood = decode(system, test, original, "out")
    assert errors <= plain_errors + 1 and likelihood > plain_likelihood


def test_little_speech_leaves_the_means_near_the_originals():
    moved = []
    for name, children in (("one", [1]), ("all", range(5))):
        vtln.adapt("exp/mono", part(name, children), "out")
        gmms = vtln.read_model("exp/mono/final.mdl").gmms
        moved.append(np.sqrt(((means("out/final.mdl") - gmms.means) ** 2 * gmms.precisions).mean()))
    assert 0 < moved[0] < moved[1] < 1  # in standard deviations


@pytest.mark.parametrize("system", ["mono", "tri_sat"])
def test_the_next_children_keep_the_means(system):
    vtln.adapt(f"exp/{system}", part("class", [1, 2]), "class_model")
    new = part("new", [3, 4])

    # Their warps are found with the original, from a few words.
    vtln.align(new, "data/lang", "class_model", "ali")
    found = vtln.estimate(new, "data/lang", "ali", "estimated", max_frames=100)
    vtln.align(new, "data/lang", f"exp/{system}", "plain_ali")
    assert found.warps == vtln.estimate(new, "data/lang", "plain_ali", "plain", max_frames=100).warps
    np.testing.assert_array_equal(means("estimated/final.mdl"), means("class_model/final.mdl"))
    assert decoding_model("class_model", "estimated") == Path("class_model/final.mdl")

    # Without transcripts, and with the lang directory and the graph that the class had.
    Path("new/text").unlink()
    assert vtln.adapt("class_model", new, "out").helped
    for name in ("final.mdl", "final.alimdl"):
        assert Path("out", name).read_bytes() == Path("class_model", name).read_bytes()

    with pytest.raises(vtln.VtlnError, match="holds final"):
        vtln.estimate(new, "data/lang", "ali", "class_model")


def test_the_baseline_of_an_adapted_model_has_its_means_and_no_gain_keeps_them():
    vtln.adapt("exp/tri_sat", part("class", [1, 2]), "class_model")
    shutil.copytree("class_model", "means_alone")
    Path("means_alone/final.alimdl").unlink()
    new = part("new", [3])
    result, alone, original = (vtln.adapt(model, new, "out") for model in ("class_model", "means_alone", "exp/tri_sat"))
    assert "MAP-adapted means" in str(result) and "speaker-independent" in str(original)
    assert result.score.before == alone.score.before != original.score.before
    assert result.errors.before == alone.errors.before

    key, features = next(iter(vtln.read_matrices("scp:new/feats.scp")))
    Path("one").mkdir()
    vtln.write_matrices("ark,scp:one/feats.ark,one/feats.scp", [(key, features[:90])])  # too short to be tested
    assert not vtln.adapt("class_model", "one", "kept").helped
    for name in ("final.mdl", "final.alimdl"):
        assert Path("kept", name).read_bytes() == Path("class_model", name).read_bytes()
    assert decoding_model("class_model", "kept") == Path("class_model/final.mdl")


def test_a_second_class_starts_from_the_means_of_the_first():
    vtln.adapt("exp/mono", part("first", [1, 2]), "first_model")
    vtln.adapt("first_model", part("second", [3]), "second_model")
    original, first, second = (means(f"{name}/final.mdl") for name in ("exp/mono", "first_model", "second_model"))
    assert np.abs(second - first).mean() < np.abs(second - original).mean()
    np.testing.assert_array_equal(means("second_model/final.alimdl"), original)


def test_the_update_is_kaldis(kaldi):
    bash(f"""
        gunzip -c exp/mono_ali_all/ali.1.gz >ali
        gmm-acc-stats-ali exp/mono/final.mdl ark:tables/deltas.ark ark:ali - |
          gmm-ismooth-stats --smooth-from-model --tau={MAP_PRIOR_FRAMES} exp/mono/final.mdl - - |
          gmm-est --update-flags=m --remove-low-count-gaussians=false exp/mono/final.mdl - theirs.mdl""")
    features = dict(vtln.read_matrices("ark:tables/deltas.ark"))
    alignments = dict(read_table("ark:ali", read_integers))
    model = vtln.read_model("exp/mono/final.mdl")
    vtln.write_model("ours.mdl", vtln.map_adapt(model, features.values(), [alignments[key] for key in features]))
    assert np.abs(means("ours.mdl") - model.gmms.means).max() > 1
    np.testing.assert_allclose(means("ours.mdl"), means("theirs.mdl"), atol=2e-3)


def test_map_adapted_means_are_not_taken_for_a_sat_model(caplog):
    data = part("class", [1, 2])
    vtln.adapt("exp/tri_sat", data, "exp/class")
    vtln.align(data, "data/lang", "exp/class", "exp/ali", transform_dir="exp/class")
    for name in ("aligned", "trained"):  # as steps/align_si.sh and steps/train_map.sh leave them
        shutil.copytree("exp/ali", f"exp/{name}", ignore=shutil.ignore_patterns("*.alimdl", "trans.*", "spk2warp"))
    Path("exp/trained/trans.1").symlink_to("../ali/trans.1")
    for name in ("aligned", "trained"):
        vtln.estimate(data, "data/lang", f"exp/{name}", "out", warp_step=0.1)
    assert "SAT" not in caplog.text

    Path("exp/ali/spk2warp").unlink()  # as after steps/align_fmllr.sh
    vtln.estimate(data, "data/lang", "exp/trained", "out", warp_step=0.1)
    assert "speaker adaptation (trans.1)" in caplog.text


def test_the_original_model_with_the_transforms_is_never_the_sat_model_and_is_warned_of(caplog):
    data = part("class", [1, 2])
    vtln.adapt("exp/tri_sat", data, "class_model")
    vtln.align(data, "data/lang", "class_model", "ali", transform_dir="class_model")
    vtln.estimate(data, "data/lang", "ali", "estimated", warp_step=0.1)
    vtln.estimate(data, "data/lang", "exp/tri_sat_ali_adapt", "plain", warp_step=0.1)
    for model_dir, transform_dir, model, is_warned in [
        ("exp/tri_sat", "class_model", "final.alimdl", True),
        ("exp/tri_sat", "estimated", "final.alimdl", True),
        ("exp/tri_sat", "plain", "final.alimdl", False),
        ("class_model", "estimated", "final.mdl", False),
        ("class_model", "plain", "final.mdl", False),
    ]:
        caplog.clear()
        decode("tri_sat", data, model_dir, transform_dir)
        vtln.align(data, "data/lang", model_dir, "ali", transform_dir=transform_dir)
        for out in ("decoded", "ali"):
            assert Path(out, "final.mdl").read_bytes() == Path(model_dir, model).read_bytes()
        assert caplog.text.count(f"made for {transform_dir}/final.mdl") == 2 * is_warned
