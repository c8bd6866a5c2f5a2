import ast
from graphlib import TopologicalSorter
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
    {"commands"},
    {"cli"},
    {"__main__"},
]


def imports():
    """Map each module to those it imports, inside functions too."""
    root = Path(bj.__file__).parent
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for path in root.rglob("*.py")
    }
    found = {}
    for module in paths.keys() - {"__init__"}:
        nodes = ast.walk(ast.parse(paths[module].read_text(encoding="utf-8")))
        names = [
            f"{node.module}.{alias.name}".removeprefix("bayesjoint.")
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bayesjoint")
            for alias in node.names
        ]
        found[module] = {n if n in paths else n.rpartition(".")[0] for n in names} - {""}
    return found


def test_imports_run_one_way():
    rank, graph = {name: i for i, layer in enumerate(LAYERS) for name in layer}, imports()
    for module, others in graph.items():
        home = module.split(".")[0]
        for other in {name.split(".")[0] for name in others} - {home}:
            assert rank[other] < rank[home], f"{module} imports {other}"
    assert len([*TopologicalSorter(graph).static_order()]) == len(graph)  # it raises on a cycle


def test_every_public_name_is_documented():
    assert all(getattr(bj, name).__doc__ for name in bj.__all__)
