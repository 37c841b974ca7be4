# Fit a mixture on an even grid with mixsqp's defaults, binning and likelihood matrix included.
# Arguments: input (doubles: y, then each row's error, exposure or trials), rows, grid points,
# repeats, output (seconds, the grid, its weights), the family, and the width of a bin or 0.
# A family that is a number is Student's t with so many degrees of freedom.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mixsqp))
n <- as.integer(arguments[2])
numbers <- readBin(arguments[1], "double", 2 * n)
family <- arguments[6]
width <- as.numeric(arguments[7])
likelihoods <- function(y, size, grid) {
  if (family == "binomial") {
    logs <- outer(y, log(pmax(grid, 1e-300))) + outer(size - y, log(pmax(1 - grid, 1e-300)))
    return(exp(logs + lchoose(size, y)))
  }
  z <- outer(y, grid, "-") / size
  if (family == "normal") exp(-z^2 / 2) else (1 + z^2 / as.numeric(family))^(-(as.numeric(family) + 1) / 2)
}
set.seed(0)
seconds <- Inf
for (attempt in seq_len(as.integer(arguments[4]))) {
  y <- numbers[1:n]
  size <- numbers[(n + 1):(2 * n)]
  began <- Sys.time()
  modes <- if (family == "binomial") y / size else y
  grid <- seq(min(modes), max(modes), length.out = as.integer(arguments[3]))
  counts <- rep(1, n)
  if (family == "binomial") {
    # Rates crowd near zero, so the grid follows their quantiles, and equal rows are pooled.
    grid <- unique(quantile(modes[modes > 0], seq(0, 1, length.out = length(grid)), names = FALSE))
    key <- complex(real = y, imaginary = size)
    first <- !duplicated(key)
    counts <- tabulate(match(key, key[first]))
    y <- y[first]
    size <- size[first]
  } else if (width > 0) {
    counts <- tabulate(round((y - min(y)) / width) + 1)
    y <- min(y) + width * (which(counts > 0) - 1)
    counts <- counts[counts > 0]
    size <- size[1]
  }
  fit <- mixsqp(likelihoods(y, size, grid), counts, control = list(verbose = FALSE))
  seconds <- min(seconds, as.numeric(Sys.time() - began, units = "secs"))
}
writeBin(c(seconds, grid, fit$x), arguments[5])
