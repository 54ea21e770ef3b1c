// ARMA coefficients from partial autocorrelations, which are free to lie anywhere from -1 to 1.
#pragma once

#include <cmath>

#include "arpanel/errors.hpp"

namespace arpanel {

// phi of nu_t = phi_1 nu_t-1 + ... + eps_t, by the recursion of Durbin and Levinson.
inline Vector ar_coefficients(const Vector& partials) {
  Vector out = partials;
  for (Index k = 1; k < out.size(); ++k) {
    out.head(k) -= (partials[k] * out.head(k).reverse()).eval();
  }
  return out;
}

// theta of nu_t = ... + eps_t + theta_1 eps_t-1 + ...
inline Vector ma_coefficients(const Vector& partials) { return -ar_coefficients(-partials); }

// The reverse of ar_coefficients(). For MA coefficients it is -ar_partials(-theta).
inline Vector ar_partials(Vector coefficients) {
  for (Index k = coefficients.size() - 1; k >= 0; --k) {
    const double last = coefficients[k];
    detail::require(std::abs(last) < 1, "the coefficients are not those of a stationary process");
    coefficients.head(k) =
        ((coefficients.head(k) + last * coefficients.head(k).reverse()) / (1 - last * last)).eval();
  }
  return coefficients;
}

}  // namespace arpanel
