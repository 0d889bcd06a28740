"""The command that `adapt` prints for a GMM system runs as printed, on exactly the speech that was adapted."""

import shlex
from pathlib import Path

import pytest
from running import bash, cli, contents

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import read_lines, read_map, write_lines, write_map


@pytest.fixture(autouse=True)
def keys(kaldi_files_copy, kaldi_scripts):
    """Lays out a recipe whose `few` has two speakers, and gives their utterances. Its scoring needs a complete text."""
    kaldi_scripts()
    Path("local").mkdir()
    Path("local/score.sh").write_text(
        '#!/usr/bin/env bash\ncmp <(cut -d" " -f1 $3/text) <(cut -d" " -f1 $3/utt2spk) && touch scored\n'
    )
    Path("local/score.sh").chmod(0o755)
    keys = read_lines("data/children/adapt.list")[2:8]
    write_lines("list", keys)
    vtln.subset_data("data/children", "list", "few")
    return keys


def adapt_and_decode(*options, model="exp/tri_lda"):
    """Give the data directory that the command names, and the utterances that it decoded."""
    before = contents("few")
    said = cli("adapt", "--nj=1", "--write-anyway", *options, model, "few", "out").stderr
    assert contents("few") == before
    command = said.partition("Next: ")[2]
    bash(command)
    *_, data, decoded = shlex.split(command)
    paths = bash(f"gunzip -c {decoded}/lat.*.gz | lattice-best-path ark:- ark,t:-").stdout
    return data, [line.split()[0] for line in paths.splitlines()]


def test_a_complete_data_directory_is_named_and_scored(keys):
    assert adapt_and_decode() == ("few", keys)
    assert Path("scored").exists() and not Path("out/data").exists()


def test_speakers_that_were_not_chosen_are_not_decoded(keys):
    assert adapt_and_decode("--speakers=child002") == ("out/data", [key for key in keys if "child002" in key])
    assert Path("scored").exists()
    bash("utils/validate_data_dir.sh --no-wav out/data")


def test_a_speaker_with_only_duplicates_is_not_decoded(keys):
    for name, original in (("feats.scp", keys[0]), ("text", keys[0]), ("cmvn.scp", "child001")):
        table = read_map(f"few/{name}")
        write_map(f"few/{name}", table | {"twin": table[original]})
    write_map("few/utt2spk", read_map("few/utt2spk") | {"twin": "twin"})
    data, decoded = adapt_and_decode()
    assert data == "out/data" and len(decoded) == len(keys)


def test_missing_statistics_are_those_of_the_transforms(keys):
    Path("few/cmvn.scp").unlink()
    assert adapt_and_decode() == ("out/data", keys)
    frames = sum(len(matrix) for key, matrix in vtln.read_matrices("scp:few/feats.scp") if "child001" in key)
    assert dict(vtln.read_matrices("scp:out/data/cmvn.scp"))["child001"][0, -1] == frames


def test_tables_that_kaldi_cannot_read_are_rewritten(keys):
    write_lines("few/feats.scp", reversed(read_lines("few/feats.scp")))
    Path("few/utt2spk").unlink()
    assert adapt_and_decode() == ("out/data", keys)


@pytest.mark.parametrize("change", ["rm few/text", "sed -i.bak 1d few/text", "rm local/score.sh"])
def test_scoring_is_skipped_where_it_would_fail(keys, change):
    bash(change)
    assert adapt_and_decode() == ("few", keys)


def test_a_model_from_an_archive_is_decoded_in_the_output(keys):
    bash("tar czf lda.tar.gz -C exp tri_lda")
    assert adapt_and_decode("--group-means=false", model="lda.tar.gz") == ("few", keys)
    assert Path("out/final.mdl").read_bytes() == Path("exp/tri_lda/final.mdl").read_bytes()
