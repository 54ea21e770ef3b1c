// The solved, transformed regression: all that a later pass over the rows needs to know.
#pragma once

#include <vector>

#include "arpanel/detail/likelihood/conditioning.hpp"

namespace arpanel {

struct Regression {
  ErrorModel model;
  std::vector<Index> kept;  // the columns of X that are not collinear, ascending
  Vector params;            // one for each kept column

  // P (Z - shift) map = [U, r], where U is an orthonormal basis of P X and r the residuals.
  Vector shift;
  Matrix map;
  Matrix root;  // U = P X root, so (X'P'PX)^-1 = root root'

  double rss = 0;
  Index rows = 0, df_resid = 0;

  Aliases aliases = {};  // see estimable.hpp
  // The places in `params` whose variance is finite only because rho stopped short of 1 or -1.
  std::vector<Index> unbounded = {};

  Index rank() const { return params.size(); }
  double residual_variance() const { return rss / detail::real(df_resid); }

  void validate(const Columns& z) const {
    model.validate();
    detail::require(shift.size() == z.cols() && map.rows() == z.cols() &&
                        map.cols() == rank() + 1 && root.rows() == rank() && root.cols() == rank(),
                    "the regression was fitted to other columns");
  }
};

namespace detail {

inline void set_unknown(Matrix& cov, Index j) {
  require(j >= 0 && j < cov.rows(), "there is no such coefficient");
  cov.row(j).setConstant(kNaN);
  cov.col(j).setConstant(kNaN);
}

inline Regression make_regression(const Conditioned& problem, const Elimination& e,
                                  const ErrorModel& model) {
  const Basis& basis = problem.moments().request.basis;
  const Index k = length(e.kept);
  const Index y = basis.columns() - 1;
  Matrix weights(y + 1, k + 1);
  for (Index j = 0; j < k; ++j) {
    weights.col(j) = e.weights.col(e.kept[j]) / std::sqrt(e.pivots[e.kept[j]]);
  }
  weights.col(k) = e.weights.col(y);

  Regression out;
  out.model = model;
  out.kept = e.kept;
  std::sort(out.kept.begin(), out.kept.end());
  out.shift = basis.shift;
  out.map = problem.unrotated(weights);
  out.rss = e.pivots[y];
  out.aliases = problem.aliases();
  const Matrix plain = basis.unshifted(out.map);
  out.params.resize(k);
  out.root.resize(k, k);
  for (Index j = 0; j < k; ++j) {
    out.params[j] = 0.0 - plain(out.kept[j], k);
    out.root.row(j) = plain.row(out.kept[j]).head(k);
  }
  return out;
}

}  // namespace detail
}  // namespace arpanel
