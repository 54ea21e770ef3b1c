// The gradient and Hessian of a function in a box, from its values at a few points.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "arpanel/detail/linalg/multiply.hpp"

namespace arpanel::detail {

struct Value {
  double value = kInf, noise = 0;  // and its rounding error
};

// A coordinate, in units in which the function bends over distances of about 1.
struct Axis {
  double low, high;
  bool fades = false;  // the function levels off towards the bounds, so has no slope there
};

// Directions along which a quadratic separates. Direction j moves axis j by 1, and the earlier free
// axes so that they stay at their best. In a narrow valley, the last therefore follows its floor.
struct Conjugate {
  Matrix directions;
  Vector curvatures;

  Conjugate(const Matrix& hessian, const std::vector<bool>& free)
      : directions(Matrix::Identity(hessian.rows(), hessian.rows())),
        curvatures(hessian.diagonal()) {
    for (Index j = 0; j < hessian.rows(); ++j) {
      for (Index i = 0; i < j && free[j]; ++i) {
        const double pull = directions.col(i).dot(hessian.col(j));
        if (!free[i] || !(std::abs(pull) < 1e3 * curvatures[i])) continue;
        directions.col(j) -= pull / curvatures[i] * directions.col(i);
        curvatures[j] -= pull * pull / curvatures[i];
      }
    }
  }

  // Newton's step along direction j. It is downhill even if the function curves downwards.
  Vector step(Index j, const Vector& gradient) const {
    const double slope = directions.col(j).dot(gradient);
    return directions.col(j) * (-slope / (std::abs(curvatures[j]) + 1e-100));
  }
};

// Differences of widths h along `directions`, which are as in Conjugate, or empty for the axes.
// They are one-sided at a bound, and left out where an axis has faded. Given the Hessian, which
// goes with the axes, one point for each is enough.
class Stencil {
 public:
  Stencil(const Vector& x, const Vector& h, const std::vector<Axis>& axes,
          const Matrix& directions = {}, Matrix known = {})
      : known_(std::move(known)) {
    if (directions.size() > 0 && known_.size() == 0 && lay_out(x, h, axes, directions)) return;
    lay_out(x, h, axes, Matrix::Identity(x.size(), x.size()));
  }

  const std::vector<Vector>& points() const { return points_; }

  // An axis without differences gets no slope and unit curvature.
  void read(const Value* f, Vector& gradient, Matrix& hessian) const {
    gradient.setZero(points_[0].size());
    hessian.setIdentity(gradient.size(), gradient.size());
    if (known_.size() > 0) hessian = known_;
    for (Index a = 0; a < length(arms_); ++a) {
      const auto [i, first, second, at] = arms_[a];
      const double slope = (f[at].value - f[0].value) / first;
      if (known_.size() == 0) {
        hessian(i, i) = 2 * (slope - (f[at + 1].value - f[0].value) / second) / (first - second);
        for (Index b = 0; b < a; ++b) {
          const double there = (f[at + 2 + b].value - f[arms_[b].at].value) / first;
          hessian(i, arms_[b].axis) = hessian(arms_[b].axis, i) = (there - slope) / arms_[b].first;
        }
      }
      gradient[i] = slope - hessian(i, i) * first / 2;
    }
    // Back to the axes: each is its direction less multiples of the earlier axes.
    for (Index j = 0; j < gradient.size(); ++j) {
      for (Index i = 0; i < j; ++i) {
        gradient[j] -= directions_(i, j) * gradient[i];
        hessian.col(j) -= directions_(i, j) * hessian.col(i);
        hessian.row(j) -= directions_(i, j) * hessian.row(i);
      }
    }
  }

 private:
  struct Arm {
    Index axis;
    double first, second;
    Index at;  // its first point
  };

  // Returns whether all the points lie in the box.
  bool lay_out(const Vector& x, const Vector& h, const std::vector<Axis>& axes,
               const Matrix& directions) {
    points_ = {x};
    arms_.clear();
    directions_ = directions;
    for (Index i = 0; i < x.size(); ++i) {
      if (axes[i].fades && (x[i] <= axes[i].low || x[i] >= axes[i].high)) continue;
      const double first = x[i] + 2 * h[i] > axes[i].high ? -h[i] : h[i];
      const double second =
          x[i] - first < axes[i].low || x[i] - first > axes[i].high ? 2 * first : -first;
      arms_.push_back({i, first, second, length(points_)});
      points_.emplace_back(x + first * directions.col(i));
      if (known_.size() > 0) continue;
      points_.emplace_back(x + second * directions.col(i));
      for (Index a = 0; a + 1 < length(arms_); ++a) {
        points_.push_back(Vector(points_[arms_[a].at] + first * directions.col(i)));
      }
    }
    for (const Vector& point : points_) {
      for (Index i = 0; i < x.size(); ++i) {
        if (point[i] < axes[i].low || point[i] > axes[i].high) return false;
      }
    }
    return true;
  }

  Matrix known_, directions_;
  std::vector<Vector> points_;
  std::vector<Arm> arms_;
};

}  // namespace arpanel::detail
