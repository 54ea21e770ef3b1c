// A change of variables that keeps cross-products well conditioned.
#pragma once

#include <algorithm>
#include <vector>

#include "arpanel/columns.hpp"
#include "arpanel/panel.hpp"

namespace arpanel {

// Rows z = [x, y] are read as (z - shift) * rotation. The shift spans the same regression only
// if one column is constant, so the pass over the data confirms that.
struct Basis {
  Vector shift;
  Matrix rotation;  // of determinant 1; empty: the identity
  Index constant = -1;
  double constant_value = 0;

  static Basis identity(Index columns) { return {Vector::Zero(columns), Matrix(), -1, 0}; }

  Index columns() const { return shift.size(); }

  // The same combinations, as weights on the caller's unshifted columns.
  Matrix unshifted(Matrix weights) const {
    if (constant >= 0) {
      for (Index j = 0; j < weights.cols(); ++j) {
        weights(constant, j) -= shift.dot(weights.col(j)) / constant_value;
      }
    }
    return weights;
  }

  bool operator==(const Basis& other) const {
    return columns() == other.columns() && rotation.size() == other.rotation.size() &&
           constant == other.constant && constant_value == other.constant_value &&
           shift == other.shift && rotation == other.rotation;
  }

  void validate(Index cols) const {
    detail::require(
        columns() == cols && constant >= -1 && constant < cols - 1 &&
            (constant < 0 ? shift.isZero(0) : constant_value != 0) &&
            (rotation.size() == 0 || (rotation.rows() == cols && rotation.cols() == cols)),
        "the basis does not fit the columns");
  }
};

namespace detail {

inline void require_same_rows(const Panel& panel, const Columns& z) {
  require(panel.source_rows() == z.rows(), "the panel and the columns differ in length");
  require(z.cols() > 0, "there are no columns");
}

// Squares that underflow would pass for a column of zeros.
inline void require_squarable(const Panel& panel, const Columns& z, Index column, double sampled) {
  constexpr double kLeast = 1e-140;
  if (sampled == 0 || sampled >= kLeast) return;
  for (Index p = 0; p < panel.rows(); ++p) {
    if (!(std::abs(z(panel.row(p), column)) < kLeast)) return;
  }
  throw InputError("a column's values are too small to square: rescale it");
}

}  // namespace detail

// Looks at a few rows. If a regressor seems constant, shifts the other columns by their medians,
// which are data values, so that nearby values subtract exactly.
inline Basis guess_basis(const Panel& panel, const Columns& z) {
  detail::require_same_rows(panel, z);
  Basis basis = Basis::identity(z.cols());
  const Index count = std::min<Index>(panel.rows(), 31);
  if (count == 0) return basis;
  std::vector<Index> rows(count);
  for (Index i = 0; i < count; ++i) {
    // Golden-ratio steps never fall into step with the length of the entities.
    const double at = detail::real(i) * 0.6180339887498949;
    rows[i] = panel.row(static_cast<Index>((at - std::floor(at)) * detail::real(panel.rows())));
  }
  std::vector<double> sample(count);
  for (Index j = 0; j < z.cols(); ++j) {
    double largest = 0;
    for (Index i = 0; i < count; ++i) {
      sample[i] = z(rows[i], j);
      if (!std::isfinite(sample[i])) throw NonFiniteError();
      largest = std::max(largest, std::abs(sample[i]));
    }
    detail::require_squarable(panel, z, j, largest);
    const bool level = std::count(sample.begin(), sample.end(), sample[0]) == count;
    if (level && sample[0] != 0 && basis.constant < 0 && j + 1 < z.cols()) {
      basis.constant = j;
      basis.constant_value = sample[0];
    } else {
      std::nth_element(sample.begin(), sample.begin() + count / 2, sample.end());
      basis.shift[j] = sample[count / 2];
    }
  }
  return basis.constant < 0 ? Basis::identity(z.cols()) : basis;
}

}  // namespace arpanel
