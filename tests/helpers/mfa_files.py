"""Models and corpora in the layouts of Montreal Forced Aligner (MFA), made from the synthetic fixtures."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import soundfile
from networks import load_matrix, write_matrix
from praatio import textgrid
from running import ROOT, VOSK_FIXTURES
from scipy.signal import resample_poly

MODEL = ROOT / "tests/fixtures/aligner/men.zip"
DICTIONARY = MODEL.with_name("digits.dict")
CHILDREN = VOSK_FIXTURES / "recordings"


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {Path(name).name: archive.read(name) for name in archive.namelist() if not name.endswith("/")}


def unpack(path, target):
    Path(target).mkdir(parents=True)
    for name, content in members(path).items():
        Path(target, name).write_bytes(content)
    return Path(target)


def edit_meta(model, without=(), features=None, **entries):
    meta = json.loads((model / "meta.json").read_text()) | entries
    meta["features"] |= features or {}
    (model / "meta.json").write_text(json.dumps({name: meta[name] for name in meta if name not in without}))
    return model


def widen_for_pitch(matrix_file, num_columns):
    """Give an LDA of seven frames further columns, of small random weights."""
    lda = load_matrix(matrix_file)
    pitch = np.random.default_rng(0).normal(scale=0.01, size=(len(lda), 7, num_columns))
    write_matrix(matrix_file, np.dstack([lda.reshape(len(lda), 7, -1), pitch]).reshape(len(lda), -1))


def old_pitch_model(target):
    """Make a model like those published for MFA 2.0.0: three columns of pitch, and no numbers for its phones."""
    model = unpack(MODEL, target)
    (model / "phones.txt").unlink()
    widen_for_pitch(model / "lda.mat", 3)
    features = {"use_pitch": True, "use_voicing": True, "snip_edges": True, "max_f0": 500}
    return edit_meta(model, without=["phone_mapping"], features=features, version="2.0.0")


def model_folder(target, dialects=("digits",)):
    folder = unpack(MODEL, Path(target, "acoustic")).parent
    for name in ("dictionary", "g2p/digits"):
        (folder / name).mkdir(parents=True)
    for dialect in dialects:
        shutil.copyfile(DICTIONARY, folder / f"dictionary/{dialect}.dict")
    for name in ("README.md", "g2p/digits/model.fst", "g2p/digits/phones.sym"):
        (folder / name).write_text(name)
    return folder


def sentence(child, number, rate=16000):
    """Give the samples and the words of one of a synthetic child's recordings."""
    path = CHILDREN / f"child{child:03d}/{number:03d}.flac"
    return 0.7 * resample_poly(soundfile.read(path)[0], rate, 16000), path.with_suffix(".txt").read_text().strip()


def write_recording(path, samples, words=None, rate=16000, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate, **options)
    if words is not None:
        Path(path).with_suffix(".lab").write_text(words)


def write_textgrid(path, tiers):
    """Write interval tiers, and point tiers for the entries that have one time."""
    grid = textgrid.Textgrid()
    for name, entries in tiers.items():
        kind = textgrid.IntervalTier if len(entries[0]) == 3 else textgrid.PointTier
        grid.addTier(kind(name, entries, 0, 100), reportingMode="silence")
    grid.save(str(path), "long_textgrid", True, reportingMode="silence")


def write_session(path, turns, rate=16000, stereo=False):
    """Join (tier, child, number) sentences into one recording with a TextGrid. In stereo, the right is the louder."""
    parts, tiers, now = [], {}, 0.0
    for tier, child, number in turns:
        samples, words = sentence(child, number, rate)
        parts.append(samples)
        tiers.setdefault(tier, []).append((now + 0.0123, now + len(samples) / rate, words))
        now += len(samples) / rate
    samples = np.concatenate(parts)
    write_recording(path, in_stereo(samples) if stereo else samples, rate=rate)
    write_textgrid(Path(path).with_suffix(".TextGrid"), tiers)
    return tiers


def in_stereo(samples):
    return np.stack([0.3 * samples, 0.5 * (samples + np.roll(samples, 3))], axis=1)
