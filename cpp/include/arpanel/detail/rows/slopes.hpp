// The derivatives of M = log|V| + |P Z|^2 by all the parameters of a Wider model, in one pass.
//
// If Z holds an orthonormal basis of the design and the scaled residuals, they are the derivatives
// of the deviance. As in an EM step, the effects can be held at their predictions: with U the
// columns (Z less its effects) / s, and a further column for the uncertainty in each effect, M
// changes with the scale and the filter as log|s|^2 + log|R^-2| + |R U|^2 does at fixed U s.
//
//   by_rho       log|V|, then |P Z|^2, then the change in M from each pair of nudged models
//   by_variance  the derivative by log s^2; by_column has the same, weighted by 1 and by each v
//   by_effects   the derivative by var(b)
#pragma once

#include <vector>

#include "arpanel/detail/rows/sums.hpp"

namespace arpanel::detail {

inline GroupSums zero_slopes(const ErrorDesign::Shape& shape, const RowRequest& request) {
  const bool by_rho = wider_of(request.models[0]).rho_by.size() > 0;
  return {Matrix::Zero(2 + length(request.models) / 2, by_rho ? shape.rho_levels : 1),
          Matrix::Zero(1, shape.variance_levels), Matrix::Zero(1, 1 + shape.variance),
          Matrix::Zero(1 + shape.slopes, 1 + shape.slopes)};
}

// The request's first model is the one to differentiate. The others come in pairs, which have its
// filter and its log_scale moved up and down.
class SlopeAdder {
 public:
  SlopeAdder(const Panel& panel, const RowRequest& request)
      : panel_(&panel), own_(panel, request.models[0]) {
    const Wider& centre = wider_of(request.models[0]);
    by_row_ = centre.variance.size() + centre.by_group.size() > 0;
    for (Index m = 1; m < length(request.models); ++m) {
      const Wider& wider = wider_of(request.models[m]);
      require(wider.rho_by.size() == centre.rho_by.size(), "the nudged models are of another kind");
      const double moved = wider.log_scale - centre.log_scale;
      nudged_.push_back({Filter(request.models[m], wider, panel.continuous()), moved,
                         std::exp(-moved), m % 2 == 1 ? 1.0 : -1.0});
    }
  }

  // Starts an entity with the share of log|V|.
  void open(Index entity) {
    const WiderEntity::Change change = own_.select(entity);
    if (change == WiderEntity::Change::Gaps) {
      for (Nudged& n : nudged_) n.filter.prepare(own_.gaps(), own_.size(), own_.group());
    }
    if (change != WiderEntity::Change::Nothing) differentiate_log_det();
    share_ = base_;
  }

  // Adds weight * |P z|^2. It overwrites the block.
  void add(const Block& block, double weight) {
    const Index w = block.width;
    const Index size = block.size;
    const Index columns = own_.columns();
    const Index stride = own_.width();
    double* white = at_least(white_, size * w);
    own_.scale_and_filter(block, white);
    double* scores = at_least(small_, (3 * columns + 1) * w);  // B'V^-1 z, once it is complete
    double* products = scores + columns * w;
    double* effects = products + columns * w;
    double* effect = effects + columns * w;
    for (Index i = 0; i < columns; ++i) {
      combine_rows(white, size, w, own_.filtered() + i, stride, products + i * w);
      set_scaled(scores + i * w, products + i * w, 1, w);
      set_scaled(effects + i * w, block.level, i == 0 && !own_.fixed() ? -1 : 0, w);
    }
    double squares = inner(white, white, size * w);
    for (Index j = 0; j < crossed_.cols(); ++j) {
      const double* loadings = &own_.loadings()(0, j);
      const double posterior = own_.directions()[j].posterior;
      combine_rows(products, columns, w, loadings, 1, effect);
      squares -= posterior * inner(effect, effect, w);
      for (Index i = 0; i < columns; ++i) {
        add_scaled(scores + i * w, effect, -posterior * crossed_(i, j), w);
        add_scaled(effects + i * w, effect, posterior * loadings[i], w);
      }
    }
    share_.serial[1] += weight * squares;
    for (Index i = 0; i < columns; ++i) {
      for (Index c = 0; c <= i; ++c) {
        share_.effects[i * columns + c] -= weight * inner(scores + i * w, scores + c * w, w);
      }
    }
    for_strips(0, w, [=, basis = own_.basis(), rows = block.rows](auto zero, Index j) {
      using S = decltype(zero);
      const S level = S::load(effects + j);
      for (Index t = 0; t < size; ++t) {
        S u = (S::load(rows + t * w + j) - level) * basis[t * stride];
        for (Index i = 1; i < columns; ++i)
          u.add(S::load(effects + i * w + j), -basis[t * stride + i]);
        u.store(rows + t * w + j);
      }
    });
    add_remainders(block.rows, w, weight, share_);
  }

  void close(const Block& block, GroupSums& to) const {
    double* serial = &to.by_rho(0, own_.group());
    for (Index i = 0; i < length(share_.serial); ++i) serial[i] += share_.serial[i];
    double* effects = to.by_effects.data();  // its upper triangle
    for (Index i = 0; i < length(share_.effects); ++i) effects[i] += share_.effects[i];
    const ErrorDesign& design = panel_->design();
    for (Index t = 0; t < length(share_.rows); ++t) {
      const Index row = panel_->row(block.begin + t);
      const double slope = share_.rows[t];
      to.by_column(0, 0) += slope;
      for (Index j = 0; j < design.variance.cols(); ++j) {
        to.by_column(0, 1 + j) += slope * design.variance(row, j);
      }
      if (to.by_variance.size() > 0) to.by_variance(0, design.variance_groups.codes[row]) += slope;
    }
  }

 private:
  struct Nudged {
    Filter filter;
    double moved, factor, sign;  // the change in log_scale, exp(-moved), and up or down
  };

  // One entity's.
  struct Share {
    std::vector<double> serial, effects, rows;
  };

  // Of two arrays whose length is a multiple of four.
  static double inner(const double* a, const double* b, Index size) {
    Strip<1> even = Strip<1>::all(0);
    Strip<1> odd = even;
    Index j = 0;
    for (; j + 2 * kLanes <= size; j += 2 * kLanes) {
      even.add(Strip<1>::load(a + j), Strip<1>::load(b + j));
      odd.add(Strip<1>::load(a + j + kLanes), Strip<1>::load(b + j + kLanes));
    }
    if (j < size) even.add(Strip<1>::load(a + j), Strip<1>::load(b + j));
    return Eigen::internal::predux((even + odd).v[0]);
  }

  void add_remainders(const double* u, Index w, double weight, Share& to) {
    for (Index m = 0; m < length(nudged_); ++m) {
      const Nudged& n = nudged_[m];
      to.serial[2 + m / 2] += n.sign * weight * n.factor * n.filter.squares(u, w);
    }
    if (!by_row_) return;
    double* back = at_least(white_, own_.size() * w);
    std::copy_n(u, own_.size() * w, back);
    own_.filter().apply(back, w);
    own_.filter().apply_transposed(back, w);
    for (Index t = 0; t < own_.size(); ++t)
      to.rows[t] -= weight * inner(u + t * w, back + t * w, w);
  }

  void differentiate_log_det() {
    const Index size = own_.size();
    const Index columns = own_.columns();
    const Index count = length(own_.directions());
    const Index stride = own_.width();
    base_.serial.assign(2 + nudged_.size() / 2, 0.0);
    base_.serial[0] = own_.log_det();
    for (Index m = 0; m < length(nudged_); ++m) {
      const Nudged& n = nudged_[m];
      base_.serial[2 + m / 2] += n.sign * (n.filter.log_det() + real(size) * n.moved);
    }
    base_.rows.assign(by_row_ ? size : 0, 1.0);

    // B'V^-1 B
    base_.effects.assign(columns * columns, 0.0);
    crossed_.setZero(columns, count);
    double* products = at_least(small_, stride);
    for (Index i = 0; i < columns; ++i) {
      combine_rows(own_.filtered(), size, stride, own_.filtered() + i, stride, products);
      std::copy_n(products, i + 1, &base_.effects[i * columns]);
      for (Index j = 0; j < count; ++j) {
        crossed_(i, j) = dot(products, &own_.loadings()(0, j), columns);
        for (Index c = 0; c <= i; ++c) {
          base_.effects[i * columns + c] -=
              own_.directions()[j].posterior * crossed_(i, j) * crossed_(c, j);
        }
      }
    }
    if (count == 0) return;
    const Index w = padded(count);
    unknown_.assign(size * w, 0.0);
    for (Index j = 0; j < count; ++j) {
      const double spread = std::sqrt(own_.directions()[j].posterior);
      for (Index t = 0; t < size; ++t) {
        unknown_[t * w + j] =
            spread * dot(own_.basis() + t * stride, &own_.loadings()(0, j), columns);
      }
    }
    add_remainders(unknown_.data(), w, 1, base_);
  }

  const Panel* panel_;
  WiderEntity own_;
  bool by_row_;
  std::vector<Nudged> nudged_;
  Share base_, share_;
  Matrix crossed_;  // (R B / s)' times each direction
  Buffer<double> white_, small_, unknown_;
};

// Uniform numbers that depend on the seed and the row alone.
inline void fill_at_random(const Block& block, Index seed) {
  std::fill_n(block.rows, block.size * block.width, 0.0);
  for (Index t = 0; t < block.size; ++t) {
    auto bits = static_cast<std::uint64_t>((block.begin + t + 1) * 4099 + seed);
    for (int round = 0; round < 3; ++round) bits = (bits ^ (bits >> 29U)) * 0xbf58476d1ce4e5b9U;
    *block.row(t) = static_cast<double>(bits >> 11U) * 0x1p-52 - 1;
  }
}

// log|A| changes as the sum of (P d)'(P e) over the dummies d and the columns e of D A^-1, and that
// is a difference of two squares.
inline void add_level_slopes(EntityLevels& levels, const Matrix& inverse, SlopeAdder& adder) {
  const std::vector<Index>& own = levels.own();
  for (Index from = 0; from < length(own); from += kTileRows) {
    const Range some{from, std::min(from + kTileRows, length(own))};
    const Block d = levels.dummies(some);
    const Block e = levels.times_inverse(some);
    for (Index j = 0; j < some.size(); ++j) {
      const double size = std::sqrt(inverse(own[from + j], own[from + j]));
      const double shrink = size > 0 ? 1 / size : 0;
      for (Index t = 0; t <= d.size; ++t) {  // the level comes after the last row
        const double a = d.row(t)[j] * size;
        const double b = e.row(t)[j] * shrink;
        d.row(t)[j] = a + b;
        e.row(t)[j] = a - b;
      }
    }
    adder.add(d, 0.25);
    adder.add(e, -0.25);
  }
}

inline GroupSums sum_slopes(const Panel& panel, const Reader& reader, const Slots& slots,
                            const RowRequest& request, const Execution& exec) {
  const Matrix& inverse = request.inverse;
  require(request.models.size() % 2 == 1 &&
              (inverse.size() == 0 ||
               (inverse.rows() == slots.size() && inverse.cols() == slots.size())),
          "the request does not fit the factors");
  const GroupSums zero = zero_slopes(panel.design().shape(), request);
  return sum_chunks(panel, exec, zero, [&](Range entities) {
    GroupSums part = zero;
    SlopeAdder adder(panel, request);
    EntityLevels levels(panel, slots, &inverse);
    reader.read(entities, [&](const Block& block) {
      if (request.seed > 0) fill_at_random(block, request.seed);
      adder.open(block.entity);
      adder.add(block, 1);
      if (inverse.size() > 0) {
        levels.load(block.entity);
        add_level_slopes(levels, inverse, adder);
      }
      adder.close(block, part);
    });
    return part;
  });
}

}  // namespace arpanel::detail
