# Impute a CSV with mice or jomo at their defaults, and write the tables stacked.
# Usage: Rscript mixed_columns_peers.R mice|jomo IN OUT M ITERATIONS. Prints the seconds taken.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2], na.strings = "", stringsAsFactors = TRUE, check.names = FALSE)
m <- as.integer(arguments[4])
iterations <- as.integer(arguments[5])
suppressMessages(library(arguments[1], character.only = TRUE))
set.seed(1)
seconds <- system.time(
  if (arguments[1] == "mice") {
    tables <- complete(mice(data, m = m, maxit = iterations, printFlag = FALSE), "long")
  } else {
    tables <- jomo(data, nimp = m, nburn = iterations, nbetween = iterations, output = 0)
    tables <- tables[tables$Imputation > 0, ]
  }
)[["elapsed"]]
write.csv(tables[names(data)], arguments[3], row.names = FALSE, na = "")
cat("\n", seconds, "\n")
