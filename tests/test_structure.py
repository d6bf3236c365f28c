"""The rules of docs/architecture.md."""

import ast
import re
import tomllib
from pathlib import Path

import openmm_mws as mws

ROOT = Path(mws.__file__).parent
SOURCES = {path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}


def part(path):
    return path.parts[0].removesuffix(".py")


def private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_part_reads_what_is_private_to_another():
    defined = {}
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            stored = isinstance(getattr(node, "ctx", None), ast.Store)
            if stored or isinstance(node, ast.FunctionDef):
                name = getattr(node, "name", None) or getattr(node, "attr", None) or getattr(node, "id", None)
                defined.setdefault(name, set()).add(part(path))
    trespasses = [
        f"{path}:{node.lineno} {node.attr}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and private(node.attr)
        and part(path) not in defined.get(node.attr, {part(path)})
    ]
    assert not trespasses


def test_imports_run_down_the_table():
    page = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.split("\n## ")[0], re.MULTILINE)
    rank = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == len(path.parts) and part(path) in rank:
                for target in [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]:
                    assert rank.get(target, len(rows)) > rank[part(path)], f"{path} imports {target}"
    assert {part(path) for path in SOURCES if not part(path).startswith("_")} == set(rank)


def test_nothing_looks_at_a_callers_frame():
    names = {node.attr for tree in SOURCES.values() for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    assert not names & {"currentframe", "_getframe", "f_back", "f_locals", "get_referrers"}


def test_only_the_marks_slow_and_long_decide_a_tier():
    """pytest refuses a mark that is not declared, so there is no other kind of mark, and no code may add one."""
    project = Path(__file__).parent.parent
    options = tomllib.loads((project / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["pytest"]["ini_options"]
    assert {line.split(":")[0] for line in options["markers"]} == {"slow", "long", "opencl", "search"}
    assert "--strict-markers" in options["addopts"]
    assert re.findall(r"-m '(.*?)'", options["addopts"]) == ["not slow and not long"]
    recipes = re.findall(r"^(test[\w-]*):.*\n\t.*pytest (.*)", (project / "Makefile").read_text(encoding="utf-8"), re.M)
    assert {target: re.findall(r" -[mk] .*", recipe) for target, recipe in recipes} == {
        "test": [],
        "test-slow": [' -m "slow and not long"'],
        "test-long": [" -m long"],
    }
    rules = {"add_marker", "applymarker", "addinivalue_line"}
    rules |= {"pytest_collection_modifyitems", "pytest_itemcollected", "pytest_generate_tests", "pytest_ignore_collect"}
    for path in (project / "tests").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        assert not rules & {getattr(node, "attr", None) or getattr(node, "name", None) for node in nodes}, path.name
