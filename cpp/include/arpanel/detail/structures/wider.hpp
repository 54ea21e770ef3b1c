// The whitener of every Wider model.
#pragma once

#include <algorithm>
#include <vector>

#include "arpanel/detail/structures/whitener.hpp"
#include "arpanel/detail/structures/wider_entity.hpp"

namespace arpanel::detail {

class WiderWhitener final : public Whitener {
 public:
  WiderWhitener(const Panel& panel, ErrorModel model)
      : panel_(&panel),
        model_(std::move(model)),
        own_(panel, model_),
        joint_(model_, wider_of(model_), panel.continuous()) {}

  void select(Index entity) override {
    entity_ = entity;
    if (own_.select(entity) == WiderEntity::Change::Nothing || !model_.drop_first) return;
    later_.assign(own_.along(0), own_.along(0) + own_.size());
    later_[0] = 0;
  }

  void apply(const Block& block, double* out, double* mean) const override {
    const Index w = block.width;
    own_.scale_and_filter(block, out);
    if (mean != nullptr) {
      const double* rows = out;
      combine_rows(rows, block.size, w, own_.filtered(), own_.width(), mean);
      set_scaled(mean, mean, 1 / q(), w);
      if (own_.fixed()) add_scaled(mean, block.level, 1, w);
    }
    remove_effects(out, w);
    if (model_.drop_first) drop_first(out, w);
  }

  void apply_transposed(const double* rows, Index w, double* out) const override {
    if (out != rows) std::copy_n(rows, own_.size() * w, out);
    if (model_.drop_first) drop_first(out, w);
    remove_effects(out, w);
    own_.filter().apply_transposed(out, w);
    for (Index t = 0; t < own_.size(); ++t) set_scaled(out + t * w, out + t * w, inverse(t), w);
  }

  bool precision(Precision& /*out*/) const override { return false; }
  double log_det() const override { return own_.log_det(); }

  double theta() const override {
    require(own_.columns() == 1,
            "theta is not defined with random=, which removes more than a mean");
    if (own_.directions().empty()) return 0;
    return own_.directions()[0].removed * own_.directions()[0].m;
  }

  double gain() const override {
    double sum = 0;
    for (Index t = 0; t < own_.size(); ++t) sum += square(inverse(t));
    return sum / real(own_.size()) * std::exp(-own_.filter().log_det() / real(own_.size()));
  }

  void effects(const Block& block, double* room, double* out) const override {
    own_.scale_and_filter(block, room);
    std::fill_n(out, own_.columns(), 0.0);
    if (own_.fixed()) out[0] = block.level[0];
    for (Index j = 0; j < length(own_.directions()); ++j) {
      double effect = 0;
      for (Index t = 0; t < block.size; ++t) effect += own_.along(j)[t] * room[t * block.width];
      effect *= own_.directions()[j].posterior;
      for (Index i = 0; i < own_.columns(); ++i) out[i] += own_.loadings()(i, j) * effect;
    }
  }

  void precision_diagonal(double* out) const override {
    require(!model_.drop_first, "first_observation=\"drop\" needs the plain AR(1) model");
    const Index count = length(own_.directions());
    const Index w = padded(count);
    Buffer<double> back(own_.size() * w, 0.0);
    for (Index j = 0; j < count; ++j) {
      const double spread = std::sqrt(own_.directions()[j].posterior);
      for (Index t = 0; t < own_.size(); ++t) back[t * w + j] = spread * own_.along(j)[t];
    }
    own_.filter().apply_transposed(back.data(), w);
    own_.filter().precision_diagonal(out);
    for (Index t = 0; t < own_.size(); ++t) {
      const double net = out[t] - dot(back.data() + t * w, back.data() + t * w, w);
      out[t] = net > 1e-13 * out[t] ? net * square(inverse(t)) : 0;
    }
  }

  void dummy(double* out) const override {
    const double scale = 1 / std::sqrt(q());
    for (Index t = 0; t < own_.size(); ++t) out[t] = constant(t) * scale;
  }

  void add_dummy_leverage(double* h) const override {
    const double share = 1 / q();
    for (Index t = 0; t < own_.size(); ++t) h[t] += square(constant(t)) * share;
  }

  void add_information(Matrix& /*information*/) override {
    throw InputError("a wider model has no expected information: see wider_errors()");
  }

  void innovations(const Block& /*block*/, Index /*columns*/, Index /*filtered*/, Index /*lags*/,
                   double* /*out*/, Index /*stride*/) const override {
    throw InputError("the innovations are those of the plain AR(1) model");
  }

  // Keeps z / s, and each column's prediction of the effect along each direction.
  void condition_on(const Block& block) override {
    const Index w = width_ = block.width;
    const Index count = length(own_.directions());
    known_.resize(block.size * w);
    own_.scale_and_filter(block, known_.data());
    effects_.resize(count * w);
    for (Index j = 0; j < count; ++j) {
      combine_rows(known_.data(), block.size, w, own_.along(j), 1, &effects_[j * w]);
      set_scaled(&effects_[j * w], &effects_[j * w], own_.directions()[j].posterior, w);
    }
    if (own_.fixed()) add_scaled(effects_.data(), block.level, 1, w);
    for (Index t = 0; t < block.size; ++t) {
      set_scaled(&known_[t * w], block.row(t), inverse(t), w);
      add_scaled(&known_[t * w], block.level, inverse(t), w);
    }
    times_.clear();
    panel_->for_each_time(entity_, [&](Index, std::int64_t at) { times_.push_back(at); });
  }

  void describe(const ErrorDesign& design, Index row) override {
    new_scale_ = 1 / own_.inverse_scale(design, row);
    new_columns_.setOnes(own_.columns());
    for (Index j = 1; j < own_.columns(); ++j) new_columns_[j] = design.slopes(row, j - 1);
    const Vector& rhos = wider_of(model_).rho_by;
    const Index group = rhos.size() > 0 ? design.rho_groups.codes[row] : 0;
    const bool known = rhos.size() == 0 || (group >= 0 && group < rhos.size());
    new_group_ = known && (rhos.size() == 0 || !std::isnan(rhos[group])) ? group : -1;
  }

  // Given the effects, the remainder is predicted by weights on the rows' own remainders. What
  // those weights leave of the new row's columns B is then predicted by the effects.
  Forecast forecast(const std::int64_t* time, double* out) override {
    Forecast found;
    Vector rest = new_columns_;
    if (time == nullptr) {
      found.variance = joint_.variance(own_.group());
    } else {
      weigh(*time, found);
      for (Index t = 0; t < own_.size() && found.on_step; ++t) {
        if (weights_[4 * t] == 0) continue;
        const double weight = new_scale_ * weights_[4 * t];
        add_scaled(out, &known_[t * width_], -weight, width_);
        rest -= weight * Eigen::Map<const Vector>(own_.basis() + t * own_.width(), rest.size());
      }
    }
    found.variance *= square(new_scale_);
    for (Index j = 0; j < length(own_.directions()); ++j) {
      const double share = rest.dot(own_.loadings().col(j));
      add_scaled(out, &effects_[j * width_], -share, width_);
      found.variance += square(share) * own_.directions()[j].posterior;
    }
    return found;
  }

  double remainder_variance() override {
    double sum = new_group_ < 0 ? kNaN : square(new_scale_) * joint_.variance(new_group_);
    for (Index j = own_.fixed() ? 1 : 0; j < own_.root().cols(); ++j) {
      sum += square(new_columns_.dot(own_.root().col(j))) - square(own_.root()(0, j));
    }
    return sum;
  }

 private:
  double inverse(Index t) const { return own_.basis()[t * own_.width()]; }
  double constant(Index t) const { return own_.filtered()[t * own_.width()]; }  // R (1 / s)
  double q() const {
    double sum = 0;
    for (Index t = 0; t < own_.size(); ++t) sum += square(constant(t));
    return sum;
  }

  void remove_effects(double* rows, Index w) const {
    for (Index j = 0; j < length(own_.directions()); ++j) {
      remove_along(rows, own_.size(), w, own_.along(j), own_.directions()[j].removed);
    }
  }

  // Deletes the first transformed row, and estimates the fixed effect again from the others.
  void drop_first(double* rows, Index w) const {
    std::fill_n(rows, w, 0.0);
    const double size = dot(later_.data(), later_.data(), own_.size());
    if (size > 0) remove_along(rows, own_.size(), w, later_.data(), 1 / size);
  }

  // With the new row put among the others, its row of the precision matrix R'R has the weights.
  // They are left in the first column of a tile of four.
  void weigh(std::int64_t time, Forecast& found) {
    const Index size = own_.size();
    const Index at = std::upper_bound(times_.begin(), times_.end(), time) - times_.begin();
    weights_.assign(4 * (size + 1), 0.0);
    found.observed = at > 0 && times_[at - 1] == time && wider_of(model_).nugget == 0;
    if (found.observed) {
      weights_[4 * (at - 1)] = 1;
      return;
    }
    gaps_.assign(own_.gaps(), own_.gaps() + size);
    gaps_.insert(gaps_.begin() + at, at > 0 ? steps_between(*panel_, times_[at - 1], time) : 0);
    if (at < size) gaps_[at + 1] = steps_between(*panel_, time, times_[at]);
    found.on_step = !std::isnan(gaps_[at] + gaps_[std::min(at + 1, size)]);
    if (!found.on_step) return;
    joint_.prepare(gaps_.data(), size + 1, own_.group());
    weights_[4 * at] = 1;
    joint_.apply(weights_.data(), weights_.data(), 4);
    joint_.apply_transposed(weights_.data(), 4);
    found.variance = 1 / weights_[4 * at];
    for (Index t = 0; t < size; ++t) {
      weights_[4 * t] = -found.variance * weights_[4 * (t < at ? t : t + 1)];
    }
  }

  const Panel* panel_;
  ErrorModel model_;
  WiderEntity own_;
  Index entity_ = 0;
  Buffer<double> later_;  // R (1 / s) without its first element

  Filter joint_;  // of the entity's rows and a new one
  Index width_ = 0, new_group_ = 0;
  double new_scale_ = 1;
  Vector new_columns_;
  Buffer<double> known_, effects_, weights_, gaps_;
  std::vector<std::int64_t> times_;
};

}  // namespace arpanel::detail
