// Newton's method in a box of any dimension, for a function that is dear to visit but can give
// many values at each visit, as a pass over the rows can. From a good start it takes two visits.
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>
#include <vector>

#include "arpanel/detail/likelihood/differences.hpp"

namespace arpanel::detail {

using Function = std::function<std::vector<Value>(const std::vector<Vector>&)>;

// -H^-1 g over the free axes. Returns whether H is positive definite there.
inline bool newton_step(const Matrix& hessian, const Vector& gradient,
                        const std::vector<bool>& free, Vector& step) {
  const Conjugate conjugate(hessian, free);
  bool convex = true;
  step.setZero(gradient.size());
  for (Index j = 0; j < step.size(); ++j) {
    if (!free[j]) continue;
    step += conjugate.step(j, gradient);
    convex = convex && conjugate.curvatures[j] > 0;
  }
  return convex;
}

// One descent. Each round it names the points that it wants, and is told their values.
class Descent {
 public:
  // `guide` is a cheap function of nearly the same shape, such as a sample's, or is empty.
  Descent(Vector start, std::vector<Axis> axes, Function guide = nullptr)
      : axes_(std::move(axes)),
        guide_(std::move(guide)),
        x_(std::move(start)),
        h_(Vector::Constant(x_.size(), 1e-3)) {
    if (guide_ && x_.size() > 1) {
      Vector gradient;
      Matrix hessian;
      const Stencil first(x_, h_, axes_);
      first.read(guide_(first.points()).data(), gradient, hessian);
      if (hessian.allFinite()) directions_ = Conjugate(hessian, all()).directions;
    }
    // Where the function has faded, only distant values can show that the bound is wrong.
    for (Index i = 0; i < x_.size(); ++i) {
      if (!axes_[i].fades || (x_[i] > axes_[i].low && x_[i] < axes_[i].high)) continue;
      const double inward = x_[i] <= axes_[i].low ? 0.6 : -0.6;
      for (int t = 20; t >= 0; --t) line_.push_back(moved(Vector::Unit(x_.size(), i), t * inward));
    }
  }

  bool done() const { return done_; }
  bool converged() const { return converged_; }
  const Vector& point() const { return x_; }
  Value value() const { return value_; }
  double hope() const { return hope_; }  // a cautious guess at how low it can get

  // Its first round takes the value alone, and it hopes to get no more than `margin` below that.
  void try_out(double margin) {
    if (line_.empty()) line_.push_back(x_);
    margin_ = margin;
  }
  void give_up() { done_ = true; }

  std::vector<Vector> wanted() const {
    return line_.empty() ? Stencil(x_, h_, axes_, directions_, foreseen_).points() : line_;
  }

  void tell(const Value* f) {
    if (++rounds_ > 60) {
      done_ = true;
      converged_ = false;
    } else if (!line_.empty()) {
      take_best(f);
    } else if (!(f[0].value <= last_.value + 4 * last_.noise)) {
      const Vector step = std::exchange(x_, previous_) - previous_;
      search_line(Vector::Zero(x_.size()), step, {0.02, 0.08, 0.25, 0.5, 0.75});
      value_ = last_;
      foreseen_ = Matrix();
    } else {
      step_from(f);
    }
  }

 private:
  Vector moved(const Vector& step, double times) const {
    Vector out = x_ + times * step;
    for (Index i = 0; i < out.size(); ++i) out[i] = std::clamp(out[i], axes_[i].low, axes_[i].high);
    return out;
  }

  std::vector<bool> all() const { return std::vector<bool>(x_.size(), true); }

  // The line stops where it meets a bound that does not fade, so that it stays in a valley.
  void search_line(const Vector& start, const Vector& step, const std::vector<double>& multiples) {
    double most = kInf;
    for (Index i = 0; i < x_.size(); ++i) {
      const double room = (step[i] < 0 ? axes_[i].low : axes_[i].high) - x_[i] - start[i];
      if (!axes_[i].fades && room * step[i] > 0) most = std::min(most, room / step[i] + 1e-12);
    }
    for (const double times : multiples) {
      line_.push_back(moved(start + std::min(times, most) * step, 1));
      if (times >= most) break;
    }
  }

  // Takes Newton's step along the directions in which that is safe, and searches along the rest.
  void search_beyond(const Conjugate& conjugate, const Vector& gradient,
                     const std::vector<bool>& free) {
    Vector safe = Vector::Zero(x_.size());
    Vector rest = safe;
    for (Index j = 0; j < x_.size(); ++j) {
      if (!free[j]) continue;
      const Vector step = conjugate.step(j, gradient);
      (conjugate.curvatures[j] > 0 && step.cwiseAbs().maxCoeff() <= 0.1 ? safe : rest) += step;
    }
    if (rest.isZero(0)) std::swap(safe, rest);
    done_ = rest.isZero(0);
    if (done_) return;
    search_line(safe, rest * (0.5 / rest.cwiseAbs().maxCoeff()),
                {0.02, 0.1, 0.3, 0.6, 1, 1.5, 2.2, 3, 4, 6, 9, 14, 60});
  }

  // Of points that tie, the last is taken: it is the nearest to a bound.
  void take_best(const Value* f) {
    const auto lower = [](const Value& a, const Value& b) { return a.value < b.value; };
    const Value least = *std::min_element(f, f + line_.size(), lower);
    Index best = length(line_) - 1;
    while (best > 0 && !(f[best].value <= least.value + 2 * least.noise)) --best;
    const bool gained = least.value < value_.value - 2 * least.noise;
    if (least.value <= value_.value + 2 * least.noise) {
      x_ = line_[best];
      value_ = f[best];
    }
    done_ = !gained;
    hope_ = least.value - std::exchange(margin_, kInf);
    last_ = {};
    line_.clear();
  }

  void step_from(const Value* f) {
    last_ = value_ = f[0];
    Vector gradient;
    Matrix hessian;
    const bool measured = foreseen_.size() == 0;
    Stencil(x_, h_, axes_, directions_, std::exchange(foreseen_, Matrix()))
        .read(f, gradient, hessian);
    if (!gradient.allFinite() || !hessian.allFinite()) {
      done_ = true;
      converged_ = false;
      return;
    }
    // This width balances the error of the differences against that of rounding.
    const Conjugate conjugate(hessian, all());
    const Vector diagonal = hessian.diagonal();
    directions_ = conjugate.directions;
    for (Index i = 0; i < x_.size(); ++i) {
      const double curvature = std::abs(conjugate.curvatures[i]) + 1e-300;
      h_[i] = std::clamp(std::cbrt(3 * value_.noise / curvature), 2e-5, 1e-2);
    }

    // Where the step would leave the box, that axis is held and the others are solved again.
    std::vector<bool> free = all();
    Vector held = Vector::Zero(x_.size());
    Vector step;
    bool convex = true;
    for (Index i = 0; i < x_.size(); ++i) {
      free[i] = !(x_[i] <= axes_[i].low && gradient[i] >= 0) &&
                !(x_[i] >= axes_[i].high && gradient[i] <= 0);
    }
    const std::vector<bool> movable = free;
    for (bool again = true; std::exchange(again, false);) {
      Vector slope = gradient;
      for (Index i = 0; i < x_.size(); ++i) slope += held[i] * hessian.col(i);
      convex = newton_step(hessian, slope, free, step);
      const Vector inside = moved(step, 1);
      for (Index i = 0; i < x_.size() && !again; ++i) {
        if (!free[i] || inside[i] == x_[i] + step[i] || std::abs(inside[i] - x_[i]) > 1) continue;
        held[i] = inside[i] - x_[i];
        free[i] = false;
        again = true;
      }
    }
    step += held;

    const double size = step.size() > 0 ? step.cwiseAbs().maxCoeff() : 0;
    const double gain = -gradient.dot(step) / 2;
    const bool guided = convex && size >= 1e-4 && size < 1 && guide_ && held.isZero(0) &&
                        correct(step, free, hessian);
    if (!convex || (size > 0.3 && !guided)) {
      hope_ = -kInf;
      search_beyond(Conjugate(hessian, movable), gradient, movable);
      return;
    }
    hope_ = value_.value - 4 * gain - 1;
    // What remains after the step is about size^2, or a tenth of that with the guide's help.
    // A Hessian that was not measured leaves about a hundredth of the step.
    done_ = size < (guided && measured ? 1e-3 : 1e-4) || gain < value_.noise;
    // After a short step, the Hessian that the guide foresees is good enough for the last.
    const bool round = (conjugate.curvatures.array() > 0.2 * diagonal.array()).all();
    if (guided && round && size < (measured ? 0.04 : 2e-3) && moved(step, 1) == x_ + step)
      foreseen_ = hessian;
    previous_ = std::exchange(x_, moved(step, 1));
    for (Index i = 0; i < x_.size(); ++i) {
      if (held[i] != 0) x_[i] = held[i] < 0 ? axes_[i].low : axes_[i].high;
    }
    value_.value -= gain;
  }

  // Newton's step misses by what the function has beyond a quadratic. The guide has nearly the
  // same, and allowing for it usually saves a round. `curvature` changes as the guide's does.
  bool correct(Vector& step, const std::vector<bool>& free, Matrix& curvature) const {
    const Vector h = Vector::Constant(x_.size(), 1e-3);
    Vector here;
    Vector there;
    Matrix hessian;
    Matrix later;
    const Stencil ahead(moved(step, 1), h, axes_);
    ahead.read(guide_(ahead.points()).data(), there, later);
    const Stencil now(x_, h, axes_);
    now.read(guide_(now.points()).data(), here, hessian);
    Vector back;
    const bool convex = newton_step(hessian, there - here, free, back);
    if (!convex || !((step + back).norm() < std::min(0.5, 5 * step.norm()) * step.norm()))
      return false;
    step += step + back;
    for (Index i = 0; i < x_.size(); ++i) {
      const double growth = later(i, i) / hessian(i, i);
      if (!(growth > 0.5 && growth < 2)) continue;
      curvature.row(i) *= std::sqrt(growth);
      curvature.col(i) *= std::sqrt(growth);
    }
    return true;
  }

  std::vector<Axis> axes_;
  Function guide_;
  Vector x_, previous_, h_;
  Matrix directions_;         // of the next differences
  Matrix foreseen_;           // the Hessian at x_, if it need not be measured
  std::vector<Vector> line_;  // if not empty, the next round only compares these points
  Value value_, last_;        // at x_, and at the centre of the last stencil
  double hope_ = -kInf, margin_ = kInf;
  int rounds_ = 0;
  bool done_ = false, converged_ = true;
};

// Runs descents side by side, with one call of f for each round of all, and returns the best. Of
// those that tie, it is the first.
inline Descent descend(const Function& f, std::vector<Descent> descents) {
  for (;;) {
    std::vector<Vector> points;
    std::vector<Index> starts;
    for (const Descent& descent : descents) {
      starts.push_back(length(points));
      if (descent.done()) continue;
      for (const Vector& point : descent.wanted()) points.push_back(point);
    }
    if (points.empty()) break;
    std::vector<Value> values = f(points);
    for (Value& value : values) value = std::isnan(value.value) ? Value{} : value;
    double least = kInf;
    for (Index i = 0; i < length(descents); ++i) {
      if (!descents[i].done()) descents[i].tell(&values[starts[i]]);
      least = std::min(least, descents[i].value().value);
    }
    for (Descent& descent : descents) {
      if (descent.hope() > least) descent.give_up();
    }
  }
  const Descent* best = descents.data();
  for (const Descent& other : descents) {
    if (other.value().value < best->value().value - 1e-6 - 4 * other.value().noise) best = &other;
  }
  return *best;
}

}  // namespace arpanel::detail
