"""We read a corpus, a dictionary and a model as real Montreal Forced Aligner (MFA) does."""

import csv
import json
import random
import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from mfa_files import (
    DICTIONARY,
    in_stereo,
    old_pitch_model,
    sentence,
    write_recording,
    write_session,
    write_textgrid,
)
from running import succeed

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.importers.mfa_words import NOISE_WORDS, MfaVocabulary
from kaldi_vtlnlt.kaldi.model.mfa import read_phones
from kaldi_vtlnlt.support.textfile import read_map


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lay_out_corpus(is_release_34):
    for number, rate in enumerate((16000, 8000, 44100, 11025), 1):
        write_recording(f"corpus/school/ann/rate{rate}.wav", *sentence(1, number, rate), rate)
    write_recording("corpus/home/ann/float.wav", *sentence(1, 5), subtype="FLOAT")  # the same speaker, for MFA

    samples, words = sentence(2, 1)
    write_recording("corpus/bo/stereo.flac", in_stereo(samples), words)
    write_recording("corpus/bo/aligned.wav", *sentence(2, 2))
    write_textgrid("corpus/bo/aligned.TextGrid", {"words": [(0.2, 0.6, "one")], "phones": [(0.2, 0.6, "W")]})
    write_recording("corpus/bo/aligned.flac", sentence(3, 1)[0])
    Path("corpus/bo/aligned.txt").write_text("two")
    samples, words = sentence(2, 3)
    first, second, *rest = words.split()
    write_recording("corpus/bo/marks.wav", samples, f'"{first}-{second}," <unk> (a cough) {" ".join(rest)} 7 [laugh].')

    write_session("corpus/day1/talk.wav", [("Cy", 3, 1), ("Di", 4, 1), ("Cy", 3, 2)], rate=22050, stereo=True)
    tiers = write_session("corpus/day2/chat.wav", [("Cy", 3, 3), ("bo", 2, 6)], stereo=True)
    tiers["bo"].append((90, 91, "one"))  # beyond the recording
    write_textgrid("corpus/day2/chat.TextGrid", tiers | {"notes": [(0, 1, "two")], "beeps": [(0.5, "x")]})
    if is_release_34:  # 3.3.9 has no nameless tiers, and counts untranscribed recordings in a speaker's mean
        write_recording("corpus/bo/untranscribed.wav", sentence(2, 4)[0])
        write_recording("corpus/bo/empty.wav", sentence(2, 5)[0], "")
        write_session("corpus/ed/story.wav", [("utterances", 4, 2), ("words", 4, 3)])


@pytest.mark.parametrize("release", ["mfa", "mfa34"])
def test_utterances_speakers_words_phones_and_features(release, request):
    request.getfixturevalue(release)
    lay_out_corpus(is_release_34=release == "mfa34")
    model = old_pitch_model("model")
    vtln.adapt(model, "corpus", "out", dictionary=DICTIONARY, write_anyway=True, nj=1)
    succeed(["mfa", "align", "--clean", "--num_jobs=1", "--no_use_mp", "corpus", DICTIONARY, "out/model.zip", "grids"])

    with closing(sqlite3.connect("mfa/corpus/corpus.db")) as database:
        phones = dict(database.execute("select kaldi_label, mapping_id from phone where kaldi_label not like '#%'"))
        theirs = database.execute(
            "select kaldi_id, sound_file_path, begin, speaker.name, normalized_text from utterance"
            " join speaker on speaker.id = speaker_id join sound_file using (file_id) where not ignored"
        ).fetchall()
    assert read_phones(model).ids == phones
    with open("out/utterances.csv", encoding="utf-8-sig") as table:
        used = [row for row in csv.DictReader(table) if not row["left_out"]]
    ours = {(Path(row["file"]).name, round(float(row["start"] or 0), 2)): row for row in used}
    assert len(ours) == len(used) == len(theirs) >= 13

    text, features = read_map("out/data/text"), dict(vtln.read_matrices("scp:out/data/feats.scp"))
    cmvn = dict(vtln.read_matrices("scp:out/data/cmvn.scp"))
    their_features = dict(vtln.read_matrices(f"scp:{next(Path('mfa/corpus').glob('*/split*/feats.1.scp'))}"))
    for key, file, start, speaker, words in theirs:
        row = ours[Path(file).name, round(start, 2)]
        our_key = f"{speaker}-{Path(file).stem}" + (f"-{round(start * 100):07d}" if row["start"] else "")
        assert (row["speaker"], text[our_key]) == (speaker, words)
        found, expected = features[our_key] - cmvn[speaker][0, :-1] / cmvn[speaker][0, -1], their_features[key]
        assert found.shape == expected.shape
        errors = np.sqrt(np.mean((found - expected) ** 2, axis=0)) / expected.std(axis=0)
        assert errors[:15].max() < 0.04, file  # MFA stores features in 8 bits
        assert np.abs(found - expected)[:, 15].mean() < 0.1  # the delta pitch has random noise


_MFA_SCRIPT = """
import json, sys, pywrapfst
from montreal_forced_aligner.dictionary.mixins import DictionaryMixin
from montreal_forced_aligner.tokenization.simple import SimpleTokenizer
words, texts, models = json.load(sys.stdin)
table, settings = pywrapfst.SymbolTable(), DictionaryMixin()
for word in ["<eps>", *words]:
    table.add_symbol(word)
names = "word_break_markers", "punctuation", "clitic_markers", "compound_markers", "brackets"
tokenise = SimpleTokenizer(*(getattr(settings, name) for name in names), word_table=table)
phones = [DictionaryMixin(non_silence_phones=set(each.pop("phones")), **each).phone_mapping for each in models]
json.dump([[tokenise(text).normalized_text for text in texts], phones], sys.stdout)
"""


def test_random_transcripts_and_old_phone_sets(mfa34, monkeypatch):
    words = ["a", "dog", "dog's", "eau", "l'", "'s", "x-ray", "ray", "straße", "[noise]", *NOISE_WORDS]
    tokens = [*words, "Dog", "wug", "STRASSE", "12", "(a dog)", "{lg}", "<s>", "'a dog'"]
    joints = [" "] * 8 + ["", "", "-", "/", "'", "\u2019", ", ", ".", " - ", "? ", ' "', "\u3002", "\u2014"]
    draw = random.Random(0).choice
    texts = ["".join(draw(tokens) + draw(joints) for _ in range(4)) for _ in range(2000)]
    models = [
        {"phones": ["AA1", "AA0", "B"], "phone_set_type": "ARPA", "position_dependent_phones": False},
        {
            "phones": ["a\u02d0", "t\u02b0", "t", "e\u02e5\u02e9"],
            "phone_set_type": "IPA",
            "position_dependent_phones": False,
        },
        {"phones": ["b", "a", "B"], "other_noise_phone": "sp", "position_dependent_phones": True},
    ]
    result = succeed([mfa34, "-c", _MFA_SCRIPT], input=json.dumps([words, texts, models]))
    their_texts, their_phones = json.loads(result.stdout)

    vocabulary = MfaVocabulary({word: [("spn",)] for word in words}, ["spn"])

    def aligned(words_of_text):
        return [word if word in words and word not in NOISE_WORDS else "spn" for word in words_of_text]

    differing = Counter(
        (text, theirs)
        for text, theirs in zip(texts, their_texts, strict=True)
        if aligned(vocabulary.spell(text)) != aligned(theirs.split())
    )
    assert not list(differing)[:8]

    for meta, numbers in zip(models, their_phones, strict=True):
        expected = {name: number for name, number in numbers.items() if not name.startswith("#")}
        stand_in = SimpleNamespace(transitions=SimpleNamespace(topology=list(expected.values())))
        monkeypatch.setattr("kaldi_vtlnlt.kaldi.model.mfa.read_model", lambda _, model=stand_in: model)
        Path("meta.json").write_text(json.dumps(meta))
        assert read_phones(Path()).ids == expected
