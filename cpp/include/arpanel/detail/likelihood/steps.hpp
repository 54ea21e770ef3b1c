// The steps from the first pass over the rows to a Fit, on each route.
#pragma once

#include <string>

#include "arpanel/detail/likelihood/describe.hpp"
#include "arpanel/detail/likelihood/fgls.hpp"
#include "arpanel/detail/wider/optimum.hpp"
#include "arpanel/detail/wider/twostep.hpp"
#include "arpanel/fit_request.hpp"

namespace arpanel::detail {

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
  require(!m.row_sums || survey_of(m).design.shape.slopes == 0 || options.wider || m.entities > 1,
          "one entity cannot show the variance of its slopes: drop random=");
}

template <class Problem>
void require_residuals(const Problem& problem, Effects effects) {
  const Counts counts(problem.moments(), effects, problem.rank());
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
  return iterate_rho(problem, method, options.drop_first && !effects, real(k),
                     options.method == Method::Twostep);
}

inline EstimationError perfect_within() {
  return EstimationError{
      "the fit is perfect within entities, so there is no remainder variance to estimate: "
      "does the response vary over time?"};
}

// The search. If the basis proves not to suit the optimum, it is changed and the search repeated.
template <class Problem>
Solution maximise(Problem& problem, const Options& options, const Execution& exec, Fit& fit) {
  if (options.rho && (options.effects != Effects::Random || options.variance_ratio)) {
    return problem.solve(options.held());
  }
  for (;;) {
    const auto [model, best] = search(problem, options, exec);
    if (best.value == kInf) throw NonFiniteError();
    fit.converged = best.converged;
    fit.rho_at_bound = best.z >= kMaxZ || (best.z <= -kMaxZ && !model.rate);
    const int passes = problem.extra_passes();
    Solution solution = problem.solve(model);
    if (problem.extra_passes() > passes) continue;
    if (best.s >= kMaxS || (best.s > 0 && solution.exact)) throw perfect_within();
    return solution;
  }
}

inline Fit fit_by_moments(const MomentSource& source, const std::shared_ptr<const Moments>& first,
                          const Basis& basis, const Options& options, const Execution& exec) {
  Fit out;
  ErrorModel model = options.held();
  const bool fgls = options.by_residuals();
  if (fgls && !options.rho) {
    const RhoEstimate estimate = estimate_rho(source, first, basis, options, exec);
    model.rho = estimate.rho;
    out.converged = estimate.converged;
    out.rho_at_bound = estimate.clamped;
  }
  Options known = options;
  if (fgls) known.rho = model.rho;
  Conditioned problem(source, first, rank_model(known), exec);
  require_residuals(problem, options.effects);

  std::optional<double> sigma_eps;
  if (fgls && options.effects == Effects::Random && !options.variance_ratio) {
    const Components anova = anova_components(problem, model.rho);
    model.variance_ratio = anova.mu / anova.eps;
    sigma_eps = std::sqrt(anova.eps);
  }
  Solution solution = fgls ? problem.solve(model) : maximise(problem, options, exec, out);
  describe(problem, std::move(solution), options, sigma_eps, out);
  return out;
}

// FGLS estimates its variance parameters from moments. For that, and only inside each tile, the
// absorbed effects are spelled out as dummies.
inline Fit fit_spelled_out(const MomentSource& source, const Moments& first, const Slots& slots,
                           const Options& options, const Execution& exec) {
  require(slots.absorbed() <= 1001,
          "method=\"fgls\" and \"twostep\" absorb at most 1,000 levels: use method=\"reml\"");
  const bool constant = options.effects != Effects::Fixed;
  Index added = constant ? 1 : 0;
  for (Index f = 0; f < slots.factors(); ++f) {
    added += slots.factor(f).absorbed() ? slots.factor(f).levels - 1 : 0;
  }
  const Basis& own = first.request.basis;
  Basis basis{Vector::Zero(added + own.columns()), Matrix(), constant ? 0 : -1, 1};
  basis.shift.tail(own.columns()) = own.shift;
  if (own.precision.size() > 0) {
    basis.precision.setZero(basis.columns()).tail(own.columns()) = own.precision;
  }
  const MomentSource spelled = [&](const MomentRequest& request) {
    MomentRequest wider = request;
    wider.spell_out = true;
    wider.add_constant = request.add_constant || constant;
    Moments found = answer(source, wider);
    found.request = request;
    return found;
  };
  return fit_by_moments(spelled, first_pass(spelled, first_request(basis, options)), basis, options,
                        exec);
}

inline bool is_wider(const Options& options, const Survey& survey) {
  return survey.design.shape.width() > 0 || options.arma() || options.nugget || options.wider;
}

inline Fit fit_wider(const MomentSource& source, const Moments& first, const Options& options,
                     const Execution& exec) {
  RowProblem problem(row_source(source, first, exec), first, exec);
  require_residuals(problem, options.effects);
  if (!options.wider) require_rows_in_groups(problem.survey().design, options);
  Fit out;
  ErrorModel model = options.held();
  if (!options.wider && options.method == Method::Twostep) {
    const TwoStep found = two_step(problem, options);
    model = found.model;
    out.rho_at_bound = found.clamped;
    out.parameters = found.parameters;
  } else if (!options.wider) {
    WiderOptimum found = search_wider(problem, options, exec);
    model = std::move(found.model);
    out.converged = found.converged;
    out.rho_at_bound = found.unbounded;
    out.singular = found.singular;
    out.vanished = std::move(found.vanished);
    out.parameters = found.parameters;
  }
  double shift = 0;
  if (model.wider && !options.wider) model = reported(std::move(model), shift);
  require(std::abs(shift) < 400,
          "the variance at weights of 1 and variance= terms of 0 is out of range: centre or "
          "rescale those columns");
  if (options.variance_ratio) model.variance_ratio = *options.variance_ratio;
  Solution solution = problem.solve(model, std::exp(shift));
  if (solution.exact && !options.wider && !options.by_residuals()) throw perfect_within();
  describe(problem, std::move(solution), options, std::nullopt, out);
  return out;
}

inline Fit fit_by_rows(const MomentSource& source, std::shared_ptr<const Moments> first,
                       const Survey& survey, Options options, const Execution& exec) {
  const bool continuous = survey.clock.unit > 0;
  const bool fgls = options.by_residuals();
  require(!continuous || !fgls,
          options.method == Method::Fgls
              ? "method=\"fgls\" needs time steps, and the time is continuous: use method=\"reml\""
              : "method=\"twostep\" needs time steps, and the time is continuous: use \"reml\"");
  require(!continuous || !options.drop_first || options.rho,
          "in continuous time, first_observation=\"drop\" needs a given rho=");
  if (continuous && options.rho) options.rate = Rho(options.held(), true).rate();
  const bool wider = is_wider(options, survey);
  if (wider) require_combination(options, survey);
  if (wider || by_entity(options)) return fit_wider(source, *first, options, exec);
  Fit out;
  std::optional<double> sigma_eps;
  const bool free_ratio = options.effects == Effects::Random && !options.variance_ratio;
  if (fgls && (!options.rho || free_ratio)) {
    const Fit dummies = fit_spelled_out(source, *first, Slots(survey.factors), options, exec);
    out.converged = dummies.converged;
    out.rho_at_bound = dummies.rho_at_bound;
    sigma_eps = dummies.sigma_eps;
    const bool other_rank = options.drop_first && !options.rho;
    options.rho = dummies.model.rho;
    if (free_ratio) options.variance_ratio = dummies.model.variance_ratio;
    if (other_rank) first = first_pass(source, first_request(first->request.basis, options));
  }
  RowProblem problem(row_source(source, *first, exec), *first, exec);
  require_residuals(problem, options.effects);
  Solution solution = maximise(problem, options, exec, out);
  describe(problem, std::move(solution), options, sigma_eps, out);
  return out;
}

inline Fit fit_settled(const MomentSource& source, const Basis& basis, const Options& options,
                       const Execution& exec) {
  const auto first = first_pass(source, opening_request(basis, options));
  require_identified(*first, options);
  if (!first->row_sums) return fit_by_moments(source, first, basis, options, exec);
  return fit_by_rows(source, first, survey_of(*first), options, exec);
}

}  // namespace arpanel::detail
