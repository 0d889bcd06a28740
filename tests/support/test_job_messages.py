from dataclasses import dataclass

import pytest

from kaldi_vtlnlt.support.atomic import SCRATCH
from kaldi_vtlnlt.support.errors import log
from kaldi_vtlnlt.support.jobs import Jobs


@dataclass
class WarningJob:
    name: str

    def __len__(self):
        return 0

    def source_files(self):
        return []

    def run(self, results, tick):
        log.warning("from every job")
        log.warning("from %s", self.name)


@pytest.mark.parametrize("names", ["a", "ab"])
def test_warnings_of_jobs_are_shown_once_also_when_their_work_is_reused(tmp_path, caplog, names):
    (tmp_path / SCRATCH).mkdir()
    for _ in range(2):
        caplog.clear()
        Jobs(tmp_path).run([WarningJob(name) for name in names], "warn")
        assert caplog.messages == ["from every job", *[f"from {name}" for name in names]]
