_summary_: the greatest expected loss within a Wasserstein distance of the data
_target_: fwcli.problems.worst_case.settings:WorstCaseSettings

data: null  # a table; null is an example with one column, x
sheet: null  # which of the tables in a workbook, R file or zip archive
loss: null  # a formula in the columns, or file.py:function
radius: 0.25  # the Wasserstein distance allowed
order: 2  # 1 limits the mean length of the moves, and 2 their root mean square
columns: null  # those that may move; null is all that the loss uses
fixed: null  # columns that may not move, such as a label
scales: null  # by column, the change that counts as a distance of 1
bounds: null  # by column, a [low, high] that moves stay within; an end may be inf
weight_column: null  # how much each row counts
define: null  # named formulas that the loss may use
