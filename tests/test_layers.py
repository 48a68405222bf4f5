"""The package's shape (docs/architecture.md)."""

import ast
import graphlib
import shutil
import subprocess
import sys
import tomllib

from tests.support import ROOT

LAYERS = [
    "cli",
    "diagnosis",
    *("workflows", "integrations", "export", "reports", "training", "methods", "evaluation"),
    *("compat", "engine", "optim", "data", "nn", "models", "ops", "kernels", "runtime"),
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for layer in LAYERS
    for path in (ROOT / "adazeta" / layer).glob("**/*.py")
}


def imports(module):
    """Of the modules above, those that this one imports, inside its functions too."""
    nodes = ast.walk(ast.parse(MODULES[module].read_text()))
    statements = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    named = {f"{node.module}.{alias.name}" for node in statements for alias in node.names}
    return (named | {node.module for node in statements}) & MODULES.keys()


def level(module):
    return LAYERS.index(module.split(".")[1])


def test_imports_point_down_and_form_no_circle():
    graph = {module: imports(module) for module in MODULES}
    assert {level(module) for module in graph} == set(range(len(LAYERS)))
    assert not [(a, b) for a, imported in graph.items() for b in imported if level(b) < level(a)]
    graphlib.TopologicalSorter(graph).prepare()  # it raises on a circle


def test_training_knows_a_method_by_its_interface_alone():
    for module in (name for name in MODULES if name.startswith("adazeta.training.")):
        used = {name for name in imports(module) if name.startswith("adazeta.methods.")}
        assert used <= {"adazeta.methods.method", "adazeta.methods.plan"}, module


def test_every_package_is_installed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = {module.rpartition(".")[0] for module in MODULES}
    assert packages <= set(project["tool"]["setuptools"]["packages"])


def test_a_clone_with_no_symbolic_links_finds_its_kernels(tmp_path):
    shutil.copytree(ROOT / "kernels", tmp_path / "kernels")
    (package := tmp_path / "adazeta").mkdir()
    shutil.copy(ROOT / "adazeta/__init__.py", package)
    (package / "kernels").write_text("../kernels")
    code = "import importlib.util as u; print(u.find_spec('adazeta.kernels.layout').origin)"
    found = subprocess.check_output([sys.executable, "-S", "-c", code], cwd=tmp_path, text=True)
    assert found.strip() == str(tmp_path / "kernels/layout.py")
