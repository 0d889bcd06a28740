"""Lattices give the posteriors and best paths that Kaldi's programs give, and that listing all paths gives."""

import io
from collections import Counter

import numpy as np
import pytest
from lattices import decode_with_kaldi
from running import bash

from kaldi_vtlnlt.kaldi.tables.lattice_paths import best_words, frame_posteriors
from kaldi_vtlnlt.kaldi.tables.lattices import read_lattice
from kaldi_vtlnlt.kaldi.tables.reader import FormatError, Reader
from kaldi_vtlnlt.kaldi.tables.reading import read_table
from kaldi_vtlnlt.kaldi.tables.values import read_integers, read_posteriors


def parse(data):
    return read_lattice(Reader(io.BufferedReader(io.BytesIO(data))))


def as_dict(posteriors):
    return Counter({(frame, label): weight for frame, label, weight in posteriors.records.tolist()})


def assert_close(ours, theirs):
    assert max(abs(ours[key] - theirs[key]) for key in ours | theirs) < 1e-4


def test_all_four_forms_agree_with_kaldi(kaldi, kaldi_files_copy):
    decode_with_kaldi("mono", "exp/mono/decode", utterances=6)
    bash("""gunzip -c exp/mono/decode/lat.*.gz >compact
        lattice-copy ark:compact ark,t:compact.txt
        lattice-copy --write-compact=false ark:compact ark:plain
        lattice-copy --write-compact=false ark:compact ark,t:plain.txt""")
    for form in ("compact", "compact.txt", "plain", "plain.txt"):
        bash(f"""lattice-to-post --acoustic-scale=0.05 ark:{form} ark:post
            lattice-best-path --acoustic-scale=0.1 ark:{form} ark:best""")
        posteriors, best = dict(read_table("ark:post", read_posteriors)), dict(read_table("ark:best", read_integers))
        lattices = dict(read_table(f"ark:{form}", read_lattice))
        assert len(lattices) == 6
        assert sum((np.abs(post.records["weight"] - 0.5) < 0.4).sum() for post in posteriors.values()) > 50
        for key, lattice in lattices.items():
            ours = frame_posteriors(lattice, 0.05)
            assert ours.num_frames == posteriors[key].num_frames
            assert_close(as_dict(ours), as_dict(posteriors[key]))
            assert best_words(lattice, [1, 10])[1] == best[key].tolist()


@pytest.mark.parametrize("seed", range(20))
def test_random_lattices_agree_with_the_list_of_their_paths(seed):
    """The states are numbered at random, and some lead nowhere or cannot be reached."""
    random = np.random.default_rng(seed)
    times, names = np.sort(random.integers(0, 6, 7)), random.permutation(7)
    pairs = [(0, 6)] + [(a, b) for a in range(7) for b in range(a + 1, 7) for _ in range(2) if random.random() < 0.3]
    arcs = [
        (a, b, int(random.integers(4)), *random.integers(1, 99, 2) / 16 + random.random(2), ids.tolist())
        for a, b in pairs
        for ids in [random.integers(1, 3, times[b] - times[a])]
    ]
    lines = [f"{names[a]} {names[b]} {w} {g},{am},{'_'.join(map(str, ids))}" for a, b, w, g, am, ids in arcs]
    lattice = parse("\n".join(["", *lines, f"{names[6]} 1,2,9", "", ""]).encode())

    def paths(state):
        if state == 6:
            yield [], 0.0, [9]
        for source, target, word, graph, acoustic, ids in arcs:
            for words, cost, later_ids in paths(target) if source == state else []:
                yield [word] * bool(word) + words, graph + acoustic / 4 + cost, ids + later_ids

    total, expected = sum(np.exp(-cost) for _, cost, _ in paths(0)), Counter()
    for _, cost, ids in paths(0):
        expected.update(dict.fromkeys(enumerate(ids), np.exp(-cost) / total))
    assert_close(as_dict(frame_posteriors(lattice, 0.25)), expected)
    assert best_words(lattice, [4]) == [min(paths(0), key=lambda path: path[1])[0]]


@pytest.mark.parametrize("text", [b"\n\n", b"\n0 1 5 1,1,7\n\n"])
def test_a_lattice_without_a_complete_path_gives_nothing(text):
    assert frame_posteriors(parse(text), 0.1) is None
    assert best_words(parse(text), [10]) == [[]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"\n0 1 5 1,1,7\n1 0 5 1,1,7\n1\n\n", "cycle"),
        (b"\n0 1 5 1,1,7\n0 1 6 1,1,7_7\n1\n\n", "number of frames"),
        (b"\n0 1 5 nan,1,7\n1\n\n", "NaN"),
        (b"\n0 1 1,1,7\n1\n\n", "expected an arc"),
        (b"\n0 1 5 1,1,-7\n1\n\n", "transition-id"),
        (b"\n0 1 5 1,1,7\n", "truncated"),
    ],
)
def test_a_damaged_lattice_is_refused(text, cause):
    with pytest.raises(FormatError, match=cause):
        frame_posteriors(parse(text), 0.1)


def test_damaged_binary_lattices_raise_nothing_but_format_errors(kaldi, tmp_path):
    (tmp_path / "text").write_text("a \n0 1 5 1,1,7_8\n0 2 6 2,1,7\n2 1 0 1,3,9\n1 1,1,3\n\n")
    random = np.random.default_rng(0)
    for compact in ("true", "false"):
        bash(f"lattice-copy --write-compact={compact} ark:text ark:binary", cwd=tmp_path)
        original, num_refused = (tmp_path / "binary").read_bytes()[2:], 0
        for _ in range(500):
            damaged = bytearray(original)
            damaged[random.integers(len(damaged))] = random.choice([0, 1, 2, 127, 255])
            try:
                frame_posteriors(parse(damaged), 0.1)
                best_words(parse(damaged), [10])
            except FormatError:
                num_refused += 1
        assert 100 < num_refused < 500
