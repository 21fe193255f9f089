# glmmTMB's fits, with an offset, to effort_scheme.csv, which is simulated.
# Run in this folder: Rscript effort_scheme.R
library(glmmTMB)
counts <- transform(read.csv("effort_scheme.csv"), year = factor(year), all = 1)

row <- function(fit) {
  theta <- getME(fit, "theta")
  b1 <- theta[2] / sqrt(1 + theta[2]^2)
  noise <- exp(2 * theta[c(1, 3)]) * (1 - b1^2)
  dispersion <- if (family(fit)$family == "poisson") 0 else 1 / sigma(fit)
  c(const = (1 - b1) * fixef(fit)$cond[[1]],  # of one series
    obs_new = fixef(fit)$cond[["new"]], b1 = b1, shared_variance = noise[1],
    local_variance = noise[2], obs_variance = dispersion, llf = as.numeric(logLik(fit)))
}
# The two autoregressions have one correlation, as in MultiSiteAR.
scheme <- function(family) row(glmmTMB(
  count ~ 0 + site + new + offset(log(hours)) + ar1(0 + year | all) + ar1(0 + year | site),
  counts, family = family, map = list(theta = factor(c(1, 2, 3, 2)))))
# A year without a count stays in the autoregression, as a row of weight 0.
one <- function(name, family) {
  years <- merge(data.frame(year = levels(counts$year)), subset(counts, site == name), all.x = TRUE)
  years <- transform(years, year = factor(year), all = 1, weight = as.numeric(!is.na(count)))
  years[years$weight == 0, c("count", "hours", "new")] <- 1
  row(glmmTMB(count ~ new + offset(log(hours)) + ar1(0 + year | all), years, family = family,
              weights = weight))
}

rows <- list(`scheme poisson` = scheme(poisson), `scheme negative_binomial` = scheme(nbinom2))
for (name in sort(unique(counts$site))) {
  rows[[paste(name, "poisson")]] <- one(name, poisson)
  rows[[paste(name, "negative_binomial")]] <- one(name, nbinom2)
}
write.csv(do.call(rbind, rows), "effort_scheme_glmmtmb.csv")
