import pickle

import numpy as np
import pytest
from toy import CONFIG

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.engine.system import System
from kaldi_vtlnlt.kaldi.data.datadir import DataDir
from kaldi_vtlnlt.kaldi.tables.reading import read_table
from kaldi_vtlnlt.kaldi.tables.values import read_integers


def stream(toy):
    data, alignments = DataDir.read(toy.data), dict(read_table("ark:ali/ali.1.gz", read_integers))
    for _, utterance, features in System.read(data, toy.ali, None).features(data.speakers[:1]):
        yield from zip(np.split(features, 4), np.split(alignments[utterance.key], 4), strict=True)


def estimator(**options):
    return vtln.StreamingEstimator(vtln.read_model("ali/final.mdl"), CONFIG, silence_phones=[1], **options)


@pytest.mark.parametrize("refine", ["none", "auto"])
def test_streaming_reaches_the_batch_result_in_constant_space_and_survives_a_restart(toy, refine):
    whole, resumed, sizes = estimator(refine=refine), estimator(refine=refine), []
    np.testing.assert_array_equal(whole.transform, np.eye(39, 40))
    for features, alignment in stream(toy):
        whole.update(features, alignment)
        resumed.update(features, alignment)
        resumed.save("state")
        resumed = estimator(refine=refine)
        resumed.restore("state")
        np.testing.assert_array_equal(resumed.transform, whole.transform)
        sizes.append(len(pickle.dumps(whole)))
    assert len(set(sizes)) == 1
    batch = vtln.estimate(*toy.inputs, "out", refine=refine, pool=False)
    assert (whole.warp, whole.num_frames) == (batch.warps["ann"], batch.frames["ann"])
    assert whole.interval == pytest.approx(batch.intervals["ann"], abs=5e-3)
    np.testing.assert_allclose(
        whole.transform[:, :39], dict(vtln.read_matrices("ark:out/trans.1"))["ann"][:, :39], atol=0.03
    )


def test_bad_updates_and_states(toy):
    estimator().save("state")
    for action, message in [
        (lambda: estimator(refine="auto").restore("state"), "another model or other options"),
        (lambda: estimator().restore("ali/num_jobs"), "cannot read"),
        (lambda: estimator().update(np.zeros((2, 13)), [3, 3]), "expected 2 x 39"),
        (lambda: estimator().update(np.zeros((1, 39)), [99]), "another model"),
    ]:
        with pytest.raises(vtln.VtlnError, match=message):
            action()
