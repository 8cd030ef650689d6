# The R peers of long tables: Rscript peers.R TASK FOLDER M [ARGUMENTS]
# Each reads FOLDER/table.csv, and writes FOLDER/results.csv and FOLDER/seconds.txt.
arguments <- commandArgs(TRUE)
task <- arguments[1]
m <- as.integer(arguments[3])
rest <- arguments[-(1:3)]
data <- read.csv(file.path(arguments[2], "table.csv"), stringsAsFactors = TRUE)
suppressMessages(library(if (task == "amelia") "Amelia" else task, character.only = TRUE))
set.seed(1)

# The columns are id, time, arm, base and y. The estimate is the second arm's at the last time.
by_mmrm <- function() {
  data <- transform(data, id = factor(id), time = factor(time))
  fit <- mmrm(y ~ 0 + time + time:arm + time:base + us(time | id), data)
  table <- summary(fit)$coefficients
  table[tail(grep("arm", rownames(table)), 1), 1:2, drop = FALSE]
}

by_mice <- function() {
  wide <- reshape(data, v.names = "y", timevar = "time", idvar = "id", direction = "wide")[-1]
  formula <- as.formula(paste(tail(names(wide), 1), "~ arm + base"))
  fits <- lapply(complete(mice(wide, m, printFlag = FALSE), "all"), lm, formula = formula)
  summary(pool(fits))[2, c("estimate", "std.error")]
}

# The first columns are the subject and the time. The arguments are the degree of the trend, whether
# each subject has its own, whether lags and leads are used, the ridge as a share of the rows, and
# the columns to take logarithms of.
by_amelia <- function() {
  measured <- unname(which(colSums(is.na(data)) > 0))
  lagged <- if (as.logical(rest[3])) measured
  logs <- if (length(rest) > 4) as.integer(rest[-(1:4)])
  found <- amelia(data, m, p2s = 0, cs = 1, ts = 2, polytime = as.integer(rest[1]),
                  intercs = as.logical(rest[2]), lags = lagged, leads = lagged, logs = logs,
                  empri = as.numeric(rest[4]) * nrow(data), incheck = TRUE)
  stopifnot(found$code == 1)
  do.call(rbind, found$imputations)
}

seconds <- system.time(results <- get(paste0("by_", task))())[["elapsed"]]
write.csv(results, file.path(arguments[2], "results.csv"), row.names = FALSE)
cat(seconds, file = file.path(arguments[2], "seconds.txt"))
