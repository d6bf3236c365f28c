"""The rules of docs/architecture.md."""

import ast
import re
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
