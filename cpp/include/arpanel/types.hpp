// Names shared by the whole library.
#pragma once

#include <Eigen/Core>
#include <cstdint>
#include <limits>

static_assert(EIGEN_VERSION_AT_LEAST(3, 4, 0), "arpanel needs Eigen 3.4 or later");

namespace arpanel {

using Index = Eigen::Index;
using Vector = Eigen::VectorXd;
using Matrix = Eigen::MatrixXd;
using RowMatrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using IndexVector = Eigen::Matrix<std::int64_t, Eigen::Dynamic, 1>;

namespace detail {

inline constexpr double kEps = std::numeric_limits<double>::epsilon();
inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
inline constexpr double kInf = std::numeric_limits<double>::infinity();
inline constexpr double kTwoPi = 6.283185307179586476925;

constexpr double square(double x) { return x * x; }
constexpr double real(std::int64_t count) { return static_cast<double>(count); }

template <class Container>
Index length(const Container& container) {
  return static_cast<Index>(container.size());
}

}  // namespace detail
}  // namespace arpanel
