// One entity's covariance under a Wider model, as a scale, a filter and a few directions.
//
// Let B = [1, Z] be the columns of its effects, and W = R (B / s) root. A rotation of the root
// makes the columns w of W orthogonal, and each is then removed in part, as Song's theta does:
//
//   P = product of (I - w w' / (sqrt(1 + m) (1 + sqrt(1 + m)))) R / s,   with m = w'w.
//
// A fixed effect is the first direction, w = R (1 / s), and is removed entirely.
#pragma once

#include <vector>

#include "arpanel/detail/linalg/spectrum.hpp"
#include "arpanel/detail/structures/filter.hpp"
#include "arpanel/detail/tiles/reader.hpp"

namespace arpanel::detail {

inline const Wider& wider_of(const ErrorModel& model) {
  if (model.wider) return *model.wider;
  throw InputError("this needs a wider error model");
}

inline double dot(const double* a, const double* b, Index size) {
  double sum = 0;
  for (Index t = 0; t < size; ++t) sum += a[t] * b[t];
  return sum;
}

class WiderEntity {
 public:
  struct Direction {
    double m;
    double removed;    // P takes away this times w w'
    double posterior;  // the variance of its effect given the rows: 1 / (1 + m), or 1 / m if fixed
  };

  // The model must outlive it.
  WiderEntity(const Panel& panel, const ErrorModel& model)
      : panel_(&panel),
        design_(&panel.design()),
        wider_(&wider_of(model)),
        filter_(model, *wider_, panel.continuous()),
        fixed_(model.effects == Effects::Fixed),
        columns_(1 + design_->slopes.cols()),
        width_(padded(columns_)),
        common_(std::exp(-wider_->log_scale / 2)) {
    const Wider& w = *wider_;
    const Index random = columns_ - (model.effects == Effects::Random ? 0 : 1);
    const auto fits = [](Index size, Index wanted) { return size == 0 || size == wanted; };
    require(fits(w.variance.size(), design_->variance.cols()) &&
                fits(w.by_group.size(), design_->variance_groups.levels) &&
                fits(w.rho_by.size(), design_->rho_groups.levels) && fits(w.root.rows(), random),
            "the model does not fit the panel's error design");
    require(!model.drop_first || fixed_, "first_observation=\"drop\" needs the plain AR(1) model");
    const bool intercept = w.root.size() == 0 && !fixed_ && model.lambda() > 0;
    root_.setZero(columns_, (fixed_ || intercept ? 1 : 0) + w.root.cols());
    if (fixed_ || intercept) root_(0, 0) = fixed_ ? 1 : std::sqrt(model.lambda());
    root_.bottomRightCorner(w.root.rows(), w.root.cols()) = w.root;
    directions_.resize(root_.cols());
    even_ = !panel.continuous() && length(panel.gaps()) < 2;
    scaled_ = design_->weights.size() + w.variance.size() + w.by_group.size() > 0;
  }

  // What differs from the entity that was selected before.
  enum class Change : std::uint8_t { Nothing, Columns, Gaps };

  Change select(Index entity) {
    const Index begin = panel_->begin(entity);
    const Index size = panel_->size(entity);
    const Index group =
        wider_->rho_by.size() > 0 ? design_->rho_groups.codes[panel_->row(begin)] : 0;
    const bool resized = std::exchange(size_, size) != size;
    bool gaps = std::exchange(group_, group) != group || resized;
    bool columns = resized;
    if (resized) {
      gaps_.assign(size, 0.0);
      basis_.assign(size * width_, 0.0);
    }
    const auto set = [](double& to, double value, bool& changed) {
      changed |= to != value;
      to = value;
    };
    for (Index t = 1; t < size && (resized || !even_); ++t) {
      set(gaps_[t], panel_->distance(begin + t), gaps);
    }
    for (Index t = 0; t < size && (resized || scaled_ || columns_ > 1); ++t) {
      const Index row = panel_->row(begin + t);
      const double inverse = scaled_ ? inverse_scale(*design_, row) : common_;
      double* to = &basis_[t * width_];
      set(to[0], inverse, columns);
      for (Index j = 1; j < columns_; ++j) {
        set(to[j], inverse * design_->slopes(row, j - 1), columns);
      }
    }
    if (gaps) filter_.prepare(gaps_.data(), size, group);
    if (gaps || columns) find_directions();
    return gaps ? Change::Gaps : columns ? Change::Columns : Change::Nothing;
  }

  // 1 / s for a row of the panel's design, or of one like it. NaN for an unknown group.
  double inverse_scale(const ErrorDesign& design, Index row) {
    const Wider& w = *wider_;
    double out = common_;
    if (w.variance.size() + w.by_group.size() > 0) {
      double log = w.log_scale;
      for (Index j = 0; j < w.variance.size(); ++j) log += w.variance[j] * design.variance(row, j);
      if (w.by_group.size() > 0) {
        const Index code = design.variance_groups.codes[row];
        log += code >= 0 && code < w.by_group.size() ? w.by_group[code] : kNaN;
      }
      if (log != last_log_) last_inverse_ = std::exp(-(last_log_ = log) / 2);
      out = last_inverse_;
    }
    return design.weights.size() > 0 ? out * std::sqrt(design.weights[row]) : out;
  }

  // out = R (z / s). A fixed effect makes the block's level irrelevant, so it is left out.
  EIGEN_DONT_INLINE void scale_and_filter(const Block& block, double* out) const {
    const Index w = block.width;
    for_strips(0, w, [&](auto zero, Index j) {
      using S = decltype(zero);
      const S level = fixed_ ? zero : S::load(block.level + j);
      filter_.run<S>([=, from = block.rows + j, basis = basis_.data(), stride = width_](
                         Index t) { return (S::load(from + t * w) + level) * basis[t * stride]; },
                     [=](Index t, const S& e) { e.store(out + t * w + j); });
    });
  }

  Index size() const { return size_; }
  Index group() const { return group_; }
  bool fixed() const { return fixed_; }
  const Filter& filter() const { return filter_; }
  const double* gaps() const { return gaps_.data(); }
  double log_det() const { return log_det_; }

  // B / s and R (B / s), as tiles. The first column of the former is 1 / s.
  Index columns() const { return columns_; }
  Index width() const { return width_; }
  const double* basis() const { return basis_.data(); }
  const double* filtered() const { return filtered_.data(); }

  const std::vector<Direction>& directions() const { return directions_; }
  const double* along(Index j) const { return &along_[j * size_]; }  // w_j
  const Matrix& loadings() const { return loadings_; }  // w_j = R (B / s) times column j
  const Matrix& root() const { return root_; }          // before the rotation

 private:
  void find_directions() {
    const Index size = size_;
    const Index count = root_.cols();
    filtered_ = basis_;
    filter_.apply(filtered_.data(), width_);
    loadings_ = root_;
    double* w = at_least(along_, count * size);
    for (Index j = 0; j < count; ++j) {
      for (Index t = 0; t < size; ++t) {
        w[j * size + t] = dot(&filtered_[t * width_], &root_(0, j), columns_);
      }
    }
    const Index from = fixed_ ? 1 : 0;
    for (Index j = from; fixed_ && j < count; ++j) {
      const double share = dot(w, w + j * size, size) / dot(w, w, size);
      for (Index t = 0; t < size; ++t) w[j * size + t] -= share * w[t];
      loadings_(0, j) -= share;
    }
    // Jacobi's method, in which two columns need one rotation.
    for (int sweep = 0, rotations = 1; rotations > 0 && sweep < (count - from > 2 ? 30 : 1);
         ++sweep) {
      rotations = 0;
      for (Index i = from; i < count; ++i) {
        for (Index j = from; j < i; ++j) rotations += rotate(j, i) ? 1 : 0;
      }
    }
    LogProduct det;
    for (Index t = 0; t < size; ++t) det.times(basis_[t * width_]);
    for (Index j = 0; j < count; ++j) {
      const double m = dot(along(j), along(j), size);
      const double total = j < from ? m : 1 + m;
      const double root = std::sqrt(total);
      directions_[j] = {m, 1 / (j < from ? m : total + root), 1 / total};
      det.times(1 / root);
    }
    log_det_ = filter_.log_det() - 2 * det.value();
  }

  // Makes two directions orthogonal, unless they are.
  bool rotate(Index i, Index j) {
    double* a = &along_[i * size_];
    double* b = &along_[j * size_];
    const double aa = dot(a, a, size_);
    const double bb = dot(b, b, size_);
    const double ab = dot(a, b, size_);
    if (!(square(ab) > square(4 * kEps) * (1 + aa) * (1 + bb))) return false;
    const Rotation rotation(aa, ab, bb);
    rotation.turn(a, b, size_);
    rotation.turn(&loadings_(0, i), &loadings_(0, j), columns_);
    return true;
  }

  const Panel* panel_;
  const ErrorDesign* design_;
  const Wider* wider_;
  Filter filter_;
  bool fixed_, even_ = false, scaled_ = false;
  Index columns_, width_, size_ = 0, group_ = 0;
  double common_, last_log_ = 0, last_inverse_ = 1, log_det_ = 0;
  Matrix root_, loadings_;
  Buffer<double> gaps_, basis_, filtered_, along_;
  std::vector<Direction> directions_;
};

// out = sum over t of v[t * stride] times row t of a tile
inline void combine_rows(const double* rows, Index size, Index w, const double* v, Index stride,
                         double* out) {
  for_strips(0, w, [=](auto sum, Index j) {
    for (Index t = 0; t < size; ++t) sum.add(decltype(sum)::load(rows + t * w + j), v[t * stride]);
    sum.store(out + j);
  });
}

// rows -= share * v v' rows
EIGEN_DONT_INLINE inline void remove_along(double* rows, Index size, Index w, const double* v,
                                           double share) {
  for_strips(0, w, [=](auto sum, Index j) {
    using S = decltype(sum);
    for (Index t = 0; t < size; ++t) sum.add(S::load(rows + t * w + j), v[t]);
    sum = sum * -share;
    for (Index t = 0; t < size; ++t) {
      S row = S::load(rows + t * w + j);
      row.add(sum, v[t]);
      row.store(rows + t * w + j);
    }
  });
}

}  // namespace arpanel::detail
