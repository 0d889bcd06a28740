"""Synthetic children, whose warps are known, on the systems that real Kaldi trained."""

from pathlib import Path

import kaldi_native_io as native
import numpy as np
import pytest
from benchmark import word_error_rate
from tables import stacked

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.engine.system import System
from kaldi_vtlnlt.kaldi.data.datadir import DataDir
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers
from kaldi_vtlnlt.support.textfile import read_map, write_map
from kaldi_vtlnlt.warping.methods import METHODS


def inputs(system="mono"):
    return "data/children", "data/lang", f"exp/{system}_ali_adapt"


def mean_error(warps):
    true = read_numbers("data/children/spk2true_warp")
    return np.mean([abs(warps[speaker] - warp) for speaker, warp in true.items()])


def drop_each_speakers_last_frame(rspecifier, wspecifier):
    """Kaldi's gmm-est-lvtln-trans never adds that frame to its statistics, which moves the offsets a little."""
    posteriors = {key: list(frames) for key, frames in native.SequentialPosteriorReader(rspecifier)}
    utt2spk = read_map("data/children/utt2spk")
    last_utterances = {utt2spk[key]: key for key in posteriors}
    for key in last_utterances.values():
        last_speech = max(time for time, frame in enumerate(posteriors[key]) if frame)
        posteriors[key][last_speech] = []
    with native.PosteriorWriter(wspecifier) as writer:
        for key, frames in posteriors.items():
            writer.write(key, frames)


@pytest.mark.parametrize("files", ["kaldi_files", "reference"])
def test_we_choose_the_warps_and_offsets_that_kaldis_lvtln_chose(request, tmp_path, files):
    request.getfixturevalue(files)
    posteriors = f"ark:{tmp_path}/post.ark"
    drop_each_speakers_last_frame("ark:exp/lvtln/post.ark", posteriors)
    found = vtln.estimate(
        *inputs(), tmp_path / "out", lvtln="exp/lvtln/final.lvtln", posteriors=posteriors, num_iters=1
    )
    assert found.warps == read_numbers("exp/lvtln/spk2warp")
    np.testing.assert_allclose(stacked(f"ark:{tmp_path}/out/trans.1"), stacked("ark:exp/lvtln/trans.ark"), atol=1e-3)


@pytest.mark.parametrize("system", ["mono", "tri_lda", "tri_sat"])
def test_the_true_warps_are_found(kaldi_files, tmp_path, system):
    assert mean_error(vtln.estimate(*inputs(system), tmp_path).warps) < 0.04


@pytest.mark.parametrize("method", METHODS)
def test_every_method_halves_the_errors(kaldi_files, tmp_path, method):
    unadapted = word_error_rate(tmp_path, "digits")
    vtln.estimate(*inputs(), tmp_path / "out", method=method)
    assert word_error_rate(tmp_path, "digits", transform_dir=tmp_path / "out") < unadapted / 2


def test_an_lda_system_improves_by_every_route(kaldi_files, tmp_path):
    unadapted = word_error_rate(tmp_path, "digits", "tri_lda")
    for refine in ("auto", "none"):
        vtln.estimate(*inputs("tri_lda"), tmp_path / "out", refine=refine)
        assert word_error_rate(tmp_path, "digits", "tri_lda", transform_dir=tmp_path / "out") < 0.8 * unadapted
    vtln.apply("data/children", tmp_path / "out", tmp_path / "warped")
    assert word_error_rate(tmp_path, "digits", "tri_lda", tmp_path / "warped") < 0.8 * unadapted


@pytest.mark.parametrize("options", [{}, {"warp_function": "mel-linear", "max_warp": 1}])
def test_warped_means_help(kaldi_files, tmp_path, options):
    unadapted = word_error_rate(tmp_path, "digits")
    vtln.adapt_means(*inputs(), tmp_path / "out", **options)
    assert word_error_rate(tmp_path, "digits", speaker_models=tmp_path / "out") < 0.8 * unadapted


def repeated(times):
    """The first child's utterances and alignments under `times` ids each. The child says about 15 s in all."""
    feats = {key: entry for key, entry in read_map("data/children/feats.scp").items() if key.startswith("child001")}
    Path("more").mkdir()
    write_map("more/feats.scp", {f"{key}-{copy}": entry for key, entry in feats.items() for copy in range(times)})
    write_map("more/utt2spk", dict.fromkeys(read_map("more/feats.scp"), "child001"))
    text = read_map("data/children/text")
    write_map("more/text", {key: text[key.rpartition("-")[0]] for key in read_map("more/feats.scp")})
    vtln.align("more", "data/lang", "exp/tri_sat", "ali", retry_beam=1000)


@pytest.mark.parametrize(("times", "options"), [(3, {"refine": "auto"}), (1, {"refine": "auto"}), (3, {})])
def test_a_sat_estimate_holds_the_speaker_independent_model_whatever_the_amount(
    kaldi_files_copy, caplog, times, options
):
    repeated(times)
    with caplog.at_level("INFO"):
        vtln.estimate("more", "data/lang", "ali", "out", **options)
    assert Path("out/final.mdl").read_bytes() == Path("exp/tri_sat/final.alimdl").read_bytes()
    assert "--model out/final.mdl --transform-dir out" in caplog.text
    for model_dir in ("exp/tri_sat", "out"):
        system = System.read(DataDir.read("more"), model_dir, "out")
        np.testing.assert_array_equal(system.model.gmms.means, vtln.read_model("out/final.mdl").gmms.means)

    vtln.estimate("data/children", "data/lang", "exp/mono_ali_adapt", "out")
    assert not {"final.mdl", "final.mat", "tree"} & {path.name for path in Path("out").iterdir()}
