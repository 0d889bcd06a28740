"""The commands that download, synthesise or prepare a corpus for the recipes."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..corpora import an4
from ..corpora.layout import PRONUNCIATIONS, group_by_speaker, open_corpus_writer
from ..corpora.speechocean762 import (
    ARCHIVE_BYTES,
    SPLITS,
    TRAINING_GROUPS,
    URL,
    download,
    extract,
    read_corpus,
    read_lexicon,
    write_lists,
)
from ..corpora.synthetic import (
    ADAPTATION_UTTERANCES,
    ADULT_WARPS,
    CHILD_WARPS,
    record_set,
    true_warps,
)
from ..corpora.tidigits import PAPER_CHILDREN, choose_for_adaptation, find_recordings, gender
from ..options import warn_unused
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import choose, require
from ..support.textfile import write_map


def download_speechocean762(target_dir: PathLike, *, url: str = URL, size: int = ARCHIVE_BYTES) -> None:
    """Download and unpack speechocean762.

    Run it again to resume an interrupted download.

    Args:
        target_dir: The directory for the archive, and for the corpus as its subdirectory speechocean762.

    Options:
        url: The address of the archive.
        size: The size of the archive in bytes.

    Raises:
        VtlnError: The download fails, or the archive has the wrong size or is damaged.

    Example:
        kaldi-vtlnlt download-speechocean762 downloads
    """
    target = Path(target_dir)
    if not (target / "speechocean762/train").is_dir():
        archive = download(url, target / "speechocean762.tar.gz", size)
        extract(archive, "speechocean762", target)


def prepare_speechocean762(
    corpus_dir: PathLike,
    output_dir: PathLike,
    *,
    train_speakers: str = "men",
    test_speakers: str = "children",
    children_split: str = "train",
) -> None:
    """Make data directories of speechocean762.

    The data directory test has the `test_speakers`, and train has the `train_speakers` that are not in test. Of each
    test speaker's utterances, digits.list has the digit strings, adapt.list the first five others, and
    sentences_all.list the rest. sentences_all.list is also split into sentences.list (five per speaker) and dev.list
    (the remainder).

    Args:
        corpus_dir: The unpacked corpus, or the directory that it was downloaded to.
        output_dir: A new directory for train, test, dict and the lists.

    Options:
        train_speakers: "men", or "adults" for men and women.
        test_speakers: "children" (up to ten years old), "women", or "men" (every fourth, held out from training).
        children_split: Use the children of the corpus's "train" split, its "test" split, or "both".

    Raises:
        VtlnError: The corpus is incomplete or damaged, an option is invalid, or `output_dir` contains other files.

    Example:
        kaldi-vtlnlt prepare-speechocean762 downloads/speechocean762 data/corpus
    """
    root = Path(corpus_dir)
    refuse_overwrite([output_dir], [root])
    if (root / "speechocean762/train").is_dir():
        root = root / "speechocean762"
    require((root / "train/wav.scp").exists(), f"{root}: not speechocean762: there is no train/wav.scp.")
    if test_speakers != "children":
        warn_unused("without --test-speakers=children", prepare_speechocean762, children_split=children_split)
    corpus = read_corpus(root, children_splits=choose(SPLITS, children_split, "split"))

    group = choose(corpus.groups, test_speakers, "group of test speakers")
    held_out = sorted({recording.speaker for recording in group})
    if test_speakers == "men":
        held_out = held_out[3::4]  # every fourth
    train = []
    for name in choose(TRAINING_GROUPS, train_speakers, "group of training speakers"):
        train += [recording for recording in corpus.groups[name] if recording.speaker not in held_out]
    test = [recording for recording in group if recording.speaker in held_out]
    require(train and test, f"{root}: it has no {train_speakers} to train on, or no {test_speakers} to test on.")

    with open_corpus_writer(output_dir) as out:
        for name, recordings in (("train", train), ("test", test)):
            converted = [out.with_plain_wav(recording) for recording in recordings]
            out.write_set(name, converted, spk2gender=corpus.spk2gender, spk2age=corpus.spk2age)
        write_lists(out, test)
        write_map(out.staging / "prompts", corpus.prompts)
        out.write_dictionary(read_lexicon(root / "resource/lexicon.txt"))


def prepare_an4(corpus_dir: PathLike, output_dir: PathLike) -> None:
    """Make data directories of AN4.

    The data directory train has the men of the corpus's training split. The data directory test has the women of
    both splits and the men of the test split. adapt.list has three utterances of each test speaker, and women.list
    and men.list have the remaining utterances, which are scored.

    Args:
        corpus_dir: A clone of github.com/cmusphinx/an4, with etc/ and wav/. The audio may be WAV or FLAC.
        output_dir: A new directory for train, test, dict and the lists.

    Raises:
        VtlnError: The corpus is incomplete or damaged, or `output_dir` contains other files.

    Example:
        kaldi-vtlnlt prepare-an4 an4 data/corpus
    """
    root = Path(corpus_dir)
    refuse_overwrite([output_dir], [root])
    require(
        (root / "etc/an4_train.transcription").exists(), f"{root}: not AN4: there is no etc/an4_train.transcription."
    )
    train_split = an4.read_split(root, "train")
    train = [utterance for utterance in train_split if an4.gender(utterance.speaker) == "m"]
    test = [utterance for utterance in train_split if an4.gender(utterance.speaker) == "f"]
    test += an4.read_split(root, "test")
    lists = an4.divide_test_set(test)
    require(train and all(lists.values()), f"{root}: it lacks men to train on, or women and men to test on.")

    with open_corpus_writer(output_dir) as out:
        for name, utterances in (("train", train), ("test", test)):
            spk2gender = {utterance.speaker: an4.gender(utterance.speaker) for utterance in utterances}
            out.write_set(name, [out.with_plain_wav(utterance) for utterance in utterances], spk2gender=spk2gender)
        for name, utterances in lists.items():
            out.write_list(name, utterances)
        out.write_dictionary(an4.read_dictionary(root))


def prepare_demo(
    output_dir: PathLike, *, adults: int = 18, children: int = 10, utterances: int = 16, seed: int = 0
) -> None:
    """Synthesise the demo's corpus.

    The speech is synthetic connected digits. The data directory train has men's voices, and test has children's,
    whose true warps are in test/spk2true_warp.

    Args:
        output_dir: A new directory for train, test, dict, adapt.list, digits.list and the audio.

    Options:
        adults: The number of training voices.
        children: The number of test voices.
        utterances: The number of utterances for each voice.
        seed: The random seed.

    Raises:
        VtlnError: An option is out of range, `output_dir` contains other files, or the [demo] extra is not installed.

    Example:
        kaldi-vtlnlt prepare-demo data/corpus
    """
    require(
        min(adults, children) >= 1 and seed >= 0, "--adults and --children must be at least 1, and --seed at least 0."
    )
    require(utterances > ADAPTATION_UTTERANCES, f"--utterances must be above {ADAPTATION_UTTERANCES}.")
    random = np.random.default_rng(seed)
    with open_corpus_writer(output_dir) as out:
        record_set(out, "train", true_warps("man", ADULT_WARPS, adults), utterances, random)
        test = record_set(out, "test", true_warps("child", CHILD_WARPS, children), utterances, random)
        adapt = []
        digits = []
        for recordings in group_by_speaker(test).values():
            adapt += recordings[:ADAPTATION_UTTERANCES]
            digits += recordings[ADAPTATION_UTTERANCES:]
        out.write_list("adapt", adapt)
        out.write_list("digits", digits)
        out.write_dictionary(list(PRONUNCIATIONS.items()))


def prepare_tidigits(corpus_dir: PathLike, output_dir: PathLike, *, all_children: bool = False) -> None:
    """Make data directories of TIDIGITS.

    The data directory train has the men of the training set, and test has children of the test set. adapt.list and
    digits.list divide each child's utterances, so that no adaptation digit is scored.

    Args:
        corpus_dir: A copy of LDC93S10, with files like train/man/ae/12a.wav at any depth.
        output_dir: A new directory for train, test, dict and the lists.

    Options:
        all_children: Test on all children of the test set, not on five boys and five girls.

    Raises:
        VtlnError: The corpus has no men, boys or girls, an audio file is damaged, or `output_dir` contains other files.

    Example:
        kaldi-vtlnlt prepare-tidigits LDC93S10 data/corpus
    """
    refuse_overwrite([output_dir], [corpus_dir])
    parts = find_recordings(Path(corpus_dir))
    for part in ("train/man", "test/boy", "test/girl"):
        require(part in parts, f"{corpus_dir}: no files like {part}/<id>/<digits>a.wav were found under it.")

    test = []
    adapt = []
    for part in ("test/boy", "test/girl"):
        children = list(group_by_speaker(parts[part]).values())
        if not all_children:
            children = children[:PAPER_CHILDREN]
        for recordings in children:
            test += recordings
            adapt += choose_for_adaptation(recordings)

    with open_corpus_writer(output_dir) as out:
        for name, recordings in (("train", parts["train/man"]), ("test", test)):
            spk2gender = {recording.speaker: gender(recording.speaker) for recording in recordings}
            converted = [out.with_plain_wav(recording) for recording in recordings]
            out.write_set(name, converted, spk2gender=spk2gender)
        out.write_list("adapt", adapt)
        out.write_list("digits", set(test) - set(adapt))
        out.write_dictionary(list(PRONUNCIATIONS.items()))
