// A change of variables that keeps cross-products well conditioned.
#pragma once

#include <algorithm>
#include <vector>

#include "arpanel/columns.hpp"
#include "arpanel/panel.hpp"

namespace arpanel {

// Rows z = [x, y] are read as (z - shift) * rotation. The shift spans the same regression only
// if effects are absorbed or one column is constant, which the pass over the data confirms.
struct Basis {
  Vector shift;
  Matrix rotation;  // of determinant 1; empty: the identity
  Index constant = -1;
  double constant_value = 0;
  Vector precision = {};  // of each column, as in Columns::set_precision(); empty: all are exact

  static Basis identity(Index columns) { return {Vector::Zero(columns), Matrix(), -1, 0}; }

  // The identity for the same columns.
  Basis plain() const { return {Vector::Zero(columns()), Matrix(), -1, 0, precision}; }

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
           shift == other.shift && rotation == other.rotation &&
           precision.size() == other.precision.size() && precision == other.precision;
  }

  void validate(Index cols, bool absorbed = false) const {
    detail::require(
        columns() == cols && constant >= -1 && constant < cols - 1 &&
            (precision.size() == 0 || precision.size() == cols) &&
            (constant < 0 ? absorbed || shift.isZero(0) : constant_value != 0) &&
            (rotation.size() == 0 || (rotation.rows() == cols && rotation.cols() == cols)),
        "the basis does not fit the columns");
  }
};

namespace detail {

inline void require_same_rows(const Panel& panel, const Columns& z) {
  require(panel.source_rows() == z.rows(), "the panel and the columns differ in length");
  require(z.cols() > 0, "there are no columns");
}

inline void refuse_absorbed(const Columns& z) {
  require(z.absorbed_levels() == 0, "this cannot absorb effects: pass their spelled_out() dummies");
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

// A year or a count loses nothing in a narrow type, nor do its powers, which are taken in doubles.
// Past 1/precision every value of the type is whole, so there that is no sign of being exact.
inline bool looks_exact(const std::vector<double>& sample, double precision) {
  const auto whole = [](double x) { return x == std::round(x); };
  const auto telling = [&](double x) {
    const double spacing = std::ldexp(precision, x == 0 ? 0 : std::ilogb(x));
    return x != 0 && (spacing < 0.5 || std::fmod(x, spacing) != 0);
  };
  return std::all_of(sample.begin(), sample.end(), whole) &&
         std::any_of(sample.begin(), sample.end(), telling);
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
  const bool absorbed = z.absorbed_levels() > 0;
  for (Index j = 0; j < z.cols(); ++j) {
    if (z.factor_of(j) != nullptr) continue;
    double largest = 0;
    for (Index i = 0; i < count; ++i) {
      sample[i] = z(rows[i], j);
      if (!std::isfinite(sample[i])) throw NonFiniteError();
      largest = std::max(largest, std::abs(sample[i]));
    }
    detail::require_squarable(panel, z, j, largest);
    if (z.precision(j) > 0 && !detail::looks_exact(sample, z.precision(j))) {
      if (basis.precision.size() == 0) basis.precision.setZero(z.cols());
      basis.precision[j] = z.precision(j);
    }
    const bool level = std::count(sample.begin(), sample.end(), sample[0]) == count;
    if (level && sample[0] != 0 && basis.constant < 0 && j + 1 < z.cols() && !absorbed) {
      basis.constant = j;
      basis.constant_value = sample[0];
    } else {
      std::nth_element(sample.begin(), sample.begin() + count / 2, sample.end());
      basis.shift[j] = sample[count / 2];
    }
  }
  return basis.constant < 0 && !absorbed ? basis.plain() : basis;
}

namespace detail {

// The precision of each column that a narrow type has really rounded, and otherwise 0.
inline Vector stored_precision(const Panel& panel, const Columns& z) {
  Vector out = Vector::Zero(z.cols());
  for (Index j = 0; j < z.cols(); ++j) out[j] = z.precision(j);
  if (out.isZero(0)) return out;
  const Basis basis = guess_basis(panel, z);
  return basis.precision.size() > 0 ? basis.precision : Vector(out.setZero());
}

}  // namespace detail
}  // namespace arpanel
