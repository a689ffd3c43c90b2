"""Imports run downward, as docs/architecture.md draws them."""

import ast
import sys
from dataclasses import dataclass
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import bayesclust as bc
import frequentist

# From the top. Names on one line may not import each other.
LAYERS = [
    ["__init__"],
    ["_study"],
    ["simulate", "datasets"],
    ["odds", "mixture", "joint"],
    ["model", "errors"],
    ["results"],
    ["plots"],
    ["bayes"],
    ["data"],
    ["_parallel"],
    ["_options", "_paths", "_progress", "_quiet"],
    ["_problems", "_types", "_version"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
# Within a package, no import runs upward. Its files that are not named lie below all of these.
MODEL_ROOMS = [["model", "robust", "mixed", "pseudo"], ["posterior"], ["fit"], ["result"], ["predict"], ["data"]]
ROOMS = {
    "odds": MODEL_ROOMS,
    "mixture": MODEL_ROOMS,
    "joint": MODEL_ROOMS,
    "results": [
        ["compare", "pooled"],
        ["posterior", "risk", "fit", "saved"],
        ["model_result"],
        ["base"],
        ["report"],
        ["files"],
    ],
    "bayes": [["sampler"]],
}
SAMPLERS = {"pymc", "pytensor", "arviz", "nutpie", "jax"}


@dataclass(frozen=True)
class Import:
    importer: str
    module: str
    in_function: bool
    only_for_types: bool


def imports_of(package):
    root = Path(package.__file__).parent
    found = []
    for path in root.rglob("*.py"):
        importer = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        found += imports_within(ast.parse(path.read_text(encoding="utf-8")), importer)
    return found


def imports_within(node, importer, in_function=False, only_for_types=False):
    if isinstance(node, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        return [Import(importer, prefix + alias.name, in_function, only_for_types) for alias in node.names]
    in_function = in_function or isinstance(node, ast.FunctionDef)
    only_for_types = only_for_types or (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
    children = ast.iter_child_nodes(node)
    return [each for child in children for each in imports_within(child, importer, in_function, only_for_types)]


def library(module):
    return module.split(".")[0]


def layer(module):
    return module.split(".")[1]


def test_the_estimators_need_only_numpy_and_scipy():
    libraries = {library(each.module) for each in imports_of(frequentist)}
    assert libraries - sys.stdlib_module_names == {"frequentist", "numpy", "scipy"}


def test_imports_run_downward():
    between_layers = {
        (layer(each.importer), layer(each.module))
        for each in imports_of(bc)
        if library(each.module) == "bayesclust" and layer(each.importer) != layer(each.module)
    }
    assert ("odds", "results") in between_layers
    assert [(upper, lower) for upper, lower in between_layers if DEPTH[upper] >= DEPTH[lower]] == []


@pytest.mark.parametrize("package", ROOMS)
def test_imports_run_downward_within_a_package(package):
    depth = {name: depth for depth, names in enumerate(ROOMS[package]) for name in names}
    between_rooms = {
        (each.importer.split(".")[2], each.module.split(".")[2])
        for each in imports_of(bc)
        if each.importer.startswith(f"bayesclust.{package}.") and each.module.startswith(f"bayesclust.{package}.")
    }
    assert between_rooms
    assert [pair for pair in between_rooms if depth.get(pair[0], len(depth)) > depth.get(pair[1], len(depth))] == []


def test_no_files_import_each_other_in_a_cycle():
    every = imports_of(bc) + imports_of(frequentist)
    needs = {each.importer: set() for each in every}
    for each in every:
        needs[each.importer] |= {each.module, each.module.rpartition(".")[0]} & needs.keys()
    order = list(TopologicalSorter(needs).static_order())
    assert order.index("bayesclust.results.quantity") < order.index("bayesclust.results.base")


def test_one_layer_imports_the_samplers_and_one_matplotlib():
    used = [each for each in imports_of(bc) if not each.only_for_types]
    assert {layer(each.importer) for each in used if library(each.module) in SAMPLERS} == {"bayes"}
    assert {layer(each.importer) for each in used if library(each.module) == "matplotlib"} == {"plots"}


def test_a_function_imports_only_what_would_load_a_heavy_library():
    every = imports_of(bc)
    at_the_top = [each for each in every if not each.in_function and not each.only_for_types]
    heavy = SAMPLERS | {"matplotlib", "openpyxl"}

    def is_heavy(module):
        return any(f"{module}.".startswith(f"{name}.") for name in heavy)

    while more := {each.importer for each in at_the_top if is_heavy(each.module)} - heavy:
        heavy |= more
    deferred = [each for each in every if each.in_function]
    assert deferred
    assert [each for each in deferred if not is_heavy(each.module)] == []
