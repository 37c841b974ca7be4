# Fit a Gaussian mixture on a grid with mixsqp's defaults, likelihood matrix included.
# Arguments: input (doubles: y, then se), rows, grid points, repeats, output (seconds, then weights),
# and for Student's t in place of the Gaussian, its degrees of freedom.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mixsqp))
n <- as.integer(arguments[2])
numbers <- readBin(arguments[1], "double", 2 * n)
y <- numbers[1:n]
se <- numbers[(n + 1):(2 * n)]
grid <- seq(min(y), max(y), length.out = as.integer(arguments[3]))
freedom <- as.numeric(arguments[6])
noise <- if (is.na(freedom)) dnorm else function(z) dt(0, freedom) * (1 + z^2 / freedom)^(-(freedom + 1) / 2)
set.seed(0)
seconds <- Inf
for (attempt in seq_len(as.integer(arguments[4]))) {
  began <- Sys.time()
  likelihoods <- noise(outer(y, grid, "-") / se) / se
  fit <- mixsqp(likelihoods, control = list(verbose = FALSE))
  seconds <- min(seconds, as.numeric(Sys.time() - began, units = "secs"))
}
writeBin(c(seconds, fit$x), arguments[5])
