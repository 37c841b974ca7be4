"""Any J under constraints on the measure, and domains that are less than a box."""
