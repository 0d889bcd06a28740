"""Transcripts against the model's words, so that error rates are true."""

import struct

import pytest
from folders import WORDS, make, texts
from running import FIXTURES

from kaldi_vtlnlt import VtlnError
from kaldi_vtlnlt.adaptation.evidence import Hypothesis, tally
from kaldi_vtlnlt.adaptation.sampling import Segment
from kaldi_vtlnlt.adaptation.summary import describe_errors
from kaldi_vtlnlt.importers.corpus import Utterance
from kaldi_vtlnlt.importers.words import Vocabulary, plain_words
from kaldi_vtlnlt.kaldi.model.fst import read_vosk_words

DIGITS = "zero one two three four five six seven eight nine"
ENGLISH = f"{DIGITS} ten twelve nineteen twenty eighty hundred thousand point first second year old"
GERMAN = "null eins zwei drei vier fünf sechs sieben acht neun zehn ein und zwanzig hundert tausend komma"
FRENCH = "zéro un deux trois quatre cinq six sept huit neuf dix onze douze vingt vingts et cent premier deuxième"
RUSSIAN = "ноль один два три четыре пять шесть семь восемь девять десять двадцать мама мыла раму ещё и я в"
CHINESE = "零 一 二 三 四 五 六 七 八 九 十 百 个 我 们 我们 喜欢 学校 学 校 喜 欢 苹果"


def spell(words, text):
    return " ".join(Vocabulary(words.split()).spell(text))


def test_words_keep_their_marks_and_what_the_lexicon_has():
    assert plain_words("नमस्ते, Zoe\u0308!") == ["नमस्ते", "zoë"]
    assert spell("<unk> 'em U.S. - <s>", "<s> <UNK> 'Em, - [a cough] u.s. it's.") == "<unk> 'em - U.S. it's"
    assert spell("straße l' eau cafe", "STRASSE, l\u2019eau, café") == "straße l' eau cafe"
    assert spell("dog cat cat's 's", "dog's cat's cow's") == "dog 's cat's cow's"
    assert spell(RUSSIAN, "еще") == "ещё"
    assert spell("iki \u0131ş\u0131k", "İKİ IŞIK") == "iki \u0131ş\u0131k"


@pytest.mark.parametrize(
    ("words", "text", "expected"),
    [
        (ENGLISH, "3, 2, 21.", "three two twenty one"),
        (ENGLISH, "1,200 1.5 007 1,2", "one thousand two hundred one point five zero zero seven one two"),
        (ENGLISH, "1984 21st 6-year-old", "nineteen eighty four twenty first six year old"),
        (ENGLISH, "95 mp3", "95 mp3"),
        (f"{ENGLISH} 3", "3", "3"),
        (DIGITS, "2287", "two two eight seven"),
        (GERMAN, "21 1.000 2,5", "ein und zwanzig ein tausend zwei komma fünf"),
        (f"{FRENCH} {DIGITS} ten twenty", "12 80", "douze quatre vingts"),
        (f"{RUSSIAN} {DIGITS}", "23", "двадцать три"),
        (CHINESE, "我们12个苹果0", "我们 十 二 个 苹果 零"),
        ("cat dog", "3", "3"),
    ],
)
def test_digits_become_words_that_the_model_has(words, text, expected):
    assert spell(words, text) == expected


@pytest.mark.parametrize(
    ("words", "text", "encodings"),
    [
        (RUSSIAN, "мама мыла раму", "cp1251 koi8_r cp866 iso8859_5 mac_cyrillic"),
        ("żółw śpi", "żółw śpi", "cp1250 iso8859_2"),
        ("καλή μέρα", "καλή μέρα", "cp1253"),
        ("çocuk değil", "çocuk değil", "cp1254"),
        (CHINESE, "我们 喜欢 学校", "gbk"),
        ("我們 喜歡 學校", "我們 喜歡 學校", "big5"),
        ("学校 です", "学校 です", "shift_jis euc_jp"),
        ("학교에 갑니다", "학교에 갑니다", "euc_kr"),
    ],
)
def test_the_vocabulary_chooses_the_code_page(tmp_path, words, text, encodings):
    for encoding in encodings.split():
        assert texts(make(tmp_path, "a.wav", files={"a.txt": f"{text.capitalize()}.".encode(encoding)}), words) == [
            text
        ]


def test_a_data_directory_gets_the_same_care(tmp_path):
    text = "a мама 2\n".encode("cp1251") + "b мыла раму\nc\n".encode()
    make(tmp_path, files={"wav.scp": "a a.wav\nb b.wav\nc c.wav", "text": text})
    assert texts(tmp_path, RUSSIAN) == ["мама два", "мыла раму", None]


def test_a_model_whose_own_words_are_in_a_code_page(tmp_path):
    word = "мама".encode("cp1251")
    escaped = word.decode(errors="surrogateescape")
    assert texts(make(tmp_path, "a.wav", files={"a.txt": word}), escaped) == [escaped]


def test_characters_are_counted_wherever_words_were_cut():
    transcript = spell(CHINESE, "我们喜欢学校。")
    assert transcript == "我们 喜欢 学校"
    segments = [
        Segment(key, Utterance(key=key, speaker="ann", transcript=transcript), "", 1.0, True, True) for key in "ab"
    ]
    before = {key: Hypothesis("我 们 喜欢 苹果", 0.0) for key in "ab"}
    after = {key: Hypothesis("我们 喜 欢 学", 0.0) for key in "ab"}
    comparison = tally(segments, [before, after]).compare(0, 1)
    assert "12 characters: 33.3% before, 16.7% after" in describe_errors(comparison)


def test_korean_is_cut_as_its_models_cut_it():
    assert spell("학교 에 갑니다", "학교에 갑니다.") == "학교 에 갑니다"
    assert plain_words("학교에") == plain_words("학교 에") == ["학", "교", "에"]


def test_unknown_words_are_named_and_mostly_unknown_transcripts_set_aside(tmp_path, caplog):
    files = {
        "ann/a.txt": "the gnu sat at the gnu yak cat",
        "bo/a.txt": "el gato el perro",
        "bo/b.txt": "el sol no",
        "bo/c.txt": "no sé",
    }
    make(tmp_path, *(name.replace("txt", "wav") for name in files), files=files)
    assert texts(tmp_path, WORDS) == [files["ann/a.txt"], None, None, None]
    assert "lacks most of the words (3): bo-a" in caplog.text and "unknown words: el (3), gato (1)" in caplog.text
    assert "lacks 3 of the transcripts' 8 words" in caplog.text and "gnu (2), yak (1)" in caplog.text


def test_words_that_are_only_in_the_graph(tmp_path):
    import kaldifst

    inputs, outputs = kaldifst.SymbolTable(), kaldifst.SymbolTable()
    inputs.add_symbol("phone")
    for word in ("<eps>", "학교", "cat"):
        outputs.add_symbol(word)
    fst = kaldifst.StdVectorFst()
    fst.start = fst.add_state()
    fst.input_symbols, fst.output_symbols = inputs, outputs
    fst.write(str(tmp_path / "Gr.fst"))
    files = {
        "am/final.mdl": None,
        "graph/Gr.fst": tmp_path / "Gr.fst",
        "graph/words.txt": FIXTURES / "data/lang/words.txt",
    }
    assert read_vosk_words(files) == ["<eps>", "학교", "cat"]
    flat = {"HCLG.fst": FIXTURES / "exp/mono/HCLG_digits.fst", "words.txt": files["graph/words.txt"]}
    assert "SEVEN" in read_vosk_words(flat)

    whole = (tmp_path / "Gr.fst").read_bytes()
    for damaged in (whole[: whole.index(b"cat")], whole.replace(struct.pack("<i", 3) + b"cat", b"\xff" * 7)):
        (tmp_path / "Gr.fst").write_bytes(damaged)
        with pytest.raises(VtlnError, match=r"Gr.fst: the FST is (truncated|damaged)"):
            read_vosk_words(files)
