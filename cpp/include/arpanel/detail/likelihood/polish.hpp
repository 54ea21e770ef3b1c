// The optimum of a dear deviance, from the optima of a cheap one that resembles it.
#pragma once

#include <vector>

#include "arpanel/detail/likelihood/optimise.hpp"

namespace arpanel::detail {

// A surface in the coordinates of a Descent: those of z and u = log(1 + lambda q) that are free.
// Unlike s, u has a slope at lambda = 0, so a step can land on that boundary exactly.
class Chart {
 public:
  Chart(const Surface& surface, const Reach& reach) : with_z_(surface.free_rho()) {
    if (with_z_) axes_.push_back({reach.low, kMaxZ, true});
    if (surface.free_ratio()) axes_.push_back({0, to_u(kMaxS)});
  }

  const std::vector<Axis>& axes() const { return axes_; }

  Vector to_vector(const Point& p) const {
    const Vector both{{p.z, to_u(p.s)}};
    return both.segment(with_z_ ? 0 : 1, length(axes_));
  }

  Point to_point(const Vector& x) const {
    Point out{with_z_ ? x[0] : 0};
    if (x.size() == (with_z_ ? 1 : 0)) return out;
    const double u = x[x.size() - 1];
    out.s = u >= axes_.back().high ? kMaxS : std::asinh(std::sqrt(std::expm1(u)));
    return out;
  }

  Function function(Surface& surface) const {
    return [this, &surface](const std::vector<Vector>& xs) {
      std::vector<Point> points;
      points.reserve(xs.size());
      for (const Vector& x : xs) points.push_back(to_point(x));
      return surface.at_all(points);
    };
  }

 private:
  static double to_u(double s) { return std::log1p(square(std::sinh(s))); }

  bool with_z_;
  std::vector<Axis> axes_;
};

// Searches all of `pilot`, which rests on `rows` of `all_rows`, and descends `exact` from up to
// three of its optima. Without a pilot, from a plain guess.
inline Point polish(Surface& exact, Surface* pilot, Index rows, Index all_rows,
                    const Reach& reach) {
  std::vector<Point> starts{{0.3, 1, 0}};
  if (pilot != nullptr) {
    Optimiser optimiser(*pilot, reach, 0.03);
    if (optimiser.minimise(rows).value < kInf) starts = optimiser.optima();
  }
  const Chart chart(exact, reach);
  std::vector<Descent> descents;
  for (const Point& start : starts) {
    const auto coincides = [&](const Descent& other) {
      return (other.point() - chart.to_vector(start)).norm() < 0.05;
    };
    if (descents.size() == 3 || start.value == kInf ||
        std::any_of(descents.begin(), descents.end(), coincides)) {
      continue;
    }
    descents.emplace_back(chart.to_vector(start), chart.axes(),
                          pilot != nullptr ? chart.function(*pilot) : nullptr);
    // Chance cannot have put this one so far behind, but a few odd rows can.
    const double chance = 3 * std::sqrt(real(rows));
    if (start.value > starts[0].value + chance) {
      descents.back().try_out(chance * real(all_rows) / real(rows));
    }
  }
  const Descent best = descend(chart.function(exact), std::move(descents));
  Point out = chart.to_point(best.point());
  out.value = best.value().value;
  out.converged = best.converged();
  return out;
}

// A few columns that stand in for a wide regression, from the weights that give its residuals
// under some models: the first residual last, and before it how each of the others differs.
inline Matrix pilot_columns(const std::vector<Vector>& residuals) {
  Matrix out(residuals[0].size(), length(residuals));
  for (Index j = 1; j < out.cols(); ++j) out.col(j - 1) = residuals[j] - residuals[0];
  out.rightCols(1) = residuals[0];
  return out;
}

// A variance ratio at which the regression is nearly that within entities.
inline constexpr double kNearlyWithin = 100;

}  // namespace arpanel::detail
