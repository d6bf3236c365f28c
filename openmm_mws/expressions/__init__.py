"""OpenMM's expressions as trees. Users' text is parsed here, and never pasted into a program or run as Python."""

from .portable import portable
from .tree import Node, evaluate, parse

__all__ = ["Node", "evaluate", "parse", "portable"]
