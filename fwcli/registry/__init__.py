"""Names to components: the catalogue, typed settings, and the assembly of a job."""
