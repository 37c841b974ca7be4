_summary_: both mixed strategies of a zero-sum game
_target_: fwcli.problems.game.settings:GameSettings

loss: null  # the player's, as a formula or file.py:function; null is an example
player: null  # a [low, high] for each coordinate of the side that wants the loss small
opponent: null  # the same for the side that wants it large
integers: null  # the coordinates, of either side, that are whole numbers
region: null  # constraints, each on one side's coordinates, such as y1^2 + y2^2 <= 1
define: null  # named formulas that the others may use
data: null  # or the game is a table: a row for each choice of the player's, a column for the opponent's
sheet: null  # which of the tables in a workbook, R file or zip archive
entries: losses  # whether that table holds the player's losses or gains
