"""What the user states takes precedence over a guess, and transcripts are validated against the audio."""

import json
import logging
import re
import shutil

import numpy as np
import pytest
import soundfile
from folders import make, read, said, textgrid, texts

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.adaptation.validation import DecodedUtterance, agree_only_by_chance, mismatched_transcripts
from kaldi_vtlnlt.importers.lists import RecordingIndex
from kaldi_vtlnlt.importers.words import Vocabulary


@pytest.fixture(autouse=True)
def all_messages(caplog):
    caplog.set_level(logging.INFO, "kaldi_vtlnlt")


def speakers(speech):
    return list(read(speech).speakers)


def record(path, seconds):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.zeros(round(16000 * seconds)), 16000)


@pytest.mark.parametrize(
    "paths",
    [
        "Ann/a Dev/b Val/c",
        "Dev/story/a Val/story/a",
        "Dev/a Val/b",
        "Dev/day1/a Val/day1/b",
        "Ann/story/a Dev/story/a",
        "Ann/a Monday/a",
    ],
)
def test_a_childs_folder_is_a_speaker_whatever_it_is_named_like(tmp_path, paths):
    make(tmp_path, *(f"{path}.wav" for path in paths.split()))
    assert speakers(tmp_path) == [path.split("/")[0] for path in paths.split()]


@pytest.mark.parametrize(
    "files",
    [
        {"a.txt": "Question: what is it", "b.txt": "Answer: a cat"},
        {"a.txt": "Question: what is it\nAnswer: a cat"},
        {"a.srt": "1\n0:0:0,0 --> 0:0:2,0\nQuestion: what\n\n2\n0:0:3,0 --> 0:0:5,0\nAnswer: a cat\n"},
    ],
)
def test_a_word_before_a_colon_does_not_overrule_the_folder(tmp_path, caplog, files):
    for child in ("Ann", "Bo"):
        make(tmp_path / child, "a.wav", "b.wav", files=files)
    assert speakers(tmp_path) == ["Ann", "Bo"]
    assert "Taken for labels, and not for words: Answer, Question" in caplog.text


def test_a_role_on_a_card_does_not_take_the_recording_from_its_folder(tmp_path, caplog):
    make(tmp_path, "Ann/a.wav", "Bo/a.wav", files={"Ann/a.txt": "Doctor: sit here", "Bo/a.txt": "a cat"})
    assert speakers(tmp_path) == ["Ann", "Bo"]
    assert "may name other speakers" in caplog.text and "(1): Ann/a.txt" in caplog.text


@pytest.mark.parametrize(
    "files",
    [
        {"ann/l.csv": "file,text\n1.wav,hello\n2.wav,no", "bo/l.csv": "file,text\n2.wav,go"},
        {"l.csv": "file,text\nann/1.wav,hello\nann/2.wav,no\ncy/2.wav,no\nbo/2.wav,go"},
        {"l.csv": "speaker,file,text\nann,1.wav,hello\nann,2.wav,no\nbo,2.wav,go"},
        {"ann/l.csv": "file,text\nwav/1.wav,hello\nwav/2.wav,no", "bo/l.csv": "file,text\nwav/2.wav,go"},
        {"ann.csv": "file,text\n1.wav,hello\n2.wav,no", "bo.csv": "file,text\n2.wav,go"},
        {"x/l.csv": "file,text\n../ann/wav/1.wav,hello\n../ann/wav/2.wav,no\n../bo/wav/2.wav,go"},
    ],
)
def test_a_stale_row_goes_to_no_other_speaker(tmp_path, caplog, files):
    assert texts(make(tmp_path, "ann/wav/1.wav", "bo/wav/2.wav", files=files)) == ["hello", "go"]
    assert "rows name no recording" in caplog.text


def test_the_list_of_a_child_whose_recordings_are_gone_yields_to_the_others(tmp_path, caplog):
    files = {"ann/l.csv": "file,text\n1.wav,no", "bo/l.csv": "file,text\n1.wav,go"}
    assert texts(make(tmp_path, "bo/1.wav", files=files)) == ["go"]
    assert "ann/l.csv gives other words" in caplog.text


def test_a_column_with_a_header_beats_a_guessed_one_and_genders_are_no_transcripts(tmp_path, caplog):
    words = "a cat dog boy girl is"
    make(tmp_path, "a.wav", "b.wav", files={"a_children.csv": "file,age,gender\na.wav,6,boy\nb.wav,7,girl"})
    assert texts(tmp_path, words) == [None, None]
    make(tmp_path, files={"b_notes.csv": "file,notes\na.wav,is a boy\nb.wav,is a girl"})
    assert texts(tmp_path, words) == [None, None]
    make(tmp_path, files={"b_notes.csv": "file,Satz\na.wav,is a boy\nb.wav,is a girl"})
    assert texts(tmp_path, words) == ["is a boy", "is a girl"] and "No header names" in caplog.text
    make(tmp_path, files={"c.tsv": "file\tsentence\na.wav\ta cat\nb.wav\ta dog"})
    assert texts(tmp_path, words) == ["a cat", "a dog"]


def test_two_files_that_disagree_are_named(tmp_path, caplog):
    files = {"a.txt": "A cat.", "b.txt": "a dog", "l.csv": "file,text\nold/a.wav,a cat\nold/b.wav,go"}
    assert texts(make(tmp_path, "a.wav", "b.wav", files=files)) == ["a cat", "a dog"]
    assert "l.csv gives other words" in caplog.text and "(1): b.wav has those of b.txt" in caplog.text
    assert "folders that are not here, such as old" in caplog.text


@pytest.mark.parametrize(
    "files",
    [
        {"wav.scp": "a a.wav", "text": "a 10:30 is it"},
        {"a.wav": "", "l.csv": "file,text\na.wav,10:30 is it"},
        {"a.wav": "", "a.txt": "10:30 is it"},
    ],
)
def test_a_sentence_may_start_with_the_time_of_day(tmp_path, files):
    assert texts(make(tmp_path, files=files)) == ["ten thirty is it"]


def test_a_word_keeps_the_spelling_that_the_model_has():
    vocabulary = Vocabulary(["us", "US", "Maße", "Masse", "let"])
    assert vocabulary.spell("Let us, “US”! Us Maße (Masse.)") == ["let", "us", "US", "us", "Maße"]
    assert vocabulary.spell("Masse") == ["Masse"]


def chat(lines, *people):
    head = ["@UTF8", "@Begin", "@Participants:\t" + ", ".join(f"{code} {role}" for code, role, _ in people)]
    head += [f"@ID:\teng|home|{code}|{age}||||{role}|||" for code, role, age in people]
    return "\n".join(
        head + [f"{line} . \x15{2000 * place}_{2000 * place + 1500}\x15" for place, line in enumerate(lines)]
    )


def test_chat_tells_adults_by_age_or_role_and_a_listeners_words_are_not_the_childs(tmp_path):
    people = [("CHI", "Target_Child", "6;02."), ("AUN", "Relative", "41;"), ("COU", "Relative", "7;")]
    people += [("FRI", "Friend", "30;"), ("NUR", "Nurse", "")]
    lines = ["*CHI:\ta &*AUN:mhm cat", "*AUN:\tno", "*COU:\ta dog", "*FRI:\tno", "*NUR:\tno"]
    make(tmp_path, "a.wav", files={"a.cha": chat(lines, *people)})
    assert sorted(texts(tmp_path)) == ["a cat", "a dog"]


def session(child, adult, is_timed=True):
    head = f"@UTF8\n@Begin\n@Participants:\tCHI {child} Target_Child, INV {adult} Investigator\n"
    text = f"{head}*CHI:\ta cat . \x150_2000\x15\n*INV:\tno . \x152000_4000\x15\n@End\n"
    return text if is_timed else re.sub("\x15.*\x15", "", text)


@pytest.mark.parametrize(
    "files",
    [
        {"a.cha": session("Anna", "Karen"), "b.cha": session("Tom", "Anna")},
        {"a.cha": session("Anna", "Anna"), "b.cha": session("Tom", "Karen")},
        {"Anna/a.txt": "a cat", "Tom/b.cha": session("Tom", "anna")},
    ],
)
def test_an_adult_with_a_childs_name_is_another_speaker(tmp_path, caplog, files):
    make(tmp_path, *(f"{name[:-4]}.wav" for name in files), files=files)
    assert [(speaker, text) for speaker, _, text in said(tmp_path)] == [("Anna", "a cat"), ("Tom", "a cat")]
    assert re.search(r"WARNING.*an adult and.*: Anna\n", caplog.text)
    assert texts(tmp_path, speakers="Anna") == ["a cat"] and texts(tmp_path, speakers="Anna_adult") == ["no"]


def test_an_untimed_session_is_not_given_to_the_childs_adult_namesake(tmp_path, caplog):
    make(tmp_path, "a.wav", "b.wav", files={"a.cha": session("Anna", "Anna", is_timed=False)})
    assert "a cat no" in texts(tmp_path) and "may name other speakers" in caplog.text


def webvtt(*cues):
    return "WEBVTT\n" + "".join(f"\n00:0{2 * at}.000 --> 00:0{2 * at + 1}.000\n{cue}\n" for at, cue in enumerate(cues))


def test_video_calls_in_a_folder_each(tmp_path):
    for call in ("reading", "sums"):
        make(tmp_path / call, "a.wav", files={"a.vtt": webvtt("Ann Lee: a cat", "Bo: a dog")})
    assert speakers(tmp_path) == ["Ann_Lee", "Bo"]


def test_the_names_of_a_video_call(tmp_path):
    vtt = webvtt("Mrs Lee: what is it", "Ann's iPad: a cat", "Rui da Costa: a dog", "bo (he/him): no")
    assert [(speaker, text) for speaker, _, text in said(make(tmp_path, "a.wav", files={"a.vtt": vtt}))] == [
        ("Ann's_iPad", "a cat"),
        ("Rui_da_Costa", "a dog"),
        ("bo_(he/him)", "no"),
    ]


@pytest.mark.parametrize(("words", "codes"), [("CHI", "vcm@CHI"), ("tx@CHI", "ref@CHI"), ("CHI", "maturity")])
def test_a_tier_that_codes_another_is_no_speaker(tmp_path, caplog, words, codes):
    tiers = {codes: [(0, 2, "C"), (4, 6, "N")], words: [(0, 2, "a cat"), (4, 6, "a dog")], "MOT": [(2, 4, "no")]}
    assert texts(make(tmp_path, "a.wav", files={"a.TextGrid": textgrid(tiers)})) == ["a cat", "a dog"]
    assert re.search(f"annotat.*{codes}", caplog.text)


def test_a_tier_named_after_another_codes_it_unless_it_speaks_at_other_times(tmp_path):
    tiers = {"Ann": [(0, 2, "a cat"), (4, 6, "a dog")], "Ann_fluency": [(0.5, 3, "no")], "Ann B": [(7, 8, "go")]}
    assert speakers(make(tmp_path, "a.wav", files={"a.TextGrid": textgrid(tiers)})) == ["Ann", "Ann_B"]


@pytest.mark.parametrize(
    "files",
    [
        {"a.csv": "start,end,text\n0,2,a cat\n3,5.0,a dog"},
        {"a.tsv": 'start\tend\ttext\n0\t2000\t"a cat\n3000\t5000\ta dog"'},
        {"a.csv": 'start,end,text\n0,2000," a cat"\n3000,5000," a dog"'},
        {
            "a.srt": "1\n0:0:0,0 --> 0:0:1,0\n<u>a</u> cat\n\n2\n0:0:1,0 --> 0:0:2,0\na <u>cat</u>\n\n"
            "3\n0:0:3,0 --> 0:0:4,0\n<u>a</u> dog\n\n4\n0:0:4,0 --> 0:0:5,0\na <u>dog</u>\n"
        },
    ],
)
def test_whispers_tables_and_highlighted_subtitles(tmp_path, files):
    assert said(make(tmp_path / "x", "a.wav", files=files)) == [("x", (0, 2), "a cat"), ("x", (3, 5), "a dog")]


def test_common_voices_quotes_and_rejected_clips(tmp_path, caplog):
    head = "client_id\tpath\tsentence\n"
    files = {
        "validated.tsv": f'{head}k\t1.mp3\t"a cat\nk\t2.mp3\tgo\nk\t3.mp3\ta dog"',
        "invalidated.tsv": f"{head}k\t4.mp3\tno",
    }
    make(tmp_path, *(f"clips/{number}.mp3" for number in "1234"), files=files)
    assert texts(tmp_path) == ["a cat", "go", "a dog"]
    assert "rejected" in read(tmp_path).rows[-1].left_out
    assert "rejected it (1): k-clips-4 in invalidated.tsv" in caplog.text


def test_a_namesake_is_found_among_its_own_folders_files_alone(tmp_path):
    class Counting(dict):
        lookups = 0

        def __getitem__(self, path):
            self.lookups += 1
            return super().__getitem__(path)

    index = RecordingIndex(tmp_path / f"wav/kid{number}/day1/001.wav" for number in range(500))
    index._folders = Counting(index._folders)
    assert index.find("001", ["txt", "kid7", "day1"]) == [tmp_path / "wav/kid7/day1/001.wav"]
    assert index._folders.lookups == 1


def test_times_are_held_to_the_recording(tmp_path, caplog):
    for name in ("clip", "story"):
        record(tmp_path / f"{name}.wav", 3)
    make(tmp_path, files={"m.csv": "file,start,end,text\nclip.wav,12,15,a cat\nstory.wav,1,3.9,go\nstory.wav,5,6,no"})
    assert [row[1:] for row in said(tmp_path)] == [(None, "a cat"), ((1, 3.9), "go")]
    assert "taken whole" in caplog.text and "outside the recording (1)" in caplog.text and "in m.csv" in caplog.text


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("the cat sat " * 30, "more words than anyone"),
        ("a\t\t0.0\t2.5\t2.5\tthe cat sat a cat sat\na\t\t3.0\t5.5\t2.5\tno the cat sat a cat", "times or figures"),
    ],
)
def test_a_text_that_cannot_have_been_said_is_set_aside(tmp_path, caplog, text, reason):
    record(tmp_path / "a.wav", 10)
    assert texts(make(tmp_path, files={"a.txt": text}), "the cat sat a go no zero two three five point") == [None]
    assert reason in caplog.text and "in a.txt" in caplog.text


def test_swapped_transcripts_are_rejected_after_decoding(kaldi_files, child_recordings, tmp_path, caplog):
    speech = shutil.copytree(child_recordings / "child001", tmp_path / "speech")
    honest = vtln.adapt("exp/mono", speech, tmp_path / "out")
    assert "set aside" not in caplog.text
    (speech / "001.txt").write_text("two three two three two three")
    result = vtln.adapt("exp/mono", speech, tmp_path / "out")
    assert "shares almost no word" in caplog.text and "(1): speech-001 in 001.txt" in caplog.text
    assert result.errors.after <= honest.errors.after + 1
    assert "shares almost no word" in (tmp_path / "out/utterances.csv").read_text()


def readings_of(speaker, share_right, random, shift=0):
    """Twelve sentences of five words. Each is given the transcript of the one that comes `shift` later."""
    said = random.integers(60, size=(12, 5))
    heard = np.where(random.random(said.shape) < share_right, said, random.integers(60, size=said.shape))
    transcripts = np.roll(said, shift, axis=0).astype(str).tolist()
    return {
        f"{speaker}-{number}": DecodedUtterance(speaker, transcripts[number], [words])
        for number, words in enumerate(heard.astype(str).tolist())
    }


def test_a_speakers_shuffled_sentences_are_set_aside_and_true_ones_are_not():
    random = np.random.default_rng(0)
    caught = wronged = hard_ones = 0
    for _ in range(40):
        readings = readings_of("shuffled", 0.6, random, shift=1) | readings_of("hard", 0.17, random)
        for speaker in range(8):
            readings |= readings_of(f"usual{speaker}", 0.6, random)
        found = [readings[key].speaker for key in mismatched_transcripts(readings)]
        caught += found.count("shuffled") == 12
        hard_ones += "hard" in found
        wronged += any(speaker.startswith("usual") for speaker in found)
    assert caught >= 36 and hard_ones <= 2 and not wronged


@pytest.mark.parametrize("shift", [1, -2])
@pytest.mark.parametrize("num_speakers", [1, 6])
def test_transcripts_that_are_all_shifted_are_set_aside(shift, num_speakers):
    random = np.random.default_rng(0)
    for _ in range(20):
        readings = {}
        for speaker in range(num_speakers):
            readings |= readings_of(str(speaker), 0.6, random, shift)
        assert mismatched_transcripts(readings).keys() == readings.keys()


def test_transcripts_that_are_all_shuffled_agree_only_by_chance():
    random = np.random.default_rng(0)
    for _ in range(20):
        shuffled = readings_of("ann", 0.6, random, shift=5) | readings_of("bo", 0.6, random, shift=5)
        true = readings_of("ann", 0.2, random) | readings_of("bo", 0.2, random)
        assert agree_only_by_chance(list(shuffled.values())) and not agree_only_by_chance(list(true.values()))
    assert not agree_only_by_chance([])


@pytest.mark.parametrize("prompt", ["please say the word {} again for me right now", "hello"])
@pytest.mark.parametrize("share_right", [0.3, 0.95])
@pytest.mark.parametrize("count", [20, 200])
def test_prompts_that_are_all_alike_are_not_taken_for_shuffled(prompt, share_right, count):
    random = np.random.default_rng(0)
    readings = {}
    for number in range(count):
        said = prompt.format(number).split()
        readings[str(number)] = DecodedUtterance(
            "ann", said, [[word if random.random() < share_right else "oh" for word in said]]
        )
    assert not agree_only_by_chance(list(readings.values()))


def test_a_shift_is_found_where_neighbouring_prompts_are_alike():
    prompts = [f"{'i can see a' if number < 6 else 'where is the big'} {number}a {number}b" for number in range(12)]
    said = [prompt.split() for prompt in prompts]
    assert not mismatched_transcripts(
        {str(number): DecodedUtterance("ann", said[number], [said[number]]) for number in range(12)}
    )
    said *= 4
    shifted = {str(number): DecodedUtterance("ann", said[number - 1], [said[number]]) for number in range(48)}
    assert mismatched_transcripts(shifted).keys() == shifted.keys()


@pytest.mark.parametrize("share_right", [0.25, 0.6])
def test_true_transcripts_are_kept_where_all_are_hard_to_understand(share_right):
    random = np.random.default_rng(0)
    for _ in range(40):
        readings = readings_of("ann", share_right, random) | readings_of("bo", share_right, random)
        assert len(mismatched_transcripts(readings)) <= 1


def test_no_errors_are_counted_against_files_that_are_all_shifted(kaldi_files, child_recordings, tmp_path, caplog):
    speech = shutil.copytree(child_recordings, tmp_path / "speech")
    files = sorted(speech.glob("*/*.txt"))
    words = [file.read_text() for file in files]
    for file, text in zip(files, [*words[1:], words[0]], strict=True):
        file.write_text(text)
    result = vtln.adapt("exp/mono", speech, tmp_path / "out")
    assert result.errors is None and "shuffled" in caplog.text
    assert not json.loads((tmp_path / "out/adapt.json").read_text())["group_means"]


def test_a_speaker_whose_files_are_shuffled_moves_no_means(kaldi_files, child_recordings, tmp_path, monkeypatch):
    monkeypatch.setattr("kaldi_vtlnlt.adaptation.gmm.SAMPLE_SECONDS", 50)  # so some are not heard
    speech = shutil.copytree(child_recordings, tmp_path / "speech")
    files = sorted(speech.glob("child002/*.txt"))
    words = [file.read_text() for file in files]
    for file, text in zip(files, [*words[3:], *words[:3]], strict=True):
        file.write_text(text)
    assert vtln.adapt("exp/mono", speech, tmp_path / "out").helped
    rows = (tmp_path / "out/utterances.csv").read_text().splitlines()[1:]
    assert [not row.endswith(",,,") for row in rows] == ["child002" in row for row in rows]
