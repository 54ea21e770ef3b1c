// The error model, u_it = mu_i + nu_it with nu_it = rho nu_i,t-1 + eps_it, and how to estimate it.
#pragma once

#include <cmath>
#include <optional>

#include "arpanel/errors.hpp"

namespace arpanel {

enum class Effects : std::uint8_t { Random, Fixed, None };
enum class Method : std::uint8_t { Reml, Ml, Fgls };
enum class RhoMethod : std::uint8_t { Dw, Regress, Freg, Tscorr, Theil, Nagar, Onestep, BaltagiLi };

// A known error covariance, up to scale.
struct ErrorModel {
  double rho = 0;
  double variance_ratio = 0;  // var(mu) / var(eps); read with random effects only
  Effects effects = Effects::Random;
  bool drop_first = false;  // Cochrane-Orcutt: discard each entity's first filtered row

  // The variance ratio that the effects amount to.
  double lambda() const {
    if (effects == Effects::Fixed) return detail::kInf;
    return effects == Effects::Random ? variance_ratio : 0;
  }

  void validate() const {
    detail::require(std::abs(rho) < 1, "rho must lie strictly between -1 and 1");
    detail::require(
        effects != Effects::Random || (variance_ratio >= 0 && std::isfinite(variance_ratio)),
        "variance_ratio must be finite and not negative");
  }
};

struct Options {
  Effects effects = Effects::Random;
  Method method = Method::Reml;
  std::optional<double> rho, variance_ratio;  // a value holds it fixed
  std::optional<RhoMethod> rho_method;        // FGLS: Dw, or Regress without effects
  bool drop_first = false;

  void validate() const {
    ErrorModel{rho.value_or(0), variance_ratio.value_or(0)}.validate();
    detail::require(effects == Effects::Random || !variance_ratio,
                    "variance_ratio applies to random effects only");
    detail::require(method == Method::Fgls || !rho_method, "rho_method applies to FGLS only");
  }
};

}  // namespace arpanel
