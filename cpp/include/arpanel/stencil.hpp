// A derivative from five points, to fourth order, with an estimate of its error.
//
// The fourth difference measures the noise in the function, and the third its curvature.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "arpanel/errors.hpp"

namespace arpanel {

struct Derivative {
  RowMatrix values;             // equations x rows
  Vector noise;                 // the length of their error, by equation
  double error = detail::kInf;  // relative
  bool faint = false;           // the function hardly moved
  bool straight = false;        // no curvature shows
};

// From the function, as equations x rows, at -2, -1, 0, 1 and 2 steps. `eps` is its precision.
inline Derivative five_point_derivative(const std::array<const double*, 5>& f, Index equations,
                                        Index rows, double step, double eps) {
  using namespace detail;
  require(equations >= 0 && rows >= 0 && step > 0 && eps > 0 &&
              std::count(f.begin(), f.end(), nullptr) == 0,
          "a derivative needs five sets of values and a positive step");
  Derivative out{RowMatrix(equations, rows), Vector::Zero(equations)};
  // Sums over the equations that move, each in units of its own size.
  double slope = 0;
  double bend = 0;
  double motion = 0;
  double rounding = 0;
  double noise = 0;
  double moving = 0;
  for (Index i = 0; i < equations; ++i) {
    std::array<double, 5> d{};  // the lengths of the differences of order 0 to 4
    for (Index t = i * rows; t < (i + 1) * rows; ++t) {
      const double centre = f[2][t];
      const double first = (f[3][t] - f[1][t]) / 2;
      const double second = (f[3][t] - centre) + (f[1][t] - centre);
      const double third = (f[4][t] - f[0][t]) / 2 - 2 * first;
      out.values.data()[t] = (first - third / 6) / step;
      d[0] += square(centre);
      d[1] += square(first);
      d[2] += square(second);
      d[3] += square(third);
      d[4] += square((f[4][t] - centre) + (f[0][t] - centre) - 4 * second);
    }
    for (double& each : d) each = std::sqrt(each);
    const double moved = d[1] + d[2] + d[3] + d[4];
    const double size = d[0] + moved;
    if (!std::isfinite(size)) return {};
    if (moved == 0) continue;
    const double own = eps * size + d[4] / 8;
    const double truncation = d[3] / 4 * (d[3] < d[1] ? d[3] / d[1] : 1);
    out.noise[i] = (own + truncation) / step;
    slope += d[1] / size;
    bend += (d[2] + d[3]) / size;
    motion += moved / size;
    rounding += own / size;
    noise += (own + truncation) / size;
    ++moving;
  }
  if (slope > 0) out.error = noise / slope;
  out.faint = motion <= 1e5 * eps * moving;
  out.straight = bend < 4 * rounding;
  return out;
}

}  // namespace arpanel
