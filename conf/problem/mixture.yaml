_summary_: the distribution of the parameters of your own likelihood
_target_: fwcli.problems.mixtures.user.settings:UserSettings

data: null  # a table; null simulates one, with Student's t for its model
sheet: null  # which of the tables in a workbook, R file or zip archive
model: null  # column ~ family(...), or a list of these
log_likelihood: null  # of a row, as a formula in the columns and the parameters
likelihood: null  # the same without the logarithm
function: null  # the log-likelihood in Python, as file.py:function
parameters: null  # a [low, high] for each coordinate of an atom, by name
shared: null  # the same for parameters that have one value for all rows
define: null  # formulas by name, for the others to use
quantities: null  # formulas of expectations to estimate, by name, as in {mean: "E[a]"}
max_atoms: null  # a cap on the number of atoms, for latent classes
selection: null  # the chance that a row is in the table at all, as a formula
states: null  # time derivatives by name, as in {body: -ke*body}, for the model to use
initial: null  # the states' first values; null starts them at 0
doses: null  # by state: amount, lag, bioavailability, duration, rate, when; null takes AMT or DOSE
time_column: null  # for states and doses; null takes TIME
covariates: null  # between rows: previous, next or linear; null does as the file's own program
bounds: null  # in place of parameters, for coordinates named x, or x1, x2, …
columns: null  # for a function that takes any keywords; null gives it every column of numbers
group_column: null  # rows with the same value here share their parameters
weight_column: null  # how much each row, or each group, counts
subset: null  # only the rows with these values, by column
n: 1500  # rows to simulate
level: 0.95  # of all intervals
intervals: true  # false skips the profile-likelihood intervals, which take further fits
posterior_format: csv  # or parquet
null_value: 0.0  # the local false sign rate is about the side of this value
proof_budget: null  # the most likelihood evaluations that the proof may take
