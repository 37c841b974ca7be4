"""Lists of regressors: the named models, and indicators for factors whose levels are words."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from fwcli.core.errors import require
from fwcli.formulas import MAX_POWER, Node, Tree, names_in, syntax_tree
from fwcli.problems.design.factors import Factors

# A Newton step costs the cube of the number of design points, which grows as this one's square.
MOST_REGRESSORS = 300
LABEL = "problem.regressors:"


@dataclass(frozen=True)
class Term:
    label: str
    tree: Tree


def _written(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"


def _monomials(highest: Mapping[str, int], degree: int) -> Iterator[str]:
    """Products up to a total degree, lowest first, with no factor above its highest power."""
    names, level = list(highest), [Counter[str]()]
    yield "1"
    for _ in range(degree):
        following = []
        for powers in level:
            first = max(map(names.index, powers), default=0)
            for name in (name for name in names[first:] if powers[name] < highest[name]):
                following.append(term := powers + Counter([name]))
                yield "*".join(_written(n) + f"^{k}" * (k > 1) for n, k in term.items())
        level = following


def _polynomial(factors: Factors, degree: int) -> Iterable[str]:
    """A factor with k levels has powers below k only, since the others add nothing."""
    region = factors.region
    counts = {axis: len(levels) - 1 for axis, levels in region.levels.items()}
    counts |= {axis: min(counts[axis], 1) for axis in factors.labels}
    return _monomials({n: counts.get(axis, degree) for axis, n in enumerate(region.names)}, degree)


def _interactions(factors: Factors, degree: int) -> Iterable[str]:
    region = factors.region
    return _monomials(
        dict(zip(region.names, map(int, region.lower < region.upper), strict=True)), degree
    )


def _blends(factors: Factors, degree: int) -> Iterable[str]:
    return itertools.islice(_monomials(dict.fromkeys(factors.region.names, 1), degree), 1, None)


def _scheffe(factors: Factors, degree: int) -> Iterable[str]:
    require(degree <= 3, f"problem.degree is {degree}. A Scheffé model has degree 1, 2 or 3.")
    pairs = itertools.combinations(map(_written, factors.region.names), 2)
    cubic = (f"{a}*{b}*({a} - {b})" for a, b in pairs if degree == 3)
    return itertools.chain(_blends(factors, degree), cubic)


# Each with its usual degree, and whether problem.degree may change that.
NAMED: dict[str, tuple[Callable[[Factors, int], Iterable[str]], int, bool]] = {
    "polynomial": (_polynomial, 2, True),
    "response_surface": (_polynomial, 2, True),
    "interactions": (_interactions, 2, True),
    "scheffe": (_scheffe, 2, True),
    "special_cubic": (_blends, 3, False),
}


def named_regressors(name: str, factors: Factors, degree: int | None) -> list[str]:
    make, usual, adjustable = NAMED[name]
    require(degree is None or adjustable, f"problem.model={name} has no degree. Leave it out.")
    degree = usual if degree is None else degree
    require(1 <= degree <= MAX_POWER, f"problem.degree is {degree}. Give 1 to {MAX_POWER}.")
    return list(itertools.islice(make(factors, degree), MOST_REGRESSORS + 1))


def terms_of(texts: Sequence[str], factors: Factors, constants: Sequence[str]) -> list[Term]:
    """The regressors, each repeated for every level but the first of a worded factor in it."""
    names = factors.region.names
    worded = {names[axis]: labels for axis, labels in factors.labels.items()}
    terms: list[Term] = []
    for text in texts:
        tree = syntax_tree(text, [*names, *constants], LABEL)
        used = [name for name in names_in(text) if name in worded]
        for codes in itertools.product(*(range(1, len(worded[name])) for name in used)):
            chosen = dict(zip(used, codes, strict=True))
            flags = {n: _indicator(n, code, len(worded[n])) for n, code in chosen.items()}
            levels = "".join(f"[{worded[name][code]}]" for name, code in chosen.items())
            terms.append(Term(text + levels, _substituted(tree, flags)))
            require(
                len(terms) <= MOST_REGRESSORS,
                f"The model has more than {MOST_REGRESSORS} regressors. Use a smaller one.",
            )
    require(terms, "The model has no regressors. List some in problem.regressors.")
    return terms


def _indicator(name: str, code: int, count: int) -> Tree:
    """The polynomial that is 1 at this code and 0 at the others."""
    others = [other for other in range(count) if other != code]
    roots = (Node("sum", (name, Fraction(-other))) for other in others)
    return Node("product", (*roots, *(Fraction(1, code - other) for other in others)))


def _substituted(tree: Tree, trees: Mapping[str, Tree]) -> Tree:
    if isinstance(tree, Node):
        return Node(tree.operation, tuple(_substituted(inner, trees) for inner in tree.arguments))
    return trees.get(tree, tree) if isinstance(tree, str) else tree
