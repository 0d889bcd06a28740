"""Cuts of synthetic speech. Lhotse is imported only inside the fixtures, as it may be missing."""

from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import pytest

# Without Lhotse, test_lhotse.py speaks for all: it is one skip, or a failure in CI.
if not find_spec("lhotse"):
    collect_ignore = [path.name for path in Path(__file__).parent.glob("test_*.py") if path.name != "test_lhotse.py"]


@pytest.fixture(scope="session")
def speech(tmp_path_factory):
    """Cuts with audio only: `men` and `children`, and one `man` and one `child`. `corpus` is their directory."""
    import lhotse
    import torch

    import kaldi_vtlnlt.lhotse as ours

    torch.set_num_threads(1)  # the inputs are small
    corpus = tmp_path_factory.mktemp("speech") / "corpus"
    manifests = ours.prepare_demo(corpus, adults=4, children=1, utterances=6)
    men, children = (lhotse.CutSet.from_manifests(**manifests[name]).to_eager() for name in ("train", "test"))

    def one_second(cut, speaker):
        supervision = lhotse.SupervisionSegment(speaker, cut.recording_id, 0, 1, speaker=speaker, text="ONE")
        return lhotse.utils.fastcopy(cut, id=speaker, duration=1.0, supervisions=[supervision])

    return SimpleNamespace(
        corpus=corpus, men=men, children=children, man=one_second(men[0], "man"), child=one_second(children[0], "child")
    )


@pytest.fixture
def store(tmp_path_factory):
    """Gives a cut stored features, by default those of Lhotse's `Fbank`."""
    import lhotse

    def with_features(cut, extractor=None):
        with lhotse.NumpyFilesWriter(tmp_path_factory.mktemp("features")) as storage:
            return cut.compute_and_store_features(extractor or lhotse.Fbank(), storage)

    return with_features


@pytest.fixture
def warnings_said(caplog, monkeypatch):
    """Gives the text of our warnings so far."""
    from kaldi_vtlnlt.support.errors import log

    monkeypatch.setattr(log, "handlers", [caplog.handler])
    monkeypatch.setattr(log, "propagate", False)
    return lambda: "\n".join(record.getMessage() for record in caplog.records if record.name == log.name)
