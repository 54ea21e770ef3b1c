// The covariance of a chart's coordinates and of log var(eps), which is twice the inverse of the
// second derivatives of the deviance.
//
// With many groups of whole entities, those are an arrow: a group's own parameters meet each other
// and the shared ones, but no other group's. That leaves out only what groups share through the
// coefficients, whose size is that of a group's leverage.
#pragma once

#include <utility>
#include <vector>

#include "arpanel/detail/linalg/spectrum.hpp"
#include "arpanel/detail/wider/deviance.hpp"

namespace arpanel::detail {

class Curvature {
 public:
  static constexpr Index kManyGroups = 64;

  using Kind = Coordinate::Kind;
  using Terms = std::vector<std::pair<Index, double>>;  // coordinates, and weights on them

  Curvature(const WiderDeviance& deviance, const Site& site)
      : f_(&deviance),
        n_(site.x.size()),
        free_(n_ + 1, false),
        place_(n_ + 1, -1),
        partner_(n_, -1) {
    const WiderChart& chart = deviance.chart();
    for (Index c = 0; c < n_; ++c) {
      const double x = site.x[c];
      free_[c] = !chart[c].at_bound(x) && (chart[c].kind != Kind::Root || x != 0) &&
                 (chart[c].kind != Kind::Ma || std::abs(std::sin(x)) < 1);
    }
    free_[n_] = chart.of(Kind::Group).empty();  // otherwise the groups' variances hold the scale
    const std::vector<std::vector<Index>> local = choose_local(chart);
    std::vector<Index> shared;
    for (Index c = 0; c <= n_; ++c) {
      if (free_[c] && (c == n_ || partner_[c] < 0)) shared.push_back(c);
    }
    if (shared.size() > kMostShared) return;
    const double variance = site.variance;
    const Vector centre = gradient(site, variance);
    Matrix columns(n_ + 1, length(shared));
    for (Index s = 0; s < length(shared); ++s) {
      const Index c = shared[s];
      // Where passes are cheap, a difference to both sides gains three digits.
      const double h = std::max(2e-4, deviance.step());
      const bool both =
          deviance.rows() <= Sample::kRows && shared.size() <= kManyGroups &&
          (c == n_ || !(chart[c].at_bound(site.x[c] - h) || chart[c].at_bound(site.x[c] + h)));
      const double step = both      ? h
                          : c == n_ ? deviance.step()
                                    : deviance.moved(site.x, {c})[c] - site.x[c];
      const auto at = [&](double by) -> Vector {
        if (c == n_) return gradient(site, variance * std::exp(by));
        const Site nearby = deviance.visit(site.x + by * Vector::Unit(n_, c));
        return nearby.value() < kInf ? gradient(nearby, variance) : Vector::Constant(n_ + 1, kNaN);
      };
      columns.col(s) = (at(step) - (both ? at(-step) : centre)) / (both ? 2 * step : step);
      if (!columns.col(s).allFinite()) return;
      place_[c] = s;
    }
    Matrix schur = take_rows(columns, shared);
    schur = ((schur + schur.transpose()) / 2).eval();
    eliminate_local(site, centre, local, columns, schur);

    for (Index s = 0; s < length(shared); ++s) {  // one that has all but faded counts as known
      if (std::abs(schur(s, s)) > kFlat) continue;
      free_[shared[s]] = false;
      schur.row(s).setZero();
      schur.col(s).setZero();
      schur(s, s) = 1;
    }
    const Vector scale = schur.diagonal().cwiseSqrt().cwiseInverse();
    if (!scale.allFinite()) return;
    const Cholesky factor(scale.asDiagonal() * schur * scale.asDiagonal(), 1e-7);
    if (factor.rank() < scale.size()) return;
    inverse_ = scale.asDiagonal() * factor.inverse({1, {}}) * scale.asDiagonal();
    regular_ = true;
  }

  bool free(Index c) const { return free_[c]; }

  // Directions whose outer products add up to the covariance of all the coordinates. There are none
  // if some coordinates are local, or if the data do not tell them apart.
  Matrix root() const {
    if (!regular_ || own_.size() > 0) return {};
    const Spectrum spectrum(2 * inverse_);
    Matrix out = Matrix::Zero(n_ + 1, inverse_.rows());
    for (Index c = 0; c <= n_; ++c) {
      if (!free_[c]) continue;
      out.row(c) = spectrum.vectors.row(place_[c]).cwiseProduct(
          spectrum.values.cwiseMax(0).cwiseSqrt().transpose());
    }
    return out;
  }

  // NaN if the data do not tell the free coordinates apart.
  double variance(const Terms& terms) const {
    if (!regular_) return kNaN;
    Vector shared = Vector::Zero(inverse_.rows());
    double own = 0;
    for (const auto& [c, weight] : terms) {
      if (!free_[c]) continue;
      if (place_[c] >= 0) {
        shared[place_[c]] += weight;
      } else {
        own += square(weight) * own_[c];  // no two terms are of one group
        shared -= weight * regression_.row(c).transpose();
      }
    }
    double sum = own;
    for (Index s = 0; s < shared.size(); ++s) {
      if (shared[s] != 0) sum += shared[s] * inverse_.col(s).dot(shared);
    }
    return 2 * sum;
  }

 private:
  static constexpr std::size_t kMostShared = 600;  // each costs two passes
  static constexpr double kFlat = 1e-3;

  Vector gradient(const Site& site, double variance) const {
    Vector out(n_ + 1);
    out << f_->gradient(site.x, site, variance), f_->divisor() - site.tangent.rss / variance;
    return out;
  }

  // The lists of coordinates that can move at once. A local coordinate gets as its partner the
  // other one of its group, or itself.
  std::vector<std::vector<Index>> choose_local(const WiderChart& chart) {
    const DesignSurvey& d = chart.design();
    const std::vector<Index>& rhos = chart.of(Kind::GroupRho);
    const std::vector<Index> variances =
        d.moves == 0 ? chart.of(Kind::Group) : std::vector<Index>();
    std::vector<std::vector<Index>> out{rhos.size() > variances.size() ? rhos : variances};
    if (length(out[0]) <= kManyGroups) return {};
    if (rhos.size() == variances.size() && d.different == 0) out.push_back(rhos);
    for (Index g = 0; g < length(out[0]); ++g) {
      partner_[out[0][g]] = out.back()[g];
      partner_[out.back()[g]] = out[0][g];
    }
    return out;
  }

  void eliminate_local(const Site& site, const Vector& centre,
                       const std::vector<std::vector<Index>>& local, const Matrix& columns,
                       Matrix& schur) {
    if (local.empty()) return;
    Vector diagonal = Vector::Zero(n_);
    Vector beside = diagonal;
    for (const std::vector<Index>& moving : local) {
      const Vector x = f_->moved(site.x, moving);
      const Vector change = f_->gradient(x, site, site.variance) - centre.head(n_);
      for (const Index c : moving) {
        diagonal[c] = change[c] / (x[c] - site.x[c]);
        beside[c] = change[partner_[c]] / (x[c] - site.x[c]);
        free_[c] = free_[c] && diagonal[c] > kFlat;
      }
    }
    own_.setZero(n_);
    regression_.setZero(n_, columns.cols());
    for (Index c = 0; c < n_; ++c) {
      const Index p = partner_[c];
      if (p < 0 || !free_[c]) continue;
      const double cross = p != c && free_[p] ? (beside[c] + beside[p]) / 2 : 0;
      const double share = cross == 0 ? 0 : cross / diagonal[p];
      own_[c] = 1 / std::max(diagonal[c] - share * cross, 1e-12);
      regression_.row(c) = own_[c] * (columns.row(c) - share * columns.row(p));
    }
    add_inner(schur, columns.topRows(n_), regression_, -1);
  }

  const WiderDeviance* f_;
  Index n_;
  std::vector<bool> free_;
  std::vector<Index> place_, partner_;  // among the shared coordinates; as in choose_local()
  Vector own_;                          // the diagonal of the inverse of the groups' blocks
  Matrix regression_, inverse_;         // of local on shared coordinates; of the Schur complement
  bool regular_ = false;
};

}  // namespace arpanel::detail
