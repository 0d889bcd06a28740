"""Find each speaker's warp and transforms from alignments.

<ali-dir> holds the model and ali.N.gz. <out-dir> gets spk2warp, trans.1 for steps/decode.sh --transform-dir,
and raw_trans.1 for the stored features.

Example:
  kaldi-vtlnlt estimate data/kids data/lang exp/tri_ali_kids exp/vtln_kids
"""

from ...commands.estimate import estimate

FUNCTION = estimate
HELP = {
    "num_iters": "the number of passes (by default until the warp settles)",
    "logdet_scale": "the weight of the Jacobian",
    "refine": "none for the pure warp; auto adds corrections that grow with the amount of speech",
    "pool": "with --refine=auto, let the speakers of the directory inform each other",
    "lvtln": "choose among the matrices of this final.lvtln, on its grid",
    "norm_type": "none, or offset to fit one for each candidate (the default with --lvtln)",
}
