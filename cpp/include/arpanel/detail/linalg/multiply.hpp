// Products of large matrices, by Eigen. One function for each form keeps them compiled once.
#pragma once

#include <algorithm>

#include "arpanel/types.hpp"

namespace arpanel::detail {

using View = Eigen::Ref<const Matrix>;
using Target = Eigen::Ref<Matrix>;

// out += factor * a b, a'b, and a b'
EIGEN_DONT_INLINE inline void add_product(Target out, const View& a, const View& b, double factor) {
  out.noalias() += factor * a * b;
}
EIGEN_DONT_INLINE inline void add_inner(Target out, const View& a, const View& b, double factor) {
  out.noalias() += factor * a.transpose() * b;
}
EIGEN_DONT_INLINE inline void add_outer(Target out, const View& a, const View& b, double factor) {
  out.noalias() += factor * a * b.transpose();
}

inline Matrix times(const View& a, const View& b) {
  Matrix out = Matrix::Zero(a.rows(), b.cols());
  add_product(out, a, b, 1);
  return out;
}

// The upper triangle of out += a a'.
EIGEN_DONT_INLINE inline void add_square(Target out, const View& a) {
  out.selfadjointView<Eigen::Upper>().rankUpdate(a);
}

inline void mirror_upper(Matrix& a) {
  constexpr Index kSide = 32;  // a square of the matrix and its mirror image stay in cache
  for (Index from = 0; from < a.cols(); from += kSide) {
    for (Index i = 0; i < std::min(from + kSide, a.cols()); ++i) {
      for (Index j = std::max(from, i + 1); j < std::min(from + kSide, a.cols()); ++j) {
        a(j, i) = a(i, j);
      }
    }
  }
}

}  // namespace arpanel::detail
