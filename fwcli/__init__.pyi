# The names that __init__.py imports on first use, for editors and type checkers.

from fwcli.api import load as load
from fwcli.api import minimize as minimize
from fwcli.api import solve as solve
from fwcli.core.domain import Box as Box
from fwcli.core.errors import InputError as InputError
from fwcli.core.errors import RunError as RunError
from fwcli.core.measure import Measure as Measure
from fwcli.core.problem import Problem as Problem
from fwcli.problems.mixtures.binomial import BinomialMixture as BinomialMixture
from fwcli.problems.mixtures.deconv import Deconvolution as Deconvolution
from fwcli.problems.mixtures.poisson import PoissonMixture as PoissonMixture
from fwcli.problems.mixtures.user.problem import Mixture as Mixture
from fwcli.problems.shrinkage.problem import Shrinkage as Shrinkage
from fwcli.report.result import Result as Result

__version__: str
