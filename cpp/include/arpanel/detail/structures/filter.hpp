// R, the Kalman filter that makes the remainder white: ARMA, or AR(1) in continuous time, with or
// without a nugget. From a state a = 0 of r numbers, each row z gives
//
//   (R z)_t = scale z + lag'a,   and then   a = M a + K z.
//
// These gains depend on the gaps alone. They are kept in a tree with a branch for each short gap,
// so that entities which start alike share them, and a branch that has settled loops on itself.
#pragma once

#include <array>
#include <optional>
#include <utility>

#include "arpanel/detail/linalg/log_product.hpp"
#include "arpanel/detail/structures/rho.hpp"
#include "arpanel/detail/structures/state_space.hpp"
#include "arpanel/detail/tiles/buffer.hpp"
#include "arpanel/detail/tiles/simd.hpp"

namespace arpanel::detail {

class Filter {
 public:
  // `wider` is the model's, and must outlive the filter.
  Filter(const ErrorModel& model, const Wider& wider, bool continuous)
      : wider_(&wider), continuous_(continuous), rho_(model, continuous) {
    require(!continuous || !wider.arma(), "ar= and ma= need time steps");
    if (wider.arma()) space_.emplace(wider);
    r_ = space_ ? space_->size() : 1;
    stride_ = (r_ + 1) * (r_ + 1);
  }

  // Finds the gains of an entity of that rho group. gaps[t] leads up to row t > 0.
  void prepare(const double* gaps, Index size, Index group) {
    choose(group);
    if (length(gains_) > kMostGains) forget();
    size_ = size;
    Index* at = at_least(at_, size);
    if (firsts_.empty()) firsts_.resize(std::max<Index>(wider_->rho_by.size(), 1));
    Edge edge = firsts_[group_];
    if (edge.gains < 0) edge = firsts_[group_] = grow(-1, StateSpace::kNoRow);
    LogProduct scales;
    for (Index t = 0;; ++t) {
      at[t] = edge.gains;
      scales.times(gains_[edge.gains]);
      if (t + 1 == size) break;
      const double gap = gaps[t + 1];
      if (continuous_ || gap >= kBranches) {
        edge = grow(edge.node, gap);
        continue;
      }
      const Index branch = edge.node * kBranches + static_cast<Index>(gap);
      if (edges_[branch].gains < 0) {
        const Edge grown = grow(edge.node, gap);
        edges_[branch] = grown;
      }
      edge = edges_[branch];
    }
    log_det_ = -2 * scales.value();
  }

  double log_det() const { return log_det_; }  // of the remainder's covariance

  // Of one row's remainder.
  double variance(Index group) {
    choose(group);
    return (space_ ? space_->variance() : 1 / rho_.a()) + wider_->nugget;
  }

  // Calls give(t, (R z)_t) for a strip of type S, where take(t) is z_t.
  template <class S, class Take, class Give>
  EIGEN_ALWAYS_INLINE void run(const Take take, const Give give) const {
    const double* gains = gains_.data();
    const Index* at = at_.data();
    const Index size = size_;
    S a = S::all(0);
    if (r_ == 1) {
      for (Index t = 0; t < size; ++t) {
        const double* g = gains + at[t];
        const S z = take(t);
        S out = z * g[0];
        out.add(a, g[1]);
        a = mix(z, g[2], a, g[3]);
        give(t, out);
      }
    } else if (r_ == 2) {
      S b = a;
      for (Index t = 0; t < size; ++t) {
        const double* g = gains + at[t];
        const S z = take(t);
        S out = mix(z, g[0], a, g[1]);
        out.add(b, g[2]);
        S first = mix(z, g[3], a, g[5]);
        first.add(b, g[6]);
        b = mix(mix(z, g[4], a, g[7]), b, g[8]);
        a = first;
        give(t, out);
      }
    } else {
      double* row = fresh_state(S::kWidth);
      for (Index t = 0; t < size; ++t) {
        take(t).store(row);
        advance(gains + at[t], false, row, row + S::kWidth, S::kWidth);
        give(t, S::load(row));
      }
    }
  }

  // out = R rows, which may overwrite them; and rows = R' rows
  EIGEN_DONT_INLINE void apply(const double* rows, double* out, Index w) const {
    for_strips(0, w, [&](auto zero, Index j) {
      using S = decltype(zero);
      run<S>([=](Index t) { return S::load(rows + t * w + j); },
             [=](Index t, const S& e) { e.store(out + t * w + j); });
    });
  }
  EIGEN_DONT_INLINE void apply_transposed(double* rows, Index w) const {
    for_strips(0, w, [&, size = size_](auto a, Index j) {
      using S = decltype(a);
      if (r_ > 1) {
        double* state = fresh_state(S::kWidth);
        for (Index t = size - 1; t >= 0; --t) {
          advance(&gains_[at_[t]], true, rows + t * w + j, state, S::kWidth);
        }
        return;
      }
      const double* gains = gains_.data();
      const Index* at = at_.data();
      for (Index t = size - 1; t >= 0; --t) {
        const double* g = gains + at[t];
        const S e = S::load(rows + t * w + j);
        const S out = mix(e, g[0], a, g[2]);
        a = mix(e, g[1], a, g[3]);
        out.store(rows + t * w + j);
      }
    });
  }

  // The diagonal of R'R.
  // Going back, `later` holds the squares that a unit of each state gives later rows.
  void precision_diagonal(double* out) const {
    RowMatrix later = RowMatrix::Zero(r_, r_);
    RowMatrix half(r_, r_);
    for (Index t = size_ - 1; t >= 0; --t) {
      const double* g = &gains_[at_[t]];
      const Eigen::Map<const Vector> lag(g + 1, r_);
      const Eigen::Map<const Vector> gain(g + 1 + r_, r_);
      const Eigen::Map<const RowMatrix> move(g + 1 + 2 * r_, r_, r_);
      out[t] = square(g[0]) + gain.dot(later.lazyProduct(gain));
      half = later.lazyProduct(move);
      later = move.transpose().lazyProduct(half) + lag.lazyProduct(lag.transpose());
    }
  }

  // The sum of the squares of R rows.
  EIGEN_DONT_INLINE double squares(const double* rows, Index w) const {
    double total = 0;
    for_strips(0, w, [&](auto sum, Index j) {
      using S = decltype(sum);
      run<S>([=](Index t) { return S::load(rows + t * w + j); },
             [&](Index, const S& e) { sum.add(e, e); });
      total += sum.dot(S::all(1));
    });
    return total;
  }

 private:
  static constexpr Index kBranches = 8;
  static constexpr Index kMostGains = 1 << 16;

  struct Edge {
    Index gains = -1, node = -1;
  };

  template <class S>
  static EIGEN_ALWAYS_INLINE S mix(S a, const S& b, double y) {
    a.add(b, y);
    return a;
  }
  template <class S>
  static EIGEN_ALWAYS_INLINE S mix(const S& a, double x, const S& b, double y) {
    return mix(a * x, b, y);
  }

  // Zeros for a state and one row more.
  EIGEN_DONT_INLINE double* fresh_state(Index w) const {
    state_.assign((r_ + 1) * w, 0.0);
    return state_.data();
  }

  // One row for any r, in place. Backwards, the roles of lag and K change, and M is transposed.
  EIGEN_DONT_INLINE void advance(const double* g, bool back, double* row, double* state,
                                 Index w) const {
    using S = Strip<1>;
    const Index r = r_;
    const double* reads = g + 1 + (back ? r : 0);
    const double* writes = g + 1 + (back ? 0 : r);
    const double* m = g + 1 + 2 * r;
    const Index down = back ? 1 : r;
    const Index across = back ? r : 1;
    std::array<S, kMaxOrder + 1> a;  // NOLINT(cppcoreguidelines-pro-type-member-init)
    for (Index j = 0; j < w; j += kLanes) {
      const S z = S::load(row + j);
      S out = z * g[0];
      for (Index i = 0; i < r; ++i) out.add(a[i] = S::load(state + i * w + j), reads[i]);
      out.store(row + j);
      for (Index i = 0; i < r; ++i) {
        S next = z * writes[i];
        for (Index k = 0; k < r; ++k) next.add(a[k], m[i * down + k * across]);
        next.store(state + i * w + j);
      }
    }
  }

  void choose(Index group) {
    if (wider_->rho_by.size() == 0 || (chosen_ && group == group_)) return;
    const double value = wider_->rho_by[group];
    ErrorModel own{value};
    if (continuous_) own.set_rate(value);
    require(continuous_ ? value > 0 : std::abs(value) < 1, "a group's rho is out of range");
    rho_ = Rho(own, continuous_);
    group_ = group;
    chosen_ = true;
  }

  void forget() {
    gains_.clear();
    roots_.clear();
    edges_.clear();
    firsts_.clear();
    settled_ = -1;
  }

  // A node is the covariance of the state after a row: its root, or for AR(1) the variance itself.
  Edge grow(Index from, double gap) {
    const Index cells = r_ * r_;
    const Index node = length(roots_) / cells;
    Edge out{length(gains_), node};
    gains_.resize(gains_.size() + stride_);
    roots_.resize(roots_.size() + cells, 0.0);
    double* g = &gains_[out.gains];
    double* next = &roots_[node * cells];
    const double* last = from < 0 ? next : &roots_[from * cells];
    const auto steps = static_cast<std::int64_t>(std::min(gap, 4e18));
    if (space_) {
      space_->step(last, steps, next, g);
    } else {
      const Decay d = from < 0      ? Decay{0, 1, 1}
                      : continuous_ ? rho_.decay_over(gap)
                                    : rho_.decay(steps);
      const double ahead = square(d.phi) * *last + d.unexplained() / rho_.a();
      const double inverse = 1 / (ahead + wider_->nugget);
      g[0] = std::sqrt(inverse);
      g[1] = -g[0] * d.phi;
      g[2] = wider_->nugget > 0 ? ahead * inverse : 1;
      g[3] = wider_->nugget * inverse * d.phi;
      *next = wider_->nugget * g[2];
    }
    // Only a node of the same group will do, and `from` is the one that is sure to be.
    for (const Index known : {from, wider_->rho_by.size() == 0 ? settled_ : -1}) {
      const auto agree = [&](double a, double b) {
        return std::abs(a - b) <= 2 * kEps * (std::abs(a) + (space_ ? 1 : 0));
      };
      if (known < 0 || !std::equal(next, next + cells, &roots_[known * cells], agree)) continue;
      roots_.resize(node * cells);
      out.node = settled_ = known;
      return out;
    }
    if (!continuous_) edges_.resize(edges_.size() + kBranches);
    return out;
  }

  const Wider* wider_;
  bool continuous_, chosen_ = false;
  Rho rho_;
  std::optional<StateSpace> space_;
  Index r_ = 1, stride_ = 4, group_ = 0, size_ = 0, settled_ = -1;
  Buffer<double> gains_, roots_;
  mutable Buffer<double> state_;
  std::vector<Edge> edges_, firsts_;  // by node and gap; by group
  Buffer<Index> at_;                  // where each row's gains start
  double log_det_ = 0;
};

}  // namespace arpanel::detail
