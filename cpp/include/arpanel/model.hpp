// The error model, u_it = mu_i + nu_it with nu_it = rho nu_i,t-1 + eps_it, and how to estimate it.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>

#include "arpanel/errors.hpp"

namespace arpanel {

enum class Effects : std::uint8_t { Random, Fixed, None };
enum class Method : std::uint8_t { Reml, Ml, Fgls };
enum class RhoMethod : std::uint8_t { Dw, Regress, Freg, Tscorr, Theil, Nagar, Onestep, BaltagiLi };

// How the likelihood is evaluated. Moments take one pass over the rows, and then no more whatever
// the search does. Rows whitens them again in each of a few passes, which is quicker where gaps
// follow many patterns or dummies are many, and is the only way for continuous time and absorbed
// effects: those take it whatever is asked.
enum class Route : std::uint8_t { Moments, Either, Rows };

// A known error covariance, up to scale.
struct ErrorModel {
  double rho = 0;
  double variance_ratio = 0;  // var(mu) / var(eps); read with random effects only
  Effects effects = Effects::Random;
  bool drop_first = false;  // Cochrane-Orcutt: discard each entity's first filtered row
  // In continuous time, -log(rho). A short or long unit of time rounds rho to 1 or 0, but not this.
  std::optional<double> rate = std::nullopt;

  void set_rate(double value) {
    rate = value;
    rho = std::min(std::exp(-value), 1 - detail::kEps / 2);
  }

  bool operator==(const ErrorModel& o) const {
    return rho == o.rho && variance_ratio == o.variance_ratio && effects == o.effects &&
           drop_first == o.drop_first && rate == o.rate;
  }

  // The variance ratio that the effects amount to.
  double lambda() const {
    if (effects == Effects::Fixed) return detail::kInf;
    return effects == Effects::Random ? variance_ratio : 0;
  }

  void validate() const {
    detail::require(std::abs(rho) < 1, "rho must lie strictly between -1 and 1");
    detail::require(!rate || (*rate > 0 && std::abs(std::exp(-*rate) - rho) < 1e-12),
                    "rate must be positive, and equal to -log(rho)");
    detail::require(
        effects != Effects::Random || (variance_ratio >= 0 && std::isfinite(variance_ratio)),
        "variance_ratio must be finite and not negative");
  }
};

struct Options {
  Effects effects = Effects::Random;
  Method method = Method::Reml;
  std::optional<double> rho = std::nullopt,
                        variance_ratio = std::nullopt;  // a value holds it fixed
  std::optional<RhoMethod> rho_method = std::nullopt;   // FGLS: Dw, or Regress without effects
  bool drop_first = false;
  std::optional<double> rate = std::nullopt;  // as in ErrorModel, for a rho that is held
  Route route = Route::Either;

  // The model with what is held, and 0 for the rest.
  ErrorModel held() const {
    return {rho.value_or(0), variance_ratio.value_or(0), effects, drop_first, rate};
  }

  void validate() const {
    held().validate();
    detail::require(rho || !rate, "rate applies to a rho that is held");
    detail::require(effects == Effects::Random || !variance_ratio,
                    "variance_ratio applies to random effects only");
    detail::require(method == Method::Fgls || !rho_method, "rho_method applies to FGLS only");
  }
};

}  // namespace arpanel
