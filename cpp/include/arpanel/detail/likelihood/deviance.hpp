// The likelihood, with the coefficients and var(eps) profiled out.
#pragma once

#include <algorithm>
#include <vector>

#include "arpanel/detail/likelihood/conditioning.hpp"
#include "arpanel/detail/linalg/ldl.hpp"

namespace arpanel::detail {

// The sizes of the transformed regression.
struct Counts {
  Index rows, entities, absorbed, columns;

  Counts(const Moments& m, Effects effects, Index kept)
      : rows(m.rows - (m.request.drop_first ? m.entities : 0)),
        entities(m.entities - (m.request.drop_first ? m.singletons : 0)),
        absorbed(effects == Effects::Fixed ? entities : 0),
        columns(kept) {}

  Index df_resid() const { return rows - absorbed - columns; }
  double divisor(bool restricted) const { return real(restricted ? df_resid() : rows - absorbed); }
};

// -2 log-likelihood, less a constant, over z = atanh(rho) and s = asinh(sqrt(lambda q)) for a
// typical q. These coordinates straighten the ridge between rho and lambda, and as the deviance is
// even in s, lambda = 0 is a stationary point like any other.
class Deviance {
 public:
  Deviance(Conditioned& problem, const Options& options)
      : gram_(&problem.gram()),
        options_(&options),
        columns_(problem.kept()),
        ldl_(length(columns_) + 1),
        divisor_(Counts(problem.moments(), options.effects, length(columns_))
                     .divisor(options.method == Method::Reml)) {
    columns_.push_back(problem.moments().columns() - 1);
    if (options.rho) gram_->set_rho(Rho(*options.rho));
  }

  bool free_rho() const { return !options_->rho; }
  bool free_ratio() const {
    return options_->effects == Effects::Random && !options_->variance_ratio;
  }

  double operator()(double z, double s) {
    gram_->set_ratio(ratio(z, s));
    const Index n = length(columns_);
    const auto element = [&](Index i, Index j) {
      const auto [low, high] = std::minmax(columns_[i], columns_[j]);
      return gram_->total()[high * gram_->width() + low];
    };
    for (Index i = 0; i < n; ++i) {
      for (Index j = i; j < n; ++j) ldl_.row(i)[j] = element(i, j);
    }
    ldl_.factor([](double diagonal) { return kEps * std::abs(diagonal) + 1e-300; });

    // Dividing by the pivots of the first evaluation keeps the logs near 0, where they round least.
    if (units_.empty()) {
      for (Index i = 0; i < n; ++i) units_.push_back(1 / ldl_.pivot(i));
    }
    const double fit = divisor_ * std::log(ldl_.pivot(n - 1) * units_[n - 1]);
    double design = 0;
    double loss = divisor_ * element(n - 1, n - 1) / ldl_.pivot(n - 1);
    if (options_->method == Method::Reml) {
      double product = 1;
      for (Index i = 0; i + 1 < n; ++i) {
        product *= ldl_.pivot(i) * units_[i];
        loss += element(i, i) / ldl_.pivot(i);
        if (i % 4 == 3 || i + 2 == n) design += std::log(std::exchange(product, 1));
      }
    }
    noise_ = 8 * kEps * (loss + std::abs(fit) + std::abs(gram_->log_det()) + std::abs(design));
    return fit + gram_->log_det() + design;
  }

  // The rounding error of the last value.
  double noise() const { return noise_; }

  double ratio(double z, double s) {
    if (free_rho() && z != z_) gram_->set_rho(Rho::from_z(z_ = z));
    if (free_ratio()) return square(std::sinh(s)) / gram_->typical_q();
    return ErrorModel{0, options_->variance_ratio.value_or(0), options_->effects}.lambda();
  }

 private:
  Gram* gram_;
  const Options* options_;
  std::vector<Index> columns_;
  Ldl ldl_;
  std::vector<double> units_;
  double divisor_, z_ = kNaN, noise_ = 0;
};

}  // namespace arpanel::detail
