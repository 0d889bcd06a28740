"""Generated ids must pass Kaldi's utils/validate_data_dir.sh, whatever the names."""

from random import Random

import pytest
from folders import make, read
from running import KALDI_ROOT, succeed

from kaldi_vtlnlt.importers.corpus import Utterance
from kaldi_vtlnlt.importers.ids import with_ids
from kaldi_vtlnlt.kaldi.data.writing import write_speakers
from kaldi_vtlnlt.support.textfile import c_sorted, write_map


def random_utterances(random):
    def name():
        return "".join(
            random.choices(["a", "a", "b", "#0", "<s>", *"-- _!+(.1é\x7f\u2028\udce9"], k=random.randint(1, 3))
        )

    speakers = [name() for _ in range(8)]
    return with_ids([Utterance(speaker=random.choice(speakers), key=name()) for _ in range(30)])


def test_ids_are_unique_and_sort_like_their_speakers():
    random = Random(0)
    for _ in range(300):
        utt2spk = {each.key: each.speaker for each in random_utterances(random)}
        assert len(utt2spk) == 30
        assert [utt2spk[key] for key in c_sorted(utt2spk)] == c_sorted(utt2spk.values())


@pytest.mark.skipif(not (KALDI_ROOT / "egs/wsj/s5/utils").exists(), reason="needs Kaldi's utils/")
@pytest.mark.parametrize("seed", range(3))
def test_kaldi_accepts_the_ids(tmp_path, seed):
    utt2spk = {each.key: each.speaker for each in random_utterances(Random(seed))}
    write_speakers(tmp_path, utt2spk)
    write_map(tmp_path / "text", dict.fromkeys(utt2spk, "one"))
    assert all(key.isprintable() for key in utt2spk)  # Kaldi's test of this fails on any accent without en_US.UTF-8
    succeed(
        ["utils/validate_data_dir.sh", "--no-wav", "--no-feats", "--non-print", tmp_path], cwd=KALDI_ROOT / "egs/wsj/s5"
    )


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        ("bo", ["ann-take1", "bo-take1"]),
        ("ann-marie", ["ann--take1", "ann-marie--take1"]),
        ("ann(2)", ["000001-ann-take1", "000002-ann(2)-take1"]),
    ],
)
def test_speaker_ids_stay_as_they_were_and_utterance_ids_change_only_if_they_must(tmp_path, other, expected):
    corpus = read(make(tmp_path, "ann/take1.wav", f"{other}/take1.wav"))
    assert list(corpus.speakers) == ["ann", other] and [each.key for each in corpus.utterances] == expected
