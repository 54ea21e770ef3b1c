// Minimises the deviance: a coarse grid, then Newton's method from each of its valleys.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "arpanel/detail/likelihood.hpp"

namespace arpanel::detail {

inline constexpr double kMaxRho = 1 - 1e-10;
inline constexpr double kMaxZ = 11.859499055225202;  // atanh(kMaxRho)
inline constexpr double kMaxS = 30;                  // sd(mu) / sd(eps) is then about 1e12

struct Point {
  double z = 0, s = 0, value = kInf, noise = 0;
  bool converged = true;

  bool beats(const Point& other) const { return value < other.value - noise - other.noise; }
};

class Optimiser {
 public:
  explicit Optimiser(Deviance& deviance) : deviance_(&deviance) {}

  // With long gaps, correlations of any size need rho nearer to 1: the grid reaches that far.
  Point minimise(double mean_gap) {
    std::vector<double> zs{0};
    std::vector<double> ss{0};
    if (deviance_->free_ratio()) ss = {0, 0.45, 0.9, 1.5, 2.3, 3.5, 5.5};
    if (deviance_->free_rho()) {
      zs = {2.8, 2.0, 1.4, 0.9, 0.45, 0.05, -0.4, -0.9, -1.6, -2.6};
      for (int i = 1; zs.front() < std::min(3 + std::log(mean_gap) / 2, kMaxZ - 1); ++i) {
        zs.insert(zs.begin(), 2.8 + 0.8 * i);
        if (i > 1) zs.push_back(-2.6 - 0.8 * (i - 1));
      }
    }
    Point best;
    for (const Point& start : valleys(zs, ss)) {
      const Point found = refine(start);
      // Of equal optima the positive rho is kept: with only even gaps, its sign is unknown.
      if (found.beats(best) || (best.z < 0 && found.z > 0 && !best.beats(found))) best = found;
    }
    return best;
  }

  // The nearest optimum. One that a boundary matches is moved onto that boundary.
  Point refine(const Point& start) {
    bool move_z = deviance_->free_rho();
    const bool move_s = deviance_->free_ratio();
    Point best = newton(at(start.z, start.s), move_z, move_s);
    if (move_z && std::abs(best.z) > 3) {
      const Point edge = newton(at(std::copysign(kMaxZ, best.z), best.s), false, move_s);
      if (!best.beats(edge)) best = edge;
      move_z = std::abs(best.z) < kMaxZ;
    }
    if (move_s && best.s != 0) {
      const Point edge = at(best.z, 0);
      if (!best.beats(edge)) best = newton(edge, move_z, false);
    }
    return best;
  }

 private:
  Point at(double z, double s) {
    const double value = (*deviance_)(z, s);
    if (std::isnan(value)) return {z, s};
    return {z, s, value, deviance_->noise()};
  }

  // The grid's local minima, best first. Each end of the range of s also offers its own best:
  // when the within and between regressions disagree, each has a maximum of the likelihood.
  std::vector<Point> valleys(const std::vector<double>& zs, const std::vector<double>& ss) {
    const Index rows = length(zs);
    const Index cols = length(ss);
    std::vector<Point> grid;
    grid.reserve(rows * cols);
    for (const double z : zs) {
      for (const double s : ss) grid.push_back(at(z, s));
    }
    const auto value = [&](Index i, Index j) {
      return i < 0 || j < 0 || i == rows || j == cols ? kInf : grid[i * cols + j].value;
    };
    std::vector<Point> out;
    for (Index i = 0; i < rows; ++i) {
      for (Index j = 0; j < cols; ++j) {
        const double here = value(i, j);
        if (here < value(i - 1, j) && here <= value(i + 1, j) && here < value(i, j - 1) &&
            here <= value(i, j + 1)) {
          out.push_back(grid[i * cols + j]);
        }
      }
    }
    std::stable_sort(out.begin(), out.end(), [](Point a, Point b) { return a.value < b.value; });
    out.resize(std::min<std::size_t>(out.size(), 5));
    return out;
  }

  // Newton's step, from differences whose error in the gradient is O(h^4). Directions that curve
  // downwards are followed downhill, which also leads away from a saddle at s = 0.
  std::array<double, 2> direction(const Point& p, bool move_z, bool move_s, bool& convex) {
    constexpr double h = 4e-3;
    Deviance& f = *deviance_;
    const auto slope = [](double up, double down, double up2, double down2) {
      return (8 * (up - down) - (up2 - down2)) / (12 * h);
    };
    double gz = 0;
    double gs = 0;
    double zz = 1;
    double ss = 1;
    double zs = 0;
    if (move_s) {
      const double up = f(p.z, p.s + h);
      const double down = f(p.z, p.s - h);
      gs = slope(up, down, f(p.z, p.s + 2 * h), f(p.z, p.s - 2 * h));
      ss = (up + down - 2 * p.value) / (h * h);
    }
    if (move_z) {
      const double up = f(p.z + h, p.s);
      const double both_up = move_s ? f(p.z + h, p.s + h) : 0;
      const double down = f(p.z - h, p.s);
      const double both_down = move_s ? f(p.z - h, p.s - h) : 0;
      const double up2 = f(p.z + 2 * h, p.s);
      gz = slope(up, down, up2, f(p.z - 2 * h, p.s));
      zz = (up + down - 2 * p.value) / (h * h);
      if (move_s) zs = ((both_up + both_down - 2 * p.value) / (h * h) - zz - ss) / 2;
    }

    const double angle = zs == 0 ? 0 : std::atan(2 * zs / (zz - ss)) / 2;
    const double c = std::cos(angle);
    const double s = std::sin(angle);
    convex = true;
    const auto along = [&](double u, double v) {
      const double gradient = u * gz + v * gs;
      const double curvature = u * u * zz + 2 * u * v * zs + v * v * ss;
      convex = convex && curvature > 0;
      if (curvature > 0) return std::clamp(-gradient / curvature, -1.5, 1.5);
      const double size = curvature < -p.noise / (h * h) ? 0.5 : 0;
      return (gradient > 0 ? -1 : 1) * (std::abs(gradient) > p.noise / h ? 1 : size);
    };
    const double first = along(c, s);
    const double second = along(-s, c);
    return {c * first - s * second, s * first + c * second};
  }

  Point newton(Point p, bool move_z, bool move_s) {
    for (int iteration = 0; iteration < 200; ++iteration) {
      if ((!move_z && !move_s) || p.value == kInf) return p;
      bool convex = true;
      auto [dz, ds] = direction(p, move_z, move_s, convex);
      const bool last = convex && std::max(std::abs(dz), std::abs(ds)) < 1e-5;
      Point next;
      for (int halving = 0; halving < 40; ++halving, dz /= 2, ds /= 2) {
        next = at(std::clamp(p.z + dz, -kMaxZ, kMaxZ), std::min(std::abs(p.s + ds), kMaxS));
        if (next.value <= p.value + p.noise) break;
      }
      if (!(next.value <= p.value + p.noise)) return p;
      if (last || !next.beats(p)) return next;
      p = next;
      move_z = move_z && std::abs(p.z) < kMaxZ;
    }
    p.converged = false;
    return p;
  }

  Deviance* deviance_;
};

}  // namespace arpanel::detail
