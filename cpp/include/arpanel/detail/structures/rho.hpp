// Powers of rho that keep their precision as |rho| nears 1.
#pragma once

#include <cmath>

#include "arpanel/model.hpp"

namespace arpanel::detail {

// phi = rho^d, with 1 - phi and 1 + phi.
struct Decay {
  double phi, minus, plus;
  double unexplained() const { return minus * plus; }  // 1 - phi^2
  double tau() const { return minus / plus; }
};

class Rho {
 public:
  explicit Rho(double value) : Rho(value, 1 - std::abs(value)) {}

  Rho(const ErrorModel& model, bool continuous) : Rho(model.rho) {
    if (!continuous) return;
    require(model.rho >= 0, "rho cannot be negative in continuous time");
    rate_ = model.rate.value_or(-std::log(model.rho));
    slack_ = -std::expm1(-rate_);
  }

  // rho = tanh(z), without rounding 1 - |rho| to the spacing of doubles near 1.
  static Rho from_z(double z) { return {std::tanh(z), 2 / (1 + std::exp(2 * std::abs(z)))}; }

  double value() const { return value_; }
  // 1 - rho^2
  double a() const { return slack_ * (rate_ > 0 ? 2 - slack_ : 1 + std::abs(value_)); }

  Decay decay(std::int64_t steps) const {
    if (steps == 0) return {1, 0, 2};
    double size = std::abs(value_);
    double rest = slack_;
    if (steps > 1) {
      const double exponent = real(steps) * (size < 0.5 ? std::log(size) : std::log1p(-slack_));
      size = std::exp(exponent);
      rest = size < 0.5 ? 1 - size : -std::expm1(exponent);
    }
    if (value_ < 0 && steps % 2 != 0) return {-size, 1 + size, rest};
    return {size, rest, 1 + size};
  }

  // In continuous time: -log(rho), and the decay over any distance.
  double rate() const { return rate_; }
  Decay decay_over(double distance) const {
    const double exponent = distance > 0 ? -rate_ * distance : 0;
    if (exponent < -0.25) {  // exp is the quicker, and from here on nothing cancels
      const double phi = std::exp(exponent);
      return {phi, 1 - phi, 1 + phi};
    }
    const double minus = -std::expm1(exponent);
    return {1 - minus, minus, 2 - minus};
  }

  // d(rho^steps)/d(rho)
  double slope(std::int64_t steps) const { return real(steps) * decay(steps - 1).phi; }

 private:
  Rho(double value, double slack) : value_(value), slack_(slack) {}

  double value_, slack_;  // slack_ = 1 - |rho|
  double rate_ = kNaN;
};

}  // namespace arpanel::detail
