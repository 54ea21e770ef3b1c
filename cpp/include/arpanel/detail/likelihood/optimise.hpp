// The global search of a deviance that is cheap to evaluate: a coarse grid, then Newton's method
// from each of its valleys.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "arpanel/detail/likelihood/surface.hpp"

namespace arpanel::detail {

class Optimiser {
 public:
  // Newton's method stops after a step that is shorter than `last_step`.
  Optimiser(Surface& deviance, const Reach& reach, double last_step = 1e-5)
      : deviance_(&deviance), reach_(reach), last_step_(last_step) {}

  // With long gaps, correlations of any size need rho nearer to 1: the grid reaches that far.
  // A small panel's likelihood can have narrow valleys anywhere, and is cheap: its grid is finer.
  Point minimise(Index rows) {
    const double mean_gap = reach_.continuous ? 1 : reach_.mean_gap;
    std::vector<double> zs{0};
    if (deviance_->free_rho()) {
      const double spacing = rows <= 5000 ? 0.45 : 0.75;
      const int reach = static_cast<int>(std::min(3.3 + std::log(mean_gap) / 2, kMaxZ) / spacing);
      zs.clear();
      // Not 0 itself, which is a stationary point when no gap is one step.
      const int last = reach_.continuous ? static_cast<int>(reach_.low / spacing) : -reach;
      for (int i = reach; i >= last; --i) zs.push_back(i == 0 ? 0.05 : i * spacing);
    }
    Point best;
    // Of equal optima the positive rho is kept: with only even gaps, its sign is unknown.
    const auto consider = [&](const Point& found) {
      const bool mirrored = !reach_.continuous && best.z < 0 && found.z > 0 && !best.beats(found);
      const bool better = found.beats(best) || mirrored;
      optima_.insert(better ? optima_.begin() : optima_.end(), found);
      if (better) best = found;
    };
    for (const Point& start : valleys(zs)) consider(refine(start));
    // With mostly even gaps, -rho fits nearly as well as rho.
    if (deviance_->free_rho() && mean_gap > 1) {
      const Point mirror = at(-best.z, best.s);
      if (mirror.value < best.value + kNear) consider(refine(mirror));
    }
    return best;
  }

  // All that minimise() found, the best first.
  const std::vector<Point>& optima() const { return optima_; }

  // The nearest optimum. One that a boundary matches is moved onto that boundary.
  Point refine(const Point& start) {
    bool move_z = deviance_->free_rho();
    const bool move_s = deviance_->free_ratio();
    Point best = newton(at(start.z, start.s), move_z, move_s);
    if (move_z && (std::abs(best.z) > 3 || (reach_.continuous && best.z < 0))) {
      const Point edge = newton(at(best.z > 0 ? kMaxZ : reach_.low, best.s), false, move_s);
      if (!best.beats(edge)) best = edge;
      move_z = inside(best.z);
    }
    if (move_s && best.s != 0) {
      Point edge = at(best.z, 0);
      if (edge.value < best.value + kNear) edge = newton(edge, move_z, false);
      if (!best.beats(edge)) best = edge;
    }
    return best;
  }

 private:
  static constexpr double kNear = 4;  // a rival this close in deviance is worth refining

  Point at(double z, double s) {
    if (std::isnan(s)) return {z, s};
    const Value found = deviance_->at(z, s);
    if (std::isnan(found.value)) return {z, s};
    return {z, s, found.value, found.noise};
  }

  bool inside(double z) const { return z > reach_.low && z < kMaxZ; }

  // The local minima in s, roughly. There can be two: when the within and between regressions
  // disagree, each has its own maximum of the likelihood.
  std::vector<Point> along_s(double z) {
    std::vector<Point> line{at(z, 0)};
    if (!deviance_->free_ratio()) return line;
    for (const double s : {0.5, 1.0, 1.7, 2.7, 4.2, 6.5, 10.0, 15.0}) {
      if (s > 7 && line.back().value >= line[line.size() - 2].value) break;
      line.push_back(at(z, s));
    }
    std::vector<Point> minima;
    for (Index j = 0; j < length(line); ++j) {
      const Point& here = line[j];
      const bool last = j + 1 == length(line);
      if ((j > 0 && here.value >= line[j - 1].value) || (!last && here.value > line[j + 1].value)) {
        continue;
      }
      minima.push_back(here);
      if (j == 0 || last) continue;
      // The vertex of the parabola through the three points.
      const double left = (here.value - line[j - 1].value) / (here.s - line[j - 1].s);
      const double right = (line[j + 1].value - here.value) / (line[j + 1].s - here.s);
      const double span = (line[j + 1].s - line[j - 1].s) / 2;
      const Point vertex = at(z, (line[j - 1].s + here.s) / 2 - span * left / (right - left));
      if (vertex.value < here.value) minima.back() = vertex;
    }
    return minima;
  }

  // Those minima that the neighbouring values of z do not better nearby, best first.
  std::vector<Point> valleys(const std::vector<double>& zs) {
    std::vector<std::vector<Point>> lines(zs.size() + 2);
    for (Index i = 0; i < length(zs); ++i) lines[i + 1] = along_s(zs[i]);
    std::vector<Point> out;
    for (Index i = 1; i <= length(zs); ++i) {
      for (const Point& here : lines[i]) {
        const auto better = [&](const Point& other) {
          const bool lower =
              other.z > here.z ? other.value <= here.value : other.value < here.value;
          return lower && std::abs(other.s - here.s) < 1;
        };
        if (std::none_of(lines[i - 1].begin(), lines[i - 1].end(), better) &&
            std::none_of(lines[i + 1].begin(), lines[i + 1].end(), better)) {
          out.push_back(here);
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
    const auto f = [&](double z, double s) { return deviance_->at(z, s).value; };
    const auto slope = [=](double up, double down, double up2, double down2) {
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
      const bool last = convex && std::max(std::abs(dz), std::abs(ds)) < last_step_;
      Point next;
      for (int halving = 0; halving < 40; ++halving, dz /= 2, ds /= 2) {
        next = at(std::clamp(p.z + dz, reach_.low, kMaxZ), std::min(std::abs(p.s + ds), kMaxS));
        if (next.value <= p.value + p.noise) break;
      }
      if (!(next.value <= p.value + p.noise)) return p;
      if (last || !next.beats(p)) return next;
      p = next;
      move_z = move_z && inside(p.z);
    }
    p.converged = false;
    return p;
  }

  Surface* deviance_;
  Reach reach_;
  double last_step_;
  std::vector<Point> optima_;
};

}  // namespace arpanel::detail
