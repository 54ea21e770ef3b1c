// -2 log-likelihood, less a constant, with the coefficients and var(eps) profiled out.
#pragma once

#include <algorithm>
#include <vector>

#include "arpanel/detail/likelihood/conditioning.hpp"
#include "arpanel/detail/likelihood/surface.hpp"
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

// The deviance from a whitened cross-product.
class Criterion {
 public:
  Criterion(std::vector<Index> kept, Index response, const Counts& counts, bool restricted)
      : columns_(std::move(kept)),
        ldl_(length(columns_) + 1),
        divisor_(counts.divisor(restricted)),
        restricted_(restricted) {
    columns_.push_back(response);
  }

  // Row i of the cross-product starts at gram + i * width, and is read up to its diagonal.
  Value operator()(const double* gram, Index width, double log_det) {
    const Index n = length(columns_);
    const auto element = [&](Index i, Index j) {
      const auto [low, high] = std::minmax(columns_[i], columns_[j]);
      return gram[high * width + low];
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
    double product = 1;
    for (Index i = 0; restricted_ && i + 1 < n; ++i) {
      product *= ldl_.pivot(i) * units_[i];
      loss += element(i, i) / ldl_.pivot(i);
      if (i % 4 == 3 || i + 2 == n) design += std::log(std::exchange(product, 1));
    }
    return {fit + log_det + design,
            8 * kEps * (loss + std::abs(fit) + std::abs(log_det) + std::abs(design))};
  }

 private:
  std::vector<Index> columns_;
  Ldl ldl_;
  std::vector<double> units_;
  double divisor_;
  bool restricted_;
};

// The deviance from moments.
class Deviance final : public Surface {
 public:
  Deviance(Gram& gram, Criterion criterion, const Options& options)
      : Surface(options), gram_(&gram), criterion_(std::move(criterion)) {
    if (options.rho) gram_->set_rho(Rho(*options.rho));
  }

  Value at(double z, double s) override {
    gram_->set_ratio(model(z, s).lambda());
    return criterion_(gram_->total(), gram_->width(), gram_->log_det());
  }

  ErrorModel model(double z, double s) override {
    ErrorModel out = held();
    if (free_rho()) {
      if (z != z_) gram_->set_rho(Rho::from_z(z_ = z));
      out.rho = std::clamp(std::tanh(z), -kMaxRho, kMaxRho);
    }
    if (free_ratio()) out.variance_ratio = square(std::sinh(s)) / gram_->typical_q();
    return out;
  }

 private:
  Gram* gram_;
  Criterion criterion_;
  double z_ = kNaN;
};

}  // namespace arpanel::detail
