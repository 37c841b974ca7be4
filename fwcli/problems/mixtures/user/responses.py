"""The statements of `model`, such as `deaths ~ binomial(n, risk)`, as read from their text."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from fwcli.core.errors import InputError, unknown
from fwcli.formulas import Expression, add, call, number, refusal, relations
from fwcli.formulas.language.expression import ONE
from fwcli.formulas.language.parser import split
from fwcli.problems.mixtures.user.distributions import FAMILIES, Distribution, bernoulli, exp

LABEL = "problem.model"
CHOICE = "choice"
# What a statement may say of its rows, after the family's arguments.
OPTIONS = ("right_censored", "left_censored", "truncated", "entry", "where")

_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_KEYWORD = re.compile(r"(\w+|`[^`]+`|'[^']*'|\"[^\"]*\")\s*=(?!=)(.*)", re.DOTALL)

Read = Callable[[str], Expression]


@dataclass(frozen=True)
class Outcome:
    """Something that a response predicts: itself, or each alternative of a choice."""

    name: str
    observed: Expression
    mean: Expression
    variance: Expression


@dataclass(frozen=True)
class Limit:
    """One side of a truncation."""

    value: Expression
    strict: bool


@dataclass(frozen=True)
class Response:
    """The response is between `low` and `high`, which are the same unless it is an interval."""

    text: str
    name: str
    family: str
    low: Expression
    high: Expression
    distribution: Distribution
    outcomes: tuple[Outcome, ...]
    options: Mapping[str, Expression] = field(default_factory=dict)  # but for `truncated`
    floor: Limit | None = None
    ceiling: Limit | None = None

    @property
    def recorded(self) -> list[Expression]:
        """What says how the response was observed. It is in the columns alone."""
        limits = [limit.value for limit in (self.floor, self.ceiling) if limit]
        chosen = [outcome.observed for outcome in self.outcomes]
        return [self.low, self.high, *chosen, *self.options.values(), *limits]

    @property
    def density(self) -> Expression:
        return self.distribution.log_density(self.low)

    @property
    def names(self) -> frozenset[str]:
        return self.density.names.union(*(part.names for part in self.recorded))


def response_of(text: str, read: Read) -> Response:
    """`read` turns a formula into an expression."""
    sides = split(text, "~")
    called = _CALL.fullmatch(sides[-1])
    if len(sides) != 2 or not sides[0] or not called or not _balanced(called[2]):
        reason = "is not of the form column ~ family(...), as in y ~ normal(a + b*x, sd)."
        raise refusal(LABEL, text, f"{reason} For several, give a list.")
    name, family = sides[0], called[1]
    if family not in (*FAMILIES, CHOICE):
        raise InputError(f"{LABEL}: {unknown('family', family, [*FAMILIES, CHOICE])}")
    plain, named = _arguments(text, called[2])
    truncated = named.pop("truncated", None)
    options = {key: read(named.pop(key)) for key in OPTIONS if key in named}
    values = [read(part) for part in plain], {key: read(part) for key, part in named.items()}
    if family == CHOICE:
        if truncated or options.keys() - {"where"}:
            raise refusal(LABEL, text, "censors or truncates a choice, which has no order.")
        return replace(_choice(text, name, read, *values), options=options)
    ends = split(name[1:-1], ",") if name[0] + name[-1] == "[]" else [name, name]
    if len(ends) != 2:
        raise refusal(LABEL, text, "needs two ends for an interval, as in [left, right].")
    low, high = map(read, ends)
    if low is not high and options.keys() & {"left_censored", "right_censored"}:
        raise refusal(LABEL, text, "censors an interval. Write Inf or -Inf for an open end.")
    distribution = _distribution(text, family, *values)
    name = name.strip("`") if low is high else "_".join(end.strip("`") for end in ends)
    outcome = Outcome(name, low, distribution.mean, distribution.variance)
    response = Response(text, name, family, low, high, distribution, (outcome,), options)
    return response if truncated is None else _truncated(response, truncated, read)


def _balanced(inside: str) -> bool:
    """Whether the call's bracket is the one that closes at its end."""
    # Where a bracket closes too early, the depth falls to that of the text around the call.
    return len(split("(" + inside.replace(")", "),") + "),", ",")) == 2


def _arguments(text: str, inside: str) -> tuple[list[str], dict[str, str]]:
    plain, named = [], {}
    for part in split(inside, ",") if inside.strip() else ():
        if not (keyword := _KEYWORD.fullmatch(part)):
            plain.append(part)
        elif (key := keyword[1].strip("`'\"")) in named:
            raise refusal(LABEL, text, f"gives {key} twice.")
        else:
            named[key] = keyword[2].strip()
    return plain, named


def _distribution(
    text: str, family: str, plain: list[Expression], named: dict[str, Expression]
) -> Distribution:
    signatures = {way: inspect.signature(way) for way in FAMILIES[family]}
    for way, signature in signatures.items():
        try:
            signature.bind(*plain, **named)
            return way(*plain, **named)
        except TypeError:
            continue
        except ZeroDivisionError:
            raise refusal(LABEL, text, f"gives {family} an argument of 0.") from None
    ways = [f"{family}({', '.join(signature.parameters)})" for signature in signatures.values()]
    reason = f"has the wrong arguments. Give {' or '.join(ways)}, and then any of"
    raise refusal(LABEL, text, f"{reason} {', '.join(f'{key}=' for key in OPTIONS)}.")


def _choice(
    text: str, name: str, read: Read, plain: list[Expression], named: dict[str, Expression]
) -> Response:
    """A logit choice, by the alternative's number or by its word."""
    if len(plain or named) < 2 or (plain and named):
        example = "as in choice(u1, u2) for the numbers 1 and 2, or choice(car=u1, bus=u2)"
        raise refusal(LABEL, text, f"needs the utility of each alternative, {example}.")
    name = name.strip("`")
    if plain:
        labels = [str(k + 1) for k in range(len(plain))]
        picks = [call("==", read(f"`{name}`"), int(label)) for label in labels]
    else:
        labels, picks = list(named), [read(f"`{name}` == {_quoted(word)}") for word in named]
    utilities = plain or list(named.values())
    chosen = add(*(pick * utility for pick, utility in zip(picks, utilities, strict=True)))
    total = call("log", add(*map(exp, utilities)))
    chances = [exp(utility - total) for utility in utilities]
    outcomes = tuple(
        Outcome(f"{name}_{label}", pick, chance, chance * (1 - chance))
        for label, pick, chance in zip(labels, picks, chances, strict=True)
    )
    distribution = replace(bernoulli(number(0.5)), log_density=lambda _: chosen - total)
    return Response(text, name, CHOICE, ONE, ONE, distribution, outcomes)


def _quoted(word: str) -> str:
    return f'"{word}"' if "'" in word else f"'{word}'"


def _truncated(response: Response, condition: str, read: Read) -> Response:
    ends = (response.low, response.high)
    strict = [len(sign) == 1 for sign in re.findall(r"[<>]=?", _outside(condition))]
    for (left, sign, right), is_strict in zip(relations(condition, LABEL), strict, strict=False):
        less, more = map(read, (left, right) if sign == "<=" else (right, left))
        side = "floor" if more in ends else "ceiling"
        if sign == "==" or (less in ends) == (more in ends) or getattr(response, side):
            break
        limit = Limit(less if more in ends else more, is_strict)
        response = replace(response, **{side: limit})  # type: ignore[arg-type]
    else:
        if strict:
            return response
    reason = f"must compare the response with its limits, as in truncated={response.name} > 0."
    raise refusal(LABEL, response.text, reason)


def _outside(text: str) -> str:
    """Without what is in brackets or backquotes."""
    inner = re.sub(r"`[^`]*`|\([^()]*\)", "", text)
    return text if inner == text else _outside(inner)
