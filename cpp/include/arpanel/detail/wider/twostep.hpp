// Two-step FGLS without effects, as in Stata's xtpcse, xtgls and prais: each entity's OLS residuals
// give a rho, and the filtered regression's residuals then give each group's variance.
#pragma once

#include "arpanel/detail/likelihood/fgls.hpp"
#include "arpanel/detail/wider/identify.hpp"

namespace arpanel::detail {

struct TwoStep {
  ErrorModel model;
  bool clamped = false;
  Index parameters = 0;
};

inline TwoStep two_step(RowProblem& problem, const Options& options) {
  const DesignSurvey& design = problem.survey().design;
  TwoStep out{{0, 0, Effects::None}};
  Wider wider;
  const auto residual_sums = [&] {
    if (design.shape.width() > 0) out.model.wider = wider;
    RowRequest request = problem.tangent(out.model, false, 1).request;
    if (request.models.empty()) throw EstimationError("the regression is singular at this rho");
    request.ask = Ask::Pairs;
    request.rho_method = options.rho_method.value_or(RhoMethod::Regress);
    request.columns = problem.rank() + 1;  // as in prais
    return problem.group_sums(request);
  };
  std::vector<Index> lacking;
  if (options.rho) {
    out.model.rho = *options.rho;
  } else if (const Matrix sums = residual_sums().by_rho; design.shape.rho_levels == 0) {
    require(sums(1, 0) > 0, kNoPairs);
    RhoEstimate estimate;
    estimate.set(sums(0, 0) / sums(1, 0));
    out = {{estimate.rho, 0, Effects::None}, estimate.clamped, 1};
  } else {
    wider.rho_by.setConstant(sums.cols(), kNaN);
    for (Index g = 0; g < sums.cols(); ++g) {
      if (design.rho_groups(0, g) == 0) continue;
      if (sums(1, g) == 0) lacking.push_back(g);
      wider.rho_by[g] = std::clamp(sums(0, g) / sums(1, g), -kMaxRho, kMaxRho);
      ++out.parameters;
    }
    if (!lacking.empty()) throw GroupError(GroupError::Kind::TooShort, true, lacking);
  }
  if (design.shape.variance_levels > 0) {
    const Vector squares = residual_sums().by_variance.row(0);
    const Vector rows = design.variance_groups.row(0);
    for (Index g = 0; g < rows.size(); ++g) {
      if (rows[g] > 0 && !(squares[g] > 1e-24 * squares.sum())) lacking.push_back(g);
    }
    if (!lacking.empty()) throw GroupError(GroupError::Kind::Exact, false, lacking);
    wider.by_group = squares.cwiseQuotient(rows).unaryExpr([](double x) { return std::log(x); });
    out.parameters += groups_in_use(design.variance_groups) - 1;
  }
  if (design.shape.width() > 0) out.model.wider = wider;
  return out;
}

}  // namespace arpanel::detail
