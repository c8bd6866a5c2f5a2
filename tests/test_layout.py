import ast
import inspect
import re
from graphlib import TopologicalSorter
from pathlib import Path

import bayesjoint as bj
from bayesjoint import kinds

#: Each layer may import only those before it. The two engines share a layer, but not each other.
LAYERS = [
    {"arrays", "parallel", "errors"},
    {"diagnostics"},
    {"compile"},
    {"data", "families"},
    {"design", "kinds"},
    {"spec"},
    {"specify", "predict"},
    {"likelihood"},
    {"optimize", "bayes"},
    {"inference", "sampling"},
    {"streaming"},
    {"results"},
    {"model", "alignment"},
    {"inference.comparison", "inference.effects", "diagnostics.coverage", "sklearn"},
    {"plots"},
    {"cli"},
    {"__main__"},
]
RANKS = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def home_of(module):
    """Return the longest name in the layers that is the module or a package above it."""
    return max((name for name in RANKS if f"{module}.".startswith(f"{name}.")), key=len)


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
    graph = imports()
    for module, others in graph.items():
        home = home_of(module)
        for other in set(map(home_of, others)) - {home}:
            assert RANKS[other] < RANKS[home], f"{module} imports {other}"
    TopologicalSorter(graph).prepare()  # raises on a cycle


def test_no_constant_is_compared_by_identity():
    """A pickled or copied model holds objects that equal the constants, but are not them."""
    found = []
    for path in Path(bj.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.Compare):
                continue
            by_identity = any(isinstance(op, ast.Is | ast.IsNot) for op in node.ops)
            if by_identity and any(map(names_a_constant, [node.left, *node.comparators])):
                found.append(f"{path.name}: {ast.unparse(node)}")
    assert not found


def names_a_constant(node):
    """Tell whether an expression is like NAME, module.NAME or NAME[key]."""
    if isinstance(node, ast.Subscript):
        return names_a_constant(node.value)
    name = getattr(node, "id", None) or getattr(node, "attr", "")
    return name.isupper()


def test_the_manuals_table_of_kinds_is_the_generated_one():
    page = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text(encoding="utf-8")
    assert kinds.table() in page, "paste in the output of: python -m bayesjoint.kinds"


def test_every_public_name_is_documented():
    """By its own docstring, which a dataclass would otherwise make up, and in the manual."""
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in bj.__all__:
        assert re.search(rf"`{name}\b", manual), name
        if callable(thing := getattr(bj, name)):
            assert ast.get_docstring(ast.parse(inspect.getsource(thing)).body[0]), name
