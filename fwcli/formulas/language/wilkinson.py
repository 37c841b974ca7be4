"""Models in R's notation, such as `y ~ (a + b + c)^2 + I(a^2)`. The text is never run as code."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence

from fwcli.core.errors import InputError, unknown
from fwcli.formulas.language.parser import MAX_POWER, names_in, refusal

# Far beyond what people write, and short of what would exhaust the stack or the memory.
LONGEST = 2000
DEEPEST = 30
MOST_TERMS = 2000
LABEL = "problem.model"

_TOKEN = re.compile(r"`[^`]+`|[^\W\d][\w.]*|[0-9]+|\*\*|%in%|\S")
_TILDE = re.compile(r"~(?=(?:[^`]*`[^`]*`)*[^`]*$)")
_DOTTED = re.compile(r"`[^`]+`|(?<![\w.])[^\W\d]\w*\.[\w.]*")

Product = frozenset[str]  # of variables; the intercept has none
INTERCEPT: Product = frozenset()


def written(name: str) -> str:
    """A name as a formula must spell it."""
    return name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"


def right_side(text: str) -> str | None:
    """What follows the `~`, with R's dotted names in backquotes; None if there is no `~`."""
    if len(sides := _TILDE.split(text[: 2 * LONGEST], maxsplit=1)) < 2:
        return None
    if len(text) > LONGEST:
        raise refusal(LABEL, text, f"is longer than {LONGEST} characters. Shorten it.")
    return _DOTTED.sub(lambda name: written(name[0].strip("`")), sides[1]).strip()


def uses_all(text: str) -> bool:
    """Whether a right side has a `.`, which stands for every factor."""
    return bool(re.search(r"(?<![\w.])\.(?!\w)", re.sub("`[^`]*`", "x", text)))


def products(text: str, names: Sequence[str]) -> list[tuple[str, ...]]:
    """The terms of a right side, lowest order first. Each is a product of formulas."""
    parser = _Parser(text, names)
    found = parser.sum(0, [INTERCEPT])
    if parser.peek():
        raise parser.unexpected()
    rank = {variable: place for place, variable in enumerate(parser.variables)}
    return [tuple(sorted(term, key=rank.__getitem__)) for term in sorted(found, key=len)]


class _Parser:
    """From the loosest binding to the tightest: + and −, then * and /, then :, then ^."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text, self.names = text, names
        self.tokens, self.place = list(_TOKEN.finditer(text)), 0
        self.variables: dict[str, None] = {}

    def refuse(self, reason: str) -> InputError:
        return refusal(LABEL, f"~ {self.text}", reason)

    def unexpected(self) -> InputError:
        where = f"has an unexpected {self.peek()!r}" if self.peek() else "ends too soon"
        return self.refuse(
            f"{where}. Join factors with + - * : / ^ and round brackets, and put arithmetic "
            "inside I(), as in I(a^2)."
        )

    def peek(self) -> str:
        return self.tokens[self.place][0] if self.place < len(self.tokens) else ""

    def take(self, *signs: str) -> str:
        if (token := self.peek()) not in signs:
            return ""
        self.place += 1
        return token

    def distinct(self, terms: Iterable[Product]) -> list[Product]:
        found: dict[Product, None] = {}
        for term in terms:
            found[term] = None
            if len(found) > MOST_TERMS:
                raise self.refuse(f"has more than {MOST_TERMS} terms. Use a smaller model.")
        return list(found)

    def crossed(self, left: list[Product], right: list[Product]) -> list[Product]:
        return self.distinct(a | b for a, b in itertools.product(left, right))

    def sum(self, depth: int, terms: list[Product]) -> list[Product]:
        if depth > DEEPEST:
            raise self.refuse(f"is nested more than {DEEPEST} deep. Simplify it.")
        sign = self.take("+", "-") or "+"
        while sign:
            none = bool(self.take("0"))
            part = [INTERCEPT] if none else self.product(depth)
            if (sign == "+") != none:
                terms = self.distinct([*terms, *part])
            else:
                terms = [term for term in terms if term not in part]
            sign = self.take("+", "-")
        return terms

    def product(self, depth: int) -> list[Product]:
        terms = self.interaction(depth)
        while sign := self.take("*", "/"):
            other = self.interaction(depth)
            if sign == "*":
                terms = self.distinct([*terms, *other, *self.crossed(terms, other)])
            else:  # nested within all that came before
                terms = self.distinct([*terms, *self.crossed([INTERCEPT.union(*terms)], other)])
        return terms

    def interaction(self, depth: int) -> list[Product]:
        terms = self.power(depth)
        while self.take(":", "%in%"):
            terms = self.crossed(terms, self.power(depth))
        return terms

    def power(self, depth: int) -> list[Product]:
        terms = base = self.atom(depth)
        if self.take("^", "**"):
            order = self.degree(self.peek())
            self.place += 1
            if len(base) == 1 and order > 1:
                shown = f"{'*'.join(sorted(base[0])) or 1}^{order}"
                raise self.refuse(
                    f"has {shown}, which in this notation is no power. Write I({shown})."
                )
            for _ in range(min(order, len(base)) - 1):
                terms = self.distinct([*terms, *self.crossed(terms, base)])
        return terms

    def degree(self, text: str) -> int:
        if not (re.fullmatch("[0-9]{1,3}", text) and 1 <= int(text) <= MAX_POWER):
            raise self.refuse(f"needs a whole number from 1 to {MAX_POWER} as a degree.")
        return int(text)

    def single(self, texts: Iterable[str]) -> list[Product]:
        found = dict.fromkeys(texts)
        self.variables |= found
        return [frozenset([text]) for text in found]

    def atom(self, depth: int) -> list[Product]:
        if self.take("("):
            terms = self.sum(depth + 1, [])
            if not self.take(")"):
                raise self.unexpected()
            return terms
        if self.take("1"):
            return [INTERCEPT]
        if self.take("."):
            return self.single(map(written, self.names))
        if not names_in(token := self.peek()):
            raise self.unexpected()
        self.place += 1
        if self.take("("):
            return self.call(token, self.arguments())
        if (name := token.strip("`")) not in self.names:
            raise self.refuse(f"cannot be read. {unknown('factor', name, self.names)}")
        return self.single([written(name)])

    def arguments(self) -> list[str]:
        """The texts up to the closing bracket, split at its own commas."""
        found, depth, start = [], 1, self.tokens[self.place - 1].end()
        while depth:
            if not (token := self.peek()):
                raise self.unexpected()
            depth += (token == "(") - (token == ")")
            if not depth or (depth == 1 and token == ","):
                found.append(self.text[start : self.tokens[self.place].start()].strip())
                start = self.tokens[self.place].end()
            self.place += 1
        return found

    def call(self, function: str, arguments: list[str]) -> list[Product]:
        if function in ("factor", "`as.factor`", "C"):
            raise self.refuse(
                "makes a factor of numbers. Give its levels as words instead, such as [b1, b2]."
            )
        if function == "I" and len(arguments) == 1:
            return self.single([_tight(arguments[0])])
        if function == "poly" and len(arguments) == 2:
            base, degree = _tight(arguments[0]), self.degree(arguments[1])
            return self.single(base + f"^{n}" * (n > 1) for n in range(1, degree + 1))
        return self.single([f"{function}({', '.join(arguments)})"])


def _tight(text: str) -> str:
    """In brackets, unless it can stand in a product as it is."""
    return text if re.fullmatch(r"(\w+|`[^`]+`)(\^[0-9]+)?", text) else f"({text})"
