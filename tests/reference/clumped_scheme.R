# glmmTMB's fits of the negative binomial model to clumped_scheme.csv, which is simulated.
# Run in this folder: Rscript clumped_scheme.R
library(glmmTMB)
wide <- read.csv("clumped_scheme.csv")
counts <- na.omit(data.frame(year = factor(wide$year), stack(wide[-1]), all = 1))
names(counts)[2:3] <- c("count", "site")

# The two autoregressions have one correlation, as in MultiSiteAR.
scheme <- glmmTMB(count ~ 0 + site + ar1(0 + year | all) + ar1(0 + year | site), counts,
                  family = nbinom2, map = list(theta = factor(c(1, 2, 3, 2))))
one <- glmmTMB(count ~ ar1(0 + year | all), transform(
  data.frame(count = rowSums(wide[-1], na.rm = TRUE)), year = factor(wide$year), all = 1),
  family = nbinom2)

row <- function(fit) {
  theta <- getME(fit, "theta")
  b1 <- theta[2] / sqrt(1 + theta[2]^2)
  noise <- exp(2 * theta[c(1, 3)]) * (1 - b1^2)
  c(b1 = b1, shared_variance = noise[1], local_variance = noise[2],
    obs_variance = 1 / sigma(fit), llf = as.numeric(logLik(fit)))
}
write.csv(rbind(scheme = row(scheme), sum = row(one)), "clumped_scheme_glmmtmb.csv")
