import ast
import sys

from running import ROOT, succeed

import kaldi_vtlnlt

# A package may import only from the lines above its own.
LAYERS = [
    {"_version"},
    {"support"},
    {"warping"},
    {"frontends", "estimation"},
    {"kaldi"},
    {"engine", "corpora"},
    {"speech"},
    {"evaluation"},
    {"commands"},
    {"cli", "lhotse"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def test_imports_point_one_way():
    package, checked = ROOT / "kaldi_vtlnlt", 0
    for path in package.glob("*/**/*.py"):
        parts = path.relative_to(package).parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                checked += 1
                assert LEVEL[node.module.split(".")[0]] < LEVEL[parts[0]], f"{path} imports {node.module}"
            elif isinstance(node, ast.Import | ast.ImportFrom):
                assert "kaldi_vtlnlt" not in ast.unparse(node), f"{path}: use a relative import"
    assert checked > 100


def test_the_public_interface_loads_no_heavy_library():
    heavy = {"torch", "lhotse", "scipy", "soundfile", "kaldifst", "kaldi_decoder", "kaldialign", "espeakng_loader"}
    code = f"import sys; from kaldi_vtlnlt import *; print(*({heavy} & set(sys.modules)))"
    assert succeed([sys.executable, "-c", code]).stdout.strip() == ""


def test_every_public_name_is_documented():
    page = (ROOT / "docs/python.md").read_text()
    for name in kaldi_vtlnlt.__all__:
        assert getattr(kaldi_vtlnlt, name).__doc__
        assert f"`{name}" in page
