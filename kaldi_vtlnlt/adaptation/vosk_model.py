"""Converting a Kaldi nnet3 or chain model directory to Vosk's layout, and rejecting models that Vosk cannot run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath

from ..kaldi.model.expdir import Graph, find_graph, find_lang, with_words
from ..kaldi.model.parts import NNET3_CONF, NORMALISED_MARK, ModelParts
from ..kaldi.model.reading import ModelDir, is_package
from ..kaldi.model.settings import read_cmvn_options, read_options
from ..kaldi.model.transitions import read_transitions
from ..kaldi.tables.options import parse_bool
from ..kaldi.tables.reading import read_object
from ..support.atomic import PathLike
from ..support.errors import VtlnError, log, require
from ..support.textfile import parse_integer, parse_number, read_lines, read_map, write_lines
from ..warping.comparison import feature_type

# The files of Vosk's ivector/, by their options in Kaldi's ivector_extractor.conf.
_EXTRACTOR_FILES = {
    "ivector-extractor": "final.ie",
    "diag-ubm": "final.dubm",
    "lda-matrix": "final.mat",
    "global-cmvn-stats": "global_cmvn.stats",
    "cmvn-config": "online_cmvn.conf",
    "splice-config": "splice.conf",
}
_REMEDY = "Write warps into it with warp-model, and choose among them by decoding with Kaldi."
_VOSK_SUBSAMPLING = 3  # hard-coded in Vosk's src/recognizer.cc, whatever conf/model.conf says

# Options of Kaldi's online decoding that Vosk ignores, with the fixed values that Vosk uses.
_VOSK_CMVN = {"cmn-window": 600, "speaker-frames": 600, "global-frames": 200}
_VOSK_IVECTORS = {"num-gselect": 5, "min-post": 0.025, "posterior-scale": 0.1}


def as_vosk_model(model: ModelDir, lang: PathLike | None, graph: PathLike | None, scratch: Path) -> ModelDir:
    """Return a neural model with its files mapped to Vosk's layout, and with the decoding graph `graph` if given.

    Configuration files that Vosk needs and a Kaldi directory lacks are generated in `scratch`. A `VtlnError` is raised
    if Vosk cannot run the model correctly.
    """
    if model.kind == "vosk":
        conf = model.parts.files.get("conf/model.conf")
        if conf and model.model_name == "am/final.mdl":
            factor = read_options(conf).get("frame-subsampling-factor")
            require(
                factor or not _is_chain(model),
                f"{conf}: a chain model needs --frame-subsampling-factor=3 and --acoustic-scale=1.0 there. Add them.",
            )
            _check_subsampling(model, factor or "1", conf)
        return _with_given_graph(model, lang, graph) if graph else model
    lang_dir = find_lang(model.path, lang)
    fst = find_graph(model.path, graph)
    if fst is None:
        raise VtlnError(f"{model.path}: it has no decoding graph. Pass one with --graph, as utils/mkgraph.sh makes it.")

    parts = ModelParts({"am/final.mdl": model.path / model.model_name})
    parts.files[f"conf/{feature_type(model.config)}.conf"] = model.config_path
    _add_pitch(parts, model)
    _add_normalisation(parts, model)
    _add_graph(parts, model, with_words(fst, lang_dir), lang_dir, scratch)
    if model.parts.extractor:
        _check_extractor(model)
        _add_extractor(parts, model.parts, scratch)
    return replace(model, kind="vosk", model_name="am/final.mdl", parts=parts)


def _with_given_graph(model: ModelDir, lang: PathLike | None, graph: PathLike) -> ModelDir:
    fst = find_graph(model.path, graph)
    assert fst is not None
    # Without --lang or a words.txt next to the graph, keep the model's words.txt.
    has_words = lang or (fst.parent / "words.txt").exists()
    return model.with_graph(fst, with_words(fst, Path(lang) if lang else None).words if has_words else None)


def _add_graph(parts: ModelParts, model: ModelDir, graph: Graph, lang: Path | None, scratch: Path) -> None:
    """Add the decoding graph to `parts`, and a conf/model.conf with the usual decoder settings of Kaldi's recipes."""
    parts.files["graph/HCLG.fst"] = graph.fst
    parts.files["graph/words.txt"] = graph.words
    phones: dict[str, Path] = {}
    for directory in filter(None, [lang, graph.fst.parent]):
        phones |= {path.name: path for path in directory.glob("phones/*")}
    if "word_boundary.int" in phones:
        parts.files["graph/phones/word_boundary.int"] = phones["word_boundary.int"]
    silence = read_options(model.parts.files.get(NNET3_CONF)).get("endpoint.silence-phones") or "1"
    if "silence.csl" in phones:
        silence = "".join(read_lines(phones["silence.csl"]))

    is_chain = _is_chain(model)
    factor = _check_subsampling(model, *_find_subsampling(model, is_chain))
    settings = {
        "max-active": 7000,
        "beam": 13.0,
        "lattice-beam": 6.0,
        "acoustic-scale": 1.0 if is_chain or factor > 1 else 0.1,
        "frame-subsampling-factor": factor,
        "endpoint.silence-phones": silence,
    }
    parts.files["conf/model.conf"] = _write_conf(scratch / "model.conf", settings)


def _is_chain(model: ModelDir) -> bool:
    """Return whether this is a chain model: it has an `output-xent` node, or every phone can last a single frame."""
    assert model.network is not None
    if any(node.startswith("output-node name=output-xent ") for node in model.network.nodes):
        return True
    topology = read_object(model.path / model.model_name, read_transitions).topology
    return all(any(state == len(hmm) - 1 for state, _ in hmm[0].arcs) for hmm in topology.values())


def _find_subsampling(model: ModelDir, is_chain: bool) -> tuple[str, Path]:
    """Return the model's frame subsampling factor as text, and the file that it was read or inferred from."""
    path = model.path / "frame_subsampling_factor"
    if path.exists():
        return "".join(read_lines(path)), path
    path = model.path / "init/info.txt"  # of the chain2 scripts
    if path.exists() and (factor := read_map(path, allow_empty=True).get("frame_subsampling_factor")):
        return factor, path
    path = model.path / NNET3_CONF
    if factor := read_options(path).get("frame-subsampling-factor"):
        return factor, path
    if is_chain:
        log.info("%s is a chain model with no frame_subsampling_factor file, so a factor of 3 is assumed.", model.path)
    return "3" if is_chain else "1", model.path / model.model_name


def _check_subsampling(model: ModelDir, text: str, source: Path) -> int:
    """Parse a frame subsampling factor, and refuse one that Vosk cannot run."""
    factor = parse_integer(text, str(source))
    require(factor >= 1, f"{source}: {factor} is not a valid frame subsampling factor.")
    if factor != _VOSK_SUBSAMPLING:
        problem = f"{source}: the frame subsampling factor is {factor}, but Vosk assumes 3, as in a chain model"
        require(
            not model.parts.extractor,
            f"{problem}. With i-vectors it would weight the wrong frames, or crash the client after a pause. {_REMEDY}",
        )
        log.warning("%s. The words will be right, but not their times.", problem)
    return factor


def _check_extractor(model: ModelDir) -> None:
    """Raise a `VtlnError` if the i-vector extractor needs input with online CMVN, which Vosk does not provide.

    Also warn about i-vector options that Vosk ignores.
    """
    parts = model.parts
    conf_name = parts.links.get(NNET3_CONF, {}).get("ivector-extraction-config")
    if conf_name:
        confs = [parts.files[conf_name]]
    else:  # a downloaded package may lack the marker file, but still have the i-vector extraction options
        extractor = parts.files[f"{parts.extractor}/final.ie"].parent
        confs = (
            sorted(extractor.parent.glob("ivectors*/conf/ivector_extractor.conf"))
            if is_package(extractor.parent)
            else []
        )
    evidence = parts.files.get(f"{parts.extractor}/{NORMALISED_MARK}")
    for conf in confs:
        if parse_bool(read_options(conf).get("online-cmvn-iextractor", "false"), f"{conf}: --online-cmvn-iextractor"):
            evidence = conf
    require(
        not evidence,
        f"{evidence}: the i-vector extractor was trained on normalised features, which Vosk never gives it, so the"
        f" model would make far more errors there. {_REMEDY}",
    )
    if conf_name:
        _mention_ignored(read_options(parts.files[conf_name]), _VOSK_IVECTORS, parts.files[conf_name])


def _mention_ignored(options: Mapping[str, str], in_vosk: Mapping[str, float], source: Path) -> None:
    for name, value in in_vosk.items():
        if name in options and parse_number(options[name], f"{source}: --{name}") != value:
            log.warning(
                "%s has --%s=%s, but Vosk always uses %g. Kaldi may decode better.", source, name, options[name], value
            )


def _add_pitch(parts: ModelParts, model: ModelDir) -> None:
    assert model.network is not None
    if model.network.input_dims["input"] == model.config.dim:
        return
    name = model.parts.links.get(NNET3_CONF, {}).get("online-pitch-config")
    conf = model.parts.files[name] if name else model.config_path.with_name("online_pitch.conf")
    require(
        conf.exists(),
        f"{model.path}: the model uses pitch, which Vosk computes online, but there is no {conf}. {_REMEDY}",
    )
    parts.files["conf/pitch.conf"] = conf


def _add_normalisation(parts: ModelParts, model: ModelDir) -> None:
    """Add online CMVN to `parts` if the model uses it. Refuse per-speaker CMVN, which Vosk does not support."""
    old = model.parts
    if NNET3_CONF in old.links:
        names = old.links[NNET3_CONF]
        if "cmvn-config" not in names:
            return
        path, stats = old.files[names["cmvn-config"]], names.get("global-cmvn-stats")
    else:
        path, stats = model.path / "cmvn_opts", "global_cmvn.stats"
    is_online = NNET3_CONF in old.links or "online_cmvn" in old.files
    options = read_cmvn_options(path, model.path)
    if not (is_online or path.exists()) or not parse_bool(options.get("norm-means", "true"), f"{path}: --norm-means"):
        return
    require(is_online, f"{path}: the model needs per-speaker CMVN, which Vosk cannot do. {_REMEDY}")
    require(not options.get("skip-dims"), f"{path}: it has --skip-dims, but Vosk normalises every column. {_REMEDY}")
    if stats is None or stats not in old.files:
        raise VtlnError(f"{model.path}: it has online CMVN, but no global_cmvn.stats to initialise it.")
    _mention_ignored(options, _VOSK_CMVN, path)
    parts.files["am/global_cmvn.stats"] = old.files[stats]
    parts.global_stats.add("am/global_cmvn.stats")


def _add_extractor(parts: ModelParts, old: ModelParts, scratch: Path) -> None:
    assert old.extractor is not None
    conf_name = old.links.get(NNET3_CONF, {}).get("ivector-extraction-config", "")
    linked = old.links.get(conf_name, {})
    for option, file in _EXTRACTOR_FILES.items():
        name = linked.get(option, str(PurePosixPath(old.extractor, file)))
        if name in old.files:
            source = old.files[name]
        else:  # splice_opts has all options on one line, but a configuration file needs one per line
            opts = old.files.get(f"{old.extractor}/splice_opts") if file == "splice.conf" else None
            source = _write_conf(scratch / file, read_options(opts))
        parts.files[f"ivector/{file}"] = source
        if name in old.projections:
            parts.projections[f"ivector/{file}"] = old.projections[name]
    parts.global_stats.add("ivector/global_cmvn.stats")
    parts.extractor = "ivector"


def _write_conf(path: Path, settings: Mapping[str, object]) -> Path:
    write_lines(path, [f"--{name}={value}" for name, value in settings.items()])
    return path
