"""Imports point down the layers, and no estimator asks for the type of f or of A."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import funnystrom
import funnystrom_core
from funnystrom._matrices import Matrix
from funnystrom._support import functions

PACKAGE = Path(funnystrom.__file__).parent

# From the top down. Each may import from those after it.
LAYERS = [
    "__main__",
    "_cli",
    "__init__",
    "sklearn",
    "plot",
    "gallery",
    "bounds",
    "_api",
    "_planning",
    "_estimators",
    "_preconditioners",
    "_factors",
    "_stream",
    "_sketches",
    "_krylov",
    "_matrices",
    "_multipole",
    "_covariances",
    "_support",
]


def modules(layer):
    folder = PACKAGE / layer
    return sorted(folder.rglob("*.py")) if folder.is_dir() else [folder.with_suffix(".py")]


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path, root):
    """The line and the full name of all that a file imports, also inside functions."""
    package = ".".join(path.relative_to(root.parent).parts[:-1])
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def layer_of(name):
    """The layer that a full name belongs to, or None if it is from another package."""
    package, *parts = name.split(".")
    if package != "funnystrom":
        return None
    return parts[0] if parts and parts[0] in LAYERS else "__init__"


def test_every_module_has_a_layer():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_a_layer_imports_nothing_from_above(layer):
    above = LAYERS[: LAYERS.index(layer)]
    violations = [
        f"{path.relative_to(PACKAGE)}:{line} imports {name}"
        for path in modules(layer)
        for line, name in imports(path, PACKAGE)
        if layer_of(name) in above
    ]
    assert violations == []


def test_the_core_imports_nothing_from_the_package():
    core = Path(funnystrom_core.__file__).parent
    names = [name for path in core.rglob("*.py") for _, name in imports(path, core)]
    assert names
    assert [name for name in names if layer_of(name)] == []


def test_no_estimator_reads_the_table_of_costs():
    names = [name for path in modules("_estimators") for _, name in imports(path, PACKAGE)]
    assert [name for name in names if name.startswith("funnystrom._support.costs")] == []


def family(cls):
    """The names of a class and of all that derive from it."""
    return {cls.__name__}.union(*map(family, cls.__subclasses__()))


def asks_for_the_type_of_f_or_A(node):
    """Whether it is a test of type, on something named like them or against a class of theirs."""
    match node:
        case ast.Call(func=ast.Name("isinstance" | "issubclass" | "type"), args=[subject, *rest]):
            classes = rest
        case ast.Match(subject=subject, cases=cases):
            parts = [part for case in cases for part in ast.walk(case.pattern)]
            classes = [part.cls for part in parts if isinstance(part, ast.MatchClass)]
            if not classes:
                return False
        case _:
            return False
    named = ast.unparse(subject).rpartition(".")[2] in {"f", "form", "A", "B", "S", "base"}
    tested = {
        getattr(part, "id", None) or getattr(part, "attr", None)
        for each in classes
        for part in ast.walk(each)
    }
    return named or bool(tested & (family(Matrix) | family(functions.Function)))


@pytest.mark.parametrize(
    ("code", "asks"),
    [
        ("isinstance(self.f, Anything)", True),
        ("type(system.A) is Anything", True),
        ("isinstance(x, int | sparse.Sparse)", True),
        ("match f.form:\n case Resolvent(): pass", True),
        ("isinstance(value, float)", False),
    ],
)
def test_a_question_of_type_is_recognised(code, asks):
    assert any(map(asks_for_the_type_of_f_or_A, ast.walk(ast.parse(code)))) == asks


def test_no_estimator_asks_for_the_type_of_f_or_A():
    violations = [
        f"{path.name}:{node.lineno}"
        for path in modules("_estimators")
        for node in nodes(path)
        if asks_for_the_type_of_f_or_A(node)
    ]
    assert violations == []
