import ast
import importlib
import re
from functools import reduce
from graphlib import TopologicalSorter

from tests.support import ROOT

# A part may import itself and the parts in earlier rows.
LAYERS = [
    ["problems"],
    ["solvers.common"],
    ["solvers.backends.interface", "solvers.bounds"],
    ["solvers.backends.conic", "solvers.backends.dual"],
    ["solvers.backends"],
    ["solvers.schemes.interface"],
    ["solvers.schemes.stages", "solvers.schemes.direct", "solvers.schemes.unicast"],
    ["solvers.schemes.fast.choice", "solvers.schemes.served"],
    ["solvers.schemes.fast.beams", "solvers.schemes.plugins", "solvers.schemes.zero_forcing"],
    ["solvers.schemes.unicast_batches", "solvers.schemes.fast.work"],
    ["solvers.schemes.fast.choices", "solvers.schemes.fast.classic"],
    ["solvers.schemes"],
    ["solvers"],
    ["bench"],
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
SOURCES = [path for folder in ("problems", "solvers", "bench") for path in (ROOT / folder).rglob("*.py")]


def dotted(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def part_of(module):
    return max((part for part in RANK if f"{module}.".startswith(f"{part}.")), key=len)


def imports(path):
    """Our modules that a file names, in a statement at any depth or in text for `import_module`."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (each.value for each in node.args if isinstance(each, ast.Constant))


def test_imports_run_one_way():
    checked = 0
    for path in SOURCES:
        own = part_of(dotted(path))
        for name in imports(path):
            top, _, rest = name.partition(".")
            assert top not in ("problems", "solvers", "bench"), f"{path} imports {name} without `cranbench.`"
            if top == "cranbench":
                other, checked = part_of(rest), checked + 1
                assert other == own or RANK[other] < RANK[own], f"{path} imports {name}"
    assert checked > 300


def test_no_modules_import_each_other_in_a_circle():
    """Not even within functions. A package may load its own modules late, though they import its names."""
    modules = {dotted(path).removesuffix(".__init__"): path for path in SOURCES}
    graph = {}
    for module, path in modules.items():
        named = [name.removeprefix("cranbench.") for name in imports(path) if name.startswith("cranbench.")]
        targets = {name if name in modules else name.rpartition(".")[0] for name in named}
        graph[module] = {each for each in targets if not f"{module}.".startswith(f"{each}.")}
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)


def test_the_map_of_the_paper_names_real_code():
    rows = re.findall(r"`([\w/]+)\.py:([\w.]+)`", (ROOT / "docs" / "development.md").read_text(encoding="utf-8"))
    assert len(rows) > 20
    for file, name in rows:
        assert callable(
            reduce(getattr, name.split("."), importlib.import_module("cranbench." + file.replace("/", ".")))
        )
