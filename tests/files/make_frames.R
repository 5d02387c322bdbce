# Writes the R files that the tests read: Rscript tests/files/make_frames.R
d <- data.frame(w = c(1.5, NA, 3), i = c(1L, NA, 3L), f = factor(c("low", "high", NA), c("low", "high")),
  s = c("café", NA, ""), l = c(TRUE, NA, FALSE), d = as.Date(c("2020-02-29", NA, "1950-01-01")),
  t = as.POSIXct(c("2020-01-01 12:30", NA, "2020-07-01 00:00"), tz = "America/New_York"))
d$q <- structure(c(1, 2, 9), labels = c(Yes = 1, No = 2, Refused = 9), class = c("haven_labelled", "vctrs_vctr", "double"))
e <- data.frame(x = 1:2)
saveRDS(d, "tests/files/frame.rds")
save(d, e, file = "tests/files/frames.rda")

spss <- function(x, ...) structure(x, ..., class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", typeof(x)))
odd <- data.frame(falling = 3:1, id = as.character(c(7L, NA, 100000L)), amount = as.character(c(0.1 + 0.2, NA, 1e5)),
  rank = ordered(c("b", "a", "?"), c("b", "a", "?")), latin = iconv(c("é", "a", NA), "UTF-8", "latin1"),
  wait = as.difftime(c(1.5, 999, NA), units = "mins"), twice = 1:3, twice = 4:6, check.names = FALSE)
odd$tenure <- spss(c("r", "o", "x"), labels = c(Rents = "r", Owns = "o", Refused = "x"), na_values = "x")
odd$trust <- spss(c(2L, 1L, 8L), labels = c(High = 2L, Low = 1L, Unsure = 8L, Refused = 9L), na_range = c(8, Inf))
odd$scaled <- scale(c(1, 2, 3))
helper <- compiler::cmpfun(function(x) paste(x, c("a", "b")))
saveRDS(odd, "tests/files/odd.rds")
saveRDS(odd, "tests/files/odd_ascii.rds", ascii = TRUE, version = 2, compress = "gzip")
save(helper, odd, file = "tests/files/odd.rda")
