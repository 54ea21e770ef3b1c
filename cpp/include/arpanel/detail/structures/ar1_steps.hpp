// R, the filter that makes an AR(1) process white. With a = 1 - rho^2 and phi = rho^d, it scales an
// entity's first row by sqrt(a), and turns a row d steps after the last into
// sqrt(a / (1 - phi^2)) (z_t - phi z_prev). Nothing here divides by 1 - rho.
#pragma once

#include <vector>

#include "arpanel/detail/structures/rho.hpp"
#include "arpanel/model.hpp"
#include "arpanel/panel.hpp"

namespace arpanel::detail {

// One row of R: (R z)_t = scale z_t + lag z_prev. c is the row's sum, so it is element t of R 1.
struct Step {
  double scale, lag, c;
};

// A step's decay, with the derivatives of phi and of log(scale^2). They are by rho, or in
// continuous time by log(half-life), which does not depend on the unit of time.
struct StepSlope : Decay {
  double dphi, dlog;
};

// The rows of R for one entity at a time.
class Ar1Steps {
 public:
  Ar1Steps(const Panel& panel, const ErrorModel& model)
      : panel_(&panel), rho_(model, panel.continuous()) {
    const double first = model.drop_first ? 0 : std::sqrt(rho_.a());
    first_ = {first, 0, first};
    if (panel.continuous() || length(panel.gaps()) > kMostTabled) return;
    for (const std::int64_t gap : panel.gaps()) by_gap_.push_back(step_of(rho_.decay(gap)));
  }

  // Returns false if the entity has the same steps as the last one.
  bool select(Index entity) {
    begin_ = panel_->begin(entity);
    const Index before = std::exchange(size_, panel_->size(entity));
    if (even()) {
      q_ = square(first_.c) + real(size_ - 1) * square(by_gap_[0].c);
      return size_ != before;
    }
    Step* own = at_least(own_, size_);
    own[0] = first_;
    const auto fill = [&, size = size_](const auto& step_at) {
      double q = square(first_.c);
      for (Index t = 1; t < size; ++t) {
        const Step step = step_at(t);
        own[t] = {step.scale, step.lag, step.c};  // by members: a copy as a whole would stall
        q += square(step.c);
      }
      q_ = q;
    };
    if (by_gap_.empty()) {
      fill([&](Index t) { return step_of(decay(t)); });
    } else {
      fill([table = by_gap_.data(), classes = panel_->gap_classes() + begin_](Index t) {
        return table[classes[t]];
      });
    }
    return true;
  }

  // Calls work(step_at), where step_at(t) is row t > 0. Even steps become a constant in its loops.
  template <class Work>
  EIGEN_ALWAYS_INLINE void with_steps(const Work& work) const {
    if (even()) {
      // By members: GCC copies a captured struct through the stack on every row.
      work([scale = by_gap_[0].scale, lag = by_gap_[0].lag, c = by_gap_[0].c](Index) {
        return Step{scale, lag, c};
      });
    } else {
      work([own = own_.data()](Index t) { return own[t]; });
    }
  }

  Step operator[](Index t) const { return t == 0 ? first_ : even() ? by_gap_[0] : own_[t]; }

  StepSlope slope(Index t) const {
    const Step step = (*this)[t];
    const double phi = -step.lag / step.scale;
    const Decay own = phi < 0 ? decay(t) : Decay{phi, step.c / step.scale, 1 + phi};
    double dphi = 1;  // in continuous time rho = 0 has no slope: this is then the first lag
    if (!panel_->continuous()) {
      if (follows(t)) return {rho_.decay(1), 1, 0};
      dphi = rho_.slope(panel_->gap(begin_ + t));
    } else if (rho_.rate() < kInf) {
      dphi = rho_.rate() * panel_->distance(begin_ + t) * phi;
    }
    return {own, dphi, da() / rho_.a() + 2 * phi * dphi / own.unexplained()};
  }

  // Whether row t is one step after the row before it.
  bool follows(Index t) const { return t > 0 && panel_->gap(begin_ + t) == 1; }

  const Rho& rho() const { return rho_; }

  // The derivative of a.
  double da() const {
    if (!panel_->continuous()) return -2 * rho_.value();
    return rho_.rate() == kInf ? 0 : -2 * rho_.rate() * square(rho_.value());
  }

  Index size() const { return size_; }
  double q() const { return q_; }  // c'c

 private:
  // With more distinct gaps, a table would cost each task more than it saves.
  static constexpr Index kMostTabled = 1024;

  bool even() const { return by_gap_.size() == 1; }

  Decay decay(Index t) const {
    if (panel_->continuous()) return rho_.decay_over(panel_->distance(begin_ + t));
    return rho_.decay(panel_->gap(begin_ + t));
  }

  // Over one step, 1 - phi^2 is a to the last bit, and the scale exactly 1.
  Step step_of(const Decay& decay) const {
    const double scale = std::sqrt(rho_.a() / decay.unexplained());
    return {scale, -scale * decay.phi, scale * decay.minus};
  }

  const Panel* panel_;
  Rho rho_;
  Step first_{};
  std::vector<Step> by_gap_;
  Buffer<Step> own_;  // of the selected entity, unless they are even
  Index begin_ = 0, size_ = 0;
  double q_ = 0;
};

}  // namespace arpanel::detail
