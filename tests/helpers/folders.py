"""Folders of speech for `adapt`, and what it reads in them."""

from kaldi_vtlnlt.importers.reading import read_corpus
from kaldi_vtlnlt.importers.words import Vocabulary

WORDS = """a at an ann bo cat dog go hello here is it it's look no said sat she the want we what who you i um cookie
    gonna ice cream zoë's zero one two three four five six seven eight nine ten twenty thirty hundred"""


def make(folder, *recordings, files=None):
    """Write empty recordings, and files of text or bytes."""
    for name, content in (dict.fromkeys(recordings, b"") | (files or {})).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def read(speech, words=WORDS, **options):
    return read_corpus(speech, Vocabulary(words.split()), needs_audio=True, **options)


def said(speech, words=WORDS, **options):
    """The speaker, times and transcript of each utterance."""
    utterances = read(speech, words, **options).utterances
    return [(each.speaker, each.as_stored.segment, each.transcript) for each in utterances]


def texts(speech, words=WORDS, **options):
    return [transcript for _, _, transcript in said(speech, words, **options)]


def textgrid(tiers, end=60):
    """Praat's long text form, from each tier's (start, end, label)."""
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0", f"xmax = {end}"]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, intervals) in enumerate(tiers.items(), 1):
        lines += [f"    item [{number}]:", '        class = "IntervalTier"', f'        name = "{name}"']
        lines += ["        xmin = 0", f"        xmax = {end}", f"        intervals: size = {len(intervals)}"]
        for place, (start, stop, label) in enumerate(intervals, 1):
            lines += [f"        intervals [{place}]:", f"            xmin = {start}", f"            xmax = {stop}"]
            lines.append(f'            text = "{label}"')
    return "\n".join(lines) + "\n"
