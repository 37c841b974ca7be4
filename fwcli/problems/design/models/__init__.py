"""The factors and the model of an experiment, as regressors."""
