// Deleting rows S of the transformed regression. With U orthonormal, the coefficients fall by
// root * delta, where delta = (I - U_S'U_S)^-1 U_S'r_S = U_S'(I - U_S U_S')^-1 r_S.
#pragma once

#include "arpanel/detail/diagnostics/whitened.hpp"
#include "arpanel/detail/linalg/ldl.hpp"

namespace arpanel::detail {

// Under this, 1 - leverage counts as 0: without the rows, some coefficient has no estimate.
inline constexpr double kLeastSlack = 1e-12;

class Deletion {
 public:
  explicit Deletion(Index rank) : k_(rank), width_(padded(rank + 1)), delta_(width_, 0.0) {}

  // From the lower triangle of [U_S, r_S]'[U_S, r_S]. False if the rest is singular.
  bool of_gram(const double* gram) {
    ldl_.reset(k_);
    for (Index i = 0; i < k_; ++i) {
      for (Index j = i; j < k_; ++j) ldl_.row(i)[j] = -gram[j * width_ + i];
      ldl_.row(i)[i] += 1;
    }
    const double* score = gram + k_ * width_;
    std::copy_n(score, k_, delta_.data());
    const bool definite = solve(delta_.data());
    rss_drop_ = score[k_];
    for (Index j = 0; j < k_; ++j) rss_drop_ += score[j] * delta_[j];
    return definite;
  }

  // Solves whichever of the two systems is smaller.
  bool of_entity(const WhitenedBlock& block) {
    const Index rows = block.used();
    const double* first = block.row(block.from);
    if (2 * rows > k_) {
      scratch_.assign(width_ * width_, 0.0);
      add_cross_product(first, rows, width_, scratch_.data());
      return of_gram(scratch_.data());
    }
    ldl_.reset(rows);
    scratch_.resize(rows);
    const auto u = [&](Index t) { return Eigen::Map<const Vector>(first + t * width_, k_); };
    for (Index t = 0; t < rows; ++t) {
      for (Index s = t; s < rows; ++s) ldl_.row(t)[s] = (s == t ? 1 : 0) - u(t).dot(u(s));
      scratch_[t] = first[t * width_ + k_];
    }
    const bool definite = solve(scratch_.data());
    std::fill(delta_.begin(), delta_.end(), 0.0);
    for (Index t = 0; t < rows; ++t) {
      add_scaled(delta_.data(), first + t * width_, scratch_[t], width_);
    }
    rss_drop_ = std::exchange(delta_[k_], 0.0);
    return definite;
  }

  const double* delta() const { return delta_.data(); }  // zero-padded
  double rss_drop() const { return rss_drop_; }

 private:
  bool solve(double* b) {
    const bool definite = ldl_.factor([](double) { return kLeastSlack; });
    ldl_.solve(b);
    return definite;
  }

  Index k_, width_;
  Ldl ldl_;
  Buffer<double> delta_, scratch_;
  double rss_drop_ = 0;
};

}  // namespace arpanel::detail
