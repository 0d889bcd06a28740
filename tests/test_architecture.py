import ast
import sys
from graphlib import TopologicalSorter

import pytest
from running import ROOT, succeed

import kaldi_vtlnlt

# A package may import only from the lines above its own.
LAYERS = [
    {"_version"},
    {"support"},
    {"options"},
    {"warping"},
    {"frontends", "gmm", "audio"},
    {"kaldi"},
    {"engine", "corpora", "importers"},
    {"vtln"},
    {"evaluation"},
    {"adaptation"},
    {"commands"},
    {"cli", "lhotse"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
# Likewise within kaldi/.
KALDI_LAYERS = ["tables", "model", "data", "results"]

PACKAGE = ROOT / "kaldi_vtlnlt"


def module_name(path):
    """Within the package, as a tuple: ("kaldi", "tables", "reader"). The package itself is ()."""
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    return parts[:-1] if parts[-1] == "__init__" else parts


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imports_of(path):
    """The modules of ours that a file imports, also inside functions and for type checking only."""
    folder = path.relative_to(PACKAGE).parts[:-1]
    imported = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level > 0:
            source = folder[: len(folder) - (node.level - 1)]
            if node.module:
                source += tuple(node.module.split("."))
            for alias in node.names:
                submodule = (*source, alias.name)
                imported.add(submodule if submodule in MODULES else source)
        elif isinstance(node, ast.Import | ast.ImportFrom) and path != PACKAGE / "cli/table.py":
            # The table of commands alone uses the package from outside, as any program does.
            assert "kaldi_vtlnlt" not in ast.unparse(node), f"{path}: use a relative import"
    return imported


@pytest.fixture(scope="module")
def imports():
    graph = {name: imports_of(path) for name, path in MODULES.items()}
    graph[()] |= imports_of(PACKAGE / "__init__.pyi")
    assert ("support", "errors") in graph["kaldi", "tables", "options"]
    return graph


def test_packages_import_one_way(imports):
    for importer, modules in imports.items():
        if importer in [(), ("__main__",)]:
            continue
        for module in modules:
            assert module, f"{MODULES[importer]} imports from the top of the package"
            if module[0] != importer[0]:
                assert LEVEL[module[0]] < LEVEL[importer[0]], f"{MODULES[importer]} imports {'.'.join(module)}"


def test_the_subpackages_of_kaldi_import_one_way(imports):
    for importer, modules in imports.items():
        for module in modules:
            if importer[:1] == module[:1] == ("kaldi",):
                assert KALDI_LAYERS.index(module[1]) <= KALDI_LAYERS.index(importer[1]), f"{importer} imports {module}"


def test_no_modules_import_each_other_in_a_cycle(imports):
    order = list(TopologicalSorter(imports).static_order())  # its CycleError names the modules
    assert set(order) == set(MODULES)


def test_the_public_interface_loads_no_heavy_library():
    heavy = {"torch", "lhotse", "scipy", "soundfile", "tqdm"}
    heavy |= {"kaldifst", "kaldi_decoder", "kaldialign", "espeakng_loader", "vosk"}
    code = f"import sys; from kaldi_vtlnlt import *; print(*({heavy} & set(sys.modules)))"
    assert succeed([sys.executable, "-c", code]).stdout.strip() == ""


def test_every_public_name_is_documented():
    page = (ROOT / "docs/python.md").read_text()
    for name in kaldi_vtlnlt.__all__:
        assert getattr(kaldi_vtlnlt, name).__doc__
        assert f"`{name}" in page
