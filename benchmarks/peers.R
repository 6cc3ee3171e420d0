# Time one R peer on the problems that speed.py writes, and print for each: seconds, means, covariances.
# Usage: Rscript peers.R PACKAGE FILE, where each line of FILE is a call to list().
arguments <- commandArgs(TRUE)
package <- arguments[1]
if (!suppressMessages(requireNamespace(package, quietly = TRUE))) quit(status = 3)

peers <- list(
  tmvtnorm = function(x) with(x, tmvtnorm::mtmvnorm(mean, Omega, lower, upper)),
  mnormt = function(x) with(x, mnormt::mom.mtruncnorm(2, mean, Omega, lower, upper)[c("cum1", "order2")]),
  MomTrunc = function(x) {
    with(x, MomTrunc::meanvarTMD(a, b, mu, Sigma, lambda = lam, tau = tau, dist = "ESN")[c("mean", "varcov")])
  }
)
set.seed(1)
for (line in readLines(arguments[2])) {
  x <- eval(parse(text = line))
  p <- seq_along(x$mu)
  start <- Sys.time()
  result <- suppressWarnings(peers[[package]](x))
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  cov <- if (is.list(result[[2]])) result[[2]]$cum2 else result[[2]]
  cat(sprintf("%.17g", c(seconds, result[[1]][p], cov[p, p])), "\n")
}
