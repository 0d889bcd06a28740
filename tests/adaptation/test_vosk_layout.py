"""Which of Kaldi's networks Vosk can run, and with which settings."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from networks import make_chain, make_online, make_vosk, write_network
from running import FIXTURES

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.adaptation import vosk_model
from kaldi_vtlnlt.adaptation.vosk_model import as_vosk_model
from kaldi_vtlnlt.kaldi.model.reading import read_model_dir
from kaldi_vtlnlt.kaldi.model.settings import read_options
from kaldi_vtlnlt.kaldi.model.transitions import HmmState, Transitions, encode_transitions


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lay_out(model):
    graph = FIXTURES / "exp/mono/HCLG_digits.fst"
    return as_vosk_model(read_model_dir(model), FIXTURES / "data/lang", graph, Path()).parts.files


def rate_and_scale(model):
    options = read_options(lay_out(model)["conf/model.conf"])
    return options["frame-subsampling-factor"], options["acoustic-scale"]


def refused_with_a_route(model, reason):
    with pytest.raises(vtln.VtlnError, match=f"{reason}.*warp-model"):
        lay_out(model)
    vtln.warp_model(model, "by_hand", warp=0.9)


def append(path, line):
    with open(path, "a") as stream:
        stream.write(f"{line}\n")


@pytest.mark.parametrize("sign", ["output", "topology", "first topology"])
def test_a_chain_model_is_known_without_its_file(sign):
    model = make_chain(Path("s5"))
    transitions, token, network = (model / "final.mdl").read_bytes().partition(b"<Nnet3>")
    if sign == "output":
        network = network.replace(b"output-node", b"output-node name=output-xent input=last-input\noutput-node")
    else:
        end = HmmState(-1, -1, ())
        if sign == "topology":
            hmm, states = (HmmState(0, 1, ((0, 0.5), (1, 0.5))), end), [[1, 0, 0, 1]]
        else:
            arcs = ((1, 0.5), (2, 0.5))
            hmm, states = (HmmState(0, 0, arcs), HmmState(1, 1, arcs), end), [[1, 0, 0, 0], [1, 1, 1, 1]]
        log_probs = np.zeros(1 + 2 * len(states), np.float32)
        transitions = b"\0B" + encode_transitions(Transitions({1: hmm}, np.array(states), log_probs))
    (model / "final.mdl").write_bytes(transitions + token + network)
    assert rate_and_scale(model) == ("3", "1.0")

    shutil.copyfile(model / "final.mdl", make_vosk(Path("vosk")) / "am/final.mdl")
    Path("vosk/conf/model.conf").write_text("--beam=13\n")
    with pytest.raises(vtln.VtlnError, match="needs --frame-subsampling-factor=3"):
        lay_out("vosk")


def test_a_network_at_another_rate_runs_only_without_ivectors(caplog):
    model = make_chain(Path("s5"))
    refused_with_a_route(model, "factor is 1")
    write_network(model / "final.mdl", ivectors=False)
    assert rate_and_scale(model) == ("1", "0.1") and "not their times" in caplog.text
    (model / "init").mkdir()
    (model / "init/info.txt").write_text("frame_subsampling_factor 4\nlangs default\n")
    assert rate_and_scale(model) == ("4", "1.0")

    (make_vosk(Path("vosk")) / "conf/model.conf").write_text("--endpoint.silence-phones=1\n")
    refused_with_a_route("vosk", "model.conf: the frame subsampling factor is 1")


def test_an_extractor_of_normalised_features_is_refused_by_either_sign(tmp_path, caplog):
    model = make_chain(Path("s5"))
    (model / "frame_subsampling_factor").write_text("3\n")
    Path("s5/exp/nnet3/extractor/online_cmvn_iextractor").touch()
    refused_with_a_route(model, "normalised features")
    online = make_online(tmp_path / "online")
    append(online / "conf/ivector_extractor.conf", "--online-cmvn-iextractor=true")
    refused_with_a_route(online, "normalised features")

    (make_vosk(Path("vosk")) / "ivector/online_cmvn_iextractor").touch()
    assert lay_out("vosk") and "Vosk never gives it" in caplog.text


def test_online_cmvn_is_taken_as_far_as_vosk_has_it(tmp_path, caplog):
    model = make_online(tmp_path / "online")
    assert "am/global_cmvn.stats" in lay_out(model) and not caplog.text
    append(model / "conf/online_cmvn.conf", "--cmn-window=900")
    append(model / "conf/ivector_extractor.conf", "--posterior-scale=0.5")
    lay_out(model)
    assert "--cmn-window=900, but" in caplog.text and "--posterior-scale=0.5, but" in caplog.text
    append(model / "conf/online_cmvn.conf", "--skip-dims=20:21:22")
    refused_with_a_route(model, "--skip-dims")
    append(model / "conf/online_cmvn.conf", "--norm-means=false")
    assert "am/global_cmvn.stats" not in lay_out(model)


def test_a_model_that_would_abort_its_client_is_not_published(monkeypatch):
    """With the rule that knows this fault switched off, the stream alone must find it."""
    monkeypatch.setattr(vosk_model, "_check_subsampling", lambda *arguments: 1)
    model = make_vosk(Path("model"))
    append(model / "conf/model.conf", "--frame-subsampling-factor=1")
    Path("speech").mkdir()
    shutil.copyfile(FIXTURES / "mfcc/child.wav", "speech/child.wav")
    with pytest.raises(vtln.VtlnError, match=r"in a stream of two utterances.*GetDeltaWeights"):
        vtln.adapt(model, "speech", "out", nj=1)
    assert not list(Path().glob("*out*"))
