"""The lexicon decides what a word is: a token is looked up before any pattern touches it."""

import json
import re
import shutil
import string
import time
from random import Random

import numpy as np
import pytest
import soundfile
from folders import make, read, textgrid, texts
from running import FIXTURES

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.importers.lexicons import lang_vocabulary, vosk_vocabulary
from kaldi_vtlnlt.importers.mfa import MfaCorpus
from kaldi_vtlnlt.importers.mfa_words import NOISE_WORDS, MfaVocabulary, normalise
from kaldi_vtlnlt.importers.reading import read_corpus
from kaldi_vtlnlt.importers.times import is_too_fast
from kaldi_vtlnlt.importers.words import Vocabulary

# Buckwalter's Arabic, long vowels, phone strings, X-SAMPA, and words that look like the syntax of some format.
ODD_WORDS = "<vry >tw {sks Aw} fo:r o: Ann: S_IH1_K_S *ahab $ms* (a b) [c d] r\\` @: a&b 3:30 1. Speaker 1 A sp x take1"
ALPHABET = string.punctuation * 2 + "abAB12" * 6 + "é\u0301\u02d0\u02b0\u2019\u00ad\u00a0\uff1a\ufb01ßİ你好ก"

FORMATS = {
    "lab": lambda text: {"take1.lab": text},
    "lines": lambda text: {"take1.txt": text.replace(" ", "\n", 2)},
    "TextGrid": lambda text: {"take1.TextGrid": textgrid({"words": [(0, 9, text.replace('"', '""'))]})},
    "csv": lambda text: {"list.csv": 'file,text\ntake1.wav,"' + text.replace('"', '""') + '"'},
    "tsv": lambda text: {"list.tsv": f"file\ttext\tage\ntake1.wav\t{text}\t7"},
    "quoted tsv": lambda text: {"list.tsv": 'file\ttext\ntake1.wav\t"' + text.replace('"', '""') + '"'},
    "unquoted csv": lambda text: {"list.csv": f"file,text\ntake1.wav,{text}"},
    "timed tsv": lambda text: {"take1.tsv": f"start\tend\ttext\n0\t9\t{text}"},
    "ids and words": lambda text: {"text": f"take1 {text}"},
    "jsonl": lambda text: {"list.jsonl": json.dumps({"file": "take1.wav", "text": text})},
    "data directory": lambda text: {"wav.scp": "take1 take1.wav", "utt2spk": "take1 a", "text": f"take1 {text}"},
    "srt": lambda text: {"take1.srt": f"1\n00:00:00,000 --> 00:00:09,000\n{text}\n"},
    "vtt": lambda text: {"take1.vtt": f"WEBVTT\n\n00:00.000 --> 00:09.000\n{text}\n"},
    "ass": lambda text: {"take1.ass": f"[Script Info]\n[Events]\nDialogue: 0,0:00:00.00,0:00:09.00,x,,0,0,0,,{text}\n"},
    "labelled": lambda text: {"take1.txt": f"Speaker 7: {text}"},
}


@pytest.mark.parametrize("lengths", [(1, 1), (2, 8)], ids=["one word", "several"])
@pytest.mark.parametrize("form", FORMATS)
def test_any_transcript_of_vocabulary_words_is_read_back_as_those_words(tmp_path, form, lengths):
    random = Random(0)
    for _ in range(150):
        made_up = ["".join(random.choices(ALPHABET, k=random.randint(1, 5))) for _ in range(8)]
        # Only a .lab file and Kaldi's text are exact about a Unicode space; #1 and <s> are Kaldi's reserved symbols.
        words = [word for word in made_up if form in ("lab", "data directory") or "\u00a0" not in word]
        words = [word for word in words + random.sample(ODD_WORDS.split(), 8) if word in Vocabulary([word])]
        vocabulary = Vocabulary(words, {word: [["a"]] for word in words})
        text = " ".join(random.choices(words, k=random.randint(*lengths)))
        make(tmp_path, "take1.wav", files=FORMATS[form](text))
        [utterance] = read_corpus(tmp_path, vocabulary, needs_audio=True).utterances
        assert utterance.transcript == text


@pytest.mark.parametrize("word", ["X", "SPEECH", "SILENT", "sounding", "sp", "xxx"])
@pytest.mark.parametrize("pause", ["", "sil"])
def test_the_only_word_of_a_textgrid_is_no_mark(tmp_path, caplog, word, pause):
    make(tmp_path, "a.wav", files={"a.TextGrid": textgrid({"words": [(0, 1, pause), (1, 2, word), (2, 3, pause)]})})
    assert texts(tmp_path, word) == [word] and "WARNING" not in caplog.text


@pytest.mark.parametrize("text", ['"wVn x tu"', '"wVn x "wVn', "|sks x", "x |sks nA,n", "x nA,n", "x nA, n", ";i x"])
@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("list.tsv", "file\ttext\na1.wav\t{0}\na2.wav\t{0}"),
        ("list.csv", "file,text\na1.wav,{0}\na2.wav,{0}"),
        ("list.psv", "file|text\na1|{0}\na2|{0}"),
        ("text", "a1 {0}\na2 {0}"),
        ("a1.tsv", "start\tend\ttext\n0\t2\t{0}\n3\t5\t{0}"),
    ],
)
def test_quotes_and_delimiters_in_a_list_may_be_letters(tmp_path, name, layout, text):
    make(tmp_path, "a1.wav", "a2.wav", files={name: layout.format(text)})
    assert texts(tmp_path, '"wVn wVn tu" tu |sks sks nA,n nA, n ;i i x')[:2] == [text] * 2


def test_a_quote_around_a_cell_is_no_letter(tmp_path):
    make(tmp_path, "a.wav", "b.wav", files={"l.csv": 'file,text\n"a.wav","wVn x"\n"b.wav","""wVn x"'})
    assert texts(tmp_path, '"wVn wVn x') == ["wVn x", '"wVn x']


def mfa_vocabulary(words):
    return MfaVocabulary({word: [("a",)] for word in words} | {word: [("spn",)] for word in NOISE_WORDS}, ["spn"])


@pytest.mark.parametrize("form", FORMATS)
def test_any_transcript_of_an_mfa_dictionarys_words_is_read_back_as_those_words(tmp_path, form):
    random = Random(0)
    for _ in range(100):
        made_up = ["".join(random.choices(ALPHABET, k=random.randint(1, 5))) for _ in range(8)]
        words = normalise(" ".join(made_up + random.sample(ODD_WORDS.split(), 8))).split()
        words = [word for word in words if word in Vocabulary([word])]
        text = " ".join(random.choices(words, k=random.randint(1, 8)))
        make(tmp_path, "take1.wav", files=FORMATS[form](text))
        layout = MfaCorpus.find(tmp_path, None) if form in ("lab", "lines", "TextGrid") else None
        [utterance] = read_corpus(tmp_path, mfa_vocabulary(words), needs_audio=True, mfa_corpus=layout).utterances
        assert utterance.transcript == text


@pytest.mark.parametrize(
    ("text", "expected", "named"),
    [
        ("<vry one >tw s{ks one aw}", "<vry one >tw s{ks one aw}", "<vry"),
        ("One, <VRY wug >tw (a one cough) o", "one <vry wug >tw [bracketed] o", "<vry"),
        ("o: wug ?o o.o @", "o: wug ?o o.o @", "o:"),
        ("(a >tw cough) one, o:!", "[bracketed] one o", None),
        ("<vry one <unk>", "<vry one <unk>", "<vry"),
        ("one <unk> <vry", "one <unk> <vry", None),
    ],
)
def test_a_dictionary_word_that_mfa_would_change_is_kept_with_a_warning(caplog, text, expected, named):
    vocabulary = mfa_vocabulary(["<vry", ">tw", "s{ks", "aw}", "one", "o", "o:", "?o", "o.o", "@"])
    assert vocabulary.spell(text) == vocabulary.spell(text) == expected.split()
    assert [f"such as {named}" in message and "MFA" in message for message in caplog.messages] == [True] * bool(named)


@pytest.mark.parametrize("text", ["s{ks " * 40_000, "w{g " * 40_000, "-" * 200_000], ids=["word", "OOV", "hyphens"])
def test_mfas_rules_take_linear_time(text):
    start = time.process_time()
    mfa_vocabulary(["s{ks"]).spell(text)
    assert time.process_time() - start < 5


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"a.lab": "fo:r o: gnu"}, "fo:r o: gnu"),
        ({"a.lab": "Fo:r, o:. [cough] <vry x >tw!"}, "fo:r o: <vry x >tw"),
        ({"a.txt": "Bo: {sks (laughs) Aw}\nBo: o: A"}, "{sks Aw} o: A"),
        ({"a.cha": "*CHI:\tfo:r &=laughs <vry >tw S_IH1_K_S ."}, "fo:r <vry >tw S_IH1_K_S"),
        ({"a.TextGrid": textgrid({"words": [(0, 1, "sp"), (1, 2, "sil"), (1, 2, "x"), (2, 3, "A")]})}, "sp x A"),
    ],
)
def test_words_keep_their_spelling_among_annotations_and_oov_words(tmp_path, files, expected):
    assert texts(make(tmp_path, "a.wav", files=files), ODD_WORDS) == [expected]


def test_a_word_that_is_also_the_file_name_is_no_utterance_id(tmp_path):
    assert texts(make(tmp_path, "take1.wav", files={"take1.lab": "take1 x."}), ODD_WORDS) == ["take1 x"]


@pytest.mark.parametrize("words", ["silent sounding", "silent"])
def test_a_tier_of_only_speech_and_silence_marks_has_no_words(tmp_path, caplog, words):
    make(tmp_path, "a.wav", files={"a.TextGrid": textgrid({"Bo": [(0, 1, "silent"), (1, 3, "sounding")]})})
    assert [(each.span, each.transcript) for each in read(tmp_path, words).utterances] == [((1, 3), None)]
    assert re.search("WARNING.*times but no words.*: Bo", caplog.text)


def test_each_spoken_word_is_scored_once_and_silence_is_not():
    pronunciations = {"SIL": ["sil"], "NOISE": ["spn sil"], "<vry>": ["v r i"], "S_IH1_K_S": ["s i k s"], "-": ["d"]}
    phones = {word: [each.split() for each in variants] for word, variants in pronunciations.items()}
    vocabulary = Vocabulary(phones, phones, ["sil", "spn"])
    transcript = "SIL <vry> NOISE S_IH1_K_S - SIL"
    assert vocabulary.spell(transcript) == transcript.split()
    assert vocabulary.scored_words(transcript) == ["<vry>", "s_ih1_k_s", "-"]
    assert vocabulary.count_phones(transcript) == 8
    assert not vocabulary.has_speech("sil, SIL")
    assert Vocabulary(["<unk>", "[noise]", "!SIL", "<a", "b>"]).scored_words("!SIL <a [noise] b> <unk>") == ["<a", "b>"]


def test_the_speaking_rate_is_counted_in_phones(tmp_path):
    vocabulary = Vocabulary(["S", "SIX", "SIL"], {"S": [[2]], "SIX": [[2, 3, 4, 2]], "SIL": [[1]]}, [1])
    assert not is_too_fast("S SIL " * 30, 2, vocabulary) and is_too_fast("SIX " * 30, 2, vocabulary)
    soundfile.write(tmp_path / "a.wav", np.zeros(32000), 16000)
    make(tmp_path, files={"a.lab": "S " * 30})
    assert read_corpus(tmp_path, vocabulary, needs_audio=True).utterances[0].transcript


@pytest.mark.parametrize("removed", ["L.fst", "phones/align_lexicon.int"])
def test_either_of_kaldis_lexicon_files_gives_the_pronunciations(tmp_path, removed):
    lang = shutil.copytree(FIXTURES / "data/lang", tmp_path / "lang")
    (lang / removed).unlink()
    (lang / "words.txt").write_text((lang / "words.txt").read_text().replace("<UNK>", "PAUSE"))
    entries = [line.split() for line in (lang / "phones/align_lexicon.txt").read_text().splitlines()[2:]]
    files = {"am/final.mdl": None, "graph/words.txt": lang / "words.txt"}
    for vocabulary in (lang_vocabulary(lang), vosk_vocabulary(files)):
        assert [vocabulary.count_phones(entry[0]) for entry in entries] == [len(entry) - 2 for entry in entries]
        assert vocabulary.scored_words("PAUSE OH PAUSE") == ["oh"]
    assert lang_vocabulary(lang).pause_words - {"<eps>"} == {"PAUSE"}


@pytest.mark.parametrize("kind", ["gmms", "network"])
def test_the_spelling_of_words_does_not_change_the_wer(kind, tiny_model, child_recordings, tmp_path):
    def check(name, spellings):
        work = tmp_path / name
        shutil.copytree(child_recordings / "child001", work / "speech")
        shutil.copytree(FIXTURES / "data/lang" if kind == "gmms" else tiny_model, work / "parts")
        for path in [*work.glob("speech/*.txt"), *work.rglob("words.txt")]:
            path.write_text(re.sub(r"\w+", lambda word: spellings.get(word[0].upper(), word[0]), path.read_text()))
        model, lang = (FIXTURES / "exp/mono", work / "parts") if kind == "gmms" else (work / "parts", None)
        vtln.adapt(model, work / "speech", work / "out", lang=lang, nj=1)
        found = json.loads((work / "out/adapt.json").read_text())["check"]["own"]
        return found["words"], found["errors"]

    odd = {"THREE": "<vry", "TWO": ">tw", "SIX": "S_IH1_K_S", "OH": "Aw}", "ONE": "{wn", "FOUR": "fo:r"}
    assert check("odd", odd) == check("plain", {})


def test_a_silence_word_of_an_mfa_dictionary_is_a_pause(child_recordings, tmp_path, caplog):
    speech = shutil.copytree(child_recordings / "child002", tmp_path / "speech")
    transcripts = {path: path.read_text().split() for path in speech.glob("*.txt")}
    for path, words in transcripts.items():
        path.write_text(" ".join(["SIL", *words[:2], "SIL", *words[2:], "SIL"]))
    dictionary = tmp_path / "my.dict"
    dictionary.write_text((FIXTURES.parent / "aligner/digits.dict").read_text() + "SIL\tsil\n")
    result = vtln.adapt(FIXTURES.parent / "aligner/men.zip", speech, tmp_path / "out", dictionary=dictionary, nj=1)
    check = json.loads((tmp_path / "out/adapt.json").read_text())["check"]
    assert check["own"]["words"] == sum(map(len, transcripts.values())) and result.errors.after < 15
    assert result.warps["speech"] < 0.9 and "do not align" not in caplog.text


@pytest.mark.parametrize("pair", ["sIt sit", "US us", "Maße Masse"])
def test_words_that_differ_only_in_case_are_scored_as_different(pair):
    vocabulary = Vocabulary([*pair.split(), "RAY"])
    first, second = vocabulary.scored_words(" ".join(vocabulary.spell(pair)))
    assert first != second
    assert vocabulary.scored_words("RAY") == vocabulary.scored_words(" ".join(vocabulary.spell("Ray")))
