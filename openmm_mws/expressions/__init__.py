"""OpenMM's expressions as trees. Users' text is parsed here, and never pasted into a program or run as Python."""

from .portable import portable
from .tree import VECTOR_FUNCTIONS, Node, evaluate, parse

__all__ = ["VECTOR_FUNCTIONS", "Node", "evaluate", "parse", "portable"]
