// The deviance of a Wider model and its derivatives, in the coordinates of a chart.
#pragma once

#include <functional>
#include <vector>

#include "arpanel/detail/wider/chart.hpp"

namespace arpanel::detail {

// A point that has been visited.
struct Site {
  Vector x;
  Tangent tangent;
  Vector gradient = {};
  double variance = 0;  // the best var(eps) there
  double place = 0;     // under a Tilt, that of its parameter

  double value() const { return tangent.deviance.value; }
  double noise() const { return tangent.deviance.noise; }

  Vector with_log_variance() const {
    Vector out(x.size() + 1);
    out << x, std::log(variance);
    return out;
  }
};

// A spring that pulls one parameter towards a target. Wherever the two together are least, the
// deviance is the least that this value of the parameter allows: a point of its profile.
struct Tilt {
  std::function<double(const Vector&)> parameter;  // at var(eps) = 1
  bool scales = false;                             // it is proportional to sigma_eps
  std::function<double(double)> place;             // its place on the axis of the spring
  double target = 0, stiffness = 0;

  double energy(double at) const { return stiffness / 2 * square(at - target); }
  double place_at(double value, double variance) const {
    return place(scales ? value * std::sqrt(variance) : value);
  }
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

  // For the plain AR(1) model, whose few derivatives are taken as differences of `plain`.
  WiderDeviance(std::function<Tangent(const ErrorModel&)> plain, const WiderChart& chart,
                double divisor)
      : plain_(std::move(plain)), chart_(&chart), divisor_(divisor) {}

  void set_tilt(const Tilt* tilt) { tilt_ = tilt; }
  bool plain() const { return problem_ == nullptr; }
  const WiderChart& chart() const { return *chart_; }
  double divisor() const { return divisor_; }
  Index rows() const { return plain() ? 0 : problem_->moments().rows; }  // that a visit reads

  // The value is infinite where the model overflows.
  Site visit(const Vector& x) const {
    Site out{x, {}};
    try {
      out.tangent = tangent(x);
    } catch (const NonFiniteError&) {
      return out;
    }
    for (Index c = 0; ridge_ > 0 && c < x.size(); ++c) {
      out.tangent.deviance.value += is_group(c) ? ridge_ * square(x[c]) : 0;
    }
    out.variance = out.tangent.rss / divisor_;
    if (tilt_ != nullptr && std::isfinite(out.value())) pull(out);
    if (!std::isfinite(out.value())) out.tangent.deviance = {};
    return out;
  }

  void differentiate(Site& site) const {
    site.gradient = gradient(site.x, site, site.variance);
    if (tilt_ == nullptr) return;
    const std::vector<Index>& groups = chart_->of(Kind::Group);
    const auto place = [&](const Vector& x) {
      return tilt_->place_at(tilt_->parameter(x), site.variance);
    };
    for (Index c = 0; c < site.x.size(); ++c) {
      if (c >= chart_->dense() && (groups.empty() || c != groups[0])) continue;
      site.gradient[c] +=
          tilt_->stiffness * (site.place - tilt_->target) * slope(place, site.x, c, 1e-5);
    }
  }

  // The gradient at x if var(eps) and the regression were those of the site.
  Vector gradient(const Vector& x, const Site& site, double variance) const {
    if (plain()) return plain_gradient(x, variance);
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
    return problem_->group_sums(ask(x, site, site.variance)).by_rho.colwise().sum();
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

  // Of the differences that give second derivatives.
  double step() const { return plain() ? 1e-3 : 2e-5; }

  // x with some coordinates moved by step(), or against it at a bound.
  Vector moved(Vector x, const std::vector<Index>& coordinates) const {
    for (const Index c : coordinates)
      x[c] += x[c] + 2 * step() < (*chart_)[c].axis.high ? step() : -step();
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
      Site beside = visit(moved(site.x, {c}));
      if (beside.value() == kInf) continue;
      differentiate(beside);
      const double h = beside.x[c] - site.x[c];
      out.col(c) = (beside.gradient - site.gradient).head(n) / h;
      if (growth != nullptr) (*growth)[c] = std::log(beside.tangent.rss / site.tangent.rss) / h;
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
      const Vector there = gradient(x, site, site.variance);
      for (const Index c : own) out[c] = (there[c] - site.gradient[c]) / (x[c] - site.x[c]);
    }
    return out;
  }

 private:
  bool is_group(Index c) const { return (*chart_)[c].kind >= Kind::Group; }

  Tangent tangent(const Vector& x) const {
    if (!plain()) return problem_->tangent(chart_->model(x), restricted_, divisor_);
    double shift = 0;
    ErrorModel model = reported(chart_->model(x), shift);
    model.wider.reset();
    Tangent out = plain_(model);
    out.rss *= std::exp(-shift);
    return out;
  }

  template <class Function>
  double slope(const Function& f, const Vector& x, Index c, double h) const {
    const Vector up = chart_->clamped(x + h * Vector::Unit(x.size(), c));
    const Vector down = chart_->clamped(x - h * Vector::Unit(x.size(), c));
    return (f(up) - f(down)) / (up[c] - down[c]);
  }

  Vector plain_gradient(const Vector& x, double variance) const {
    const auto at_variance = [&](const Vector& y) {
      const Tangent there = tangent(y);
      return there.deviance.value - divisor_ * std::log(there.rss / divisor_ / variance) +
             there.rss / variance;
    };
    Vector out(x.size());
    for (Index c = 0; c < x.size(); ++c) out[c] = slope(at_variance, x, c, 3e-4);
    return out;
  }

  // Adds the tilt, which also moves the best var(eps) if its parameter scales.
  void pull(Site& site) const {
    const double value = tilt_->parameter(site.x);
    const auto place = [&](double log) {
      return tilt_->place_at(value, site.variance * std::exp(log));
    };
    double log = 0;
    for (int round = 0; tilt_->scales && round < 60; ++round) {
      const double rate = (place(log + 1e-5) - place(log - 1e-5)) / 2e-5;
      const double pulled = tilt_->stiffness * (place(log) - tilt_->target) * rate;
      const double step =
          (divisor_ * -std::expm1(-log) + pulled) /
          (divisor_ * std::exp(-log) + tilt_->stiffness * square(rate) + std::max(pulled, 0.0) / 2);
      log -= std::clamp(step, -1.0, 1.0);
      if (std::abs(step) < 1e-11) break;
    }
    site.place = place(log);
    site.variance *= std::exp(log);
    site.tangent.deviance.value += divisor_ * (std::expm1(-log) + log) + tilt_->energy(site.place);
  }

  RowRequest ask(const Vector& x, const Site& site, double variance) const {
    RowRequest out = site.tangent.request;
    out.models = {chart_->model(x)};
    out.ask = Ask::Slopes;
    out.map.rightCols(1) /= std::sqrt(variance);
    out.offsets.rightCols(1) /= std::sqrt(variance);
    return out;
  }

  RowProblem* problem_ = nullptr;
  std::function<Tangent(const ErrorModel&)> plain_;
  const WiderChart* chart_;
  bool restricted_ = false;
  double divisor_, ridge_ = 0;
  const Tilt* tilt_ = nullptr;
};

}  // namespace arpanel::detail
