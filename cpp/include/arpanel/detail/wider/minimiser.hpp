// The nearest minimum of a WiderDeviance in its box: limited-memory BFGS, on top of a matrix of
// second derivatives that is measured now and then, and of a diagonal for groups that are many.
#pragma once

#include <deque>
#include <optional>
#include <vector>

#include "arpanel/detail/linalg/spectrum.hpp"
#include "arpanel/detail/wider/deviance.hpp"

namespace arpanel::detail {

struct Minimum {
  Site site;
  std::vector<bool> held;
  Matrix hessian = {};     // of the dense coordinates, at or near the site
  Vector curvatures = {};  // of the others
  bool converged = false;
  bool known = false;  // the search gave up, as it was heading for a minimum that it had found

  double value() const { return site.value(); }
};

struct Stopping {
  double gain = 1e-10;             // it stops when it expects to gain less
  bool verify = true;              // and has measured the second derivatives there
  bool step_blindly = false;       // it takes the last step without a visit
  std::vector<double> known = {};  // the values of minima that need not be found again
};

class Minimiser {
 public:
  // The start may bring second derivatives.
  Minimiser(const WiderDeviance& deviance, Minimum start, Stopping stopping)
      : f_(&deviance),
        chart_(&deviance.chart()),
        at_(std::move(start)),
        stop_(std::move(stopping)) {}

  Minimum run() && {
    at_.converged = at_.known = false;
    if (at_.value() == kInf) return std::move(at_);
    if (at_.site.gradient.size() == 0) f_->differentiate(at_.site);
    if (at_.hessian.size() == 0) measure();
    const bool groups = chart_->size() > chart_->dense();
    for (int iteration = 0; iteration < (groups ? 1000 : 250); ++iteration) {
      if (!at_.site.gradient.allFinite() || !at_.hessian.allFinite()) break;
      if (age_ > (groups ? 20 : chart_->dense() + 4)) measure();
      if (groups) at_.curvatures = f_->curvatures(at_.site);
      const Vector step = direction();
      const double gain = -at_.site.gradient.dot(step) / 2;
      for (const double value : stop_.known) {
        at_.known |= gain < 1e3 * stop_.gain &&
                     std::abs(at_.value() - gain - value) < 10 * stop_.gain + gain / 8;
      }
      if (at_.known) break;
      const bool slight = gain < stop_.gain + at_.site.noise();
      if (!slight && search_line(step)) continue;
      if (age_ != 0 && (stop_.verify || !slight)) {
        measure();
        continue;
      }
      if (stop_.verify && leave_saddle()) continue;
      at_.converged = slight || gain < 1e-5 + 100 * at_.site.noise();
      if (slight) finish(step, gain);
      break;
    }
    return std::move(at_);
  }

 private:
  static constexpr double kLongest = 1.5;  // of a step in any direction

  struct Secant {
    Vector step, change;
  };

  // Coordinates that have faded into a bound have no slope to leave it by.
  bool rests(Index c) const {
    return at_.held[c] || ((*chart_)[c].axis.fades && (*chart_)[c].at_bound(at_.site.x[c]));
  }

  void measure() {
    std::vector<bool> resting(chart_->dense());
    for (Index c = 0; c < chart_->dense(); ++c) resting[c] = rests(c);
    at_.hessian = f_->hessian(at_.site, resting);
    spectrum_.reset();
    if (chart_->size() == chart_->dense() || age_ <= 20) memory_.clear();
    age_ = 0;
  }

  void find_free() {
    const Index n = chart_->dense();
    Vector free(chart_->size());
    for (Index c = 0; c < free.size(); ++c) {
      const Axis& axis = (*chart_)[c].axis;
      const double x = at_.site.x[c];
      const double g = at_.site.gradient[c];
      free[c] = rests(c) || (x <= axis.low && g >= 0) || (x >= axis.high && g <= 0) ? 0 : 1;
    }
    if (!spectrum_ || free.head(n) != free_.head(n)) {
      Matrix own = free.head(n).asDiagonal() * at_.hessian * free.head(n).asDiagonal();
      own.diagonal() += (1 - free.head(n).array()).matrix();
      spectrum_.emplace(own);
    }
    free_ = free;
  }

  // Solves with the second derivatives, made positive and large enough to keep the step short.
  Vector precondition(Vector v, const Spectrum& spectrum) const {
    const Index n = chart_->dense();
    const Vector g = at_.site.gradient.cwiseProduct(free_);
    const auto bend = [](double curvature, double slope) {
      return std::max({std::abs(curvature), std::abs(slope) / kLongest, 1e-8});
    };
    Vector dense = Vector::Zero(n);
    for (Index j = 0; j < n; ++j) {
      const auto axis = spectrum.vectors.col(j);
      dense += axis * (axis.dot(v.head(n)) / bend(spectrum.values[j], axis.dot(g.head(n))));
    }
    v.head(n) = dense;
    for (Index c = n; c < v.size(); ++c) v[c] /= bend(at_.curvatures[c], 2 * g[c]);
    return v.cwiseProduct(free_);
  }

  Vector direction() {
    find_free();
    if (!spectrum_) return Vector::Zero(chart_->size());
    const Vector g = at_.site.gradient.cwiseProduct(free_);
    Vector v = g;
    std::vector<double> inverse(memory_.size());
    std::vector<double> shares(memory_.size());
    for (Index m = length(memory_) - 1; m >= 0; --m) {
      const Vector change = memory_[m].change.cwiseProduct(free_);
      const double bend = memory_[m].step.dot(change);
      inverse[m] = bend > 1e-10 * memory_[m].step.norm() * change.norm() ? 1 / bend : 0;
      shares[m] = inverse[m] * memory_[m].step.dot(v);
      v -= shares[m] * change;
    }
    v = precondition(v, *spectrum_);
    for (Index m = 0; m < length(memory_); ++m) {
      v +=
          (shares[m] - inverse[m] * memory_[m].change.dot(v)) * memory_[m].step.cwiseProduct(free_);
    }
    // Groups are independent enough for each to be held back on its own.
    const Index n = chart_->dense();
    const double longest = n > 0 ? v.head(n).cwiseAbs().maxCoeff() : 0;
    v = (v / std::max(longest / (2 * kLongest), 1.0))
            .cwiseMin(2 * kLongest)
            .cwiseMax(-2 * kLongest);
    if (v.dot(g) > 0) return -v;
    memory_.clear();
    return -precondition(g, *spectrum_);
  }

  void move_to(Site site) {
    f_->differentiate(site);
    if (memory_.size() == 12) memory_.pop_front();
    memory_.push_back({site.x - at_.site.x, site.gradient - at_.site.gradient});
    at_.site = std::move(site);
    age_ = std::max<Index>(age_, 0) + 1;
  }

  bool search_line(const Vector& step) {
    const Site& from = at_.site;
    const double slope = from.gradient.dot(step);
    double t = 1;
    for (int trial = 0; trial < 14 && -slope * t > from.noise() / 4; ++trial) {
      Site site = f_->visit(chart_->clamped(from.x + t * step));
      const double rise = site.value() - from.value();
      const double expected = std::min(from.gradient.dot(site.x - from.x), 0.0);
      if (rise <= 1e-4 * expected + (trial == 0 ? from.noise() : 0)) {
        stalls_ = rise < -from.noise() ? 0 : stalls_ + 1;
        if (stalls_ > 3) return false;
        move_to(std::move(site));
        return true;
      }
      t *= std::clamp(-slope * t / (2 * (rise - slope * t)), 0.1, 0.5);
    }
    return false;
  }

  // A variance of 0 is a stationary point even where a larger one fits better.
  bool leave_saddle() {
    Index j = 0;
    if (!spectrum_ || chart_->dense() == 0 || spectrum_->values.minCoeff(&j) > -1e-4) return false;
    Vector step = Vector::Zero(chart_->size());
    step.head(chart_->dense()) = spectrum_->vectors.col(j);
    for (const double t : {0.3, -0.3, 0.05, -0.05, 0.008, -0.008}) {
      Site site = f_->visit(chart_->clamped(at_.site.x + t * step));
      if (!(site.value() < at_.value() - 1e-9 - 2 * site.noise())) continue;
      move_to(std::move(site));
      measure();
      return true;
    }
    return false;
  }

  // The last step is too small to show in the value, but doubles the digits of the estimate.
  void finish(const Vector& step, double gain) {
    const Vector x = chart_->clamped(at_.site.x + step);
    if (stop_.step_blindly && step.cwiseAbs().maxCoeff() < 1e-3) {
      at_.site.x = x;
      at_.site.tangent.deviance.value -= gain;
    } else if (stop_.verify && x != at_.site.x) {
      Site site = f_->visit(x);
      site.gradient = at_.site.gradient;
      if (site.value() <= at_.value() + site.noise()) at_.site = std::move(site);
    }
  }

  const WiderDeviance* f_;
  const WiderChart* chart_;
  Minimum at_;
  Stopping stop_;
  Vector free_;  // 1 or 0
  std::optional<Spectrum> spectrum_;
  std::deque<Secant> memory_;
  Index age_ = -1;  // the steps since the second derivatives were measured; -1 if they were given
  int stalls_ = 0;
};

}  // namespace arpanel::detail
