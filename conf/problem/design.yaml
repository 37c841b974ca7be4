_summary_: optimal experimental design from a formula, with an efficiency bound
_target_: fwcli.problems.design.settings:DesignSettings
_stop_:
  sliding: {iterations: 200}

regressors: null  # the terms of a linear model. With no regressors, model or function: a quadratic
model: null  # a name such as quadratic, R's notation as in ~ a*b, or a formula for each response's mean
function: null  # the mean response, as file.py:function
degree: null  # of a named model
parameters: null  # nominal values, by name; for a binary or count response's terms, also a list
prior: null  # parameter values to average over: a table, or distributions as in {K: 'lognormal(5, 0.5)'}
ranges: null  # of parameters, as in {K: [100, 500]}; the worst efficiency over them is made greatest
models: null  # rival models, each with its own model, parameters and probability
standardise: true  # false judges ranges and models by the criterion itself, not by efficiencies
define: null  # named formulas that the others may use
states: null  # time derivatives by name, as in {a: -k*a}, for the model's formulas to use
initial: null  # the states' values at time 0; null starts them at 0
time_factor: null  # the factor that is the states' time; null takes t, time or the only one
response: normal  # normal, binary or count
variance: null  # of a normal response, or of each
factors: null  # a range for each continuous factor, or just the names
levels: null  # factors with fixed levels, numbers or words
region: box  # box, or simplex for proportions that sum to 1
constraints: null  # comparisons that each point must meet, as in x^2 + y^2 <= 1
candidates: null  # a table whose rows are the only points allowed
criterion: D  # D, Ds, A, I, L, c or E
c: null  # the quantity of criterion c, or the quantities of L
target_effect: null  # in place of c: the least dose whose effect over the lowest is this large
interest: null  # the parameters that Ds is about
matrix: null  # B, for criterion L
score: null  # a table with a design of your own, to be rated
runs: null  # how many new runs the run sheet has; by default the sum of blocks
existing: null  # a table of runs already made, or forced in
blocks: null  # how many blocks share the runs evenly, or a list of the new runs in each
hard_to_change: null  # factors that stay the same throughout a block, which makes it a whole plot
variance_ratio: null  # of blocks to runs; it makes blocks random. For whole plots, 1 by default
steps: null  # between the settings that can be used, by factor. Otherwise the fewest digits
repeats: true  # false uses each candidate at most once
sigma: null  # the noise's standard deviation, for standard errors and power; by default 1
effect: null  # the size of coefficient whose power is wanted: one for all, by parameter, or a factor's level means
alias_terms: null  # left-out terms to keep the model clear of; by default the two-factor interactions
