"""From the user's regressors, formulas or function to the kind of model that suits them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fwcli.core.errors import InputError, require
from fwcli.formulas import compile_formula, expression_of, names_in, parse, syntax_tree
from fwcli.formulas.language.polynomial import Polynomial, polynomial, slopes_of
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.models.function import FunctionModel
from fwcli.problems.design.models.model import MEAN, Model, Scenarios
from fwcli.problems.design.models.polynomial import PolynomialModel
from fwcli.problems.design.models.states import StateModel, StateTexts
from fwcli.problems.design.models.survey import Survey
from fwcli.problems.design.models.terms import LABEL, Term

VARIANCE = "problem.variance"


@dataclass(frozen=True)
class Experiment:
    """All about an observation but its mean."""

    factors: Factors
    scenarios: Scenarios
    response: str
    variances: Sequence[str]  # none, one for all responses, or one for each
    survey: Survey | None = None  # of the same model in other scenarios, to save making one
    exact: bool = True  # whether a polynomial may be put in Chebyshev's terms

    def linear(self, terms: Sequence[Term]) -> Basis:
        region, names = self.factors.region, self.scenarios.names
        labels = [term.label for term in terms]
        if self.response == "normal" and not names and not self.variances:
            expanded = [polynomial(term.tree, region.names) for term in terms]
            polynomials = [found for found in expanded if found is not None]
            if len(polynomials) == len(terms) and (basis := self._exact(polynomials, labels)):
                return basis
        regressors = [expression_of(term.tree, term.label, LABEL) for term in terms]
        if self.response == "normal":
            return self._symbolic([regressors], [None], labels)
        from fwcli.problems.design.models.formulas import linked_mean

        # A coefficient that is named after its term needs a symbol that no factor has.
        symbols = [f"`{name}" if name in region.names else name for name in names]
        own = replace(self, scenarios=replace(self.scenarios, symbols=symbols))
        return own._of_means([linked_mean(regressors, symbols, self.response)])

    def of_formulas(self, texts: Sequence[str]) -> Basis:
        """One formula for the mean of each response."""
        self._refuse_incomplete()
        require(texts, "problem.model is an empty list. Give a formula for each response.")
        if len(texts) == len(self.scenarios) == 1 and self._noise == "normal":
            mean = polynomial(syntax_tree(texts[0], self._names, "problem.model"), self._names)
            slopes = None if mean is None else slopes_of(mean, self.scenarios.values[0].tolist())
            if slopes and (basis := self._exact(slopes, self.scenarios.names)):
                return basis
        return self._of_means([parse(text, self._names, "problem.model") for text in texts])

    def of_function(self, mean: Callable[..., Any]) -> Basis:
        self._refuse_incomplete()
        model = FunctionModel(mean, self.factors.region, self.scenarios, self._noise)
        texts = self._variance_texts(model.responses)
        model.variances = [compile_formula(text, self._with_mean, VARIANCE) for text in texts]
        return self.conditioned(model)

    def of_states(self, texts: StateTexts) -> Basis:
        self._refuse_incomplete()
        texts = replace(texts, variances=self._variance_texts(len(texts.means)))
        return self.conditioned(StateModel(texts, self.factors.region, self.scenarios, self._noise))

    @property
    def _noise(self) -> str:
        return "weighted" if self.variances else self.response

    @property
    def _names(self) -> list[str]:
        return [*self.factors.region.names, *self.scenarios.names]

    @property
    def _with_mean(self) -> list[str]:
        return list(dict.fromkeys([*self._names, MEAN]))

    def _exact(self, polynomials: Sequence[Polynomial], labels: Sequence[str]) -> Basis | None:
        if not self.exact:
            return None
        return Basis.of(PolynomialModel(polynomials, labels, self.factors.region, self.scenarios))

    def conditioned(self, model: Model) -> Basis:
        basis = Basis.of(model, self.survey)
        assert basis is not None  # only a polynomial model gives up
        return basis

    def _of_means(self, means: Sequence[Any]) -> Basis:
        from fwcli.problems.design.models.formulas import gradient_regressors

        rows = [gradient_regressors(mean, self.scenarios.inputs, self.response) for mean in means]
        return self._symbolic(rows, means, self.scenarios.names)

    def _symbolic(
        self, rows: list[list[Any]], means: Sequence[Any], labels: Sequence[str]
    ) -> Basis:
        """The variance joins the formula, so that 0/0 has its limit."""
        from fwcli.problems.design.models.formulas import FormulaModel, weighted

        for index, text in enumerate(self._variance_texts(len(rows))):
            mean = None if MEAN in self._names else means[index]
            variance = parse(text, self._names if mean is None else self._with_mean, VARIANCE)
            rows[index] = weighted(rows[index], variance, mean)
        region = self.factors.region
        return self.conditioned(FormulaModel(rows, labels, region, self.scenarios, self._noise))

    def _variance_texts(self, responses: int) -> list[str]:
        """One for each response, or none."""
        given = list(self.variances)
        require(
            len(given) in (0, 1, responses),
            f"{VARIANCE} lists {len(given)} formulas, and the number of responses is {responses}. "
            "Give one for each, or one for all.",
        )
        self._refuse_words([name for text in given for name in names_in(text)], VARIANCE)
        return given * responses if len(given) == 1 else given

    def _refuse_incomplete(self) -> None:
        require(
            self.scenarios.names,
            "problem.parameters is not set. Give each parameter's nominal value, as in "
            "{V: 1, K: 0.5}; for a model that is linear in them, use problem.regressors; "
            "for a model in R's notation, begin it with ~.",
        )
        self._refuse_words(self._names, "a formula or function")

    def _refuse_words(self, used: Sequence[str], user: str) -> None:
        worded = [self.factors.region.names[axis] for axis in self.factors.labels]
        for name in (name for name in worded if name in used):
            raise InputError(
                f"The levels of '{name}' are words, which {user} cannot compute with. "
                "Give them as numbers, such as [0, 1]."
            )
