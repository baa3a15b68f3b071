"""The shape of the package: imports run one way, and folders stay small."""

import ast
import graphlib
import inspect

import pytest
from support import ROOT

import exmeasure.formula.api as smf

PACKAGE = ROOT / "exmeasure"
LAYERS = [
    *("_version", "_types", "_messages", "datasets", "losses", "_rows", "_inputs", "_measurement"),
    *("_objectives", "_estimation", "_specification"),
    *("formula._parse", "formula._read", "formula._design"),
    *("_storage", "_results", "_models", "_load", "formula.api"),
]
# statsmodels puts `load` on the results.
BACKWARD = {("_results.results", "_load")}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports(module):
    """Every module that it imports, inside functions too. Ours lose the package's name."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            for alias in node.names:
                whole = f"{node.module}.{alias.name}".removeprefix("exmeasure.")
                yield whole if whole in MODULES else node.module.removeprefix("exmeasure.")


def layer(module):
    return next(j for j, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


GRAPH = {
    module: {name for name in imports(module) if name in MODULES and (module, name) not in BACKWARD}
    for module in MODULES
    if module not in ("__init__", "formula")
}


def test_a_layer_imports_only_from_those_before_it():
    assert GRAPH["_models.model"]
    assert [(a, b) for a in GRAPH for b in GRAPH[a] if layer(b) > layer(a)] == []


def test_no_imports_run_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


@pytest.mark.parametrize(
    ("module", "unknown"),
    [("_estimation", "pandas"), ("_objectives", "pandas"), ("_results", "formula.")],
)
def test_a_layer_knows_nothing_of(module, unknown):
    inside = [each for each in MODULES if each.startswith(module)]
    assert inside
    assert [each for each in inside for name in imports(each) if name.startswith(unknown)] == []


def test_no_family_of_models_imports_another():
    shared = {"model", "index"}
    for module, imported in GRAPH.items():
        if module.startswith("_models.") and module != "_models.model":
            families = {name.split(".")[1] for name in imported if name.startswith("_models.")}
            assert families <= shared | {module.split(".")[1]}, module


def test_nothing_private_is_taken_from_statsmodels():
    used = {name for module in MODULES for name in imports(module)}
    assert [name for name in used if name.startswith("statsmodels") and "._" in name] == []


def test_no_folder_has_more_than_a_dozen_modules():
    for folder in {path.parent for path in MODULES.values()}:
        assert len(list(folder.glob("*.py"))) - 1 <= 12, folder


def test_each_model_is_a_plain_function_with_its_own_docstring():
    for name in (name for name in smf.__all__ if name.startswith("ex_")):
        function = getattr(smf, name)
        assert f"def {name}(" in inspect.getsource(function)
        assert function.__doc__.splitlines()[0] in inspect.getsource(function)
