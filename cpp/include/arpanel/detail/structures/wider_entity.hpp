// One entity's covariance under a Wider model, as a scale, a filter and a few directions.
//
// Let B = [1, Z] be the columns of its effects, and W = R (B / s) root. A rotation of the root
// makes the columns w of W orthogonal, and each is then removed in part, as Song's theta does:
//
//   P = product of (I - w w' / (sqrt(1 + m) (1 + sqrt(1 + m)))) R / s,   with m = w'w.
//
// A fixed effect is the first direction, w = R (1 / s), and is removed entirely.
#pragma once

#include <type_traits>
#include <vector>

#include "arpanel/detail/linalg/spectrum.hpp"
#include "arpanel/detail/structures/filter.hpp"
#include "arpanel/detail/tiles/reader.hpp"

namespace arpanel::detail {

inline const Wider& wider_of(const ErrorModel& model) {
  if (model.wider) return *model.wider;
  throw InputError("this needs a wider error model");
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
    loadings_ = root_;
    directions_.resize(root_.cols());
    if (w.by_group.size() <= 256) {
      by_group_ =
          w.by_group.unaryExpr([&](double log) { return std::exp(-(w.log_scale + log) / 2); });
    }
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
    for (Index t = 1; t < size && (resized || !even_); ++t) {
      const double gap = panel_->distance(begin + t);
      gaps |= std::exchange(gaps_[t], gap) != gap;
    }
    if (gaps) filter_.prepare(gaps_.data(), size, group);
    with_columns([&](auto count) {
      if (resized || scaled_ || count > 1) columns |= load_basis(begin, count);
      if (gaps || columns) find_directions(count);
    });
    return gaps ? Change::Gaps : columns ? Change::Columns : Change::Nothing;
  }

  // Calls work(the number of columns of B), which is a constant in its loops if it is small.
  template <class Work>
  EIGEN_ALWAYS_INLINE void with_columns(const Work& work) const {
    if (columns_ == 1) {
      work(std::integral_constant<Index, 1>());
    } else if (columns_ == 2) {
      work(std::integral_constant<Index, 2>());
    } else {
      work(columns_);
    }
  }

  // 1 / s for a row of the panel's design, or of one like it. NaN for an unknown group.
  double inverse_scale(const ErrorDesign& design, Index row) const {
    const Wider& w = *wider_;
    double log = w.log_scale;
    for (Index j = 0; j < w.variance.size(); ++j) log += w.variance[j] * design.variance(row, j);
    if (w.by_group.size() > 0) {
      const Index code = design.variance_groups.codes[row];
      log += code >= 0 && code < w.by_group.size() ? w.by_group[code] : kNaN;
    }
    return std::exp(-log / 2) * (design.weights.size() > 0 ? std::sqrt(design.weights[row]) : 1);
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
  // Returns whether it has changed.
  template <class Count>
  bool load_basis(Index begin, Count columns) {
    const Wider& w = *wider_;
    const Index* order = panel_->order();
    const double* weights = design_->weights.size() > 0 ? design_->weights.data() : nullptr;
    const std::int32_t* codes =
        w.by_group.size() > 0 ? design_->variance_groups.codes.data() : nullptr;
    const double* slopes = design_->slopes.data();
    const bool numeric = w.variance.size() > 0;
    double* to = basis_.data();
    double shared = common_;
    bool changed = false;
    for (Index t = 0, size = size_, last = -1; t < size; ++t, to += padded(columns)) {
      const Index row = order != nullptr ? order[begin + t] : begin + t;
      if (!numeric && codes != nullptr && codes[row] != last) {
        last = codes[row];
        shared = by_group_.size() > 0 ? by_group_[last]
                                      : std::exp(-(w.log_scale + w.by_group[last]) / 2);
      }
      const double inverse = numeric              ? inverse_scale(*design_, row)
                             : weights != nullptr ? shared * std::sqrt(weights[row])
                                                  : shared;
      changed |= std::exchange(to[0], inverse) != inverse;
      for (Index j = 1; j < columns; ++j) {
        const double value = inverse * slopes[row * (columns - 1) + j - 1];
        changed |= std::exchange(to[j], value) != value;
      }
    }
    return changed;
  }

  template <class Count>
  void find_directions(Count columns) {
    const Index size = size_;
    const Index count = root_.cols();
    const Index width = padded(columns);
    const double* filtered = at_least(filtered_, size * width);
    filter_.apply(basis_.data(), filtered_.data(), width);
    double* w = at_least(along_, count * size);
    for (Index j = 0; j < count; ++j) {
      const double* root = root_.data() + j * columns;
      for (Index i = 0; i < columns; ++i) loadings_(i, j) = root[i];
      for (Index t = 0; t < size; ++t) w[j * size + t] = dot(filtered + t * width, root, columns);
    }
    const Index from = fixed_ ? 1 : 0;
    if (columns > 1) make_orthogonal(from);
    LogProduct det;
    for (Index t = 0; t < size; ++t) det.times(basis_[t * width]);
    for (Index j = 0; j < count; ++j) {
      const double m = dot(along(j), along(j), size);
      const double total = j < from ? m : 1 + m;
      const double root = std::sqrt(total);
      const double posterior = 1 / total;
      directions_[j] = {m, j < from ? posterior : 1 / (total + root), posterior};
      det.times(root * posterior);
    }
    log_det_ = filter_.log_det() - 2 * det.value();
  }

  // The directions before `from` are fixed effects, and stay as they are.
  void make_orthogonal(Index from) {
    const Index count = root_.cols();
    double* w = along_.data();
    for (Index j = from; fixed_ && j < count; ++j) {
      const double share = dot(w, w + j * size_, size_) / dot(w, w, size_);
      for (Index t = 0; t < size_; ++t) w[j * size_ + t] -= share * w[t];
      loadings_(0, j) -= share;
    }
    // Jacobi's method, in which two columns need one rotation.
    const int sweeps = count - from > 2 ? 30 : 1;
    for (int sweep = 0, rotations = 1; rotations > 0 && sweep < sweeps; ++sweep) {
      rotations = 0;
      for (Index i = from; i < count; ++i) {
        for (Index j = from; j < i; ++j) rotations += rotate(j, i) ? 1 : 0;
      }
    }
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
  double common_, log_det_ = 0;  // common_ is 1 / s without weights or variance terms
  Vector by_group_;              // the same by group, if they are few
  Matrix root_, loadings_;
  Buffer<double> gaps_, basis_, filtered_, along_;
  std::vector<Direction> directions_;
};

// out = sum over t of v[t * stride] times row t of a tile
EIGEN_ALWAYS_INLINE void combine_rows(const double* rows, Index size, Index w, const double* v,
                                      Index stride, double* out) {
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
