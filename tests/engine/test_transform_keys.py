import numpy as np
import pytest

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.engine.system import System
from kaldi_vtlnlt.kaldi.data.datadir import DataDir


@pytest.mark.parametrize(("beside", "scale"), [(None, 2), ("spk2warp", 2), ("utt2warp", 3)])
def test_an_utterance_never_gets_the_transform_of_a_speaker_of_its_name(toy, beside, scale):
    """Utterance 2 belongs to speaker 1, and there is a speaker 2."""
    entry = (toy.data / "feats.scp").read_text().split()[1]
    directory = toy.root / "numbered"
    directory.mkdir()
    (directory / "feats.scp").write_text("".join(f"{key} {entry}\n" for key in "123"))
    (directory / "utt2spk").write_text("1 1\n2 1\n3 2\n")
    data = DataDir.read(directory)

    def features(transform_dir):
        system = System.read(data, "ali", transform_dir)
        return {utterance.key: values for _, utterance, values in system.features(data.speakers)}

    plain = features(None)["2"]
    scales = {"1": 2, "2": 3, "3": 4} if beside else {"1": 2, "2": 3}
    vtln.write_matrices("ark:warps/trans.1", [(key, value * np.eye(plain.shape[1])) for key, value in scales.items()])
    (toy.root / "warps/num_jobs").write_text("1\n")
    if beside:
        (toy.root / "warps" / beside).touch()
    np.testing.assert_allclose(features("warps")["2"], scale * plain, rtol=1e-5)
