// Register-level kernels on tiles: row-major blocks whose rows are zero-padded to a multiple of 4.
#pragma once

#include <algorithm>
#include <type_traits>

#include "arpanel/types.hpp"

#ifdef __GNUC__
#define ARPANEL_UNROLL _Pragma("GCC unroll 4")
#else
#define ARPANEL_UNROLL
#endif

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
  EIGEN_ALWAYS_INLINE double dot(const Strip& o) const {
    Packet sum = Eigen::internal::pmul(v[0], o.v[0]);
    for (int i = 1; i < V; ++i) sum = Eigen::internal::pmadd(v[i], o.v[i], sum);
    return Eigen::internal::predux(sum);
  }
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

EIGEN_ALWAYS_INLINE void prefetch(std::uintptr_t address) {
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  Eigen::internal::prefetch(reinterpret_cast<const double*>(address));
}

// Row t of `out` receives element t of each of kLanes columns, for t < kLanes.
EIGEN_ALWAYS_INLINE void transpose_square(const double* const* columns, double* out, Index width) {
  Eigen::internal::PacketBlock<Packet, kLanes> square;
  for (Index i = 0; i < kLanes; ++i) square.packet[i] = Eigen::internal::ploadu<Packet>(columns[i]);
  Eigen::internal::ptranspose(square);
  for (Index t = 0; t < kLanes; ++t) Eigen::internal::pstoreu(out + t * width, square.packet[t]);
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

// Four rows of a product, over one strip of its columns, held in registers.
template <class S>
struct FourRows {
  S s0 = S::all(0), s1 = s0, s2 = s0, s3 = s0;

  EIGEN_ALWAYS_INLINE void add(const S& x, const double* four) {
    s0.add(x, four[0]);
    s1.add(x, four[1]);
    s2.add(x, four[2]);
    s3.add(x, four[3]);
  }
  EIGEN_ALWAYS_INLINE void add_to(double* out, Index width) const {
    (S::load(out) + s0).store(out);
    (S::load(out + width) + s1).store(out + width);
    (S::load(out + 2 * width) + s2).store(out + 2 * width);
    (S::load(out + 3 * width) + s3).store(out + 3 * width);
  }
};

// `width` is an Index, or a constant of that value, which turns the addresses into offsets.
template <class Width>
void add_cross_product_of(const double* tile, Index rows, Width width, double* gram) {
  Index i = 0;
  if (kLanes == 4 && width >= 8) {
    // Alone, the first four rows have too few sums to hide the latency of the additions.
    FourRows<Strip<1>> top;
    FourRows<Strip<2>> next;
    ARPANEL_UNROLL
    for (Index t = 0; t < rows; ++t) {
      const double* row = tile + t * width;
      const Strip<2> x = Strip<2>::load(row);
      top.add({{x.v[0]}}, row);
      next.add(x, row + 4);
    }
    top.add_to(gram, width);
    next.add_to(gram + 4 * width, width);
    i = 8;
  }
  for (; i < width; i += 4) {
    for_strips(0, i + 4, [&](auto zero, Index j) {
      using S = decltype(zero);
      FourRows<S> sums;
      ARPANEL_UNROLL
      for (Index t = 0; t < rows; ++t)
        sums.add(S::load(tile + t * width + j), tile + t * width + i);
      sums.add_to(gram + i * width + j, width);
    });
  }
}

// gram += tile' tile, on and below the diagonal blocks of the row-major (width x width) gram.
EIGEN_DONT_INLINE inline void add_cross_product(const double* tile, Index rows, Index width,
                                                double* gram) {
  if (width == 8) {
    add_cross_product_of(tile, rows, std::integral_constant<Index, 8>(), gram);
  } else if (width == 12) {
    add_cross_product_of(tile, rows, std::integral_constant<Index, 12>(), gram);
  } else {
    add_cross_product_of(tile, rows, width, gram);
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
    const Index depth = map_.rows();
    const double* map = map_.data();
    for_strips(0, w, [=](auto zero, Index j) {
      using S = decltype(zero);
      for (Index t = 0; t < rows; t += 4) {
        // Past the end, the last row is simply computed again.
        const Index t1 = std::min(t + 1, rows - 1);
        const Index t2 = std::min(t + 2, rows - 1);
        const Index t3 = std::min(t + 3, rows - 1);
        const double* in0 = in + t * in_width;
        const double* in1 = in + t1 * in_width;
        const double* in2 = in + t2 * in_width;
        const double* in3 = in + t3 * in_width;
        FourRows<S> sums;
        for (Index i = 0; i < depth; ++i) {
          const S m = S::load(map + i * w + j);
          sums.s0.add(m, in0[i]);
          sums.s1.add(m, in1[i]);
          sums.s2.add(m, in2[i]);
          sums.s3.add(m, in3[i]);
        }
        sums.s0.store(out + t * w + j);
        sums.s1.store(out + t1 * w + j);
        sums.s2.store(out + t2 * w + j);
        sums.s3.store(out + t3 * w + j);
      }
    });
  }

 private:
  RowMatrix map_;
};

}  // namespace arpanel::detail
