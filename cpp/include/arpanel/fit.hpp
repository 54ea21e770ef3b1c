// Estimation: GLS, feasible GLS, and exact ML and REML.
#pragma once

#include <string>

#include "arpanel/accumulate.hpp"
#include "arpanel/detail/likelihood/fgls.hpp"
#include "arpanel/detail/likelihood/optimise.hpp"
#include "arpanel/regression.hpp"

namespace arpanel {

struct Fit : Regression {
  Matrix cov;            // scale * root root'
  double scale = 0;      // var(eps); with FGLS, the final regression's mean square
  double sigma_eps = 0;  // of the innovation
  double sigma_mu = 0;   // NaN with fixed effects
  double loglik = 0;     // restricted for REML; for FGLS, the full one at its estimates
  Index entities = 0, singletons = 0, shortest = 0, longest = 0, gaps = 0;
  bool converged = true;
  bool rho_at_bound = false;

  Vector std_errors() const { return cov.diagonal().cwiseSqrt(); }
};

// The moments that a fit with these options asks for first.
inline MomentRequest first_request(const Basis& basis, const Options& options) {
  const bool estimates_rho = options.method == Method::Fgls && !options.rho;
  return {options.effects == Effects::Fixed ? basis.plain() : basis,
          options.effects != Effects::None, options.drop_first, estimates_rho, false};
}

namespace detail {

inline void require_identified(const Moments& m, const Options& options) {
  const bool free_ratio = options.effects == Effects::Random && !options.variance_ratio;
  const Index longest = m.longest - (options.drop_first ? 1 : 0);
  if (options.effects == Effects::Fixed || free_ratio) {
    require(longest > 1,
            "no entity has two rows to estimate from, so the effects cannot be told from the "
            "remainder: use effects=\"none\", with rho= if no entity has a second row");
    require(options.rho || m.longest > 2,
            "with at most two rows per entity, rho cannot be told from the effects: "
            "give rho=, or use effects=\"none\"");
  }
  require(options.rho || m.longest > 1,
          "every entity has one row, so rho cannot be estimated: give rho=");
  require(!options.drop_first || longest > 0, "no rows are left without the first observations");
  require(!free_ratio || m.entities > 1,
          "one entity cannot show the variance of the effects: "
          "use effects=\"none\", or give variance_ratio=");
}

inline void require_residuals(const Conditioned& problem, Effects effects) {
  const Counts counts(problem.moments(), effects, length(problem.kept()));
  if (counts.df_resid() < 1) {
    throw InputError("too few rows: " + std::to_string(counts.rows) + " for " +
                     std::to_string(counts.columns + counts.absorbed) +
                     " coefficients leave no residual degrees of freedom");
  }
  if (problem.perfect()) {
    throw EstimationError(
        "the fit is perfect (the response is constant, or an exact function of the regressors and "
        "effects), so there is no error variance to estimate");
  }
}

inline RhoEstimate estimate_rho(const MomentSource& source,
                                const std::shared_ptr<const Moments>& first, const Basis& basis,
                                const Options& options, const Execution& exec) {
  const bool effects = options.effects != Effects::None;
  const RhoMethod method =
      options.rho_method.value_or(effects ? RhoMethod::Dw : RhoMethod::Regress);
  const bool pooled = method == RhoMethod::BaltagiLi;
  MomentRequest request = first->request;
  request.drop_first = false;
  if (pooled) request = {basis, false, false, false, true};
  if (pooled && options.effects == Effects::Fixed && basis.constant < 0) {
    // Pooled OLS needs an intercept, which a model with fixed effects may well lack.
    request.add_constant = true;
    request.basis = {Vector::Zero(basis.columns() + 1), Matrix(), 0, 1};
  }
  const ErrorModel ols{0, 0, effects && !pooled ? Effects::Fixed : Effects::None};
  const auto moments = request == first->request ? first : first_pass(source, request);
  Conditioned problem(source, moments, ols, exec);
  require_residuals(problem, ols.effects);
  if (pooled) return baltagi_li_rho(problem);

  // As in Stata, k is one more than the columns of the regression: the within regression has lost
  // the constant, and prais counts one more. With random effects it is all those of the model.
  Index k = length(problem.kept()) + 1;
  if (options.effects == Effects::Random &&
      (method == RhoMethod::Theil || method == RhoMethod::Nagar)) {
    k = length(Conditioned(source, moments, {}, exec).kept());
  }
  // As in Stata: prais, corc iterates without first rows, but xtregar, fe iterates with them.
  return iterate_rho(problem, method, options.drop_first && !effects, real(k));
}

inline double mean_gap(const Moments& m) {
  double steps = 0;
  for (const auto& [gap, pairs] : m.neighbours) steps += real(gap) * real(pairs.count);
  return m.rows > m.entities ? steps / real(m.rows - m.entities) : 1;
}

// Sets rho and the ratio of `model`. The basis may not suit the optimum; then both are redone.
inline Elimination maximise(Conditioned& problem, const Options& options, ErrorModel& model,
                            Fit& fit) {
  for (;;) {
    Deviance deviance(problem, options);
    if (!deviance.free_rho() && !deviance.free_ratio()) return problem.solve_accurately(model);
    const Point best =
        Optimiser(deviance).minimise(mean_gap(problem.moments()), problem.moments().rows);
    if (best.value == kInf) throw NonFiniteError();
    fit.converged = best.converged;
    fit.rho_at_bound = std::abs(best.z) >= kMaxZ;
    if (deviance.free_rho()) model.rho = std::clamp(std::tanh(best.z), -kMaxRho, kMaxRho);
    if (deviance.free_ratio()) model.variance_ratio = deviance.ratio(best.z, best.s);
    const int passes = problem.extra_passes();
    Elimination e = problem.solve_accurately(model);
    if (problem.extra_passes() > passes) continue;
    const Index y = e.pivots.size() - 1;
    if (best.s >= kMaxS || (best.s > 0 && e.pivots[y] <= problem.rounding_in(e.weights.col(y)))) {
      throw EstimationError(
          "the fit is perfect within entities, so there is no remainder variance to estimate: "
          "does the response vary over time?");
    }
    return e;
  }
}

inline void describe(Conditioned& problem, const Elimination& e, const ErrorModel& model,
                     const Options& options, Fit& fit) {
  const Moments& m = problem.moments();
  const Counts counts(m, options.effects, length(e.kept));
  static_cast<Regression&>(fit) = make_regression(problem, e, model);
  fit.rows = counts.rows;
  fit.df_resid = counts.df_resid();
  fit.entities = counts.entities;
  fit.singletons = m.singletons;
  fit.shortest = m.shortest;
  fit.longest = m.longest;
  for (const auto& [gap, pairs] : m.neighbours) fit.gaps += gap > 1 ? pairs.count : 0;

  double log_det = problem.gram().log_det();
  if (options.method == Method::Reml) {
    for (const Index j : e.kept) log_det += std::log(e.pivots[j]);
  }
  const double f = counts.divisor(options.method == Method::Reml);
  fit.loglik = -(f * (std::log(kTwoPi * fit.rss / f) + 1) + log_det) / 2;
  fit.scale = fit.rss / counts.divisor(options.method != Method::Ml);
  fit.cov = fit.scale * fit.root * fit.root.transpose();
  if (!fit.cov.allFinite() || fit.rss < 1e-280 || (fit.cov.diagonal().array() < 1e-300).any()) {
    throw InputError("the data are too large or too small to square: rescale the columns");
  }
}

// At a unit root, a coefficient such as the intercept has infinite variance, and what the fit shows
// is the distance to the boundary. Those coefficients are found by going 100 times as far from it.
inline void mark_unbounded(Conditioned& problem, Fit& fit) {
  ErrorModel inside = fit.model;
  inside.rho = std::copysign(1 - 100 * (1 - std::abs(inside.rho)), inside.rho);
  const Elimination e = problem.solve_accurately(inside);
  const Matrix root = make_regression(problem, e, inside).root;
  for (Index j = 0; j < fit.rank(); ++j) {
    if (fit.root.row(j).squaredNorm() < 20 * root.row(j).squaredNorm()) continue;
    fit.unbounded.push_back(j);
    set_unknown(fit.cov, j);
  }
}

}  // namespace detail

// Fits data that `source` can read again. `basis` is guess_basis() of any part of the data.
inline Fit fit(const MomentSource& source, const Basis& basis, const Options& options = {},
               const Execution& exec = {}) {
  using namespace detail;
  options.validate();
  const auto first = first_pass(source, first_request(basis, options));
  require_identified(*first, options);

  Fit out;
  ErrorModel model{options.rho.value_or(0), options.variance_ratio.value_or(0), options.effects,
                   options.drop_first};
  const bool fgls = options.method == Method::Fgls;
  if (fgls && !options.rho) {
    const RhoEstimate estimate = estimate_rho(source, first, basis, options, exec);
    model.rho = estimate.rho;
    out.converged = estimate.converged;
    out.rho_at_bound = estimate.clamped;
  }

  // With first rows kept, the rank is the same at every rho. Without them it is not: there
  // rho = 0 is special, so an unknown rho is stood in for by an arbitrary one.
  const double rank_rho = !options.drop_first ? 0 : fgls || options.rho ? model.rho : 0.371;
  Conditioned problem(source, first, {rank_rho, 0, options.effects}, exec);
  require_residuals(problem, options.effects);

  std::optional<Components> anova;
  if (fgls && options.effects == Effects::Random && !options.variance_ratio) {
    anova = anova_components(problem, model.rho);
    model.variance_ratio = anova->mu / anova->eps;
  }
  const Elimination e =
      fgls ? problem.solve_accurately(model) : maximise(problem, options, model, out);
  describe(problem, e, model, options, out);
  if (out.rho_at_bound) mark_unbounded(problem, out);
  out.sigma_eps = std::sqrt(anova ? anova->eps : out.scale);
  out.sigma_mu =
      options.effects == Effects::Fixed ? kNaN : out.sigma_eps * std::sqrt(model.lambda());
  return out;
}

// Regresses the last column of z on the others.
inline Fit fit(const Panel& panel, const Columns& z, const Options& options = {},
               const Execution& exec = {}) {
  return fit([&](const MomentRequest& request) { return accumulate(panel, z, request, exec); },
             guess_basis(panel, z), options, exec);
}

// Fits a stream that was read once, with first_request(). Throws if one pass is not enough.
inline Fit fit(const Moments& moments, const Options& options = {}, const Execution& exec = {}) {
  const auto once = [&](const MomentRequest& request) {
    if (request == moments.request) return moments;
    throw EstimationError(
        "these moments are not enough: the design is ill conditioned or collinear, or the options "
        "need other sums. Give fit() a MomentSource that can read the data again");
  };
  return fit(once, moments.request.basis, options, exec);
}

// The transformed regression under a known covariance. Unlike fit(), it allows a perfect fit.
inline Regression gls(const Panel& panel, const Columns& z, const ErrorModel& model,
                      const Execution& exec = {}) {
  model.validate();
  const MomentSource source = [&](const MomentRequest& r) { return accumulate(panel, z, r, exec); };
  Options options;
  options.effects = model.effects;
  options.drop_first = model.drop_first;
  const auto first = detail::first_pass(source, first_request(guess_basis(panel, z), options));
  detail::Conditioned problem(source, first, {model.drop_first ? model.rho : 0, 0, model.effects},
                              exec);
  const detail::Elimination e = problem.solve_accurately(model);
  const detail::Counts counts(*first, model.effects, detail::length(e.kept));
  Regression out = detail::make_regression(problem, e, model);
  out.rows = counts.rows;
  out.df_resid = counts.df_resid();
  return out;
}

}  // namespace arpanel
