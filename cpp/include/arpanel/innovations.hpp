// The model as a regression of each row on its entity's past, for specification tests.
//
// With e = R u and c = R 1, the rows before t estimate the effect by m = S g, where S = sum c e,
// q = sum c^2 and g = 1/(1/lambda + q). The prediction errors (e_t - c_t m)/sqrt(1 + c_t^2 g) are
// white, like P u. Unlike P u they are uncorrelated with all earlier rows, so lagged residuals are
// valid regressors however short the panel is. Without effects they are R u itself.
#pragma once

#include <vector>

#include "arpanel/gauss_newton.hpp"
#include "arpanel/transform.hpp"

namespace arpanel {

// The columns of a Gauss-Newton regression of those errors, in the caller's rows.
//
// z is [X, W, u]: X enters the mean of y, and the `filtered` columns W the mean of R y. The result
// is [X, W, lambda, rho, lags, u], with the derivative of the prediction by lambda, by rho, and by
// each of `lags` further autoregressive coefficients. A lag that would cross a gap is 0. First
// rows are NaN, except with random effects, where their mean is known.
inline RowMatrix innovations(const Panel& panel, const Columns& z, Index filtered, Index lags,
                             const ErrorModel& model, const Execution& exec = {}) {
  using namespace detail;
  model.validate();
  require(filtered >= 0 && filtered < z.cols() && lags >= 0 && lags <= panel.rows(),
          "the number of filtered columns or of lags is out of range");
  require_same_rows(panel, z);
  const Index given = z.cols() - 1;
  const Index plain = given - filtered;
  const Index last = given + 2 + lags;
  const double lambda = model.lambda();
  const bool fixed = model.effects == Effects::Fixed;
  const Rho rho(model.rho);

  // R z_t = scale (z_t - phi z_prev), with the derivatives of phi and of scale^2 by rho.
  struct Step {
    double scale, phi, c, dphi, dsquare;
  };
  const Step start{std::sqrt(rho.a()), 0, std::sqrt(rho.a()), 0, -2 * model.rho};
  std::vector<Step> steps;
  for (const std::int64_t gap : panel.gaps()) {
    const Decay d = rho.decay(gap);
    const double ratio = gap == 1 ? 1 : rho.a() / d.unexplained();
    const double dphi = rho.slope(gap);
    const double dsquare = gap == 1 ? 0 : 2 * (ratio * d.phi * dphi - model.rho) / d.unexplained();
    steps.push_back({std::sqrt(ratio), d.phi, std::sqrt(ratio) * d.minus, dphi, dsquare});
  }

  auto out = per_row<RowMatrix>(panel, last + 1);
  const auto of_entity = [&](Index i, Vector& sums, Vector& lag_ones) {
    const Index begin = panel.begin(i);
    // Fixed effects absorb any level: taking it out first keeps the precision.
    const auto value = [&](Index t, Index j) {
      return z(panel.row(begin + t), j) - (fixed ? z(panel.row(begin), j) : 0);
    };
    sums.setZero();
    lag_ones.setZero();
    double q = 0;
    double dq = 0;
    Index run = 0;
    for (Index t = 0; t < panel.size(i); ++t) {
      const Step& s = t == 0 ? start : steps[panel.gap_class(begin + t)];
      run = t > 0 && panel.gap(begin + t) == 1 ? run + 1 : 0;
      const double g = !fixed ? lambda / (1 + lambda * q) : t == 0 ? 0 : 1 / q;
      const double unit = 1 / std::sqrt(1 + square(s.c) * g);
      const auto surprise = [&](double now, double& sum) {
        const double error = unit * (now - s.c * g * sum);
        sum += s.c * now;
        return error;
      };
      const auto before = [&](Index j) { return t == 0 ? 0 : value(t - 1, j); };
      double* row = &out(panel.row(begin + t), 0);
      for (Index j = 0; j < given; ++j) {
        const double now =
            j < plain ? s.scale * (value(t, j) - s.phi * before(j)) : z(panel.row(begin + t), j);
        row[j] = surprise(now, sums[j]);
      }

      const double m = g * sums[last];
      double& dsum = sums[given + 1];  // of S, by rho
      row[given] = fixed ? 0 : unit * s.c * sums[last] / square(1 + lambda * q);
      row[given + 1] = unit * (s.scale * s.dphi * (before(given) - m) + s.c * g * (dsum - m * dq));
      // Lag j enters as what lag j - 1 does not predict of it, less the effect's share.
      for (Index j = 2; j < lags + 2; ++j) {
        const double lag = run < j ? 0 : value(t - j, given) - model.rho * value(t - j + 1, given);
        row[given + j] = surprise(lag, sums[given + j]) -
                         m * surprise(run < j ? 0 : 1 - model.rho, lag_ones[j - 2]);
      }
      const double e = value(t, given) - s.phi * before(given);
      row[last] = surprise(s.scale * e, sums[last]);
      if (!all_finite(row, last + 1)) throw NonFiniteError();
      if (t == 0 && model.effects != Effects::Random) std::fill_n(row, last + 1, kNaN);

      const double minus = s.c / s.scale;
      const double weight = square(s.scale) * s.dphi;
      q += square(s.c);
      dq += minus * (s.dsquare * minus - 2 * weight);
      dsum += (s.dsquare * minus - weight) * e - weight * minus * before(given);
    }
  };
  for_chunks(panel, exec, [&](Range entities) {
    Vector sums(last + 1);
    Vector lag_ones(lags);
    for (Index i = entities.begin; i < entities.end; ++i) of_entity(i, sums, lag_ones);
  });
  return out;
}

// The `filtered` columns that test AR(1) errors against a model with lagged regressors: what the
// previous row's x adds to x_t - rho x_prev, and 0 where no row is one step earlier. The lag of a
// constant, a trend or a period dummy adds nothing, and gets no column. `noise` is as in
// gauss_newton().
inline RowMatrix new_lags(const Panel& panel, const Columns& x, const ErrorModel& model,
                          const Vector& noise, const Execution& exec = {}) {
  using namespace detail;
  model.validate();
  require_same_rows(panel, x);
  const Index k = x.cols();
  require(noise.size() == k, "each column needs a noise level");
  Matrix both = Matrix::Zero(x.rows(), 2 * k + 1);  // the last column is a response of zeros
  Eigen::Array<bool, Eigen::Dynamic, 1> follows;
  follows.setZero(x.rows());
  for (Index i = 0; i < panel.entities(); ++i) {
    for (Index p = panel.begin(i) + 1; p < panel.begin(i + 1); ++p) {
      if (panel.gap(p) != 1) continue;
      const Index row = panel.row(p);
      follows[row] = true;
      for (Index j = 0; j < k; ++j) {
        both(row, k + j) = x(panel.row(p - 1), j);
        both(row, j) = x(row, j) - model.rho * both(row, k + j);
      }
    }
  }
  require(follows.any(), "the common-factor test needs rows one time step apart; there are none");

  const Panel pairs = panel.subset(follows.data(), exec);
  const ErrorModel white{0, 0, model.effects == Effects::Fixed ? Effects::Fixed : Effects::None};
  const GaussNewton span = gauss_newton(pairs, Columns(both), white, noise.replicate(2, 1), exec);
  const Index added = span.kept.end() - std::lower_bound(span.kept.begin(), span.kept.end(), k);
  const Matrix centred = transform(pairs, Columns(both.leftCols(2 * k)), white, exec);
  const Matrix weights = span.root.rightCols(added);
  const Matrix out = centred * weights;
  return out.array().isNaN().select(0.0, out);
}

}  // namespace arpanel
