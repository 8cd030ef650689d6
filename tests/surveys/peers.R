# Rscript peers.R STACKED OUT: what survey, mitools and marginaleffects make of completed tables.
suppressMessages({
  library(survey)
  library(mitools)
  library(marginaleffects)
})
options(survey.lonely.psu = "adjust")
paths <- commandArgs(TRUE)
stacked <- read.csv(paths[1], stringsAsFactors = TRUE)
tables <- split(stacked, stacked$.imp)
designs <- svydesign(~unit, strata = ~stratum, weights = ~weight, nest = TRUE,
                     data = imputationList(tables))
tight <- glm.control(1e-14, 50)

rows <- function(name, estimates, variances, df = NA) {
  pooled <- MIcombine(estimates, variances)
  data.frame(name, estimate = coef(pooled), std_error = sqrt(diag(vcov(pooled))), df)
}
fitted <- function(name, fits, df = NA) rows(name, lapply(fits, coef), lapply(fits, vcov), df)
marginal <- function(name, fits, question) {
  found <- lapply(fits, question)
  rows(name, lapply(found, `[[`, "estimate"), lapply(found, vcov))
}

logistic <- lapply(designs$designs, function(design) {
  svyglm(smokes ~ age * sex + income, design, family = quasibinomial(), control = tight)
})
older <- with(subset(designs, age > 1), svyglm(income ~ age))
plain <- lapply(tables, function(table) {
  glm(smokes ~ age * sex + I(age^2), binomial(), table, control = tight)
})
write.csv(rbind(
  fitted("mean", with(designs, svymean(~income))),
  fitted("proportion", with(designs, svymean(~smokes))),
  fitted("smokers", with(designs, svymean(~cigarettes, na.rm = TRUE))),
  fitted("logistic", logistic, logistic[[1]]$df.residual),
  fitted("older", older, older[[1]]$df.residual),
  marginal("margins", plain, function(fit) {
    avg_predictions(fit, variables = "sex", type = "response", numderiv = "fdcenter")
  }),
  marginal("effects", plain, function(fit) avg_slopes(fit, numderiv = list("fdcenter", eps = 1e-4))),
  marginal("weighted margins", logistic, function(fit) {
    avg_predictions(fit, variables = "sex", wts = "(weights)", numderiv = "fdcenter")
  })
), paths[2], row.names = FALSE)
