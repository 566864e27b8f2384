# Writes bases.json: for each term, its columns in some rows of cohort.csv, and then at values beyond their range.
library(splines)
d <- read.csv("cohort.csv")
rows <- c(1:6, which.min(d$age), which.max(d$income))
new <- data.frame(age = c(-5, 130), income = c(-9, 12), z = c(-7, 7), x = c(-8, 8))
terms <- c(
  "ns(age, 1)", "ns(age, df = 3)", "ns(income, 6)", "ns(x, 4)", "ns(age, knots = c(60, 45))",
  "ns(age, df = 4, Boundary.knots = c(40, 70))", "ns(z, knots = c(0, 0, 1))",
  "bs(age)", "bs(income, df = 6)", "bs(z, degree = 1, knots = 0)", "bs(age, 5, degree = 2)",
  "bs(age, df = 5, Boundary.knots = c(40, 70))",
  "poly(age, 1)", "poly(age, 3)", "poly(exp(z), 7)", "poly(z, degree = 3, raw = TRUE)",
  "scale(age)", "scale(x)", "scale(age, scale = FALSE)", "scale(age, center = FALSE)", "scale(age, center = 50, scale = 10)",
  "scale(age, center = 50)"
)
line <- function(term) {
  frame <- model.frame(reformulate(term), d, na.action = na.pass)
  values <- suppressWarnings(model.frame(terms(frame), rbind(d[rows, names(new)], new), na.action = na.pass))[[1]]
  cells <- apply(as.matrix(values), 1, function(row) paste(sub("NA", "null", sprintf("%.13g", row)), collapse = ", "))
  sprintf('"%s": [[%s]]', term, paste(cells, collapse = "], ["))
}
writeLines(c("{", paste(sapply(terms, line), collapse = ",\n"), "}"), "bases.json")
