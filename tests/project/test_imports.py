"""The package's imports, read from its source. Those under TYPE_CHECKING and inside functions count too."""

import ast
import graphlib
import subprocess
import sys
from importlib.util import find_spec, resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(find_spec("torchspikeqda").origin).parent


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def is_relative_name(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value.startswith(".")


def imports_in(source, package, modules):
    """The names of the modules that a file of this package imports."""
    imports_by_name = "import_module" in source
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = resolve_name("." * node.level + (node.module or ""), package)
            children = [f"{parent}.{alias.name}" for alias in node.names]
            found.update(child if child in modules else parent for child in children)
        elif imports_by_name and is_relative_name(node) and package + node.value in modules:
            found.add(package + node.value)
    return found


@pytest.fixture(scope="module")
def imports():
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    modules = set(paths)
    return {
        name: imports_in(path.read_text(encoding="utf-8"), module_name(path.parent), modules)
        for name, path in paths.items()
    }


def reached_from(modules, imports):
    reached = set(modules)
    waiting = list(modules)
    while waiting:
        new = imports.get(waiting.pop(), set()) - reached
        reached |= new
        waiting.extend(new)
    return reached


def test_hidden_imports_are_found():
    source = """
if TYPE_CHECKING:
    from .a import A

def later():
    import torch.nn
    from .. import b
    return import_module(".c", __package__)
"""
    modules = {"top.inner.a", "top.b", "top.inner.c"}
    assert imports_in(source, "top.inner", modules) == {*modules, "torch.nn"}


def test_no_imports_form_a_circle(imports):
    assert "torchspikeqda._base.head" in imports["torchspikeqda._head"]
    graphlib.TopologicalSorter(imports).prepare()  # Its CycleError lists the circle.


@pytest.mark.parametrize("folder", ["_pictures", "_tasks", "_metrics", "_drawing", "_onnx"])
def test_the_folders_that_serve_without_torch_import_none(folder, imports):
    own = [name for name in imports if name.startswith(f"torchspikeqda.{folder}.")]
    assert own
    reached = reached_from(own, imports)
    importers = [
        name for name in reached if any(other.split(".")[0] == "torch" for other in imports.get(name, ()))
    ]
    assert not importers


def test_an_onnx_file_of_any_task_needs_no_reader_of_tiff_files_or_tables():
    blocked = ["tifffile", "imagecodecs", "openpyxl", "charset_normalizer", "matplotlib"]
    modules = ["_cli.predicting", "_tasks.anomalies", "_tasks.classification", "_tasks.masks", "_tasks.tags"]
    lines = ["import sys", f"sys.modules.update(dict.fromkeys({blocked}))"]
    lines += [f"import torchspikeqda.{module}" for module in modules]
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)
