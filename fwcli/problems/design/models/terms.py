"""Lists of regressors: the named models, and indicators for factors whose levels are words."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from fwcli.core.errors import require
from fwcli.core.settings import logger
from fwcli.formulas import MAX_POWER, Node, Tree, names_in, syntax_tree
from fwcli.formulas.language.wilkinson import products, uses_all, written
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.regions.candidates import Candidates

# A Newton step costs the cube of the number of design points, which grows as this one's square.
MOST_REGRESSORS = 300
LABEL = "problem.regressors:"
# Random points on which proportions are seen to have a fixed sum, and the rounding that is allowed:
# a table of blends may hold 0.333.
BLENDS_SEEN = 200
FIXED_SUM = 2e-3
EQUAL_PARTS = 0.05


@dataclass(frozen=True)
class Term:
    label: str
    tree: Tree
    text: str  # the terms for the levels of one factor, or of one interaction, share it
    plain: Tree  # before words became indicators,
    codes: Mapping[str, int]  # and the level of each such factor that it stands for


def key_of(label: str) -> str:
    """What the spellings of a term share: b:a and a*b, I(a^2) and a**2, (Intercept) and 1."""
    bare = "".join(label.split()).replace("**", "^").replace("`", "")
    if bare.lower().strip("()") in ("intercept", "const", "constant"):
        return "1"
    bare = re.sub(r"\bI\((\w+(?:\^\d+)?)\)", r"\1", bare)
    if not (product := re.fullmatch(r"([\w^*:]+)((?:\[.*\])?)", bare)) or ":" in product[2]:
        return bare
    parts = re.split("[*:]", product[1])
    # The levels in brackets follow the order of their factors.
    return "*".join(parts if "][" in product[2] else sorted(parts)) + product[2]


def position(name: str, labels: Sequence[str]) -> int | None:
    """Of the term or parameter that a user's name means."""
    if name in labels:
        return labels.index(name)
    keys = list(map(key_of, labels))
    return keys.index(key_of(name)) if key_of(name) in keys else None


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
                yield "*".join(written(n) + f"^{k}" * (k > 1) for n, k in term.items())
        level = following


def _highest(factors: Factors, degree: int) -> dict[str, int]:
    """A factor with k levels has powers below k only, since the others add nothing."""
    region = factors.region
    counts = {axis: len(levels) - 1 for axis, levels in region.levels.items()}
    counts |= {axis: min(counts[axis], 1) for axis in factors.labels}
    return {name: counts.get(axis, degree) for axis, name in enumerate(region.names)}


def _polynomial(factors: Factors, degree: int) -> Iterable[str]:
    return _monomials(_highest(factors, degree), degree)


def _usual(factors: Factors, degree: int) -> Iterable[str]:
    return (_scheffe if components(factors) else _polynomial)(factors, degree)


def _interactions(factors: Factors, degree: int) -> Iterable[str]:
    region = factors.region
    return _monomials(
        dict(zip(region.names, map(int, region.lower < region.upper), strict=True)), degree
    )


def components(factors: Factors) -> list[str]:
    """The factors that are proportions of a mixture, if any are."""
    region, constraints = factors.region, factors.constraints
    if isinstance(region, Candidates):
        axes = [
            a for a in range(region.dim) if a not in factors.labels and len(region.levels[a]) > 1
        ]
        points = region.sample(BLENDS_SEEN + 2 * region.dim, np.random.default_rng(0))[:, axes]
        row = np.zeros(region.dim)
        row[axes] = np.linalg.lstsq(points, np.ones(len(points)))[0]
        rows = [row] if np.abs(points @ row[axes] - 1).max() <= FIXED_SUM else []
    else:
        rows = [] if constraints is None else list(constraints.rows[constraints.equal])
    summed = np.zeros(region.dim, bool)
    for row in (row / row[np.abs(row).argmax()] for row in rows if row.any()):
        if np.abs(row - row.round()).max() <= EQUAL_PARTS and row.round().min() >= 0:
            summed |= row.round() > 0
    return [
        name for name, yes in zip(region.names, summed, strict=True) if yes and summed.sum() > 1
    ]


def _blends(factors: Factors, degree: int, full: bool = False) -> Iterator[str]:
    """Products of components. Other factors join as in Kowalski, Cornell and Vining's model."""
    names = factors.region.names
    parts = components(factors) or [n for a, n in enumerate(names) if a not in factors.labels]
    yield from itertools.islice(_monomials(dict.fromkeys(parts, 1), degree), 1, None)
    for a, b in itertools.combinations(map(written, parts), 2) if full else ():
        yield f"{a}*{b}*({a} - {b})"
    process = {n: power for n, power in _highest(factors, 2).items() if n not in parts}
    main = list(_monomials(process, 1))[1:]
    if degree == 1:
        yield from main
        return
    yield from (f"{written(part)}*{other}" for other in main for part in parts)
    yield from itertools.islice(_monomials(process, 2), 1 + len(main), None)


def _scheffe(factors: Factors, degree: int) -> Iterable[str]:
    require(degree <= 3, f"problem.degree is {degree}. A Scheffé model has degree 1, 2 or 3.")
    return _blends(factors, degree, full=degree == 3)


# Each with its usual degree, and whether problem.degree may change that.
NAMED: dict[str, tuple[Callable[[Factors, int], Iterable[str]], int, bool]] = {
    "linear": (_usual, 1, False),
    "quadratic": (_usual, 2, False),
    "polynomial": (_polynomial, 2, True),
    "response_surface": (_polynomial, 2, True),
    "interactions": (_interactions, 2, True),
    "scheffe": (_scheffe, 2, True),
    "special_cubic": (_blends, 3, False),
}


def named_terms(name: str, factors: Factors, degree: int | None) -> list[Term]:
    """With no name, the quadratic that suits the factors."""
    name = name or ("scheffe" if components(factors) else "polynomial")
    make, usual, adjustable = NAMED[name]
    require(degree is None or adjustable, f"problem.model={name} has no degree. Leave it out.")
    degree = usual if degree is None else degree
    require(1 <= degree <= MAX_POWER, f"problem.degree is {degree}. Give 1 to {MAX_POWER}.")
    texts = itertools.islice(make(factors, degree), MOST_REGRESSORS + 1)
    return _limited(term for text in texts for term in expanded(text, factors))


def listed_terms(texts: Sequence[str], factors: Factors, constants: Sequence[str]) -> list[Term]:
    for text in texts:
        require(
            not text.lstrip().startswith("~"),
            f"{LABEL} {text!r} is in R's notation. Give it as problem.model.",
        )
        if _looks_like_r(syntax_tree(text, [*factors.names_known, *constants], LABEL)):
            logger.warning(
                "The regressor %r is a single term with one coefficient. For main effects and "
                "interactions as in R, give problem.model='~ %s' instead.",
                text,
                text,
            )
    return _limited(term for text in texts for term in expanded(text, factors, constants))


def _looks_like_r(tree: Tree) -> bool:
    """Whether it is a sum of names, or a power of one."""
    if isinstance(tree, Node) and tree.operation == "power":
        tree = tree.arguments[0]
    summed = tree.arguments if isinstance(tree, Node) and tree.operation == "sum" else ()
    return sum(isinstance(part, str) for part in summed) > 1


def wilkinson_terms(text: str, factors: Factors, constants: Sequence[str]) -> list[Term]:
    """As in R, a worded factor keeps its first level in a term that is not there without it."""
    names = factors.region.names
    worded = {written(names[axis]): names[axis] for axis in factors.labels}

    def terms() -> Iterator[Term]:
        spanned: list[set[str]] = []
        for product in products(text, names if uses_all(text) else factors.names_known):
            parts, words = set(product), [part for part in product if part in worded]
            numbers = parts - set(words)
            # An earlier term spans the same term with some of its words left out.
            within = [seen for seen in spanned if seen - set(worded) == numbers]
            whole = [worded[w] for w in words if not any(parts - {w} <= seen for seen in within)]
            found = expanded("*".join(product) or "1", factors, constants, whole)
            yield from itertools.islice(found, int(bool(within) and len(whole) == len(words)), None)
            spanned.append(parts)

    return _limited(terms())


def expanded(
    text: str,
    factors: Factors,
    constants: Sequence[str] = (),
    whole: Sequence[str] = (),
    label: str = LABEL,
) -> Iterator[Term]:
    """The regressor for each level of its worded factors; but for the first, unless `whole`."""
    names = factors.region.names
    worded = {names[axis]: labels for axis, labels in factors.labels.items()}
    formula = factors.definitions.written_out(text)
    tree = syntax_tree(formula, [*names, *constants], label)
    used = [name for name in names_in(formula) if name in worded]
    for codes in itertools.product(*(range(n not in whole, len(worded[n])) for n in used)):
        chosen = dict(zip(used, codes, strict=True))
        flags = {n: _indicator(n, code, len(worded[n])) for n, code in chosen.items()}
        levels = "".join(f"[{worded[name][code]}]" for name, code in chosen.items())
        yield Term(text + levels, substituted(tree, flags), text, tree, chosen)


def _limited(terms: Iterable[Term]) -> list[Term]:
    found = list(itertools.islice(terms, MOST_REGRESSORS + 1))
    require(
        len(found) <= MOST_REGRESSORS,
        f"The model has more than {MOST_REGRESSORS} regressors. Use a smaller one.",
    )
    require(found, "The model has no regressors. List some in problem.regressors.")
    return found


def _indicator(name: str, code: int, count: int) -> Tree:
    """The polynomial that is 1 at this code and 0 at the others."""
    others = [other for other in range(count) if other != code]
    roots = (Node("sum", (name, Fraction(-other))) for other in others)
    return Node("product", (*roots, *(Fraction(1, code - other) for other in others)))


def substituted(tree: Tree, trees: Mapping[str, Tree]) -> Tree:
    if isinstance(tree, Node):
        return Node(tree.operation, tuple(substituted(inner, trees) for inner in tree.arguments))
    return trees.get(tree, tree) if isinstance(tree, str) else tree
