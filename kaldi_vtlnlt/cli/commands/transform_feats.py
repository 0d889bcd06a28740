"""Apply a matrix, or a table of them, to features.

<transform> is a file or an rspecifier. Unlike in Kaldi, a missing transform is an error.

Example:
  kaldi-vtlnlt transform-feats --utt2spk=ark:utt2spk ark:raw_trans.1 scp:feats.scp ark:warped.ark
"""

from ...commands.transform_feats import transform_feats

FUNCTION = transform_feats
