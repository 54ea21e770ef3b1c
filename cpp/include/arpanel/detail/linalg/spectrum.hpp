// The eigenvalues and eigenvectors of a small symmetric matrix, by Jacobi's rotations. Eigen's
// solver is slow to compile, and these matrices are too small to need it.
#pragma once

#include <cmath>
#include <utility>

#include "arpanel/types.hpp"

namespace arpanel::detail {

// The rotation that makes [aa, ab; ab, bb] diagonal.
class Rotation {
 public:
  Rotation(double aa, double ab, double bb) {
    const double zeta = (bb - aa) / (2 * ab);
    const double tangent = std::copysign(1.0, zeta) / (std::abs(zeta) + std::sqrt(1 + zeta * zeta));
    c_ = 1 / std::sqrt(1 + square(tangent));
    s_ = c_ * tangent;
  }

  void turn(double* x, double* y, Index size, Index stride = 1) const {
    for (Index t = 0; t < size * stride; t += stride) {
      const double before = std::exchange(x[t], c_ * x[t] - s_ * y[t]);
      y[t] = s_ * before + c_ * y[t];
    }
  }

 private:
  double c_, s_;
};

struct Spectrum {
  Vector values;
  Matrix vectors;

  explicit Spectrum(Matrix a) : vectors(Matrix::Identity(a.rows(), a.rows())) {
    const Index n = a.rows();
    for (int sweep = 0, rotations = 1; rotations > 0 && sweep < 40; ++sweep) {
      rotations = 0;
      for (Index j = 0; j < n; ++j) {
        for (Index i = 0; i < j; ++i) {
          if (!(square(a(i, j)) > 1e-28 * std::abs(a(i, i) * a(j, j)) + 1e-200)) continue;
          const Rotation rotation(a(i, i), a(i, j), a(j, j));
          rotation.turn(&a(0, i), &a(0, j), n);
          rotation.turn(&a(i, 0), &a(j, 0), n, n);
          rotation.turn(&vectors(0, i), &vectors(0, j), n);
          ++rotations;
        }
      }
    }
    values = a.diagonal();
  }
};

}  // namespace arpanel::detail
