_summary_: the few spikes, of either sign, whose kernels add up to a signal
_target_: fwcli.problems.spikes.settings:SpikesSettings

data: null  # a table; null simulates three spectral lines
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the signal; null is the one column of numbers that the kernel does not use
kernel: null  # the signal of one spike, as a formula in the other columns and the parameters
parameters: null  # a [low, high] for each of a spike's parameters, by name
bounds: null  # refused here: ranges go in parameters, and a limit on the total in bound
signed: false  # whether amplitudes may be negative
penalty: null  # on the total absolute amplitude; null takes it from noise, or else is 0
noise: null  # the standard deviation of a row of weight 1
bound: null  # the most that the total absolute amplitude may be
baseline: false  # whether a constant is fitted too, with no penalty
weight_column: null  # each row's weight in the sum of squares, such as 1/variance
define: null  # named formulas that the kernel may use
