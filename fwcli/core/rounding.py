"""How far a computed number may be off, as a share of its size. Each is a multiple of EPSILON."""

import sys

# The distance from 1 to the next double.
EPSILON = sys.float_info.epsilon
# One careful sum, such as J of a built-in problem, loses about a digit.
SUM_ROUNDING = 10 * EPSILON
# A short calculation of any kind, such as a user's J, loses under two.
ROUNDING = 50 * EPSILON
# A long one, such as a factorisation or a difference of two integrals, loses under three.
LONG_ROUNDING = 500 * EPSILON
