"""Lhotse's manifests where Lhotse is not installed, and timed speech through both back ends."""

import json
import sys

import numpy as np
import pytest
import soundfile
from folders import make, read, said, textgrid
from networks import make_vosk
from running import FIXTURES, KALDI_ROOT, cli_error, succeed

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.audio.samples import decode_audio
from kaldi_vtlnlt.kaldi.data.recordings import load_recording
from kaldi_vtlnlt.support.textfile import read_map


def cut(name, source, kind="file", **supervision):
    recording = {"id": name, "sources": [{"type": kind, "channels": [0], "source": source}], "duration": 9}
    supervisions = [{"id": name, "recording_id": name, "start": 0.1, "duration": 0.5, "speaker": "ann", **supervision}]
    whole = {"id": name, "start": 0, "duration": 9, "channel": 0, "type": "MonoCut"}
    return whole | {"recording": recording, "supervisions": supervisions}


def write_cuts(path, *cuts):
    path.write_text("".join(f"{json.dumps(each)}\n" for each in cuts))
    return path


def test_only_commands_are_run_and_nothing_is_fetched(tmp_path, caplog):
    make(tmp_path, "a.wav")
    cuts = [cut("a", "a.wav"), cut("b", "cat b", "command"), cut("c", "cat c |"), cut("d", "file:///d.wav", "url")]
    corpus = read(write_cuts(tmp_path / "cuts.jsonl", *cuts))
    assert [each.as_stored.entry for each in corpus.utterances] == [str(tmp_path / "a.wav"), "cat b |"]
    assert "nor a command (2): ann-c, ann-d" in caplog.text


def test_commands_obey_the_switch_and_pytorch_stays_unloaded(tmp_path):
    command = f"touch {tmp_path}/ran; cat {FIXTURES}/mfcc/child.wav"
    manifest = write_cuts(tmp_path / "cuts.jsonl", cut("a", command, "command", text="one"))
    arguments = [str(each) for each in (make_vosk(tmp_path / "model"), manifest, tmp_path / "out")]
    assert "--allow-commands=false" in cli_error("adapt", "--allow-commands=false", *arguments)
    assert not (tmp_path / "ran").exists()
    code = (
        f"import sys, kaldi_vtlnlt as v; print(*v.adapt(*{arguments}).warps, *{{'torch', 'lhotse'}} & set(sys.modules))"
    )
    assert succeed([sys.executable, "-c", code]).stdout.split() == ["ann"] and (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x1f\x8b\x08broken", "cannot read it"),
        ('{"audio_filepath": "a.wav"}', "no Lhotse manifest"),
        ("", "no Lhotse manifest"),
        (json.dumps(cut("a", "a.wav")) + "\n[1]", "is no cut"),
        (json.dumps(cut("a", "a.wav", start="x")), "a is damaged"),
        (json.dumps(cut("a", "a.wav", channel=3)), "no channel 3"),
        (json.dumps(cut("a", "a.wav") | {"recording": None}), "no speech"),
        ('{"id": "a", "recording_id": "a"}', "its recordings is not beside it"),
    ],
)
def test_a_bad_manifest_is_named(tmp_path, content, message):
    with pytest.raises(vtln.VtlnError, match=f"m.jsonl: .*{message}"):
        said(make(tmp_path, files={"m.jsonl": content}) / "m.jsonl")


def test_a_classroom_recording_gives_a_data_directory_with_segments(voices, tmp_path):
    """Two children and a man speak in turn. The last time runs past the recording's end."""
    tiers, parts, position = {}, [], 0.0
    for data, speaker in (("train", None), ("test", "child001"), ("test", "child002")):
        wav_scp, text = read_map(f"corpus/{data}/wav.scp"), read_map(f"corpus/{data}/text")
        for key in [key for key in text if key.startswith(speaker or "")][:6]:
            parts.append(decode_audio(load_recording(wav_scp[key]).data)[0][:, 0])
            end = position + len(parts[-1]) / 16000
            tiers.setdefault(speaker or "Teacher", []).append([position, end, text[key].lower()])
            position = end
    tiers["child002"][-1][1] += 3
    folder = make(tmp_path / "class", files={"lesson.TextGrid": textgrid(tiers, position + 3)})
    soundfile.write(folder / "lesson.wav", np.concatenate(parts) / 40000, 16000)

    result = vtln.adapt("mono", folder, tmp_path / "out", lang="lang", graph="graph", nj=1)
    assert result.warps == pytest.approx({name: voices[name] for name in ("child001", "child002")}, abs=0.08)
    data = tmp_path / "out/data"
    assert read_map(data / "wav.scp") == {"recording00001": str(folder / "lesson.wav")}
    times = [[float(time) for time in line.split()[1:]] for line in read_map(data / "segments").values()]
    tiers["child002"][-1][1] -= 3
    np.testing.assert_allclose(
        times, [utterance[:2] for utterance in tiers["child001"] + tiers["child002"]], atol=0.011
    )
    assert read_map(data / "text").keys() == read_map(data / "feats.scp").keys()
    scripts = KALDI_ROOT / "egs/wsj/s5"
    if scripts.exists():
        succeed(["utils/validate_data_dir.sh", data], cwd=scripts)
