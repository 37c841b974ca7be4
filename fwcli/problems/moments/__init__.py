"""The problem of moments: any objective, under linear constraints on the measure."""
