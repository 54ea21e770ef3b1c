// An AR(1) remainder plus one effect per entity, with lambda = var(effect) / var(eps).
//
// After the filter R, the effect is a multiple of c = R 1, which a step of rank one removes:
//   P z = R z - theta c (c'R z)/q,   with q = c'c and theta = 1 - (1 + lambda q)^(-1/2).
#pragma once

#include <algorithm>
#include <vector>

#include "arpanel/detail/structures/ar1_derivatives.hpp"
#include "arpanel/detail/structures/whitener.hpp"

namespace arpanel::detail {

class Ar1Whitener final : public Whitener {
 public:
  Ar1Whitener(const Panel& panel, const ErrorModel& model)
      : panel_(&panel), model_(model), lambda_(model.lambda()), steps_(panel, model) {}

  void select(Index entity) override {
    entity_ = entity;
    if (!steps_.select(entity)) return;
    const double q = steps_.q();
    inverse_q_ = q > 0 ? 1 / q : 0;
    keep_ = lambda_ == kInf ? 0 : 1 / std::sqrt(1 + lambda_ * q);
    has_information_ = false;
  }

  void apply(const Block& block, double* out, double* mean) const override {
    steps_.with_steps([&](auto step_at) { filter(block, out, mean, step_at); });
  }

  void apply_transposed(const double* rows, Index width, double* out) const override {
    steps_.with_steps([&](auto step_at) { filter_back(rows, width, out, step_at); });
  }

  bool precision(Precision& out) const override {
    const Index size = steps_.size();
    double* diagonal = at_least(out.diagonal, size);
    double* below = at_least(out.below, size);
    double* sums = at_least(out.sums, size);
    steps_.with_steps([&](auto step_at) {
      Step now = steps_[0];
      for (Index t = 0; t < size; ++t) {
        const Step next = t + 1 < size ? step_at(t + 1) : Step{0, 0, 0};
        diagonal[t] = square(now.scale) + square(next.lag);
        below[t] = now.scale * now.lag;
        sums[t] = now.scale * now.c + next.lag * next.c;
        now = next;
      }
    });
    out.total = steps_.q();
    out.between = out.total * square(keep_);
    return true;
  }

  double log_det() const override {
    const double q = steps_.q();
    if (q == 0) return 0;
    // Given the first row, a fixed effect is an intercept mu (1 - rho), whose scale must not enter
    // the likelihood of rho.
    const double unit = model_.drop_first ? square(steps_.rho().decay(1).minus) : 1;
    double sum = 0;
    double scales = model_.drop_first ? 1 : steps_[0].scale;  // |R|, with one log for many rows
    steps_.with_steps([&](auto step_at) {
      for (Index t = 1; t < steps_.size(); ++t) {
        scales *= step_at(t).scale;
        if (scales < 1e-60 || scales > 1e60) sum -= 2 * std::log(std::exchange(scales, 1));
      }
    });
    return sum + std::log((lambda_ == kInf ? q / unit : 1 + lambda_ * q) / square(scales));
  }

  double theta() const override { return 1 - keep_; }

  void effects(const Block& block, double* room, double* out) const override {
    std::array<double, 4> mean{};
    apply(block, room, mean.data());
    out[0] = shrinkage() * mean[0];
  }

  void precision_diagonal(double* out) const override {
    const double removed = (1 - square(keep_)) * inverse_q_;
    for (Index t = 0; t < steps_.size(); ++t) {
      const Step now = steps_[t];
      const Step next = t + 1 < steps_.size() ? steps_[t + 1] : Step{0, 0, 0};
      const double gross = square(now.scale) + square(next.lag);
      const double net = gross - removed * square(now.scale * now.c + next.lag * next.c);
      out[t] = net > 1e-13 * gross ? net : 0;
    }
  }

  void dummy(double* out) const override {
    const double scale = std::sqrt(inverse_q_);
    for (Index t = 0; t < steps_.size(); ++t) out[t] = steps_[t].c * scale;
  }

  void add_dummy_leverage(double* h) const override {
    h[0] += square(steps_[0].c) * inverse_q_;
    steps_.with_steps([&](auto step_at) {
      for (Index t = 1; t < steps_.size(); ++t) h[t] += square(step_at(t).c) * inverse_q_;
    });
  }

  void add_information(Matrix& information) override {
    if (!std::exchange(has_information_, true)) information_ = ar1_information(steps_, model_);
    information.topLeftCorner<3, 3>() += information_;
  }

  void condition_on(const Block& block) override {
    const Index w = block.width;
    known_.resize(block.size * w);
    mean_.resize(w);
    apply(block, known_.data(), mean_.data());
    std::copy_n(block.rows, block.size * w, known_.data());
    for (Index t = 0; t < block.size; ++t) add_scaled(&known_[t * w], block.level, 1, w);
    times_.clear();
    panel_->for_each_time(entity_, [&](Index, std::int64_t at) { times_.push_back(at); });
  }

  // Given the effect mu, the remainder is a Markov chain: a new time depends only on the nearest
  // rows before and after it. With their weights w, the prediction is mu + sum of w (z - mu).
  Forecast forecast(const std::int64_t* time, double* out) override {
    const Index w = length(mean_);
    Forecast found{remainder_variance()};
    double rest = 1;  // the weight that is left for the effect
    if (time != nullptr) {
      const Index next = std::upper_bound(times_.begin(), times_.end(), *time) - times_.begin();
      const Decay none{0, 1, 1};
      const Decay back = next > 0 ? decay(times_[next - 1], *time, found) : none;
      const Decay ahead = next < length(times_) ? decay(*time, times_[next], found) : none;
      const double whole = back.unexplained() + square(back.phi) * ahead.unexplained();
      const double before = back.phi * ahead.unexplained() / whole;
      const double after = ahead.phi * back.unexplained() / whole;
      if (before != 0) add_scaled(out, &known_[(next - 1) * w], -before, w);
      if (after != 0) add_scaled(out, &known_[next * w], -after, w);
      rest = 1 - before - after;
      found.variance *= back.unexplained() * ahead.unexplained() / whole;
      found.observed = next > 0 && times_[next - 1] == *time;
    }
    add_scaled(out, mean_.data(), -rest * shrinkage(), w);
    found.variance += square(rest) * shrinkage() * inverse_q_;
    return found;
  }

  double remainder_variance() override { return 1 / steps_.rho().a(); }

  void innovations(const Block& block, Index columns, Index filtered, Index lags, double* out,
                   Index stride) const override {
    ar1_innovations(steps_, model_, block, columns, filtered, lags, out, stride);
  }

 private:
  // The share of the GLS mean that predicts the effect.
  double shrinkage() const {
    return lambda_ == kInf ? 1 : lambda_ * steps_.q() / (1 + lambda_ * steps_.q());
  }

  Decay decay(std::int64_t from, std::int64_t to, Forecast& found) const {
    const double steps = steps_between(*panel_, from, to);
    if (panel_->continuous()) return steps_.rho().decay_over(steps);
    if (!std::isnan(steps)) return steps_.rho().decay(static_cast<std::int64_t>(steps));
    found.on_step = false;
    return {0, 1, 1};
  }

  // Everything is copied into the lambda: a vector store may alias whatever a reference reaches.
  template <class StepAt>
  void filter(const Block block, double* out, double* mean, const StepAt step_at) const {
    const double first = steps_[0].c;
    const Index w = block.width;
    for_strips(0, w, [=, inverse = inverse_q_, keep = keep_](auto along, Index j) ARPANEL_INLINE {
      using S = decltype(along);
      const double* from = block.rows + j;
      double* to = out + j;
      S before = S::load(from);
      const S head = before * first;
      along.add(head, first);
      for (Index t = 1; t < block.size; ++t) {
        const Step s = step_at(t);
        const S now = S::load(from + t * w);
        S filtered = now * s.scale;
        filtered.add(before, s.lag);
        filtered.store(to + t * w);
        along.add(filtered, s.c);
        before = now;
      }
      // The block's level is a multiple of the constant, and P 1 = (1 - theta) c.
      const S level = S::load(block.level + j);
      if (mean != nullptr) (level + along * inverse).store(mean + j);
      const S rest = level * keep - along * ((1 - keep) * inverse);
      (head + rest * first).store(to);
      for (Index t = 1; t < block.size; ++t) {
        S row = S::load(to + t * w);
        row.add(rest, step_at(t).c);
        row.store(to + t * w);
      }
    });
  }

  template <class StepAt>
  void filter_back(const double* rows, Index w, double* out, const StepAt step_at) const {
    const double first = steps_[0].c;
    const double removed = (1 - keep_) * inverse_q_;
    for_strips(0, w, [=, size = steps_.size()](auto along, Index j) {
      using S = decltype(along);
      const double* at = rows + j;
      along.add(S::load(at), first);
      for (Index t = 1; t < size; ++t) along.add(S::load(at + t * w), step_at(t).c);
      const S rest = along * -removed;
      S open = (S::load(at) + rest * first) * first;  // row t - 1, but for what row t adds to it
      for (Index t = 1; t < size; ++t) {
        const Step s = step_at(t);
        S row = S::load(at + t * w);
        row.add(rest, s.c);
        open.add(row, s.lag);
        open.store(out + j + (t - 1) * w);
        open = row * s.scale;
      }
      open.store(out + j + (size - 1) * w);
    });
  }

  const Panel* panel_;
  ErrorModel model_;
  double lambda_;
  Ar1Steps steps_;
  Index entity_ = 0;
  double inverse_q_ = 0, keep_ = 1;  // keep_ = 1 - theta

  bool has_information_ = false;
  Eigen::Matrix3d information_ = Eigen::Matrix3d::Zero();

  Buffer<double> known_, mean_;  // the rows that forecasts are conditional on
  std::vector<std::int64_t> times_;
};

}  // namespace arpanel::detail
