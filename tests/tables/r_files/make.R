# Writes the files in this folder: Rscript make.R, with the packages bit64, haven and tibble.
kinds <- data.frame(
  count = c(1L, NA, 3L),
  falling = 3:1,
  size = structure(c(1.5, NA, NaN), label = "Size in cm"),
  flag = c(TRUE, NA, FALSE),
  name = c("Zo\u00eb", NA, "NA"),
  latin = iconv(c("\u00e9", "a", NA), "UTF-8", "latin1"),
  spelled = as.character(c(1L, NA, 30L)),
  group = factor(c("b", NA, "a"), levels = c("b", "a", "z")),
  grade = ordered(c("low", "high", NA), levels = c("low", "high")),
  day = as.Date(c("2020-01-02", NA, "1500-03-01")),
  moment = as.POSIXct("2020-06-01 12:30:00", tz = "America/New_York") + c(0, NA, 0.25),
  wait = as.difftime(c(1.5, NA, 2), units = "hours"),
  row.names = c("p1", "p2", "p3")
)
kinds$scaled <- scale(1:3)
kinds$id <- bit64::as.integer64(c("9007199254740993", NA, "1"))
saveRDS(kinds, "kinds.rds")
saveRDS(kinds, "kinds_v2_bzip2.rds", version = 2, compress = "bzip2")
saveRDS(kinds, "kinds_zstd.rds", compress = "zstd")
save(kinds, file = "kinds_xz.rda", compress = "xz")
save(kinds, file = "kinds_ascii.rda", ascii = TRUE, compress = "gzip")

square <- function(x) x^2
grid <- matrix(c(1, NA, 3, 4.5), 2, dimnames = list(c("r", "s"), c("a", "b")))
survey <- tibble::tibble(
  smokes = haven::labelled(c(0, 1, NA), c(no = 0, yes = 1), label = "Smokes?"),
  pain = haven::labelled_spss(c(2, 9, 1), c(mild = 1, bad = 2, refused = 9), na_values = 9)
)
nested <- data.frame(x = 1:2, y = I(list(1, 2:3)))
save(square, grid, survey, nested, file = "workspace.RData")
saveRDS(1:3, "vector.rds")
