// Register-level kernels on tiles: row-major blocks whose rows are zero-padded to a multiple of 4.
#pragma once

#include <algorithm>

#include "arpanel/types.hpp"

namespace arpanel::detail {

using Packet = Eigen::internal::find_best_packet<double, 4>::type;
inline constexpr Index kLanes = Eigen::internal::unpacket_traits<Packet>::size;

// Rows per tile: a tile of a dozen columns, and what is made from it, stay in the L1 cache.
inline constexpr Index kTileRows = 64;

// The same on every instruction set, so that moments from different machines add.
constexpr Index padded(Index columns) { return (columns + 3) / 4 * 4; }

// V vector registers: a vertical strip of one tile row.
template <int V>
struct Strip {
  static constexpr Index kWidth = V * kLanes;
  Packet v[V];  // NOLINT(modernize-avoid-c-arrays): std::array drops the vector attributes

  template <class F>
  static EIGEN_ALWAYS_INLINE Strip make(const F& f) {
    Strip s;
    for (int i = 0; i < V; ++i) s.v[i] = f(i);
    return s;
  }
  static EIGEN_ALWAYS_INLINE Strip all(double x) {
    return make([&](int) { return Eigen::internal::pset1<Packet>(x); });
  }
  static EIGEN_ALWAYS_INLINE Strip load(const double* from) {
    return make([&](int i) { return Eigen::internal::ploadu<Packet>(from + i * kLanes); });
  }
  EIGEN_ALWAYS_INLINE void store(double* to) const {
    for (int i = 0; i < V; ++i) Eigen::internal::pstoreu(to + i * kLanes, v[i]);
  }
  EIGEN_ALWAYS_INLINE Strip operator+(const Strip& o) const {
    return make([&](int i) { return Eigen::internal::padd(v[i], o.v[i]); });
  }
  EIGEN_ALWAYS_INLINE Strip operator-(const Strip& o) const {
    return make([&](int i) { return Eigen::internal::psub(v[i], o.v[i]); });
  }
  EIGEN_ALWAYS_INLINE Strip operator*(const Strip& o) const {
    return make([&](int i) { return Eigen::internal::pmul(v[i], o.v[i]); });
  }
  EIGEN_ALWAYS_INLINE Strip operator*(double x) const { return *this * all(x); }
  // this += a * b
  EIGEN_ALWAYS_INLINE void add(const Strip& a, const Strip& b) {
    for (int i = 0; i < V; ++i) v[i] = Eigen::internal::pmadd(a.v[i], b.v[i], v[i]);
  }
  EIGEN_ALWAYS_INLINE void add(const Strip& a, double x) { add(a, all(x)); }
};

// Covers columns [begin, end) with calls body(zero strip, first column); the strip gives the type.
template <class Body>
EIGEN_ALWAYS_INLINE void for_strips(Index begin, Index end, const Body& body) {
  Index j = begin;
  for (; j + 3 * kLanes <= end; j += 3 * kLanes) body(Strip<3>::all(0), j);
  if (j + 2 * kLanes <= end) {
    body(Strip<2>::all(0), j);
  } else if (j < end) {
    body(Strip<1>::all(0), j);
  }
}

// to += factor * from
inline void add_scaled(double* to, const double* from, double factor, Index width) {
  for (Index j = 0; j < width; j += kLanes) {
    Strip<1> sum = Strip<1>::load(to + j);
    sum.add(Strip<1>::load(from + j), factor);
    sum.store(to + j);
  }
}

// to = factor * from
inline void set_scaled(double* to, const double* from, double factor, Index width) {
  for (Index j = 0; j < width; j += kLanes) (Strip<1>::load(from + j) * factor).store(to + j);
}

// gram += tile' tile, on and below the diagonal blocks of the row-major (width x width) gram.
inline void add_cross_product(const double* tile, Index rows, Index width, double* gram) {
  for (Index i = 0; i < width; i += 4) {
    for_strips(0, i + 4, [&](auto zero, Index j) {
      using S = decltype(zero);
      S s0 = zero;
      S s1 = zero;
      S s2 = zero;
      S s3 = zero;
      for (const double* row = tile; row != tile + rows * width; row += width) {
        const S x = S::load(row + j);
        s0.add(x, row[i]);
        s1.add(x, row[i + 1]);
        s2.add(x, row[i + 2]);
        s3.add(x, row[i + 3]);
      }
      double* out = gram + i * width + j;
      (S::load(out) + s0).store(out);
      (S::load(out + width) + s1).store(out + width);
      (S::load(out + 2 * width) + s2).store(out + 2 * width);
      (S::load(out + 3 * width) + s3).store(out + 3 * width);
    });
  }
}

// A matrix laid out to multiply tiles from the right.
class TileMap {
 public:
  TileMap() = default;
  explicit TileMap(const Matrix& map) : map_(RowMatrix::Zero(map.rows(), padded(map.cols()))) {
    map_.leftCols(map.cols()) = map;
  }

  bool empty() const { return map_.size() == 0; }
  Index width() const { return map_.cols(); }

  // out (rows x width()) = in (rows x in_width) * map
  void apply(const double* in, Index rows, Index in_width, double* out) const {
    const Index w = width();
    for (Index t = 0; t < rows; t += 4) {
      // Past the end, the last row is simply computed again.
      const Index t1 = std::min(t + 1, rows - 1);
      const Index t2 = std::min(t + 2, rows - 1);
      const Index t3 = std::min(t + 3, rows - 1);
      for_strips(0, w, [&](auto zero, Index j) {
        using S = decltype(zero);
        S s0 = zero;
        S s1 = zero;
        S s2 = zero;
        S s3 = zero;
        for (Index i = 0; i < map_.rows(); ++i) {
          const S m = S::load(map_.data() + i * w + j);
          s0.add(m, in[t * in_width + i]);
          s1.add(m, in[t1 * in_width + i]);
          s2.add(m, in[t2 * in_width + i]);
          s3.add(m, in[t3 * in_width + i]);
        }
        s0.store(out + t * w + j);
        s1.store(out + t1 * w + j);
        s2.store(out + t2 * w + j);
        s3.store(out + t3 * w + j);
      });
    }
  }

 private:
  RowMatrix map_;
};

}  // namespace arpanel::detail
