# Time one R peer: Rscript peers.R CASE FILE REPEATS. Prints the median seconds and its answer.
arguments <- commandArgs(trailingOnly = TRUE)
case <- arguments[1]
package <- c(
  skew_t = "sn", gaulss = "mgcv", flexmix = "flexmix", glasso = "glasso",
  smooths = "mgcv", crossed = "lme4", dispersion = "glmmTMB", counts = "glmmTMB"
)[[case]]
if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit(status = 3)
data <- read.csv(arguments[2])
terms <- function(stem) grep(paste0("^", stem), names(data), value = TRUE)

work <- switch(case,
  skew_t = function() selm(reformulate(terms("x"), "y"), "ST", data)@logL,
  gaulss = function() {
    formulas <- list(reformulate(terms("x"), "y"), reformulate(terms("z")))
    as.numeric(logLik(gam(formulas, gaulss(b = 0), data)))
  },
  smooths = function() {
    smooths <- sprintf("s(%s, bs = 'ps', k = 20)", terms("x"))
    formulas <- list(reformulate(smooths, "y"), reformulate(smooths))
    -mean((fitted(gam(formulas, gaulss(b = 0), data, optimizer = "efs"))[, 1] - data$mean)^2)
  },
  crossed = function() sqrt(VarCorr(lmer(y ~ service + (1 | s) + (1 | d), data))$s[1]),
  dispersion = function() {
    fixed <- c("SES", "Sex", "Minority")
    formula <- reformulate(c(fixed, "(1 | School)"), "MathAch")
    fit <- glmmTMB(formula, data, dispformula = reformulate(fixed), REML = TRUE)
    sqrt(VarCorr(fit)$cond$School[1])
  },
  counts = function() {
    dispersion <- reformulate(c("1", terms("z")))
    as.numeric(logLik(glmmTMB(reformulate(terms("x"), "y"), data, nbinom2, dispformula = dispersion)))
  },
  flexmix = function() {
    set.seed(1)
    stepFlexmix(reformulate(terms("x"), "y"), data, k = 2, nrep = 3, verbose = FALSE)@logLik
  },
  glasso = function() {
    scatter <- as.matrix(data)
    omega <- glasso(scatter, 0.1, penalize.diagonal = FALSE)$wi
    omega <- (omega + t(omega)) / 2
    off <- sum(abs(omega)) - sum(diag(omega))
    determinant(omega)$modulus - sum(scatter * omega) - 0.1 * off
  }
)
seconds <- replicate(as.integer(arguments[3]), system.time(answer <<- work())[["elapsed"]])
cat(median(seconds), sprintf("%.8f", answer), "\n")
