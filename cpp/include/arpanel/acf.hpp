// The autocorrelations of the whitened residuals r within entities, and their law under the model.
//
// Fitting makes r = M e for white e and a projection M. With A the symmetric matrix that gives the
// sum of products at a lag, r'Ar / r'r has mean tr(AM) / df, and as in Durbin and Watson's test
// variance 2 (tr(AMAM) - tr(AM)^2 / df) / (df (df + 2)).
#pragma once

#include <vector>

#include "arpanel/detail/diagnostics/whitened.hpp"

namespace arpanel {

// A row for each lag from 0 on: the pairs, r'Ar, tr(AM) and tr(AMAM). They add over parts of a
// panel. The last allows for fixed entity effects, but not for the other columns. A lag is in time
// steps, or in continuous time in rows.
inline Matrix lag_sums(const Panel& panel, const Columns& z, const Regression& regression,
                       Index lags, const Execution& exec = {}) {
  using namespace detail;
  require(lags >= 0 && lags <= 10000, "lags must be from 0 to 10,000");
  const Whitened whitened(panel, z, regression);
  const AbsorbedSpace space(z, regression, exec);
  const Index k = regression.rank();
  const bool fixed = regression.model.effects == Effects::Fixed;
  return sum_chunks<Matrix>(panel, exec, Matrix::Zero(lags + 1, 4), [&](Range entities) {
    Matrix sums = Matrix::Zero(lags + 1, 4);
    EntityLevels levels(panel, space.slots, &space.inverse);
    std::vector<Index> clock;
    std::vector<double> dummy;
    std::vector<double> moved;  // A times the dummy
    whitened.read(entities, [&](const WhitenedBlock& block) {
      if (block.used() <= (fixed ? 1 : 0)) return;
      clock.assign(1, 0);
      for (Index t = 1; t < block.size; ++t) {
        clock.push_back(clock.back() + std::min<Index>(panel.gap(block.begin + t), lags + 1));
      }
      const auto for_pairs = [&](Index lag, const auto& visit) {
        for (Index t = block.from, s = t; t < block.size; ++t) {
          while (clock[s] < clock[t] - lag) ++s;
          if (clock[s] == clock[t] - lag) visit(s, t);
        }
      };
      dummy.assign(block.size, 0.0);
      if (fixed) block.whitener->dummy(dummy.data());
      const Index most = std::min(lags, clock.back());
      for (Index lag = 0; lag <= most; ++lag) {
        moved.assign(block.size, 0.0);
        Eigen::RowVector4d own = Eigen::RowVector4d::Zero();
        for_pairs(lag, [&](Index s, Index t) {
          own += Eigen::RowVector4d(1, block.row(s)[k] * block.row(t)[k],
                                    -dot(block.row(s), block.row(t), k), 0.5);
          moved[s] += dummy[t] / 2;
          moved[t] += dummy[s] / 2;
        });
        const double along = dot(dummy.data(), moved.data(), block.size);
        own[2] -= along;
        own[3] += square(along) - 2 * dot(moved.data(), moved.data(), block.size);
        if (lag == 0) own[3] = own[0] - along;
        sums.row(lag) += own;
      }
      if (space.empty()) return;
      levels.load(block.entity);
      levels.for_hat_factors(*block.whitener, [&](const Block& d, const Block& solved) {
        for (Index lag = 0; lag <= most; ++lag) {
          for_pairs(lag, [&](Index s, Index t) {
            sums(lag, 2) -= dot(d.row(s), solved.row(t), d.width);
          });
        }
      });
    });
    return sums;
  });
}

// A row for each lag from 1 on: the mean product over the mean square, as in nlme's ACF; the pairs;
// and that figure's mean and standard deviation if the model holds.
inline Matrix autocorrelations(const Matrix& sums, Index df_resid) {
  using namespace detail;
  require(sums.rows() > 0 && sums.cols() == 4, "these are not the sums of lag_sums()");
  const double df = real(df_resid);
  Matrix out(sums.rows() - 1, 4);
  for (Index lag = 1; lag < sums.rows(); ++lag) {
    const double pairs = sums(lag, 0);
    const double scale = pairs > 0 ? sums(0, 0) / pairs : kNaN;
    const double spread = std::max(sums(lag, 3) - square(sums(lag, 2)) / df, 0.0);
    // The other columns take their share of tr(AMAM), which is exact for balanced period effects.
    const double kept = df / sums(0, 3);
    out.row(lag - 1) << scale * sums(lag, 1) / sums(0, 1), pairs, scale * sums(lag, 2) / df,
        scale * std::sqrt(2 * spread * kept / (df * (df + 2)));
  }
  return out;
}

}  // namespace arpanel
