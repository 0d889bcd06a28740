import gzip
import re
from pathlib import Path

import kaldiio
import numpy as np
import pytest
from running import FIXTURES, ROOT, bash, cli, cli_error, contents

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.data.writing import split_like_kaldi

DATA = Path("data/children")
NEW = Path("data/new")
LATTICES = FIXTURES.parent / "lattices"

pytestmark = pytest.mark.usefixtures("kaldi_files_copy")


def table(path):
    return dict(line.strip().split(maxsplit=1) for line in Path(path).read_text().splitlines())


def write_table(path, entries):
    Path(path).write_text("".join(f"{key} {value}\n" for key, value in sorted(entries.items())))


def matrices(scp):
    return dict(vtln.read_matrices(f"scp:{scp}"))


def alignments(directory):
    """Those of each job, read by another library than ours."""
    jobs = []
    for job in range(1, int(Path(directory, "num_jobs").read_text()) + 1):
        with gzip.open(f"{directory}/ali.{job}.gz") as stream:
            jobs.append({key: value.tolist() for key, value in kaldiio.load_ark(stream)})
    return jobs


def add_recordings():
    """Makes each speaker's utterances segments of one recording, and adds rarer tables."""
    utt2spk = table(DATA / "utt2spk")
    write_table(DATA / "segments", {key: f"rec-{speaker} 0.5 1.5" for key, speaker in utt2spk.items()})
    write_table(DATA / "utt2uniq", {key: f"first-{key}" for key in utt2spk})
    write_table(DATA / "utt2lang", dict.fromkeys(utt2spk, "en"))
    write_table(DATA / "spk2gender", dict.fromkeys(utt2spk.values(), "f"))
    for name, value in (("wav.scp", "{}.wav"), ("reco2file_and_channel", "{} A"), ("reco2dur", "9.5")):
        write_table(DATA / name, {f"rec-{speaker}": value.format(speaker) for speaker in utt2spk.values()})


def lattice_dir(form):
    directory = Path("exp/lats")
    directory.mkdir(exist_ok=True)
    (directory / "lat.1.gz").write_bytes((LATTICES / f"{form}.gz").read_bytes())
    return directory


@pytest.mark.parametrize("per_utterance", [False, True])
def test_each_copy_is_its_original_times_the_matrix_of_its_warp(per_utterance):
    before = contents(DATA)
    vtln.perturb(DATA, NEW, copies=3, min_warp=1.05, max_warp=1.2, include_original=True, per_utterance=per_utterance)
    assert contents(DATA) == before
    config = vtln.read_mfcc_config("conf/mfcc.conf")
    originals, copies = matrices(DATA / "feats.scp"), matrices(NEW / "feats.scp")
    assert set(copies) == {start + key for start in ("", "vtlp1-", "vtlp2-", "vtlp3-") for key in originals}

    utt2spk, utt2uniq = table(NEW / "utt2spk"), table(NEW / "utt2uniq")
    warps = table(NEW / ("utt2warp" if per_utterance else "spk2warp"))
    assert len(set(warps.values())) > 10
    for key, features in copies.items():
        warp = float(warps[key if per_utterance else utt2spk[key]])
        assert warp == 1 if key in originals else 1.05 <= warp <= 1.2
        expected = originals[utt2uniq[key]] @ vtln.warp_matrix(config, warp).T
        np.testing.assert_allclose(features, expected, atol=1e-3)
    for speaker, stats in matrices(NEW / "cmvn.scp").items():
        frames = np.vstack([copies[key] for key in copies if utt2spk[key] == speaker]).astype(float)
        np.testing.assert_allclose(stats[0], [*frames.sum(axis=0), len(frames)], rtol=1e-4, atol=0.1)
    assert (NEW / "conf/mfcc.conf").read_text() == (DATA / "conf/mfcc.conf").read_text()


def test_all_tables_take_the_new_ids():
    add_recordings()
    cli("perturb", "--copies=10", "--prefix=w", DATA, NEW)
    prefixes = [f"w{number}-" for number in range(1, 11)]
    kept = ("text", "utt2uniq", "utt2lang", "utt2dur", "utt2num_frames", "spk2gender", "spk2true_warp")
    for name in (*kept, "wav.scp", "reco2file_and_channel", "reco2dur", "segments", "utt2spk"):
        renames_value = name in ("segments", "utt2spk")
        old = table(DATA / name)
        expected = {start + key: start * renames_value + old[key] for start in prefixes for key in old}
        assert list(table(NEW / name).items()) == sorted(expected.items()), name
    assert (NEW / "frame_shift").read_text() == (DATA / "frame_shift").read_text()


def add_further_tables():
    """Adds tables under names that Kaldi does not know, and gives their lines."""
    add_recordings()
    utt2spk = table(DATA / "utt2spk")
    speakers = sorted(set(utt2spk.values()))
    tables = {
        "text.lc.rm": [f"{key} word\u00a0{key}" for key in utt2spk],
        "nbest": [f"{key}\t{rank}" for key in utt2spk for rank in ("second", "first")],
        "hard.list": [max(utt2spk)],
        "ages.txt": [f"{speaker} 7" for speaker in speakers],
        "rooms": [f"rec-{speaker} kitchen" for speaker in speakers],
    }
    for name, lines in tables.items():
        (DATA / name).write_text("".join(f"{line}\n" for line in lines), "utf-16" if name == "ages.txt" else "utf-8")
    with open(DATA / "text.lc.rm", "a") as stream:  # as after fix_data_dir.sh, which does not filter it
        stream.writelines(f"gone{number} word\n" for number in range(500))
    return tables


def test_tables_of_any_name_take_the_new_ids_and_other_files_are_named(caplog):
    tables = add_further_tables()
    write_table(DATA / "reco2utt", {f"rec-{speaker}": keys for speaker, keys in table(DATA / "spk2utt").items()})
    others = {"README": b"Read aloud.\n", "notes.bin": b"a\0\0\1", "utt2dur.bak": (DATA / "utt2dur").read_bytes()}
    others["weights"] = "".join(f"{key} [\n 1 2 ]\n" for key in table(DATA / "text")).encode()
    for name, content in others.items():
        (DATA / name).write_bytes(content)
    vtln.perturb(DATA, NEW, nj=1)
    for name, lines in tables.items():
        assert (NEW / name).read_text() == "".join(f"vtlp{copy}-{line}\n" for copy in (1, 2) for line in lines)
    assert list(table(NEW / "reco2utt").values()) == list(table(NEW / "spk2utt").values())
    assert all(name in caplog.text and not (NEW / name).exists() for name in others)
    assert "scratch" not in caplog.text

    (DATA / "rooms").unlink()
    (NEW / "mine").write_text((NEW / "rooms").read_text())
    vtln.perturb(DATA, NEW, nj=1)
    assert not (NEW / "rooms").exists() and (NEW / "mine").exists()


def test_a_subset_has_its_own_lines_of_tables_of_any_name():
    tables = add_further_tables()
    key, speaker = min(table(DATA / "utt2spk").items())
    Path("few").write_text(f"{key}\n")
    vtln.subset_data(DATA, "few", NEW)
    for name, lines in tables.items():
        expected = [line for line in lines if line.split()[0] in (key, speaker, f"rec-{speaker}")]
        assert (NEW / name).read_text().splitlines() == expected


def test_tables_that_no_longer_hold_are_named(caplog):
    Path("noise").mkdir()
    files = {"wav.scp": f"r {FIXTURES}/mfcc/child.wav", "segments": "a r 0 0.5", "utt2spk": "a a"}
    for name, line in (files | {"rooms": "r kitchen", "text.tc": "a One"}).items():
        Path("noise", name).write_text(f"{line}\n")
    vtln.add_noise("noise", NEW, snr=10)
    assert (NEW / "text.tc").read_text() == "a One\n"
    assert not (NEW / "rooms").exists() and "recording of its own: rooms" in caplog.text

    (DATA / "text.tc").write_text((DATA / "text").read_text())
    vtln.cut_words(DATA, "data/lang", "exp/mono_ali_adapt", "cut", num_words=1)
    assert not Path("cut/text.tc").exists() and "text.tc" in caplog.text


def test_the_warps_follow_the_seed_and_not_the_jobs_or_the_other_speakers():
    vtln.perturb(DATA, NEW, nj=1, seed=7)
    first = contents(NEW)
    vtln.perturb(DATA, NEW, nj=3, seed=7)
    assert contents(NEW) == first

    Path("few").write_text(list(table(DATA / "utt2spk"))[-1] + "\n")
    vtln.subset_data(DATA, "few", "data/few")
    vtln.perturb("data/few", "data/few_new", seed=7)
    assert table("data/few_new/spk2warp").items() < table(NEW / "spk2warp").items()
    vtln.perturb(DATA, "data/other", seed=8)
    assert not table("data/other/spk2warp").items() & table(NEW / "spk2warp").items()


def test_the_warps_fill_their_range_evenly():
    vtln.perturb(DATA, NEW, copies=10, per_utterance=True)
    warps = np.sort([float(warp) for warp in table(NEW / "utt2warp").values()])
    assert np.abs(warps - np.linspace(0.9, 1.3, len(warps))).max() < 0.4 * 1.63 / len(warps) ** 0.5  # Kolmogorov, 1%


def test_fake_statistics_stay_fake():
    fake = np.array([[0] * 13 + [1], [1] * 13 + [0]])
    speakers = table(DATA / "spk2utt")
    vtln.write_matrices(f"ark,scp:fake.ark,{DATA}/cmvn.scp", [(speaker, fake) for speaker in speakers])
    vtln.perturb(DATA, NEW)
    statistics = matrices(NEW / "cmvn.scp")
    assert len(statistics) == 2 * len(speakers)
    for stats in statistics.values():
        np.testing.assert_array_equal(stats / stats[0, -1], fake)


def test_alignments_are_copied_under_the_new_ids():
    vtln.perturb(DATA, NEW, include_original=True, ali_dir="exp/mono_ali_all", new_ali_dir="exp/new")
    first, second = alignments("exp/mono_ali_all")
    originals = first | second
    first, second = alignments("exp/new")
    assert [*first, *second] == list(table(NEW / "feats.scp"))
    assert len(first) == len(second)
    assert first | second == {key: originals[original] for key, original in table(NEW / "utt2uniq").items()}
    assert Path("exp/new/final.mdl").read_bytes() == Path("exp/mono/final.mdl").read_bytes()


def test_missing_alignments_and_fmllr_are_reported_and_an_earlier_output_is_replaced(caplog):
    vtln.perturb(DATA, NEW, ali_dir="exp/mono_ali_all", new_ali_dir="exp/new")
    vtln.perturb(DATA, NEW, ali_dir="exp/tri_sat_ali_adapt", new_ali_dir="exp/new")
    assert "utterances are missing, and so will their copies be (28)" in caplog.text
    assert "fMLLR transforms" in caplog.text
    assert [len(job) for job in alignments("exp/new")] == [40]
    assert not Path("exp/new/trans.1").exists() and not Path("exp/new/ali.2.gz").exists()


@pytest.mark.parametrize("form", ["compact", "plain", "text"])
def test_lattices_are_copied_byte_for_byte(form):
    vtln.perturb(DATA, NEW, ali_dir=lattice_dir(form), new_ali_dir="exp/new")
    original = gzip.decompress((LATTICES / f"{form}.gz").read_bytes())
    keys = "|".join(table(DATA / "utt2spk")).encode()
    assert len(re.findall(keys, original)) == 3
    expected = b"".join(re.sub(keys, start + rb"\g<0>", original) for start in (b"vtlp1-", b"vtlp2-"))
    assert gzip.decompress(Path("exp/new/lat.1.gz").read_bytes()) == expected


@pytest.mark.parametrize("form", ["compact", "plain", "text"])
def test_damaged_lattices_are_refused_before_anything_is_written(form):
    archive = lattice_dir(form) / "lat.1.gz"
    whole = gzip.decompress(archive.read_bytes())
    alignment = gzip.decompress(Path("exp/mono_ali_all/ali.1.gz").read_bytes())
    for damaged in (whole[:40], whole[:90], whole[: len(whole) // 2], whole[:-1], alignment):
        archive.write_bytes(gzip.compress(damaged))
        with pytest.raises(vtln.VtlnError, match=r"lat\.1\.gz: key .*(truncated|another kind)"):
            vtln.perturb(DATA, NEW, ali_dir=archive.parent, new_ali_dir="exp/new")
        assert not NEW.exists() and not list(Path("exp").glob("*new*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_warp": 1.2, "max_warp": 1.1}, "is above --max-warp"),
        ({"max_warp": 1.5}, "below 1.5"),
        ({"copies": 0}, "--copies"),
        ({"prefix": "a b"}, "--prefix"),
        ({"method": "none"}, "unknown method"),
        ({"ali_dir": "exp/mono_ali_all"}, "go together"),
        ({"ali_dir": "exp/mono", "new_ali_dir": "exp/new"}, "neither ali.1.gz nor lat.1.gz"),
        ({"ali_dir": "exp/mono_ali_all", "new_ali_dir": "exp/mono_ali_all"}, "also the input"),
        ({"ali_dir": "exp/mono_ali_all", "new_ali_dir": "exp/mono"}, "not empty"),
        ({"ali_dir": "exp/mono_ali_all", "new_ali_dir": NEW}, "is the new data directory"),
    ],
)
def test_bad_options_are_refused(options, message):
    before = contents(".")
    with pytest.raises(vtln.VtlnError, match=message):
        vtln.perturb(DATA, NEW, **options)
    assert contents(".") == before


def test_warped_data_and_clashing_ids_are_refused():
    vtln.perturb(DATA, NEW)
    assert "warped already" in cli_error("perturb", NEW, "data/again")
    Path("clash").mkdir()
    entry = next(iter(table(DATA / "feats.scp").values()))
    write_table("clash/feats.scp", {"a": entry, "vtlp1-a": entry})
    with pytest.raises(vtln.VtlnError, match="another --prefix"):
        vtln.perturb("clash", "data/again", include_original=True)


def test_the_first_example_of_the_manual_runs():
    bash(re.search(r"```sh\n(kaldi-vtlnlt .*?)```", (ROOT / "docs/training.md").read_text(), re.DOTALL)[1])
    assert sum(len(job) for job in alignments("exp/mono_ali_vtlp")) == 3 * 48


def speakers_of_sizes(sizes):
    return {
        f"s{speaker:02}-{index:02}": f"s{speaker:02}" for speaker, size in enumerate(sizes) for index in range(size)
    }


def test_jobs_are_evened_out_by_whole_speakers():
    jobs = split_like_kaldi(speakers_of_sizes([9, 1, 1, 1, 1, 5]), 3)
    assert [len(job) for job in jobs] == [9, 4, 5]


def test_kaldis_scripts_take_the_data_and_the_alignments(kaldi_scripts):
    kaldi_scripts()
    vtln.perturb(DATA, "data/plain", per_utterance=True)
    add_recordings()
    vtln.perturb(DATA, NEW, include_original=True, ali_dir="exp/mono_ali_all", new_ali_dir="exp/ali")
    bash(f"""
        utils/validate_data_dir.sh data/plain
        utils/validate_data_dir.sh {NEW}
        steps/train_deltas.sh --num-iters 2 --realign-iters "" 80 100 {NEW} data/lang exp/ali exp/tri""")
    logs = "".join(path.read_text() for path in Path("exp/tri/log").glob("acc.1.*.log"))
    assert re.findall(r"Done (\d+) files, (\d+) with errors", logs) == [("72", "0"), ("72", "0")]


def test_kaldi_takes_the_alignments_and_the_lattices(kaldi):
    vtln.perturb(DATA, NEW, include_original=True, ali_dir="exp/mono_ali_all", new_ali_dir="exp/ali")
    log = bash(f"""apply-cmvn --utt2spk=ark:{NEW}/utt2spk scp:{NEW}/cmvn.scp scp:{NEW}/feats.scp ark:- |
        add-deltas ark:- ark:- | gmm-acc-stats-ali exp/ali/final.mdl ark:- 'ark:gunzip -c exp/ali/ali.*.gz |' acc""")
    assert "Done 144 files, 0 with errors" in log.stderr

    best_paths = "lattice-best-path 'ark:gunzip -c {}/lat.1.gz |' ark:/dev/null ark,t:-"
    for form in ("compact", "plain", "text"):
        vtln.perturb(DATA, NEW, ali_dir=lattice_dir(form), new_ali_dir="exp/new_lats")
        lines = bash(best_paths.format("exp/lats")).stdout.splitlines()
        assert len(lines) == 3
        expected = [start + line for start in ("vtlp1-", "vtlp2-") for line in lines]
        assert bash(best_paths.format("exp/new_lats")).stdout.splitlines() == expected


def test_jobs_are_those_of_kaldis_script(kaldi_scripts):
    kaldi_scripts()
    random = np.random.default_rng(0)
    for _ in range(40):
        utt2spk = speakers_of_sizes(random.integers(1, 12, random.integers(2, 30)))
        parts = [f"part{job}" for job in range(random.integers(1, len(set(utt2spk.values())) + 1))]
        write_table("utt2spk", utt2spk)
        bash(f"utils/split_scp.pl --utt2spk=utt2spk utt2spk {' '.join(parts)}")
        assert split_like_kaldi(utt2spk, len(parts)) == [list(table(part)) for part in parts]
