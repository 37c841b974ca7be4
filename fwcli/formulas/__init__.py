"""Users' formulas: parse, differentiate, evaluate on arrays, bound on discs."""

from fwcli.formulas.bounds.sums import FormulaSum
from fwcli.formulas.language.definitions import Definitions
from fwcli.formulas.language.expression import Expression, add, call, multiply, number, symbol
from fwcli.formulas.language.formula import Formula, compile_formula, expression_of, jet, parse
from fwcli.formulas.language.parser import (
    MAX_POWER,
    Node,
    Tree,
    names_in,
    refusal,
    relations,
    syntax_tree,
)
from fwcli.formulas.language.program import Program

__all__ = [
    "MAX_POWER",
    "Definitions",
    "Expression",
    "Formula",
    "FormulaSum",
    "Node",
    "Program",
    "Tree",
    "add",
    "call",
    "compile_formula",
    "expression_of",
    "jet",
    "multiply",
    "names_in",
    "number",
    "parse",
    "refusal",
    "relations",
    "symbol",
    "syntax_tree",
]
