"""The examples in the README and the docs run."""

import json
import re
import sys
from importlib.util import find_spec

import pytest
from running import ROOT, bash, skip_unless, succeed

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)
    assert found
    return found


def examples(page):
    """The shell blocks of a user's page, without its first, which installs the package."""
    install, *rest = blocks(page, "sh")
    assert install.startswith("pip install")
    return rest


def test_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    _, set_up, example = blocks("README.md", "sh")  # the first is the AN4 recipe, which has its own tests
    # The demo and this suite are too long to run from here; the demo has a test of its own.
    assert [line.split()[0] for line in set_up.splitlines()] == ["recipes/demo/run.sh", "tests/run.sh"]
    install, command = example.splitlines()
    assert install.startswith("pip install")

    # Another processor may round a word or two differently, so the figures are held to about a point.
    printed, shown = succeed(command.split()).stdout, blocks("README.md", "text")[0]
    figure = r"[-+]?\d+\.\d+"
    assert re.sub(figure, "", printed).startswith(re.sub(figure, "", shown))
    for ours, theirs in zip(re.findall(figure, printed), re.findall(figure, shown), strict=True):
        assert float(ours) == pytest.approx(float(theirs), abs=1.2)


def test_vosk_page(tmp_path, monkeypatch, child_recordings):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    succeed(examples("docs/vosk.md")[0].split())
    recognised = succeed([sys.executable, "-c", *blocks("docs/vosk.md", "python")]).stdout
    assert recognised.lower().split() == (child_recordings / "child001/001.txt").read_text().lower().split()
    assert 1 < len(list(tmp_path.glob("models/*"))) <= 5


def test_python_page(kaldi_files_copy):
    succeed([sys.executable, "-c", "\n".join(blocks("docs/python.md", "python"))])


def test_lhotse_page(tmp_path):
    skip_unless(find_spec("lhotse"), "the lhotse extra is not installed")
    succeed([sys.executable, "-c", "\n".join(blocks("docs/lhotse.md", "python"))], cwd=tmp_path)


def lay_out_chain_system(vosk):
    """The parts of a Vosk model, where Kaldi's chain recipes leave them."""
    bash(f"""
        mkdir -p exp/chain/tdnn/graph exp/nnet3/extractor
        cp {vosk}/conf/mfcc.conf conf/mfcc_hires.conf
        cp {vosk}/am/final.mdl exp/chain/tdnn
        cp data/lang/phones.txt exp/chain/tdnn
        cp {vosk}/graph/{{HCLG.fst,words.txt}} data/lang/phones.txt exp/chain/tdnn/graph
        echo 3 >exp/chain/tdnn/frame_subsampling_factor
        echo --norm-means=false --norm-vars=false >exp/chain/tdnn/cmvn_opts
        cp {vosk}/ivector/{{final.*,global_cmvn.stats,online_cmvn.conf}} exp/nnet3/extractor
        xargs <{vosk}/ivector/splice.conf >exp/nnet3/extractor/splice_opts""")


def test_guide(kaldi_recipe, shared):
    lay_out_chain_system(shared / "vosk/men")
    bash("""
        head -n 10 data/children/digits.list >few
        utils/subset_data_dir.sh --utt-list few data/children data/digits
        # The children stand in for training speakers.
        utils/subset_data_dir.sh --utt-list data/children/adapt.list data/children data/train
        steps/train_sat.sh --num-iters 4 --fmllr-iters 2 --realign-iters "" 200 600 data/train data/lang \
          exp/tri_lda_ali_adapt exp/sat
        cp data/lang/G_digits.fst data/lang/G.fst
        for system in mono tri_lda sat; do utils/mkgraph.sh data/lang exp/$system exp/$system/graph; done""")
    # tests/commands/test_perturb.py tries the example of perturb.
    training = [block for block in examples("docs/training.md") if not block.startswith("kaldi-vtlnlt perturb")]
    for block in examples("docs/kaldi.md") + training:
        bash(block)
    bash("ln -s sat exp/tri3; ln -s digits data/kids")
    [added_line] = re.findall(r"^\+(.*)", blocks("README.md", "diff")[0], re.MULTILINE)
    bash(f"decode_cmd=run.pl; {added_line}")
    assert json.loads((kaldi_recipe / "exp/chain/tdnn_children/warp_model.json").read_text())["warp"] < 0.95
    for decode_dir in (
        "exp/sat/decode_fmllr",
        "exp/sat/decode_vtln",
        "exp/sat/decode_unsupervised",
        "exp/sat_vtln/decode",
        "exp/group/decode",
        "exp/tri3/decode_kids",
        "exp/chain/tdnn_children/decode",
    ):
        assert (kaldi_recipe / decode_dir / "lat.2.gz").exists()


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text().lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        assert not anchor or anchor in anchors(page.parent / target)
