"""Linear regression whose covariates and outcome may have gaps."""
