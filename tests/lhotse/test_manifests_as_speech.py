"""Manifests that Lhotse wrote, as the speech of `adapt`. Its own loader says what their audio is."""

import numpy as np
import pytest
import soundfile
from folders import read

from kaldi_vtlnlt import MfccConfig
from kaldi_vtlnlt.kaldi.data.recordings import AudioReader

lhotse = pytest.importorskip("lhotse")


@pytest.fixture
def parts(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).normal(0, 0.1, (96000, 2)), 16000)
    recordings = lhotse.RecordingSet.from_recordings([lhotse.Recording.from_file(tmp_path / "a.wav")])
    supervisions = lhotse.SupervisionSet.from_segments(
        [
            lhotse.SupervisionSegment("1", "a", 0.5, 1, channel=0, speaker="ann", text="A cat."),
            lhotse.SupervisionSegment("2", "a", 2.5, 2, channel=1, speaker="bo", text="A dog."),
            lhotse.SupervisionSegment("3", "a", 5, 1, channel=1, speaker="teacher", text="No."),
        ]
    )
    return recordings, supervisions


@pytest.mark.parametrize("form", ["recordings", "supervisions", "folder", "cuts", "trimmed", "padded", "windows", "sp"])
@pytest.mark.parametrize("ending", ["jsonl.gz", "json"])
def test_each_form_gives_the_same_speech(tmp_path, parts, form, ending):
    recordings, supervisions = parts
    (tmp_path / "m").mkdir()
    if form in ("recordings", "supervisions", "folder"):
        recordings.to_file(tmp_path / f"m/kids_recordings_all.{ending}")
        supervisions.to_file(tmp_path / f"m/kids_supervisions_all.{ending}")
    else:
        cuts = lhotse.CutSet.from_manifests(recordings, supervisions)
        trimmed = cuts.trim_to_supervisions(keep_overlapping=False).to_eager()
        forms = {
            "cuts": lambda: cuts,
            "trimmed": lambda: trimmed,
            "padded": lambda: trimmed.pad(4, direction="left"),
            "windows": lambda: cuts.cut_into_windows(3),
            "sp": lambda: trimmed + trimmed.perturb_speed(0.9) + trimmed.perturb_volume(2),
        }
        forms[form]().to_file(tmp_path / f"m/kids_{form}_all.{ending}")

    corpus = read(tmp_path / "m" if form == "folder" else tmp_path / f"m/kids_{form}_all.{ending}")
    assert [(each.speaker, each.transcript) for each in corpus.utterances] == [("ann", "a cat"), ("bo", "a dog")]
    reader = AudioReader(corpus.table, MfccConfig())
    for recording, truth in zip(corpus.utterances, supervisions, strict=False):
        expected = recordings["a"].load_audio(truth.channel, truth.start, truth.duration)[0]
        np.testing.assert_array_equal(reader.samples(recording.as_stored), 32768 * expected)
