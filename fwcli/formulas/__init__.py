"""Users' formulas: parse, differentiate, evaluate on arrays, bound on discs."""
