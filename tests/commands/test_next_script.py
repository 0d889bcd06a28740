"""What we write has the files that Kaldi's next script reads. test_real_kaldi.py runs those scripts themselves."""

import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from running import FIXTURES, VOSK_FIXTURES, bash, cli, contents

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.model.expdir import copy_system, read_alignments
from kaldi_vtlnlt.kaldi.tables.reading import read_object
from kaldi_vtlnlt.kaldi.tables.values import encode_array, read_matrix
from kaldi_vtlnlt.kaldi.tables.writing import write_object
from kaldi_vtlnlt.support.textfile import read_map


def matrix(path):
    return read_object(path, read_matrix)


@pytest.fixture
def mfa_model(kaldi_files_copy):
    with zipfile.ZipFile(FIXTURES.parent / "aligner/men.zip") as archive:
        archive.extractall()
    return Path("men")


def add_training_files(directory):
    """Add stand-ins for the final.occs and full.mat of steps/train_sat.sh."""
    lda = matrix(f"{directory}/final.mat")
    rejected_rows = np.random.default_rng(0).normal(size=(lda.shape[1] - len(lda), lda.shape[1]))
    write_object(Path(directory, "full.mat"), encode_array(np.vstack([lda, rejected_rows])))
    Path(directory, "final.occs").write_text(" [ 1 2 3 ]\n")


def test_the_online_name_of_the_speaker_independent_model_changes_nothing(kaldi_files_copy):
    def run(out):
        vtln.estimate("data/children", "data/lang", "exp/tri_sat_ali_adapt", f"{out}/vtln", refine="auto", nj=1)
        vtln.align("data/children", "data/lang", "exp/tri_sat_ali_adapt", f"{out}/ali", retry_beam=200, nj=1)
        return contents(out)

    offline = run("offline")
    os.rename("exp/tri_sat_ali_adapt/final.alimdl", "exp/tri_sat_ali_adapt/final.oalimdl")
    record = offline["vtln/estimate.json"].replace(b"final.alimdl", b"final.oalimdl")  # it names the copied model
    assert run("online") == offline | {"vtln/estimate.json": record}
    assert offline["vtln/final.mdl"] == offline["ali/final.alimdl"] != offline["ali/final.mdl"]


def test_a_warped_model_has_the_speaker_independent_model_under_both_names(kaldi_files_copy):
    os.rename("exp/tri_sat/final.alimdl", "exp/tri_sat/final.oalimdl")
    vtln.warp_model("exp/tri_sat", "warped", warp=0.8)
    warped = contents("warped")
    assert warped["final.alimdl"] == warped["final.oalimdl"] == Path("exp/tri_sat/final.oalimdl").read_bytes()


def test_a_copy_of_an_mfa_model_gives_kaldi_the_same_features(kaldi, mfa_model):
    Path("copy").mkdir()
    copy_system(mfa_model, Path("copy"))
    bash("""head -n 1 data/children/feats.scp | splice-feats $(cat copy/splice_opts) scp:- ark:- |
        transform-feats copy/final.mat ark:- ark:- | gmm-compute-likes copy/final.alimdl ark:- ark:likes""")
    assert Path("copy/splice_opts").read_text() == "--left-context=3 --right-context=3\n"
    assert Path("copy/final.mat").read_bytes() == (mfa_model / "lda.mat").read_bytes()

    vtln.warp_model("copy", "warped", warp=0.8)
    assert Path("warped/final.mat").read_bytes() == Path("warped/lda.mat").read_bytes()
    assert not np.allclose(matrix("warped/final.mat"), matrix("copy/final.mat"))


def test_a_warped_model_keeps_final_mat_as_the_top_of_full_mat(kaldi_files_copy):
    add_training_files("exp/tri_sat")
    vtln.warp_model("exp/tri_sat", "warped", warp=0.8)
    lda, full = matrix("warped/final.mat"), matrix("warped/full.mat")
    np.testing.assert_allclose(full[: len(lda)], lda, atol=1e-6)
    assert not np.allclose(full[len(lda) :], matrix("exp/tri_sat/full.mat")[len(lda) :])


def test_adapt_keeps_the_files_of_training(kaldi_files_copy):
    add_training_files("exp/tri_sat")
    vtln.adapt("exp/tri_sat", "data/children", "out", nj=1)
    for name in ("final.occs", "full.mat"):
        assert Path("out", name).read_bytes() == Path("exp/tri_sat", name).read_bytes()


def test_alignments_bring_their_transforms_split_by_job(kaldi, kaldi_files_copy):
    """Kaldi's programs, called as steps/train_map.sh calls them, must find the likelihood of adapted features."""
    vtln.estimate("data/children", "data/lang", "exp/tri_sat_ali_adapt", "vtln", nj=1)
    vtln.align("data/children", "data/lang", "exp/tri_sat", "ali", transform_dir="vtln", nj=3)
    vtln.split_data("data/children", "split", nj=3)
    assert Path("ali/final.mdl").read_bytes() == Path("exp/tri_sat/final.alimdl").read_bytes()
    estimated = dict(vtln.read_matrices("ark:vtln/trans.1"))
    for job in (1, 2, 3):
        transforms = dict(vtln.read_matrices(f"ark:ali/trans.{job}"))
        assert list(transforms) == list(read_map(f"split/{job}/spk2utt"))
        for speaker, transform in transforms.items():
            np.testing.assert_array_equal(transform, np.pad(estimated[speaker], [(0, 0), (0, 1)]))
        log = bash(f"""utt2spk=--utt2spk=ark:split/{job}/utt2spk
            apply-cmvn $utt2spk scp:split/{job}/cmvn.scp scp:split/{job}/feats.scp ark:- |
            splice-feats $(cat ali/splice_opts) ark:- ark:- | transform-feats ali/final.mat ark:- ark:- |
            transform-feats $utt2spk ark,s,cs:ali/trans.{job} ark:- ark:- |
            gmm-acc-stats-ali ali/final.mdl ark:- "ark,s,cs:gunzip -c ali/ali.{job}.gz|" /dev/null""").stderr
        assert f"Done {len(read_map(f'split/{job}/utt2spk'))} files, 0 with errors" in log

    vtln.align("data/children", "data/lang", "exp/mono", "ali", retry_beam=200, nj=1)
    assert not {"trans.1", "trans.3", "final.mat", "final.alimdl", "ali.2.gz"} & contents("ali").keys()
    with pytest.raises(vtln.VtlnError, match="vtln: it holds an estimate"):
        vtln.align("data/children", "data/lang", "exp/mono", "vtln")


def test_a_decode_brings_its_transforms_unless_they_are_by_utterance(kaldi_files_copy, caplog):
    bash("mkdir graph; cp exp/mono/HCLG_digits.fst graph/HCLG.fst; cp data/lang/words.txt graph")
    for per_utterance in (False, True):
        vtln.estimate("data/children", "data/lang", "exp/mono_ali_all", "vtln", per_utterance=per_utterance, nj=1)
        vtln.decode("graph", "data/children", "exp/mono", "decode", transform_dir="vtln", nj=1)
        assert Path("decode/trans.1").exists() != per_utterance
        assert ("has no trans.N" in caplog.text) == per_utterance


@pytest.mark.parametrize("has_times", [False, True])
def test_kaldi_computes_the_features_of_adapts_data_directory_again(kaldi, ffmpeg, kaldi_files_copy, has_times):
    """The audio is FLAC, and each child is on another channel. For the last, only the loudness says which."""
    rows = []
    for number, channel in enumerate(["0", "1", ""], 1):
        for take in sorted((VOSK_FIXTURES / f"recordings/child00{number}").glob("00[1-3].flac")):
            samples, rate = soundfile.read(take)
            sides = [samples, samples[::-1] / 9] if channel == "0" else [samples[::-1] / 9, samples]
            name = f"child{number}'s {take.name}"
            soundfile.write(name, np.column_stack(sides), rate)
            times = f"0.05,{len(samples) / rate - 0.05:.2f}" if has_times else ","
            rows.append(f"{name},child{number},{take.with_suffix('.txt').read_text().strip()},{channel},{times}\n")
    Path("speech.csv").write_text("file,speaker,words,channel,start,end\n" + "".join(rows))
    vtln.adapt("exp/mono", "speech.csv", "out", nj=1)
    audio = "scp:out/data/wav.scp"
    if has_times:
        assert {len(line.split()) for line in Path("out/data/segments").read_text().splitlines()} == {4}
        audio = f"'ark:extract-segments {audio} out/data/segments ark:- |'"
    bash(f"compute-mfcc-feats --config=out/data/conf/mfcc.conf {audio} ark:kaldis.ark")
    cli("make-feats", "--allow-commands=false", "--nj=1", "out/data", "again", env=os.environ | {"PATH": ""})
    ours = dict(vtln.read_matrices("scp:out/data/feats.scp"))
    for table in ("ark:kaldis.ark", "scp:again/feats.scp"):
        recomputed = dict(vtln.read_matrices(table))
        assert recomputed.keys() == ours.keys() and len(ours) == 9
        for key, features in ours.items():
            assert np.median(np.abs(recomputed[key] - features)) < 0.5


def test_partly_transcribed_data_is_valid_and_loses_nothing(kaldi_files_copy, kaldi_scripts):
    kaldi_scripts()
    for child, ignored in (("child001", []), ("child002", ["*.txt"])):
        ignore = shutil.ignore_patterns("00[4-9].*", "010.*", *ignored)
        shutil.copytree(VOSK_FIXTURES / "recordings" / child, f"speech/{child}", ignore=ignore)
    said = cli("adapt", "--nj=1", "exp/mono", "speech", "out").stderr
    assert "out/data/text has only 3 of the 6" in said and "--no-text" in said
    bash("utils/validate_data_dir.sh --no-text out/data")
    assert "3 with a transcript" in cli("adapt", "--dry-run", "exp/mono", "out/data", "again").stderr
    vtln.align("out/data", "data/lang", "exp/mono", "ali", retry_beam=2000, nj=1)
    assert len(list(read_alignments("ali"))) == 3


def test_a_folder_of_duplicates_is_in_neither_the_data_nor_the_warps(kaldi_files_copy):
    for name in ("ann", "copy"):
        ignore = shutil.ignore_patterns("00[2-9].*", "010.*")
        shutil.copytree(VOSK_FIXTURES / "recordings/child001", f"speech/{name}", ignore=ignore)
    warps = vtln.adapt("exp/mono", "speech", "out", write_anyway=True, nj=1).warps
    assert warps.keys() == read_map("out/data/spk2utt").keys() and len(warps) == 1
    assert read_map("out/data/wav.scp").keys() == read_map("out/data/text").keys() == {f"{min(warps)}-001"}
    vtln.report("out/data", "out", "report.html")
