import kaldiio
import numpy as np
import pytest

import kaldi_vtlnlt as vtln

COUNT = 1500  # enough for a second process


@pytest.fixture
def long_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    features = {f"u{number}": random.normal(size=(number % 7 + 1, 3)).astype(np.float32) for number in range(COUNT)}
    transforms = {key: random.normal(size=(2, 4)).astype(np.float32) for key in features}
    kaldiio.save_ark("feats.ark", features, scp="feats.scp")
    kaldiio.save_ark("trans.ark", transforms)
    return features, transforms


def test_two_processes_write_what_one_does(long_table, tmp_path):
    features, transforms = long_table
    vtln.transform_feats("ark:trans.ark", "scp:feats.scp", "ark,scp:two.ark,two.scp")
    vtln.transform_feats("ark:trans.ark", "ark:feats.ark", "ark:one.ark")
    assert (tmp_path / "two.ark").read_bytes() == (tmp_path / "one.ark").read_bytes()
    written = kaldiio.load_scp("two.scp")
    assert list(written) == list(features)
    for key, transform in transforms.items():
        np.testing.assert_allclose(written[key], features[key] @ transform[:, :3].T + transform[:, 3], atol=1e-5)


@pytest.mark.parametrize("key", ["u3", f"u{COUNT - 3}"])
def test_an_error_in_either_half_leaves_no_output(long_table, tmp_path, key):
    kaldiio.save_ark("trans.ark", {name: matrix for name, matrix in long_table[1].items() if name != key})
    with pytest.raises(vtln.VtlnError, match=f"no transform for {key}"):
        vtln.transform_feats("ark:trans.ark", "scp:feats.scp", "ark:out.ark")
    assert not list(tmp_path.glob("*out*"))
