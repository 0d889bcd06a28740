"""Warped models in the programs that people run them with: real Vosk, and real Kaldi."""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from networks import make_chain, make_vosk
from running import FIXTURES, ROOT, bash, need_program, skip_unless, succeed

import kaldi_vtlnlt as vtln

WARP = 0.87


def vosk_transcripts(model, audio):
    skip_unless(find_spec("vosk"), "the vosk extra is not installed")
    listing = "".join(f"{key} {path}\n" for key, path in audio.items())
    return succeed([sys.executable, ROOT / "tests/helpers/vosk_decode.py", model], input=listing).stdout


@pytest.mark.parametrize(
    "options",
    [{"flat": True, "cmvn": True, "binary": False}, {"fbank": True, "pitch": True, "cmvn": True}],
    ids=["older layout, text", "fbank and pitch"],
)
def test_vosk_loads_and_runs_each_layout(tmp_path, options):
    """The network is random, so its words mean nothing. They only show that Vosk ran it."""
    vtln.warp_model(make_vosk(tmp_path / "old", **options), tmp_path / "new", warp=WARP)
    key, *words = vosk_transcripts(tmp_path / "new", {"child": FIXTURES / "mfcc/child.wav"}).split()
    assert key == "child"
    assert words and set(words) <= set((FIXTURES / "data/lang/words.txt").read_text().split())


def test_vosk_recognises_children_better_with_the_warp(shared, tmp_path):
    children = shared / "kaldi-reference/data/children"
    keys = (children / "digits.list").read_text().split()
    audio = {key: shared / "speechocean762/WAVE/SPEAKER{}/{}.flac".format(*key.split("-")) for key in keys}
    lines = (children / "text").read_text().splitlines(keepends=True)
    (tmp_path / "text").write_text("".join(line for line in lines if line.split()[0] in audio))

    error_rates = {}
    for warp in (1, WARP):
        model = tmp_path / f"model-{warp}"
        vtln.warp_model(shared / "vosk/men", model, warp=warp)
        (model / "graph/HCLG_digits.fst").replace(model / "graph/HCLG.fst")
        (tmp_path / "hyp").write_text(vosk_transcripts(model, audio))
        error_rates[warp] = vtln.score(tmp_path, tmp_path / "hyp").wer
    assert error_rates[WARP] < error_rates[1] - 1


@pytest.fixture
def nnet3_kaldi(kaldi, tmp_path, monkeypatch):
    """Works in an empty directory, with a Kaldi that has the programs for networks."""
    for program in ("nnet3-compute", "ivector-extract-online2"):
        need_program(program, "Kaldi's programs for networks")
    monkeypatch.chdir(tmp_path)


def kaldi_output(command):
    return np.vstack([matrix for _, matrix in vtln.read_matrices(f"ark:{command} |")])


def write_features(mfcc_config, warp=WARP):
    """plain.ark and warped.ark, of the fixtures' two recordings."""
    Path("wav.scp").write_text("".join(f"{name} {FIXTURES}/mfcc/{name}.wav\n" for name in ("child", "man")))
    Path("spk2utt").write_text("both child man\n")
    vtln.write_matrix("warp.mat", warp=warp, mfcc_config=mfcc_config)
    bash(f"""compute-mfcc-feats --config={mfcc_config} scp:wav.scp ark:plain.ark
             transform-feats warp.mat ark:plain.ark ark:warped.ark""")


def assert_kaldi_computes_the_same(old_model, old_extractor, new_model, new_extractor, ivector_share=0.001):
    """An extractor is given as its options. `ivector_share` is the part of the warp's effect that may be missed."""
    extract = "ivector-extract-online2 {} ark:spk2utt ark:{}.ark ark:{}"
    bash(extract.format(old_extractor, "warped", "ivectors.ark"))
    expected = kaldi_output("cat ivectors.ark")
    error = kaldi_output(extract.format(new_extractor, "plain", "-")) - expected
    effect = kaldi_output(extract.format(old_extractor, "plain", "-")) - expected
    assert np.linalg.norm(error) < ivector_share * np.linalg.norm(effect)

    compute = "nnet3-compute --use-gpu=no --online-ivectors=ark:ivectors.ark --online-ivector-period=10 {} ark:{} ark:-"
    expected = kaldi_output(compute.format(old_model, "warped.ark"))
    np.testing.assert_allclose(kaldi_output(compute.format(new_model, "plain.ark")), expected, atol=1e-3)
    assert np.abs(kaldi_output(compute.format(old_model, "plain.ark")) - expected).max() > 0.5


def vosk_ivector_options(model):
    files = {
        "splice-config": "splice.conf",
        "cmvn-config": "online_cmvn.conf",
        "lda-matrix": "final.mat",
        "global-cmvn-stats": "global_cmvn.stats",
        "diag-ubm": "final.dubm",
        "ivector-extractor": "final.ie",
    }
    return " ".join(f"--{option}={model}/ivector/{name}" for option, name in files.items())


def test_kaldi_computes_the_same_with_a_trained_network(nnet3_kaldi, shared):
    old = shared / "vosk/men"
    # On these 40 cepstra the matrix of 0.95 has an inverse. That of 0.87 has none, so the global mean is not exact.
    # With that mean left as it is, a tenth of the effect would be missed.
    for warp, ivector_share in ((0.95, 0.001), (0.87, 0.05)):
        vtln.warp_model(old, "new", warp=warp)
        write_features(old / "conf/mfcc.conf", warp)
        assert_kaldi_computes_the_same(
            old / "am/final.mdl",
            vosk_ivector_options(old),
            "new/am/final.mdl",
            vosk_ivector_options("new"),
            ivector_share,
        )


def test_kaldi_computes_the_same_with_text_files(nnet3_kaldi):
    text = make_vosk(Path("text"), binary=False)
    vtln.warp_model(text, "text_new", warp=WARP)
    write_features("text/conf/mfcc.conf")
    assert_kaldi_computes_the_same(
        "text/am/final.mdl", vosk_ivector_options(text), "text_new/am/final.mdl", vosk_ivector_options("text_new")
    )


def test_kaldi_computes_the_same_in_the_layout_of_its_online_scripts(nnet3_kaldi, kaldi_scripts):
    kaldi_scripts()
    chain = make_chain(Path())
    write_features("conf/mfcc_hires.conf")
    bash(f"""
        cp {FIXTURES}/data/lang/phones.txt {chain}
        cp exp/nnet3/extractor/online_cmvn.conf conf
        steps/online/nnet3/prepare_online_decoding.sh --mfcc-config conf/mfcc_hires.conf {FIXTURES}/data/lang \\
          exp/nnet3/extractor {chain} online""")
    vtln.warp_model("online", "online_new", warp=WARP)
    assert_kaldi_computes_the_same(
        "online/final.mdl",
        "--config=online/conf/ivector_extractor.conf",
        "online_new/final.mdl",
        "--config=online_new/conf/ivector_extractor.conf",
    )
