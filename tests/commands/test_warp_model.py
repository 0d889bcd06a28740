"""A warped model on plain features must be the original on warped features. These tests need no Kaldi."""

import json
import os
import shutil
from pathlib import Path

import networks
import numpy as np
import pytest
from networks import DIM, make_chain, make_online, make_vosk, online_cmn, project, run_network
from running import FIXTURES, cli, cli_error, contents

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.model.reading import model_kind, read_model_dir
from kaldi_vtlnlt.kaldi.model.writing import write_warped_model

WARP = 0.87
MFCC = vtln.MfccConfig(use_energy=False, num_mel_bins=DIM, num_ceps=DIM, high_freq=-400)
FBANK = vtln.FbankConfig(num_mel_bins=DIM)
NEW = Path("new")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plain_and_warped(config, pitch=False):
    plain = np.random.default_rng(2).normal(0, 5, (30, config.dim + 3 * pitch))
    warped = plain.copy()
    warped[:, : config.dim] = plain[:, : config.dim] @ vtln.warp_matrix(config, WARP).T
    assert np.abs(warped - plain).max() > 1
    return plain, warped


def assert_network_holds_warp(old, new, config=MFCC, pitch=False, cmvn=False):
    plain, warped = plain_and_warped(config, pitch)
    if cmvn:
        plain = online_cmn(plain, new / "global_cmvn.stats")
        warped = online_cmn(warped, old / "global_cmvn.stats")
    expected = run_network(old / "final.mdl", warped)
    assert run_network(new / "final.mdl", plain) == pytest.approx(expected, abs=0.02 if cmvn else 1e-4)


def assert_extractor_holds_warp(old, new, config=MFCC):
    """The extractor projects the features twice: as they are, and after online CMN for the UBM."""
    plain, warped = plain_and_warped(config)
    assert project(plain, new / "final.mat", 1) == pytest.approx(project(warped, old / "final.mat", 1), abs=1e-5)
    expected = project(online_cmn(warped, old / "global_cmvn.stats"), old / "final.mat", 1)
    found = project(online_cmn(plain, new / "global_cmvn.stats"), new / "final.mat", 1)
    assert found == pytest.approx(expected, abs=0.005)
    with_old_mean = project(online_cmn(plain, old / "global_cmvn.stats"), new / "final.mat", 1)
    assert with_old_mean != pytest.approx(expected, abs=0.05)


def refusal(model, target=NEW, **options):
    with pytest.raises(vtln.VtlnError) as error:
        vtln.warp_model(model, target, **{"warp": WARP} | options)
    assert not NEW.exists() and not list(Path().glob(".*"))
    return str(error.value)


@pytest.mark.parametrize("binary", [True, False], ids=["binary", "text"])
@pytest.mark.parametrize(
    "options", ["", "flat", "fbank", "pitch", "cmvn", "flat pitch cmvn", "fbank pitch cmvn"], ids=str
)
def test_vosk_models(options, binary):
    chosen = dict.fromkeys(options.split(), True)
    old = make_vosk(Path("old"), binary=binary, **chosen)
    before = contents(old)
    vtln.warp_model(old, NEW, warp=WARP)

    config = FBANK if "fbank" in chosen else MFCC
    am = "" if "flat" in chosen else "am"
    assert_network_holds_warp(old / am, NEW / am, config, "pitch" in chosen, "cmvn" in chosen)
    assert_extractor_holds_warp(old / "ivector", NEW / "ivector", config)
    assert contents(old) == before

    record = json.loads((NEW / "warp_model.json").read_text())
    after = contents(NEW)
    assert (record["version"], record["warp"], record["kind"]) == (1, WARP, "vosk")
    assert record["changed"] == sorted(name for name in before if after[name] != before[name])
    assert all(after[name].startswith(b"\0B") == binary for name in record["changed"])


def test_a_network_without_ivectors():
    old = make_vosk(Path("old"), ivectors=False)
    cli("warp-model", f"--warp={WARP}", old, NEW)
    assert_network_holds_warp(old / "am", NEW / "am")
    assert "takes no i-vectors" in cli_error("warp-model", "--warp=0.9", "--ivector-extractor=old", old, "other")


def test_a_chain_directory_with_its_recipe():
    old = make_chain(Path("s5"))
    vtln.warp_model(old, NEW, warp=WARP)
    assert_network_holds_warp(old, NEW)
    assert_extractor_holds_warp(Path("s5/exp/nnet3/extractor"), NEW / "ivector_extractor")
    copied = {name for name in contents(NEW) if not name.startswith("ivector_extractor/")}
    assert copied == {
        *("final.mdl", "final.ie.id", "cmvn_opts", "tree", "warp_model.json"),
        *("graph/HCLG.fst", "graph/phones/silence.csl"),
    }


def test_the_extractor_is_chosen_by_its_id_or_by_the_option():
    old = make_chain(Path("s5"))
    other = Path("s5/exp/nnet3_cleaned/extractor")
    networks.write_extractor(other, "splice_opts", seed=5)
    assert "--ivector-extractor" in refusal(old)
    vtln.warp_model(old, "given", warp=WARP, ivector_extractor=other)
    assert_extractor_holds_warp(other, Path("given/ivector_extractor"))

    for directory in (old, other):
        (directory / "final.ie.id").write_text("abc\n")
    assert "another i-vector extractor" in refusal(old, ivector_extractor="s5/exp/nnet3/extractor")
    vtln.warp_model(old, NEW, warp=WARP)
    assert_extractor_holds_warp(other, NEW / "ivector_extractor")
    # Kaldi's scripts compare these, and so refuse i-vectors that were extracted without the warp.
    assert (NEW / "final.ie.id").read_text() == (NEW / "ivector_extractor/final.ie.id").read_text() != "abc\n"


def test_an_unclear_configuration_must_be_named():
    old = make_chain(Path("s5"))
    Path("s5/conf/fbank.conf").write_text(networks.FBANK)
    assert "Choose one" in refusal(old)
    assert "takes features of 20 columns" in refusal(old, mfcc_config="s5/conf/mfcc.conf")
    vtln.warp_model(old, "given", warp=WARP, fbank_config="s5/conf/fbank.conf")
    assert_network_holds_warp(old, Path("given"), FBANK)
    shutil.rmtree("s5/conf")
    assert "found no configuration" in refusal(old)


@pytest.mark.parametrize("history", ["in place", "downloaded", "copied"])
def test_an_online_directory_points_to_its_own_files(tmp_path, history):
    old = make_online(tmp_path / "old", written_at="/home/trainer/tdnn_online" if history == "downloaded" else None)
    if history == "copied":
        old = shutil.copytree(old, tmp_path / "copy")
    vtln.warp_model(old, NEW, warp=WARP)
    assert_network_holds_warp(old, NEW, pitch=True, cmvn=True)
    assert_extractor_holds_warp(old / "ivector_extractor", NEW / "ivector_extractor")
    expected = make_online(tmp_path / "expected", written_at=tmp_path / "new")
    assert contents(NEW / "conf") == contents(expected / "conf")


@pytest.mark.parametrize("system", ["tri_lda", "tri_sat"])
def test_lda_systems(system):
    old = FIXTURES / "exp" / system
    vtln.warp_model(old, NEW, warp=WARP)
    plain, warped = plain_and_warped(vtln.read_mfcc_config(FIXTURES / "conf/mfcc.conf"))
    context = (networks.load_matrix(old / "final.mat").shape[1] // 13 - 1) // 2
    expected = project(warped - warped.mean(axis=0), old / "final.mat", context)
    assert project(plain - plain.mean(axis=0), NEW / "final.mat", context) == pytest.approx(expected, abs=1e-4)
    before, after = contents(old), contents(NEW)
    assert [name for name in before if after[name] != before[name]] == ["final.mat"]
    assert "warped already, by 0.87" in cli_error("warp-model", "--warp=0.9", NEW, "again")


def test_an_lda_system_with_pitch_and_an_offset():
    old = Path("old")
    old.mkdir()
    shutil.copyfile(FIXTURES / "exp/tri_lda/final.mdl", old / "final.mdl")
    networks.write_matrix(old / "final.mat", np.random.default_rng(0).normal(size=(20, 9 * 16 + 1)), binary=False)
    (old / "cmvn_opts").write_text("--skip-dims=0:13:14:15\n")  # energy and pitch, which no warp touches
    Path("mfcc.conf").touch()
    vtln.warp_model(old, NEW, warp=WARP, mfcc_config="mfcc.conf")
    plain, warped = plain_and_warped(vtln.MfccConfig(), pitch=True)
    assert project(plain, NEW / "final.mat", 4) == pytest.approx(project(warped, old / "final.mat", 4), abs=1e-4)


def test_a_gmm_system_prepared_for_online_decoding(tmp_path):
    old = tmp_path / "old"
    (old / "conf").mkdir(parents=True)
    shutil.copyfile(FIXTURES / "exp/tri_lda/final.mdl", old / "final.mdl")
    networks.write_matrix(old / "final.mat", np.random.default_rng(0).normal(0, 0.02, (20, 3 * DIM)))
    networks.write_stats(old / "global_cmvn.stats")
    (old / "conf/mfcc.conf").write_text(networks.MFCC)
    (old / "conf/splice.conf").write_text("--left-context=1\n--right-context=1\n")
    conf = (
        "--mfcc-config={0}/conf/mfcc.conf\n--splice-config={0}/conf/splice.conf\n--lda-matrix={0}/final.mat\n"
        "--global-cmvn-stats={0}/global_cmvn.stats\n--model={0}/final.mdl\n--silence-phones=1\n"
    )
    (old / "conf/online_decoding.conf").write_text(conf.format(old))
    vtln.warp_model(old, NEW, warp=WARP)
    assert_extractor_holds_warp(old, NEW)  # it reads its features as an extractor does
    assert (NEW / "conf/online_decoding.conf").read_text() == conf.format(tmp_path / "new")


def test_a_model_of_montreal_forced_aligner():
    old = Path("old")
    old.mkdir()
    shutil.copyfile(FIXTURES / "exp/tri_lda/final.mdl", old / "final.mdl")
    networks.write_matrix(old / "lda.mat", np.random.default_rng(0).normal(size=(20, 5 * 13)))
    (old / "meta.json").write_text('{"features": {"splice_left_context": 2, "splice_right_context": 2}}')
    Path("mfcc.conf").touch()
    vtln.warp_model(old, NEW, warp=WARP, mfcc_config="mfcc.conf")
    plain, warped = plain_and_warped(vtln.MfccConfig())
    assert project(plain, NEW / "lda.mat", 2) == pytest.approx(project(warped, old / "lda.mat", 2), abs=1e-4)

    shutil.copyfile(FIXTURES / "exp/mono/final.mdl", old / "final.mdl")  # which does not read that matrix
    assert "deltas" in cli_error("warp-model", "--warp=0.9", old, "other")


def test_the_width_of_an_lda_mat_tells_its_context_to_both_commands(kaldi_files_copy):
    old = Path("exp/tri_lda_ali_adapt")
    lda = networks.load_matrix(old / "final.mat")
    vtln.estimate("data/children", "data/lang", old, "want", warp_step=0.1, nj=1)
    for name in ("final.mat", "splice_opts"):
        (old / name).unlink()
    margin = (117 - lda.shape[1]) // 2  # nine frames, of which the outer ones count for nothing
    networks.write_matrix(old / "lda.mat", np.pad(lda, ((0, 0), (margin, margin))))
    vtln.estimate("data/children", "data/lang", old, "got", warp_step=0.1, nj=1)
    got, want = (dict(vtln.read_matrices(f"ark:{name}/raw_trans.1")) for name in ("got", "want"))
    assert got.keys() == want.keys() and all(np.allclose(got[key], want[key], atol=1e-3) for key in want)

    vtln.warp_model(old, NEW, warp=WARP)
    plain, warped = plain_and_warped(vtln.read_mfcc_config("conf/mfcc.conf"))
    assert project(plain, NEW / "lda.mat", 4) == pytest.approx(project(warped, old / "lda.mat", 4), abs=1e-4)


def test_a_warp_of_one_changes_nothing_and_can_be_warped():
    old = make_vosk(Path("old"), cmvn=True)
    vtln.warp_model(old, "same", warp=1)
    assert {name: data for name, data in contents("same").items() if "warp_model" not in name} == contents(old)
    vtln.warp_model("same", NEW, warp=WARP)
    assert_network_holds_warp(old / "am", NEW / "am", cmvn=True)


def test_nothing_is_warped_twice():
    vtln.warp_model(make_vosk(Path("old")), "once", warp=WARP)
    assert "warped already, by 0.87" in refusal("once")
    assert "warped already" in refusal("old", ivector_extractor="once/ivector")
    Path("once/warp_model.json").unlink()
    assert "the network is warped already" in refusal("once")


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("exp/chain/tdnn/cmvn_opts", "--norm-means=true --norm_vars\n", "--norm-vars"),
        ("exp/chain/tdnn/cmvn_opts", "--skip-dims=0\n", "--skip-dims"),
        ("exp/chain/tdnn/cmvn_opts", "--config=conf/variances.conf\n", "--norm-vars"),
        ("exp/chain/tdnn/final.mat", "", "LDA or fMLLR features"),
        ("exp/chain/tdnn/12.mdl", "hello", "not a Kaldi acoustic model"),
        ("exp/chain/tdnn/12.mdl", "</TransitionModel> <Nnet> ", "type <Nnet>"),
        ("exp/chain/tdnn/conf/online.conf", "--feature-type=plp\n", "plp"),
        ("exp/nnet3/extractor/online_cmvn.conf", "--norm-vars=true\n", "--norm-vars"),
        ("exp/nnet3/extractor/splice_opts", "--left-context=3 --right-context=3\n", "do not fit 7 spliced frames"),
        ("exp/nnet3/extractor/global_cmvn.stats", "[ 1 2\n 3 0 ]\n", "not CMVN statistics"),
        ("conf/mfcc_hires.conf", networks.MFCC + "--vtln-warp=0.9\n", "warped already"),
    ],
)
def test_what_cannot_hold_the_matrix_is_refused(name, content, reason):
    old = make_chain(Path("s5"))
    Path("s5/conf/variances.conf").write_text("--norm-vars=true\n")
    Path("s5", name).parent.mkdir(exist_ok=True)
    Path("s5", name).write_text(content)
    assert reason in refusal(old)


def test_other_refusals():
    old = make_vosk(Path("old"))
    assert "deltas" in refusal(FIXTURES / "exp/mono")
    assert "not a model directory" in refusal(old / "graph")
    assert "no such directory" in refusal("absent")
    assert "offset" in refusal(old, method="claes")
    assert "--warp is 87" in refusal(old, warp=87)
    (old / "ivector/final.mat").unlink()
    assert "ivector/final.mat: no such file" in refusal(old)


@pytest.mark.parametrize("binary", [True, False])
def test_a_truncated_network_is_refused(binary):
    model = make_vosk(Path("old"), binary=binary) / "am/final.mdl"
    whole = model.read_bytes()
    for length in np.linspace(0, whole.index(b"</Nnet3>"), 25, dtype=int):
        model.write_bytes(whole[:length])
        assert "truncated" in refusal("old")


def test_the_output_never_touches_the_model_or_other_files():
    old = make_vosk(Path("models/old"))
    Path("alias").symlink_to(old)
    Path("notes").mkdir()
    Path("notes/todo").touch()
    before = contents(".")
    for target in (old, "alias", old / "warped", "models"):
        assert "Choose another directory" in refusal(old, target)
    assert "not empty" in refusal(old, "notes")
    assert contents(".") == before


def test_an_earlier_output_is_replaced_whole():
    vtln.warp_model(make_vosk(Path("first"), cmvn=True), NEW, warp=0.9)
    (NEW / "notes").write_text("mine")
    second = make_vosk(Path("second"))
    vtln.warp_model(second, NEW, warp=WARP)
    vtln.warp_model(second, "fresh", warp=WARP)
    assert contents(NEW) == contents("fresh") | {"notes": b"mine"}


def test_a_read_only_model_of_links_gives_a_copy_that_stands_alone():
    store = make_vosk(Path("store")).resolve()
    old = Path("old")
    (old / "am").mkdir(parents=True)
    for name in ("am/final.mdl", "conf", "graph", "ivector"):
        (old / name).symlink_to(store / name)
    (old / "am/loop").symlink_to("..")
    (old / "broken").symlink_to("nowhere")
    for path in store.rglob("*"):
        path.chmod(0o555 if path.is_dir() else 0o444)
    before = contents(store)
    vtln.warp_model(old, NEW, warp=WARP)
    assert contents(store) == before
    assert {name for name in contents(NEW) if "warp_model" not in name} == set(before)
    assert all(not path.is_symlink() and path.stat().st_mode & 0o200 for path in NEW.rglob("*"))


def test_a_scratch_copy_links_what_is_unchanged_and_takes_another_graph():
    old = make_vosk(Path("old"))
    (old / "rescore").mkdir()
    (old / "rescore/G.carpa").touch()
    assert [model_kind(path) for path in (old, make_chain(Path("s5")), FIXTURES / "exp/mono")] == [
        "vosk",
        "nnet3",
        "gmm",
    ]
    graph = FIXTURES / "exp/tri_lda/HCLG_digits.fst"
    before = contents(old)
    model = read_model_dir(old).with_graph(graph)
    for warp in (1, WARP):  # the second run meets the links of the first
        write_warped_model(model, warp, NEW, link=True)
    assert_network_holds_warp(old / "am", NEW / "am")
    assert os.path.samefile(NEW / "graph/HCLG.fst", graph)
    assert os.path.samefile(NEW / "ivector/final.ie", old / "ivector/final.ie")
    assert not (NEW / "rescore").exists()
    assert contents(old) == before
