// The deviance of the AR(1) structure as a function of two coordinates, whichever route gives it.
//
// z = atanh(rho), and s = asinh(sqrt(lambda q)) for a typical q. They straighten the ridge between
// rho and lambda, and as the deviance is even in s, lambda = 0 is an ordinary stationary point.
#pragma once

#include <vector>

#include "arpanel/detail/likelihood/descent.hpp"
#include "arpanel/model.hpp"

namespace arpanel::detail {

inline constexpr double kMaxRho = 1 - 1e-10;
inline constexpr double kMaxZ = 11.859499055225202;  // atanh(kMaxRho)
inline constexpr double kMaxS = 30;                  // sd(mu) / sd(eps) is then about 1e12

struct Point {
  double z = 0, s = 0, value = kInf, noise = 0;
  bool converged = true;

  bool beats(const Point& other) const { return value < other.value - noise - other.noise; }
};

// The values of z that a search must cover.
struct Reach {
  double low = -kMaxZ;  // the upper bound is always kMaxZ
  double mean_gap = 1;  // in steps
  bool continuous = false;
};

class Surface {
 public:
  explicit Surface(const Options& options) : options_(options) {}
  Surface(const Surface&) = delete;
  Surface& operator=(const Surface&) = delete;
  virtual ~Surface() = default;

  bool free_rho() const { return !options_.rho; }
  bool free_ratio() const {
    return options_.effects == Effects::Random && !options_.variance_ratio;
  }

  virtual Value at(double z, double s) = 0;
  virtual ErrorModel model(double z, double s) = 0;

  // Several values at once, which may save passes over the rows.
  virtual std::vector<Value> at_all(const std::vector<Point>& points) {
    std::vector<Value> out;
    out.reserve(points.size());
    for (const Point& p : points) out.push_back(at(p.z, p.s));
    return out;
  }

 protected:
  ErrorModel held() const { return options_.held(); }

 private:
  Options options_;
};

}  // namespace arpanel::detail
