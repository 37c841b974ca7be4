"""Users' formulas: parse, differentiate, evaluate on arrays, bound on discs."""

from fwcli.formulas.expression import Expression, add, call, multiply, number, symbol
from fwcli.formulas.formula import Formula, compile_formula, expression_of, jet, parse
from fwcli.formulas.parser import MAX_POWER, Node, Tree, names_in, refusal, relations, syntax_tree
from fwcli.formulas.program import Program
from fwcli.formulas.sums import FormulaSum

__all__ = [
    "MAX_POWER",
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
