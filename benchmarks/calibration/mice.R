# mice with its defaults on each of the stacked tables of a CSV file; writes x and y.
arguments <- commandArgs(TRUE)
suppressMessages(library(mice))
set.seed(1)
stacked <- read.csv(arguments[1], na.strings = "", stringsAsFactors = TRUE)
completed <- lapply(split(stacked[-1], stacked[[1]]), function(table) {
  if (all(table$x %in% c(0, 1, NA))) table$x <- factor(table$x)
  long <- complete(suppressWarnings(mice(table, m = as.integer(arguments[3]), printFlag = FALSE)), "long")
  data.frame(x = as.numeric(as.character(long$x)), y = long$y)
})
write.csv(do.call(rbind, completed), arguments[2], row.names = FALSE)
