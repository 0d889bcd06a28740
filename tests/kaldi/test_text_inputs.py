import pytest
from running import contents
from toy import make_toy

from kaldi_vtlnlt import MfccConfig, VtlnError, estimate, make_transforms, read_mfcc_config
from kaldi_vtlnlt.kaldi.data.datadir import DataDir, read_transcripts

VARIANTS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf16 without mark": lambda text: text.encode("utf-16-le"),
    "tabs": lambda text: "".join(line.replace(" ", "\t", 1) for line in text.splitlines(True)).encode(),
    "spaces and blank lines": lambda text: ("\n" + text.replace("\n", " \t\n\n ")).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "unsorted": lambda text: "".join(reversed(text.splitlines(True))).encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_clean_result(tmp_path, variant):
    toy = make_toy(tmp_path / "a path with spaces", {"zoë": 0.8, "李": 0.9, "a": 1.1}, cmvn_opts="--norm-means=true")
    config = toy.root / "conf/mfcc.conf"
    estimate(*toy.inputs, tmp_path / "clean", mfcc_config=config)
    for path in [
        *toy.data.iterdir(),
        config,
        toy.ali / "num_jobs",
        toy.ali / "cmvn_opts",
        toy.lang / "phones/silence.csl",
    ]:
        path.write_bytes(VARIANTS[variant](path.read_text()))
    estimate(*toy.inputs, tmp_path / "variant", mfcc_config=config)
    assert contents(tmp_path / "variant") == contents(tmp_path / "clean")

    (tmp_path / "warps").write_bytes(VARIANTS[variant]("zoë 0.8\n"))
    make_transforms(tmp_path / "warps", f"ark:{tmp_path}/trans", mfcc_config=config)
    assert (tmp_path / "trans").read_bytes() in (tmp_path / "clean/raw_trans.1").read_bytes()


def test_configuration_syntax(tmp_path):
    path = tmp_path / "mfcc.conf"
    path.write_text("# note\n--use_energy=FALSE  # why\n--htk-compat\n--num-ceps=9\n--num-ceps=10\n--high-freq=-2e2\n")
    assert read_mfcc_config(path) == MfccConfig(use_energy=False, htk_compat=True, num_ceps=10, high_freq=-200)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--num-cepz=3", "unknown or unsupported option --num-cepz"),
        ("--low-freq=20,5", "with a point"),
        ("--use-energy=maybe", "neither true nor false"),
        ("num-ceps=3", "not an option"),
        ("--num-ceps=40", "between 1 and --num-mel-bins"),
        ("--num-mel-bins=999999999", "between 3 and"),
        ("--vtln-warp=0.9", "warped already"),
    ],
)
def test_bad_configurations(tmp_path, line, message):
    (tmp_path / "mfcc.conf").write_text(line)
    with pytest.raises(VtlnError, match=rf"mfcc\.conf: .*{message}"):
        read_mfcc_config(tmp_path / "mfcc.conf")


def test_speakers_come_from_spk2utt_or_else_are_the_utterances(toy, caplog):
    utt2spk = DataDir.read(toy.data).utt2spk
    (toy.data / "utt2spk").unlink()
    assert DataDir.read(toy.data).utt2spk == {key: key for key in utt2spk}
    assert "each utterance is its own speaker" in caplog.text
    (toy.data / "spk2utt").write_text("".join(f"{s} {s}-0 {s}-1 {s}-2\n" for s in set(utt2spk.values())))
    assert DataDir.read(toy.data).utt2spk == utt2spk


@pytest.mark.parametrize(
    ("name", "line", "message"),
    [
        ("utt2spk", "ann-0 bob", "utt2spk:13: duplicate key ann-0"),
        ("utt2spk", "eve-0", "utt2spk:13: expected a key and a value"),
        ("spk2utt", "bob ann-0", "ann-0 is under two speakers"),
        ("feats.scp", "eve-0 x.ark:3", "no speaker for eve-0"),
        ("cmvn.scp", "ann x.ark:3", "no statistics for speaker bob"),
    ],
)
def test_inconsistent_directories(toy, name, line, message):
    with open(toy.data / name, "a") as stream:
        print(line, file=stream)
    with pytest.raises(VtlnError, match=message):
        DataDir.read(toy.data)


def test_transcripts_in_another_case_and_unknown_words(tmp_path, caplog):
    files = {"words.txt": "<eps> 0\n<UNK> 1\nUS 2\nus 3\nCAFÉ 4\n", "oov.int": "1\n", "text": "a us US café zzz\nb\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert read_transcripts(tmp_path / "text", tmp_path) == {"a": (3, 2, 4, 1), "b": ()}
    assert "zzz" in caplog.text
