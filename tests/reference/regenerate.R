# Recomputes the figures that come from R. Run in this folder:
#   Rscript regenerate.R [output folder, by default this one]
# Needs nlme, plm, clubSandwich, systemfit, lmerTest and jsonlite. Each case keeps its
# description (data, formula, options), and has its figures replaced.
suppressMessages({
  library(nlme)
  library(plm)
  library(clubSandwich)
  library(systemfit)
  library(jsonlite)
})
out <- c(commandArgs(trailingOnly = TRUE), ".")[1]
read <- function(name) fromJSON(name, simplifyDataFrame = FALSE)
write <- function(x, name) {
  write_json(x, file.path(out, name), auto_unbox = TRUE, digits = NA, pretty = TRUE)
}
update_cases <- function(name, figures) {
  write(lapply(read(name), function(case) modifyList(case, figures(case, read.csv(case$data)))), name)
}
as_r <- function(text) as.formula(gsub("np.", "", text, fixed = TRUE))
errors <- function(v) unname(sqrt(diag(as.matrix(v))))
rho_of <- function(fit) unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE))

update_cases("panel.json", function(case, data) {
  model <- as_r(case$formula)
  method <- toupper(case$method)
  ar <- corAR1(0.5, form = ~ year | firm)
  if (case$effects == "random") {
    fit <- do.call(lme, list(model, data, ~ 1 | firm, ar, method = method,
                             control = lmeControl(msMaxIter = 500, msMaxEval = 2000)))
    b <- fixef(fit)
    v <- vcov(fit)
    more <- list(
      sigma_mu = sqrt(as.matrix(fit$modelStruct$reStruct$firm)[1]) * fit$sigma,
      cluster_se = list(cluster = errors(vcovCR(fit, type = "CR1S")),
                        cr3 = errors(vcovCR(fit, type = "CR3")))
    )
  } else {
    if (case$effects == "fixed") model <- update(model, . ~ . + factor(firm))
    fit <- gls(model, data, ar, method = method)
    b <- coef(fit)
    # gls scales its ML covariance by n / (n - k); the ML variance has no such factor.
    v <- vcov(fit) * if (method == "ML") 1 - length(b) / nrow(data) else 1
    more <- list()
  }
  shown <- match(case$terms, names(b))
  rho <- rho_of(fit)
  c(list(params = unname(b[shown]), std_errors = errors(v)[shown], rho = rho,
         sigma_eps = fit$sigma * sqrt(1 - rho^2), loglik = as.numeric(logLik(fit))), more)
})

update_cases("tests.json", function(case, data) {
  panel <- pdata.frame(data, c(case$entity, case$time))
  within <- plm(as_r(case$formula), panel, model = "within")
  pooled <- plm(as_r(case$formula), panel, model = "pooling")
  lapply(list(bnf = pbnftest(within), lbi = pbnftest(within, test = "lbi"),
              bsy_ar = pbsytest(pooled, test = "ar"),
              bsy_re = pbsytest(pooled, test = "re", re.normal = FALSE),
              joint = pbsytest(pooled, test = "j")),
         function(test) unname(test$statistic))
})

update_cases("covariance.json", function(case, data) {
  model <- if (case$effects == "fixed") "within" else "pooling"
  fit <- plm(inv ~ value + capital, data, index = c("firm", "year"), model = model)
  list(pcse = errors(vcovBK(fit, cluster = "time")))
})

update_cases("series.json", function(case, data) {
  if (is.null(case$model)) {
    fit <- arima(data$y, c(1, 0, 0), xreg = data$t, method = "ML", optim.control = list(reltol = 1e-14))
    return(list(params = unname(coef(fit)[-1]), rho = unname(coef(fit)[1]),
                sigma_eps = sqrt(fit$sigma2), loglik = fit$loglik))
  }
  fit <- gnls(y ~ a / (1 + exp((b - x) / c)), data, start = unlist(case$start),
              correlation = corAR1(0.5, form = ~ t | unit), control = gnlsControl(nlsTol = 0.1))
  list(params = unname(coef(fit)), rho = rho_of(fit), loglik = as.numeric(logLik(fit)))
})

update_cases("system.json", function(case, data) {
  restrictions <- if (!is.null(case$constraints)) paste(sub("=", "-", case$constraints), "= 0")
  fit <- systemfit(lapply(case$equations, as_r), "SUR", data = data, restrict.matrix = restrictions,
                   methodResidCov = "noDfCor", tol = 1e-12, maxiter = if (case$method == "ml") 5000 else 1)
  list(params = unname(coef(fit)), std_errors = errors(vcov(fit)))
})

xtregar <- read("xtregar.json")
grunfeld <- read.csv("grunfeld.csv")
xtregar$baltagi_wu$cases <- lapply(xtregar$baltagi_wu$cases, function(case) {
  fit <- plm(inv ~ value + capital, grunfeld[!grunfeld$year %in% case$drop_years, ],
             index = c("firm", "year"))
  modifyList(case, list(bnf = unname(pbnftest(fit)$statistic),
                        lbi = unname(pbnftest(fit, test = "lbi")$statistic)))
})
write(xtregar, "xtregar.json")

# The terms of a case's formula, and its random effects, in R's words.
r_terms <- function(text) gsub("%", "%%", gsub("C(", "factor(", text, fixed = TRUE), fixed = TRUE)
mixed <- function(case, data) {
  k <- case$keywords
  model <- paste0(r_terms(case$formula), " + (", c(k$random, "1")[1], " | ", k$entity, ")")
  lmerTest::lmer(as_r(model), data, control = lme4::lmerControl(optimizer = "bobyqa"))
}

update_cases("small_sample.json", function(case, data) {
  fit <- mixed(case, data)
  table <- coef(summary(fit))
  list(params = unname(table[, 1]), std_errors = unname(table[, 2]),
       satterthwaite_df = unname(table[, 3]), loglik = as.numeric(logLik(fit)))
})

update_cases("anova.json", function(case, data) {
  fit <- mixed(case, data)
  owner <- attr(model.matrix(fit), "assign")
  tests <- do.call(rbind, lapply(seq_along(case$terms), function(term) {
    lmerTest::contestMD(fit, diag(length(owner))[owner == term, , drop = FALSE])
  }))
  list(terms = I(case$terms), statistic = I(tests[["F value"]]), df = I(tests$NumDF),
       df_denom = I(tests$DenDF), pvalue = I(tests[["Pr(>F)"]]))
})

update_cases("wider.json", function(case, data) {
  k <- modifyList(list(ar = 1, ma = 0, nugget = FALSE), case$keywords)
  data$id <- factor(data[[k$entity]])
  model <- as_r(case$formula)
  if (!is.null(k$absorb)) model <- update(model, paste(". ~ . + factor(", k$absorb, ")"))
  if (k$effects == "fixed") model <- update(model, . ~ . + id)
  when <- as.formula(paste("~", k$time, "| id"))
  span <- median(tapply(data[[k$time]], data$id, function(t) diff(range(t))))
  correlation <- if (k$nugget) corExp(c(span, 0.3), when, nugget = TRUE)
    else if (!is.null(k[["time_step"]])) corCAR1(0.1, when)
    else corARMA(c(0.5, rep(0.1, 9))[seq_len(k$ar + k$ma)], when, p = k$ar, q = k$ma)
  inside <- sub("^[^(]*\\((.*)\\)$", "\\1", c(k$variance, "")[1])
  weights <- if (!is.null(k$weights)) varFixed(as.formula(paste("~ I(1 /", k$weights, ")")))
    else if (is.null(k$variance)) NULL
    else if (startsWith(k$variance, "C(")) varIdent(form = as.formula(paste("~ 1 |", inside)))
    else varPower(form = as.formula(paste("~", inside)))
  shared <- list(correlation = correlation, weights = weights, method = toupper(k$method))
  if (k$effects == "random") {
    slopes <- as.formula(paste("~", c(k[["random"]], "1")[1]))
    random <- list(id = if (is.null(k$random_cov)) pdLogChol(slopes) else pdDiag(slopes))
    control <- lmeControl(msMaxIter = 1000, msMaxEval = 4000, returnObject = TRUE)
    fit <- do.call(lme, c(list(model, data, random, control = control), shared))
    b <- fixef(fit)
    v <- vcov(fit)
  } else {
    fit <- do.call(gls, c(list(model, data, control = glsControl(msMaxIter = 1000)), shared))
    b <- coef(fit)
    v <- vcov(fit) * if (k$method == "ml") 1 - length(b) / nrow(data) else 1
  }
  shown <- match(case$terms, names(b))
  list(params = unname(b[shown]), std_errors = errors(v)[shown], loglik = as.numeric(logLik(fit)))
})
