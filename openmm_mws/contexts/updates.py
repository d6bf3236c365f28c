"""What ``updateParametersInContext`` takes from a Force, worked out on the Force's XML."""

import functools
import re
from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import openmm

#: The classes of which it is known what they take.
_KNOWN = re.compile(
    r"(Custom(Bond|Angle|Torsion|External|Nonbonded|CompoundBond|CentroidBond|CV|GB|Hbond|ManyParticle)"
    r"|Harmonic(Bond|Angle)|(Periodic|RB)Torsion|Nonbonded|GBSAOBC)Force"
)
#: The lists of which it takes the parameters, and the attributes that hold those. The others name particles.
_ROWS = ("Particles", "Bonds", "Angles", "Torsions", "Exceptions", "Donors", "Acceptors")
_PARAMETER = re.compile(r"param\d+|c\d|[adkqr]|eps|sig|scale|phase|periodicity")
#: What it leaves as it was, besides the Force's own attributes, such as its expression and its cutoff.
_LEFT = ("GlobalParameters", "Exclusions", "InteractionGroups", "Groups", "CollectiveVariables", "ComputedValues")
#: Attributes that no Context reads after it is made.
_LABELS = dict.fromkeys(("name", "forceGroup", "recipForceGroup"), "")


class Doubt(Exception):
    """The platforms differ in what they take of this update, or it is not known."""


def updated(held: str, path: Sequence[int], given: str) -> str:
    """Return the XML of what a Context has, if it `held` one Force and is `given` another.

    `path` leads to a collective variable, if that is what is updated.
    """
    target = root = ElementTree.fromstring(held)
    for index in path:
        target = target.findall("CollectiveVariables/CollectiveVariable/Force")[index]
    _take(target, ElementTree.fromstring(given))
    return openmm.XmlSerializer.serialize(openmm.XmlSerializer.deserialize(ElementTree.tostring(root, "unicode")))


@functools.lru_cache(maxsize=8)
def untaken(xml: str) -> str:
    """Return a Force's XML without the rows and tables that each update overwrites, and without default values."""
    for tag in (*_ROWS, "Functions"):
        if (start := xml.find(f"<{tag}>")) >= 0:
            xml = xml[:start] + xml[xml.rindex(f"</{tag}>") :]
    return re.sub(r' default="[^"]*"', "", xml)


def _flat(element: Element) -> list[tuple[str, dict[str, str]]]:
    return [(node.tag, node.attrib) for node in element.iter()]


def _without_parameters(rows: Element) -> list[dict[str, str]]:
    return [{key: "" if _PARAMETER.fullmatch(key) else text for key, text in row.items()} for row in rows]


def _take(held: Element, given: Element) -> None:
    if [part.tag for part in held] != [part.tag for part in given]:
        raise Doubt("after it was given other parts")
    changed = [(old, new) for old, new in zip(held, given, strict=True) if _flat(old) != _flat(new)]
    ignored = held.attrib | _LABELS != given.attrib | _LABELS or any(old.tag in _LEFT[1:] for old, _ in changed)
    if (changed or ignored) and not _KNOWN.fullmatch(held.attrib["type"]):
        raise Doubt("and what that takes of this class is not known")
    # For a table that was set, even to the same values, or a long-range correction, some platforms read it all again.
    corrected = any(
        "1" in (held.get(key), given.get(key)) for key in ("useLongRangeCorrection", "dispersionCorrection")
    )
    defaults = held.get("dispersionCorrection") == "1" and any(old.tag == "GlobalParameters" for old, _ in changed)
    if (ignored or defaults) and (corrected or held.findall("Functions/*")):
        raise Doubt("together with an edit that only some platforms take")
    for old, new in changed:
        tables = old.tag == "Functions" and [f.get("name") for f in old] == [f.get("name") for f in new]
        if tables or (old.tag in _ROWS and _without_parameters(old) == _without_parameters(new)):
            old[:] = new[:]
        elif old.tag not in _LEFT:
            raise Doubt(f"with other {old.tag}, which only some platforms take")
