import ast

import pytest

from tests.support import ROOT

LEVELS = [["cli"], ["training"], ["engine", "optim", "tasks"], ["nn"], ["ops"], ["kernels"]]
LEVEL = {package: level for level, packages in enumerate(LEVELS) for package in packages}


@pytest.mark.parametrize("package", LEVEL)
def test_imports_point_one_way(package):
    paths = list((ROOT / "adazeta" / package).glob("*.py"))
    assert paths
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("adazeta."):
                other = node.module.split(".")[1]
                assert other == package or LEVEL.get(other, 99) > LEVEL[package], (path, other)
