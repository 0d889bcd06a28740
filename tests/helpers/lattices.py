"""Decode directories as Kaldi's steps/decode.sh leaves them, made with its programs from the committed files."""

from running import bash


def make_graph_dir(system):
    bash(f"""mkdir -p exp/{system}/graph
        cp -r data/lang/{{words.txt,phones.txt,phones}} exp/{system}/graph
        cp exp/{system}/HCLG_digits.fst exp/{system}/graph/HCLG.fst""")


def decode_with_kaldi(system, out, utterances=48, beam=13):
    """Decode the first utterances of data/children in two jobs, with the speaker-independent model."""
    make_graph_dir(system)
    model = f"exp/{system}/final.{'alimdl' if system == 'tri_sat' else 'mdl'}"
    lda = f"splice-feats $(cat exp/{system}/splice_opts) ark:- ark:- | transform-feats exp/{system}/final.mat"
    bash(f"""mkdir -p {out}/log
        echo 2 >{out}/num_jobs
        for job in 1 2; do
          awk "NR <= {utterances} && (NR > {utterances} / 2) + 1 == $job" data/children/feats.scp |
            apply-cmvn --utt2spk=ark:data/children/utt2spk scp:data/children/cmvn.scp scp:- ark:- |
            {"add-deltas" if system == "mono" else lda} ark:- ark:- |
            gmm-latgen-faster --beam={beam} --lattice-beam=6 --acoustic-scale=0.083333 --allow-partial=true \
              --word-symbol-table=exp/{system}/graph/words.txt {model} exp/{system}/graph/HCLG.fst ark:- ark:- \
              2>{out}/log/decode.$job.log | gzip >{out}/lat.$job.gz
        done""")
