"""speechocean762 (Zhang et al., Interspeech 2021; OpenSLR 101): English read by Mandarin speakers of all ages."""

from __future__ import annotations

import re
from itertools import groupby
from pathlib import Path

from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import choose, require
from ..support.textfile import fields, parse_integer, read_lines, read_map, write_map
from .digits import PRONUNCIATIONS
from .download import download, extract
from .layout import Output, Recording, open_output

URL = "https://www.openslr.org/resources/101/speechocean762.tar.gz"
ARCHIVE_BYTES = 520_810_923

_OLDEST_CHILD, _YOUNGEST_ADULT = 10, 18
_DIGITS = set(PRONUNCIATIONS) - {"OH"}
_LIST_LENGTH = 5


def download_speechocean762(target_dir: PathLike, *, url: str = URL, size: int = ARCHIVE_BYTES) -> None:
    """Download and unpack speechocean762.

    Run it again to resume an interrupted download.

    Args:
        target_dir: The directory for the archive, and for the corpus as its subdirectory speechocean762.

    Options:
        url: The address of the archive.
        size: The size of the archive in bytes.

    Example:
        kaldi-vtlnlt download-speechocean762 downloads
    """
    target = Path(target_dir)
    if not (target / "speechocean762/train").is_dir():
        extract(download(url, target / "speechocean762.tar.gz", size), "speechocean762", target)


def prepare_speechocean762(
    corpus_dir: PathLike, output_dir: PathLike, *, test_speakers: str = "children", children_split: str = "train"
) -> None:
    """Make data directories of speechocean762.

    The data directory train has the men, and test has the `test_speakers`. Of each test speaker's utterances,
    digits.list has the digit strings, adapt.list the first five others, sentences.list the next five, and dev.list
    the rest.

    Args:
        corpus_dir: The unpacked corpus, or the directory that it was downloaded to.
        output_dir: A new directory for train, test, dict and the lists.

    Options:
        test_speakers: "children" (up to ten years old), "women", or "men" (every fourth, held out from training).
        children_split: Take the children of the corpus's "train" split, its "test" split, or "both".

    Example:
        kaldi-vtlnlt prepare-speechocean762 downloads/speechocean762 data/corpus
    """
    corpus = Path(corpus_dir)
    refuse_overwrite([output_dir], [corpus])
    corpus = corpus / "speechocean762" if (corpus / "speechocean762/train").is_dir() else corpus
    require((corpus / "train/wav.scp").exists(), f"{corpus}: not speechocean762: there is no train/wav.scp.")
    splits = choose({"train": ["train"], "test": ["test"], "both": ["train", "test"]}, children_split, "split")
    groups: dict[str, list[Recording]] = {"children": [], "women": [], "men": []}
    genders, ages, prompts = dict[str, str](), dict[str, int](), {}
    for split in ("train", "test"):
        genders |= read_map(corpus / split / "spk2gender")
        ages |= {
            k: parse_integer(v, f"{corpus / split}/spk2age") for k, v in read_map(corpus / split / "spk2age").items()
        }
        for recording in _read_split(corpus / split):
            speaker, prompts[recording.key] = recording.speaker, recording.text
            require(
                speaker in genders and speaker in ages, f"{corpus / split}: speaker {speaker} has no gender or age."
            )
            if ages[speaker] >= _YOUNGEST_ADULT:
                groups["men" if genders[speaker] == "m" else "women"].append(recording)
            elif ages[speaker] <= _OLDEST_CHILD and split in splits:
                groups["children"].append(recording)
    tested = sorted({each.speaker for each in choose(groups, test_speakers, "group of test speakers")})
    tested = tested[3::4] if test_speakers == "men" else tested
    sets = {
        "train": [each for each in groups["men"] if each.speaker not in tested],
        "test": [each for each in groups[test_speakers] if each.speaker in tested],
    }
    require(all(sets.values()), f"{corpus}: it has no men to train on, or no {test_speakers} to test on.")
    with open_output(output_dir) as out:
        for name, recordings in sets.items():
            converted = [each._replace(audio=out.add_file(each.key, corpus / each.audio)) for each in recordings]
            out.write_set(name, converted, spk2gender=genders, spk2age=ages)
        _write_lists(out, sets["test"])
        write_map(out.staging / "prompts", prompts)
        entries = map(fields, read_lines(corpus / "resource/lexicon.txt"))
        out.write_dictionary([(word, re.sub(r"\d", "", " ".join(sounds))) for word, *sounds in entries])  # no stress


def _read_split(directory: Path) -> list[Recording]:
    speakers, texts, audio = (read_map(directory / name) for name in ("utt2spk", "text", "wav.scp"))
    for key, speaker in speakers.items():
        require(key in texts and key in audio, f"{directory}: utterance {key} has no text or no audio.")
        require("/" not in speaker + key, f"{directory}/utt2spk: {key} is not an id of this corpus.")
    return [Recording(f"{spk}-{key}", spk, " ".join(fields(texts[key])), audio[key]) for key, spk in speakers.items()]


def _write_lists(out: Output, children: list[Recording]) -> None:
    lists: dict[str, list[Recording]] = {"digits": [], "adapt": [], "sentences": [], "dev": []}
    for _, group in groupby(sorted(children), lambda recording: recording.speaker):
        own = list(group)
        others = [each for each in own if not _DIGITS.issuperset(each.text.split())]
        lists["digits"] += [each for each in own if each not in others]
        lists["adapt"] += others[:_LIST_LENGTH]
        lists["sentences"] += others[_LIST_LENGTH : 2 * _LIST_LENGTH]
        lists["dev"] += others[2 * _LIST_LENGTH :]
    for name, recordings in lists.items():
        out.write_list(name, recordings)
