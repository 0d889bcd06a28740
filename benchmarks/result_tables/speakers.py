"""Data directories of the adults, and of all speakers resampled. Call `reference.enter` before these functions."""

from __future__ import annotations

from pathlib import Path

import soundfile
from scipy.signal import resample_poly

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.corpora.layout import PRONUNCIATIONS
from kaldi_vtlnlt.kaldi.data.writing import write_speakers
from kaldi_vtlnlt.support.textfile import read_lines, read_map, write_lines, write_map

from . import reference
from .workspace import Workspace, once

_ADAPTATION_UTTERANCES = 5


def held_out_adults(work: Workspace) -> str:
    """Make data/adults of the adults held out from the SAT system's training, with lists and alignments."""
    once("data/adults", _make_adults, work, "data/adults", held_out=True)
    for system in reference.SYSTEMS:
        reference.align("data/adults", system, f"exp/{system}_ali_adults")
    return "data/adults"


def training_adults(work: Workspace) -> str:
    """Make a data directory of the adults who are not held out."""
    once("data/train", _make_adults, work, "data/train", held_out=False)
    return "data/train"


def resampled(work: Workspace, percentages: tuple[int, ...]) -> str:
    """Copy all adaptation utterances at each percentage of their speed, as the speaker <name>_<percentage>."""
    once("data/resampled", _make_resampled, work, percentages)
    return "data/resampled"


def _prepare_corpus(work: Workspace) -> None:
    once("data/corpus", vtln.prepare_speechocean762, work.corpus, "data/corpus", train_speakers="adults")


def _sentences_by_speaker(data: str) -> dict[str, list[str]]:
    """Group the utterances that are not digit strings."""
    texts = read_map(f"{data}/text")
    sentences = {}
    for speaker, keys in read_map(f"{data}/spk2utt").items():
        sentences[speaker] = [key for key in keys.split() if not set(texts[key].split()) <= set(PRONUNCIATIONS)]
    return sentences


def _make_adults(work: Workspace, data: str, held_out: bool) -> None:
    _prepare_corpus(work)
    held_out_speakers = read_lines("data/held_out_adults.list")
    utt2spk = read_map("data/corpus/train/utt2spk")
    keys = [key for key, speaker in utt2spk.items() if (speaker in held_out_speakers) == held_out]
    reference.subset("data/corpus/train", keys, f"{data}_audio")
    vtln.make_feats(f"{data}_audio", data, nj=1)

    adaptation = []
    test = []
    for sentences in _sentences_by_speaker(data).values():
        adaptation += sentences[:_ADAPTATION_UTTERANCES]
        test += sentences[_ADAPTATION_UTTERANCES:]
    write_lines(f"{data}/adapt.list", adaptation)
    write_lines(f"{data}/sentences_all.list", test)


def _make_resampled(work: Workspace, percentages: tuple[int, ...]) -> None:
    _prepare_corpus(work)
    directory = Path("data/resampled_audio")
    (directory / "wav").mkdir(parents=True, exist_ok=True)
    new_files = {}
    new_texts = {}
    new_speakers = {}
    for data in ("data/corpus/train", "data/corpus/test"):
        files = read_map(f"{data}/wav.scp")
        texts = read_map(f"{data}/text")
        for speaker, sentences in _sentences_by_speaker(data).items():
            for key in sentences[:_ADAPTATION_UTTERANCES]:
                samples, rate = soundfile.read(files[key])
                for percentage in percentages:
                    new_speaker = f"{speaker}_{percentage}"
                    new_key = f"{new_speaker}-{key}"
                    new_speakers[new_key] = new_speaker
                    new_texts[new_key] = texts[key]
                    new_files[new_key] = directory / f"wav/{new_key}.wav"
                    soundfile.write(new_files[new_key], resample_poly(samples, 100, percentage), rate)
    write_map(directory / "wav.scp", new_files)
    write_map(directory / "text", new_texts)
    write_speakers(directory, new_speakers)
    vtln.make_feats(directory, "data/resampled", nj=1)
