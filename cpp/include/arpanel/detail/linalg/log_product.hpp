// The log of a product, with one log for many factors.
#pragma once

#include <cmath>
#include <utility>

namespace arpanel::detail {

class LogProduct {
 public:
  void times(double factor) {
    product_ *= factor;
    if (product_ < 1e-60 || product_ > 1e60) sum_ += std::log(std::exchange(product_, 1));
  }
  double value() const { return product_ == 1 ? sum_ : sum_ + std::log(product_); }

 private:
  double sum_ = 0, product_ = 1;
};

}  // namespace arpanel::detail
