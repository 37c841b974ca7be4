"""Users' formulas: mathematics only, checked in full before anything is built from them.

    f = compile_formula("x^2 + sin(pi*y)", ["x", "y"])
    f(points), f.gradient(points)

The text is never evaluated. It becomes a checked syntax tree here, and a SymPy expression in
`symbolic`, which is imported late because SymPy is slow to import.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeAlias

from fwcli.core.arrays import Points, Values
from fwcli.core.errors import InputError, unknown

# Far beyond any model that people write, and small enough to differentiate in a moment.
MAX_LENGTH = 2000
MAX_NESTING = 30
MAX_POWER = 100

# Each function with its number of arguments.
FUNCTIONS = dict.fromkeys(
    (
        *("exp", "log", "ln", "log2", "log10", "sqrt", "abs"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
        *("erf", "logistic", "normal_cdf"),
    ),
    1,
) | {"min": 2, "max": 2}

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3}(?![0-9]))?)"
    r"|(?P<name>[^\W\d]\w*)|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|[-+*/^(),])|(?P<other>\S))"
)
_RELATION = re.compile(r"(<=|>=|==|=|<|>)(?=(?:[^`]*`[^`]*`)*[^`]*$)")
_CHAINS = {ast.Add: "sum", ast.Sub: "sum", ast.Mult: "product", ast.Div: "product"}
_INVERSES = {ast.Sub: "negative", ast.Div: "reciprocal"}


@dataclass(frozen=True)
class Node:
    """An operation (sum, product, negative, reciprocal, power) or one of FUNCTIONS."""

    operation: str
    arguments: tuple[Tree, ...]


Tree: TypeAlias = Node | Fraction | str  # a leaf is a number or one of the user's names


def refusal(label: str, text: str, reason: str) -> InputError:
    shown = text if len(text) <= 60 else text[:57] + "..."
    return InputError(f"{label} {shown!r} {reason}")


def names_in(text: str) -> list[str]:
    """The names that a formula uses, in order, other than the functions it calls."""
    tokens = list(_TOKEN.finditer(text[:MAX_LENGTH]))
    called = [following["sign"] == "(" for following in tokens[1:]] + [False]
    found = (t["name"] or t["quoted"] for t, call in zip(tokens, called, strict=False) if not call)
    return list(dict.fromkeys(filter(None, found)))


def syntax_tree(text: str, names: Sequence[str], label: str = "The formula") -> Tree:
    """Check a formula in the given names. `label` says in a refusal where it came from."""
    if len(text) > MAX_LENGTH:
        raise refusal(label, text, f"is longer than {MAX_LENGTH} characters. Shorten it.")
    return _Checker(text, names, label).tree()


def parse(text: str, names: Sequence[str], label: str = "The formula") -> Any:
    """The formula as a SymPy expression in `symbolic.symbols(names)`."""
    return expression_of(syntax_tree(text, names, label), text, label)


def expression_of(tree: Tree, text: str, label: str) -> Any:
    """A checked tree as a SymPy expression. The text and the label are for a refusal."""
    from fwcli.problems import symbolic

    try:
        return symbolic.expression(tree)
    except ArithmeticError as error:
        raise refusal(label, text, str(error)) from None


def relations(text: str, label: str = "The constraint") -> list[tuple[str, str, str]]:
    """'0 <= x + y <= 1' as (left, sign, right) triples, each sign one of <=, >= and ==."""
    parts = _RELATION.split(text) if len(text) <= MAX_LENGTH else []
    if len(parts) < 3:
        raise refusal(label, text, "must be a short comparison, such as 'x + y <= 1'.")
    signs = {"<": "<=", ">": ">=", "=": "=="}
    return [
        (parts[at - 1].strip(), signs.get(parts[at], parts[at]), parts[at + 1].strip())
        for at in range(1, len(parts), 2)
    ]


class Formula:
    """A function of a batch of points. It is NaN or infinite where the formula is undefined."""

    def __init__(self, expression: Any, names: Sequence[str]) -> None:
        from fwcli.problems import symbolic

        variables = symbolic.symbols(names)
        slopes = [expression.diff(variable) for variable in variables]
        self._value = symbolic.Program([expression], variables)
        self._both = symbolic.Program([expression, *slopes], variables)

    def __call__(self, points: Points) -> Values:
        return self._value(points.T)[:, 0]

    def gradient(self, points: Points) -> tuple[Values, Points]:
        """The values, shape (m,), and their gradients, shape (m, dim)."""
        both = self._both(points.T)
        return both[:, 0], both[:, 1:]


def compile_formula(text: str, names: Sequence[str], label: str = "The formula") -> Formula:
    """A formula as a function of points whose coordinates are `names`."""
    return Formula(parse(text, names, label), names)


class _Checker:
    """Lets Python's parser see only operators and placeholders, so no name is ever a keyword."""

    def __init__(self, text: str, names: Sequence[str], label: str) -> None:
        self.text, self.names, self.label = text, names, label
        self.leaves: dict[str, Fraction | str] = {}

    def refuse(self, reason: str) -> InputError:
        return refusal(self.label, self.text, reason)

    def tree(self) -> Tree:
        source = " ".join(self.placeholder(token) for token in _TOKEN.finditer(self.text))
        try:
            parsed = ast.parse(source, mode="eval")
        except (SyntaxError, RecursionError, MemoryError):
            raise self.refuse(
                "is not a complete formula. Check its brackets, and write products with *."
            ) from None
        return self.node(parsed.body, 0)

    def placeholder(self, token: re.Match[str]) -> str:
        if token["other"]:
            raise self.refuse(
                f"contains {token['other']!r}. Use only numbers, names, + - * / ^, "
                "round brackets and functions such as exp and log."
            )
        if token["sign"]:
            return token["sign"].replace("^", "**")
        if token["number"] and not math.isfinite(float(token["number"])):
            raise self.refuse("has a number too large to compute with. Rescale it.")
        key = f"t{len(self.leaves)}"
        name = token["name"] or token["quoted"]
        self.leaves[key] = name or Fraction(token["number"])
        return key

    def node(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_NESTING:
            raise self.refuse(f"is nested more than {MAX_NESTING} deep. Simplify it.")
        match node:
            case ast.Name(id=key):
                return self.leaf(self.leaves[key])
            case ast.UnaryOp(op=ast.UAdd(), operand=inner):
                return self.node(inner, depth + 1)
            case ast.UnaryOp(op=ast.USub(), operand=inner):
                return Node("negative", (self.node(inner, depth + 1),))
            case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
                return Node("power", (self.node(base, depth + 1), self.node(exponent, depth + 1)))
            case ast.BinOp(op=sign) if type(sign) in _CHAINS:
                return self.chain(node, _CHAINS[type(sign)], depth + 1)
            case ast.Call(func=ast.Name(id=key), args=arguments, keywords=[]):
                name = self.function(self.leaves[key], len(arguments))
                return Node(name, tuple(self.node(inner, depth + 1) for inner in arguments))
        raise self.refuse("is not one formula. Check its commas, and write products with *.")

    def chain(self, node: ast.expr, operation: str, depth: int) -> Node:
        """a − b + c as one sum: a long sum or product is not a deep one."""
        terms = []
        while isinstance(node, ast.BinOp) and _CHAINS.get(type(node.op)) == operation:
            term, inverse = self.node(node.right, depth), _INVERSES.get(type(node.op))
            terms.append(Node(inverse, (term,)) if inverse else term)
            node = node.left
        return Node(operation, (self.node(node, depth), *reversed(terms)))

    def leaf(self, leaf: Fraction | str) -> Tree:
        if isinstance(leaf, Fraction) or leaf in self.names:
            return leaf
        if leaf == "pi":
            return Fraction(math.pi)
        raise self.refuse(f"cannot be read. {unknown('name', leaf, self.names)}")

    def function(self, name: Fraction | str, count: int) -> str:
        if isinstance(name, Fraction) or (name in self.names and name not in FUNCTIONS):
            raise self.refuse(f"has a bracket straight after {name}. Write products with *.")
        if name not in FUNCTIONS:
            raise self.refuse(f"cannot be read. {unknown('function', name, FUNCTIONS)}")
        if count != FUNCTIONS[name]:
            raise self.refuse(f"gives {name} {count} arguments. It takes {FUNCTIONS[name]}.")
        return name
