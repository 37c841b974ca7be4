# Fit a Gaussian mixture on a grid with mixsqp's defaults, likelihood matrix included.
# Arguments: input (doubles: y, then se), rows, grid points, repeats, output (seconds, then weights).
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mixsqp))
n <- as.integer(arguments[2])
numbers <- readBin(arguments[1], "double", 2 * n)
y <- numbers[1:n]
se <- numbers[(n + 1):(2 * n)]
grid <- seq(min(y), max(y), length.out = as.integer(arguments[3]))
set.seed(0)
seconds <- Inf
for (attempt in seq_len(as.integer(arguments[4]))) {
  began <- Sys.time()
  likelihoods <- dnorm(outer(y, grid, "-") / se) / se
  fit <- mixsqp(likelihoods, control = list(verbose = FALSE))
  seconds <- min(seconds, as.numeric(Sys.time() - began, units = "secs"))
}
writeBin(c(seconds, fit$x), arguments[5])
