"""Users' text as a checked syntax tree. It is mathematics only, and is never evaluated."""

from __future__ import annotations

import ast
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

from fwcli.core.errors import InputError, unknown

# Far beyond any model that people write, and small enough to differentiate in a moment.
MAX_LENGTH = 2000
MAX_NESTING = 30
MAX_POWER = 100

# Each function with its number of arguments; min and max also take more.
FUNCTIONS = dict.fromkeys(
    (
        *("exp", "log", "ln", "log2", "log10", "sqrt", "abs"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
        *("erf", "logistic", "normal_cdf", "lgamma", "log1p", "expm1"),
    ),
    1,
) | {"min": 2, "max": 2}

_NAME, _WORD = r"[^\W\d]\w*|`[^`]+`", r"'[^']*'|\"[^\"]*\""
# A column compared with a word, as in sex == 'F', is one token: the name of an indicator.
_INDICATOR = re.compile(r"(.+?) == '(.*)'", re.DOTALL)
_TOKEN = re.compile(
    rf"\s*(?:(?P<column>{_NAME})\s*(?P<test>[=!]=)\s*(?P<word>{_WORD})"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3}(?![0-9]))?)"
    r"|(?P<name>[^\W\d]\w*)|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])"
    r"|(?P<other>\S))"
)
_RELATIONS = {"<": "<=", "<=": "<=", ">": ">=", ">=": ">=", "=": "==", "==": "=="}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_CHAINS = {ast.Add: "sum", ast.Sub: "sum", ast.Mult: "product", ast.Div: "product"}
_INVERSES = {ast.Sub: "negative", ast.Div: "reciprocal"}


@dataclass(frozen=True)
class Node:
    """An operation (sum, product, negative, reciprocal, power, <, ==, …) or one of FUNCTIONS."""

    operation: str
    arguments: tuple[Tree, ...]


Tree: TypeAlias = Node | Fraction | str  # a leaf is a number or one of the user's names


def refusal(label: str, text: str, reason: str) -> InputError:
    shown = text if len(text) <= 60 else text[:57] + "..."
    return InputError(f"{label} {shown!r} {reason}")


def names_in(text: str) -> list[str]:
    """The names that a formula uses, in order, other than the functions it calls."""
    tokens = _tokens(text)
    called = [following["sign"] == "(" for following in tokens[1:]] + [False]
    found = (_name(token) for token, call in zip(tokens, called, strict=False) if not call)
    return list(dict.fromkeys(filter(None, found)))


def indicator_name(column: str, word: str) -> str:
    """The name, in an expression, of what is 1 where a column has this word and 0 elsewhere."""
    return f"{column} == '{word}'"


def indicated(name: str) -> tuple[str, str] | None:
    """The column and the word, if this is the name of an indicator."""
    found = _INDICATOR.fullmatch(name)
    return (found[1], found[2]) if found else None


def _name(token: re.Match[str]) -> str | None:
    if token["column"]:
        return indicator_name(token["column"].strip("`"), token["word"][1:-1])
    return token["name"] or token["quoted"]


def renamed(text: str, texts: Mapping[str, str]) -> str:
    """With other texts in place of some names. A function's name, or the E of E[…], stays."""

    def replaced(token: re.Match[str]) -> str:
        if (name := _name(token) or "") not in texts or re.match(r"\s*[(\[]", text[token.end() :]):
            return token[0]
        return token[0].removesuffix(token[0].lstrip()) + texts[name]

    return _TOKEN.sub(replaced, text)


def split(text: str, mark: str) -> list[str]:
    """The parts of a text between the marks that are outside all brackets and quotes."""
    parts, depth, start = [], 0, 0
    for token in _TOKEN.finditer(text):
        own = token["sign"] or token["other"]
        depth += (own in ("(", "[")) - (own in (")", "]"))
        if depth == 0 and own == mark:
            parts.append(text[start : token.start()].strip())
            start = token.end()
    return [*parts, text[start:].strip()]


def syntax_tree(text: str, names: Sequence[str], label: str = "The formula") -> Tree:
    """Check a formula in the given names. `label` says in a refusal where it came from."""
    if len(text) > MAX_LENGTH:
        raise refusal(label, text, f"is longer than {MAX_LENGTH} characters. Shorten it.")
    return _Checker(text, names, label).tree()


def relations(text: str, label: str = "The constraint") -> list[tuple[str, str, str]]:
    """'0 <= x + y <= 1' as (left, sign, right) triples, each sign one of <=, >= and ==."""
    sides, signs, depth, start = [], [], 0, 0
    for token in _tokens(text) if len(text) <= MAX_LENGTH else ():
        mark = token["sign"] or token["other"]
        depth += (mark in ("(", "[")) - (mark in (")", "]"))
        if depth == 0 and mark in _RELATIONS:  # one in brackets belongs to its side
            sides.append(text[start : token.start()].strip())
            signs.append(_RELATIONS[mark])
            start = token.end()
    if not signs:
        raise refusal(label, text, "must be a short comparison, such as 'x + y <= 1'.")
    sides.append(text[start:].strip())
    return list(zip(sides, signs, sides[1:], strict=False))


def _tokens(text: str) -> list[re.Match[str]]:
    return list(_TOKEN.finditer(text[:MAX_LENGTH].rstrip()))


class _Checker:
    """Lets Python's parser see only operators and placeholders, so no name is ever a keyword."""

    def __init__(self, text: str, names: Sequence[str], label: str) -> None:
        self.text, self.names, self.label = text, names, label
        self.leaves: dict[str, Fraction | str] = {}

    def refuse(self, reason: str) -> InputError:
        return refusal(self.label, self.text, reason)

    def tree(self) -> Tree:
        source = " ".join(self.placeholder(token) for token in _tokens(self.text))
        try:
            parsed = ast.parse(source, mode="eval")
        except (SyntaxError, RecursionError, MemoryError):
            raise self.refuse(
                "is not a complete formula. Check its brackets, and write products with *."
            ) from None
        return self.node(parsed.body, 0)

    def placeholder(self, token: re.Match[str]) -> str:
        if token["other"] in ("'", '"'):
            raise self.refuse(
                f"contains {token['other']!r}. A word in quotes may only follow a column and "
                "== or !=, as in (sex == 'F')."
            )
        if token["other"]:
            raise self.refuse(
                f"contains {token['other']!r}. Use only numbers, names, + - * / ^, "
                "round brackets, comparisons such as (x >= 2) and functions such as exp and log. "
                "A name with other characters goes in backquotes, as in `follow.up`."
            )
        if token["sign"]:
            return token["sign"].replace("^", "**")
        if token["number"] and not math.isfinite(float(token["number"])):
            raise self.refuse("has a number too large to compute with. Rescale it.")
        key = f"t{len(self.leaves)}"
        self.leaves[key] = _name(token) or Fraction(token["number"])
        if token["test"] == "!=":
            self.leaves[f"{key}z"] = Fraction(0)
            return f"({key} == {key}z)"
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
            case ast.Compare(left=first, ops=signs, comparators=others):
                sides = [self.node(side, depth + 1) for side in (first, *others)]
                pairs = zip(signs, itertools.pairwise(sides), strict=True)
                return Node("product", tuple(Node(_COMPARISONS[type(s)], p) for s, p in pairs))
            case ast.Call(func=ast.Name(id=key), args=arguments, keywords=[]):
                name = self.function(self.leaves[key], len(arguments))
                parts = [self.node(inner, depth + 1) for inner in arguments]
                while len(parts) > 2:  # a long min or max, as a shallow tree of pairs
                    parts = [*parts[2:], Node(name, (parts[0], parts[1]))]
                return Node(name, tuple(parts))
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
        if count != FUNCTIONS[name] and not (name in ("min", "max") and count > 2):
            raise self.refuse(f"gives {name} {count} arguments. It takes {FUNCTIONS[name]}.")
        return name
