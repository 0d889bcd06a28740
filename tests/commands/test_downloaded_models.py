"""Models as people download them: in archives, in wrapping directories, and in other projects' layouts."""

import io
import json
import logging
import os
import shutil
import tarfile
import tempfile
import uuid
import zipfile
from pathlib import Path

import networks
import numpy as np
import pytest
from networks import make_chain, make_online, make_vosk
from running import FIXTURES, contents

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support import unpacking

WARP = 0.87


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch, caplog):
    """No test may leave anything unpacked, or name where it was."""
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "kaldi_vtlnlt")
    scratch = tmp_path / "TEMPORARY"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield
    assert not list(scratch.iterdir())
    assert not [record for record in caplog.get_records("call") if "TEMPORARY" in record.getMessage()]
    assert not [name for name, content in contents(tmp_path).items() if b"TEMPORARY" in content]


def pack(directory, form="gztar"):
    """Replaces a directory by an archive whose name does not tell its form."""
    archive = Path(shutil.make_archive("packed", form, base_dir=directory)).rename("my download")
    shutil.rmtree(directory)
    return archive


def warped_files(model, target="new", **options):
    vtln.warp_model(model, target, warp=WARP, **options)
    return {name: content for name, content in contents(target).items() if not name.endswith("warp_model.json")}


def refusal(model):
    with pytest.raises(vtln.VtlnError) as error:
        vtln.warp_model(model, "refused", warp=WARP)
    assert not Path("refused").exists() and "TEMPORARY" not in str(error.value)
    return str(error.value)


def make_zamia(package):
    """The layout that Zamia's speech_dist.sh packs."""
    networks.write_network(package / "model/final.mdl")
    (package / "model/cmvn_opts").write_text("--norm-means=false --norm-vars=false\n")
    networks.write_extractor(package / "extractor", "splice_opts")
    for name in ("conf", "ivectors_test_hires/conf"):
        (package / name).mkdir(parents=True)
        shutil.copy(package / "extractor/online_cmvn.conf", package / name)
    (package / "extractor/online_cmvn.conf").unlink()
    (package / "conf/mfcc.conf").write_text("--use-energy=false\n")
    (package / "conf/mfcc_hires.conf").write_text(networks.MFCC)
    (package / "README.md").write_text("A model.\n")
    return package


def make_aligner(directory, **features):
    directory.mkdir()
    shutil.copyfile(FIXTURES / "exp/tri_lda/final.mdl", directory / "final.mdl")
    shutil.copyfile(FIXTURES / "exp/tri_lda/final.mat", directory / "lda.mat")
    (directory / "meta.json").write_text(json.dumps({"features": {"type": "mfcc", "frame_shift": 10, **features}}))
    return directory


MAKERS = {
    "vosk": make_vosk,
    "chain": lambda recipe: make_chain(recipe) and recipe,
    "online": lambda directory: make_online(directory, written_at="/home/trainer/online"),
    "zamia": make_zamia,
    "aligner": make_aligner,
}


@pytest.mark.parametrize(
    ("kind", "form"),
    [("vosk", "zip"), ("vosk", "tar"), ("chain", "gztar"), ("online", "bztar"), ("zamia", "xztar"), ("aligner", "zip")],
)
def test_an_archive_gives_what_its_directory_gives(kind, form):
    directory = MAKERS[kind](Path("model-0.1"))
    expected = warped_files(directory)
    archive = pack(directory, form)
    assert warped_files(archive) == expected
    assert json.loads(Path("new/warp_model.json").read_text())["source"] == str(archive.absolute())
    assert f"Start from the original model, {archive.absolute()}." in refusal("new")


def test_a_model_further_down_is_found_and_an_earlier_output_is_none():
    expected = warped_files(make_vosk(Path("models/small")))
    Path("models/latest").symlink_to("small")
    for _ in range(2):
        assert warped_files("models", "models/children") == expected
    assert warped_files("models/small/am") == expected
    assert "several models" in refusal("models")

    archive = pack("models")
    assert f"{archive}/models/children" in refusal(archive)
    assert warped_files(archive / "models/small") == expected


def test_errors_name_the_file_in_the_archive():
    (make_vosk(Path("small")) / "ivector/final.dubm").unlink()
    assert refusal(pack("small")).startswith("my download/small/ivector/final.dubm: no such file")


@pytest.mark.parametrize("form", ["zip", "gztar", "xztar"])
def test_a_broken_download_is_refused(form):
    archive = pack(make_vosk(Path("small")), form)
    whole = archive.read_bytes()
    middle = len(whole) // 2
    for broken in (whole[:3], whole[:middle], whole[:middle] + bytes(40) + whole[middle + 40 :], b"<html>404</html>"):
        archive.write_bytes(broken)
        assert refusal(archive).startswith("my download")


def tar_with(*entries):
    """A whole model, and then (name, None) for a file or (name, target) for a link."""
    with tarfile.open("model.tar", "w") as tar:
        tar.add("small")
        for name, target in entries:
            entry = tarfile.TarInfo(name)
            if target:
                entry.type, entry.linkname = tarfile.SYMTYPE, target
            tar.addfile(entry, io.BytesIO())
    return "model.tar"


def test_nothing_leads_out_of_an_archive(tmp_path, caplog):
    expected = warped_files(make_vosk(Path("small")))
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "notes").write_text("mine")
    for name in ("../../../../outside/file", f"{outside}/file"):
        assert "leads out of the archive" in refusal(tar_with((name, None)))
        with zipfile.ZipFile("model.zip", "w") as archive:
            archive.writestr(name, "")
        assert "leads out of the archive" in refusal("model.zip")
    assert "cannot unpack" in refusal(tar_with(("door", str(outside)), ("door/file", None)))
    assert warped_files(tar_with(("small/notes", f"{outside}/notes"), ("small/up", "../.."))) == expected
    assert "small/notes, small/up" in caplog.text
    assert contents(outside) == {"notes": b"mine"}


def test_an_archive_takes_its_own_files_for_those_that_its_options_name(tmp_path):
    original = make_online(tmp_path / "original")
    expected = warped_files(original)
    archive = pack(shutil.copytree(original, "online"))
    (original / "conf/mfcc.conf").write_text("--num-ceps=5\n")
    assert warped_files(archive) == expected


def test_hard_links_and_names_from_windows():
    model = make_vosk(Path("small"))
    os.link(model / "graph/words.txt", model / "words.copy")
    expected = warped_files(model)
    with zipfile.ZipFile("model.zip", "w") as archive:
        for name, content in contents(model).items():
            archive.writestr(f"small/{name}".replace("/", "\\"), content)
    assert warped_files("model.zip") == warped_files(tar_with()) == expected


def test_the_limit_of_size_counts_links_too(monkeypatch):
    size = sum(map(len, contents(make_vosk(Path("small"))).values()))
    monkeypatch.setattr(unpacking, "MAX_BYTES", size)
    assert warped_files(tar_with())
    assert "the limit for an archive" in refusal(tar_with(("small/again", "am")))
    monkeypatch.setattr(unpacking, "MAX_BYTES", size - 1)
    assert "the limit for an archive" in refusal(pack("small", "zip"))


def test_a_package_is_copied_whole_and_its_splicing_may_lie_in_conf():
    package = make_zamia(Path("profile"))
    (package / "base_graph").mkdir()
    (package / "base_graph/words.txt").write_text("<eps> 0\n")
    vtln.warp_model(package, "plain", warp=0.9)
    splicing = package / "extractor/splice_opts"
    (package / "conf/splice.conf").write_text("\n".join(splicing.read_text().split()))
    splicing.unlink()
    vtln.warp_model(package, "out", warp=0.9)
    assert contents(package).keys() <= contents("out").keys()
    assert Path("out/extractor/final.mat").read_bytes() == Path("plain/extractor/final.mat").read_bytes()
    with pytest.raises(vtln.VtlnError, match="is inside it"):
        vtln.warp_model(package, package / "children", warp=0.9)


def test_a_zamia_package_keeps_its_layout():
    package = make_zamia(Path("downloads/en"))
    make_zamia(Path("downloads/de"))
    before, after = contents(package), warped_files(package)
    changed = {name for name in after if after[name] != before.get(name)}
    assert before.keys() <= after.keys()
    assert changed == {"model/final.mdl", "model/final.ie.id"} | {
        f"extractor/{name}" for name in ("final.mat", "global_cmvn.stats", "final.ie.id")
    }
    alone = warped_files(package / "model", "alone")
    assert alone["final.mdl"] == after["model/final.mdl"]
    assert alone["ivector_extractor/final.mat"] == after["extractor/final.mat"]
    assert "ivector_extractor/online_cmvn.conf" in alone


def test_mfas_options_count_and_not_a_configuration_nearby(caplog):
    model = make_aligner(Path("english"), low_frequency=60)
    Path("conf").mkdir()
    Path("conf/mfcc.conf").write_text("--sample-frequency=8000\n")
    vtln.warp_model(model, "new", warp=WARP)
    lda = networks.load_matrix(model / "lda.mat")
    matrix = vtln.warp_matrix(vtln.MfccConfig(use_energy=False, low_freq=60, high_freq=7800), WARP)
    expected = lda @ np.kron(np.eye(lda.shape[1] // 13), matrix)
    assert networks.load_matrix("new/lda.mat") == pytest.approx(expected, abs=1e-5)
    vtln.warp_model(model, "new", warp=WARP, mfcc_config="conf/mfcc.conf")
    assert "meta.json and conf/mfcc.conf disagree" in caplog.text
    (model / "meta.json").rename(model / "meta.yaml")
    vtln.warp_model(model, "new", warp=WARP)
    assert networks.load_matrix("new/lda.mat") == pytest.approx(expected, abs=1e-5)


def test_paths_that_cannot_be_followed_lead_to_the_models_own_files(tmp_path):
    """A name too long for the system fails for root too, as a closed directory does for others."""
    expected = warped_files(make_online(tmp_path / "first"))
    assert warped_files(make_online(tmp_path / "second", written_at="/" + "x" * 300)) == expected


def test_a_changed_model_has_a_new_uuid():
    model = make_vosk(Path("small"))
    (model / "uuid").write_text(f"{uuid.UUID(int=1)}\n")
    found = []
    for warp in (1, 0.9, 0.9, 0.8):
        vtln.warp_model(model, "new", warp=warp)
        found.append(uuid.UUID(Path("new/uuid").read_text().strip()))
    assert found[0].int == 1 and found[1] == found[2] and len(set(found)) == 3


@pytest.fixture
def speech():
    Path("speech").mkdir()
    shutil.copyfile(FIXTURES / "mfcc/child.wav", "speech/child.wav")
    return "speech"


def test_adapt_takes_an_archive_of_a_network(speech):
    archive = pack(make_vosk(Path("small")), "zip")
    assert "TEMPORARY" not in str(vtln.adapt(archive, speech, "new", nj=1))
    record = json.loads(Path("new/adapt.json").read_text())
    assert (record["model"], record["graph"]) == (str(archive.absolute()), f"{archive.absolute()}/small/graph/HCLG.fst")
    assert not any(path.is_symlink() for path in Path("new").rglob("*"))


def test_adapt_takes_an_archive_of_a_gmm_system_with_its_lang_and_configuration(speech):
    for source, name in (("exp/tri_lda", "model"), ("data/lang", "data/lang"), ("conf", "conf")):
        shutil.copytree(FIXTURES / source, Path("package", name))
    expected = vtln.adapt("package", speech, "new", nj=1)
    archive = pack("package")
    assert vtln.adapt(archive, speech, "new", nj=1) == expected
    record = json.loads(Path("new/adapt.json").read_text())
    assert (record["model"], record["lang"]) == (str(archive.absolute()), f"{archive.absolute()}/package/data/lang")
