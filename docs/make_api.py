"""Write api.md from the docstrings of the public names."""

import inspect
import re
from pathlib import Path

import openmm_mws as mws

GROUPS = {
    "Noises": "noise",
    "Integrators": "integrators compiled recommend",
    "Perturbations": "perturbations",
    "Reporters and observables": "reporters observables",
    "Results": "results statistics",
    "Systems": "systems",
    "Studies": "studies",
    "Helpers and errors": "_arguments serialization errors",
}


def prose(item: object) -> str:
    """Return a docstring as Markdown, without its examples."""
    text = re.split(r"\n(?:Examples\n-+\n)?>>>", inspect.getdoc(item) or "")[0].replace("``", "`")
    head, *sections = re.split(r"\n(?:Parameters|Attributes)\n-+\n", text)
    entries = re.findall(r"^(\S.*)\n((?: {4}.*\n?)+)", "\n".join(sections), re.MULTILINE)
    return "\n".join([head, *(f"- `{name}`: {' '.join(body.split())}" for name, body in entries)]).strip()


def signature(function: object) -> str:
    full = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name not in ("self", "cls")]
    return str(inspect.Signature(kept))


def entry(name: str, listed: dict[type, str]) -> list[str]:
    """Describe one name. What a private base class offers is listed once, under the first class that has it."""
    item = getattr(mws, name)
    made_by_users = not name.endswith(("Error", "Warning", "Result")) and not inspect.isabstract(item)
    lines = [f"### {name}", *([f"`{name}{signature(item)}`"] if made_by_users else []), prose(item)]
    members = []
    for owner in getattr(item, "__mro__", ()):
        if not owner.__module__.startswith("openmm_mws") or (owner is not item and owner.__name__ in mws.__all__):
            continue
        if listed.setdefault(owner, name) != name:
            lines.append(f"It shares its further members with [{listed[owner]}](#{listed[owner].lower()}).")
            continue
        if owner is not item and "Attributes" in owner.__doc__:
            lines.append(prose(owner))
        for key in vars(owner):
            member = getattr(owner, key, None)
            if not key.startswith("_") and (isinstance(member, property) or inspect.isroutine(member)):
                call = "" if isinstance(member, property) else signature(member)
                members.append(f"- `.{key}{call}`: {' '.join(prose(member).split())}")
    return lines + (["\n".join(members)] if members else [])


def page() -> str:
    parts = ["# API reference", "Generated from the docstrings by `python docs/make_api.py`."]
    listed: dict[type, str] = {}
    for title, packages in GROUPS.items():
        parts.append(f"## {title}")
        for name in mws.__all__:
            if getattr(getattr(mws, name), "__module__", ".").split(".")[1] in packages.split():
                parts += entry(name, listed)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
