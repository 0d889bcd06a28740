"""`split-data`. test_real_kaldi.py compares it with Kaldi's utils/split_data.sh."""

from pathlib import Path

import pytest

import kaldi_vtlnlt as vtln


def test_the_parts_add_up_to_the_tables_and_replace_an_earlier_split(kaldi_files_copy):
    vtln.split_data("data/children", "split", nj=4)
    vtln.split_data("data/children", "split", nj=3)
    parts = sorted(Path("split").iterdir())
    assert [part.name for part in parts] == ["1", "2", "3"]
    for name in ("utt2spk", "spk2utt", "feats.scp", "cmvn.scp", "wav.scp", "text"):
        assert "".join((part / name).read_text() for part in parts) == Path("data/children", name).read_text()


@pytest.mark.parametrize(
    ("out", "nj", "cause"), [("split", 5, "4 speakers"), ("exp/mono", 2, "exp/mono: it is not empty")]
)
def test_too_many_jobs_and_a_foreign_output_are_refused(kaldi_files_copy, out, nj, cause):
    with pytest.raises(vtln.VtlnError, match=cause):
        vtln.split_data("data/children", out, nj=nj)
