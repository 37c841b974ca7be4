"""A user's own objective: a Python function, or a program in any language."""

from fwcli.problems.custom.problem import Custom, hidden_atoms
from fwcli.problems.custom.settings import CustomSettings

__all__ = ["Custom", "CustomSettings", "hidden_atoms"]
