// The deviance of a Wider model and its derivatives, in the coordinates of a chart.
#pragma once

#include <vector>

#include "arpanel/detail/wider/chart.hpp"

namespace arpanel::detail {

// A point that has been visited.
struct Site {
  Vector x;
  Tangent tangent;
  Vector gradient = {};

  double value() const { return tangent.deviance.value; }
  double noise() const { return tangent.deviance.noise; }
};

class WiderDeviance {
 public:
  using Kind = Coordinate::Kind;

  // `ridge` times the squares of the groups' coordinates is added. It keeps a group that a sample
  // hardly has from running off.
  WiderDeviance(RowProblem& problem, const WiderChart& chart, const Options& options,
                double ridge = 0)
      : problem_(&problem),
        chart_(&chart),
        restricted_(options.method == Method::Reml),
        divisor_(Counts(problem.moments(), options.effects, problem.rank()).divisor(restricted_)),
        ridge_(ridge) {}

  const WiderChart& chart() const { return *chart_; }
  double divisor() const { return divisor_; }
  Index rows() const { return problem_->moments().rows; }

  // The value is infinite where the model overflows.
  Site visit(const Vector& x) const {
    Site out{x, {}};
    const ErrorModel model = chart_->model(x);
    try {
      out.tangent = problem_->tangent(model, restricted_, divisor_);
    } catch (const NonFiniteError&) {
      return out;
    }
    for (Index c = 0; ridge_ > 0 && c < x.size(); ++c) {
      out.tangent.deviance.value += is_group(c) ? ridge_ * square(x[c]) : 0;
    }
    if (!std::isfinite(out.value())) out.tangent.deviance = {};
    return out;
  }

  void differentiate(Site& site) const { site.gradient = gradient(site.x, site, variance(site)); }
  double variance(const Site& site) const { return site.tangent.rss / divisor_; }

  // The gradient at x if var(eps) and the regression were those of the site.
  Vector gradient(const Vector& x, const Site& site, double variance) const {
    RowRequest request = ask(x, site, variance);
    const Vector widths = chart_->nudge(x, request.models);
    Vector out = chart_->gradient(x, request.models[0], widths, problem_->group_sums(request));
    for (Index c = 0; ridge_ > 0 && c < x.size(); ++c)
      out[c] += is_group(c) ? 2 * ridge_ * x[c] : 0;
    return out;
  }

  // Under the same terms, each rho group's share of the deviance. Their sum lies above the deviance
  // and touches it at the site, so whatever lowers a share lowers the deviance.
  Vector shares(const Vector& x, const Site& site) const {
    return problem_->group_sums(ask(x, site, variance(site))).by_rho.colwise().sum();
  }

  // The gradient for a response of random numbers, and last the derivative by log var(eps).
  Vector random_score(const Vector& x, Index seed, double rows) const {
    RowRequest request{{chart_->model(x)}, false, Matrix::Zero(problem_->shift().size(), 1)};
    request.ask = Ask::Slopes;
    request.seed = seed;
    const Vector widths = chart_->nudge(x, request.models);
    const GroupSums sums = problem_->group_sums(request);
    Vector out(x.size() + 1);
    out << chart_->gradient(x, request.models[0], widths, sums), rows - sums.by_rho.row(1).sum();
    return out;
  }

  // The same for the site's residuals alone, which is much cheaper. It leaves out a part whose size
  // is that of the number of coefficients. `excess` receives their squares over the expected.
  Vector rough_gradient(const Vector& x, const Site& site, double variance, double& excess) const {
    RowRequest request = ask(x, site, variance);
    request.map = request.map.rightCols(1).eval();
    request.offsets = request.offsets.rightCols(1).eval();
    request.inverse = {};
    const Vector widths = chart_->nudge(x, request.models);
    const GroupSums sums = problem_->group_sums(request);
    excess = sums.by_rho.row(1).sum() / divisor_;
    return chart_->gradient(x, request.models[0], widths, sums);
  }

  static constexpr double kStep = 2e-5;

  // x with some coordinates moved by kStep, or against it at a bound.
  Vector moved(Vector x, const std::vector<Index>& coordinates) const {
    for (const Index c : coordinates)
      x[c] += x[c] + 2 * kStep < (*chart_)[c].axis.high ? kStep : -kStep;
    return x;
  }

  // Of the dense coordinates that are not held. The others get rows of the identity.
  // `growth`, if given, receives the gradient of log var(eps).
  Matrix hessian(const Site& site, const std::vector<bool>& held, Vector* growth = nullptr) const {
    const Index n = chart_->dense();
    if (growth != nullptr) growth->setZero(n);
    Matrix out = Matrix::Identity(n, n);
    for (Index c = 0; c < n; ++c) {
      if (held[c]) continue;
      Site near = visit(moved(site.x, {c}));
      if (near.value() == kInf) continue;
      differentiate(near);
      const double step = near.x[c] - site.x[c];
      out.col(c) = (near.gradient - site.gradient).head(n) / step;
      if (growth != nullptr) (*growth)[c] = std::log(near.tangent.rss / site.tangent.rss) / step;
    }
    for (Index c = 0; c < n; ++c) {
      if (held[c]) out.row(c) = Vector::Unit(n, c);
    }
    return (out + out.transpose()) / 2;
  }

  // The second derivative by each of the other coordinates. Groups of whole entities share no term,
  // so they can all move at once. For other groups, this is what independent rows would give.
  Vector curvatures(const Site& site) const {
    Vector out = Vector::Zero(chart_->size());
    for (const Kind kind : {Kind::Group, Kind::GroupRho}) {
      const std::vector<Index>& own = chart_->of(kind);
      if (own.empty() || own[0] < chart_->dense()) continue;
      if (kind == Kind::Group && chart_->design().moves > 0) {
        for (const Index c : own) {
          out[c] = chart_->design().variance_groups(0, (*chart_)[c].i) - site.gradient[c];
        }
        continue;
      }
      const Vector x = moved(site.x, own);
      const Vector there = gradient(x, site, variance(site));
      for (const Index c : own) out[c] = (there[c] - site.gradient[c]) / (x[c] - site.x[c]);
    }
    return out;
  }

 private:
  bool is_group(Index c) const { return (*chart_)[c].kind >= Kind::Group; }

  RowRequest ask(const Vector& x, const Site& site, double variance) const {
    RowRequest out = site.tangent.request;
    out.models = {chart_->model(x)};
    out.ask = Ask::Slopes;
    out.map.rightCols(1) /= std::sqrt(variance);
    out.offsets.rightCols(1) /= std::sqrt(variance);
    return out;
  }

  RowProblem* problem_;
  const WiderChart* chart_;
  bool restricted_;
  double divisor_, ridge_;
};

}  // namespace arpanel::detail
