import ast
from pathlib import Path

import bayesjoint as bj

#: Each layer may import only those before it. The two engines share a layer, but not each other.
LAYERS = [
    {"arrays", "errors", "jit", "parallel"},
    {"linalg"},
    {"data", "families"},
    {"likelihoods"},
    {"optimize", "bayes"},
    {"results"},
    {"model", "alignment"},
    {"comparison", "sklearn"},
    {"plots"},
]


def test_imports_run_one_way():
    rank, root = (
        {name: i for i, layer in enumerate(LAYERS) for name in layer},
        Path(bj.__file__).parent,
    )
    for path in root.rglob("*.py"):
        home = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                home in rank
                and isinstance(node, ast.ImportFrom)
                and node.module.startswith("bayesjoint")
            ):
                for other in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert other == home or rank[other] < rank[home], f"{path.name} imports {other}"


def test_every_public_name_is_documented():
    assert all(getattr(bj, name).__doc__ for name in bj.__all__)
