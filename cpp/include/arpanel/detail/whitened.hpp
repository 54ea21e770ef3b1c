// Reads a solved regression entity by entity, as rows [U, r].
#pragma once

#include "arpanel/detail/filter.hpp"
#include "arpanel/regression.hpp"

namespace arpanel::detail {

struct WhitenedBlock : Block {
  Index from;  // the first row that is in the regression
  double q;

  Index used() const { return size - from; }
};

class Whitened {
 public:
  Whitened(const Panel& panel, const Columns& z, const Regression& regression)
      : regression_(validated(regression, z)),
        reader_(panel, z, regression.shift, regression.map, true),
        filter_(panel, regression.model.rho, regression.model.drop_first) {}

  Index width() const { return reader_.width(); }

  template <class Visit>
  void read(Range entities, const Visit& visit) const {
    const ErrorModel& model = regression_->model;
    reader_.read(entities, [&](const Block& block) {
      const double q = filter_.apply(block, model.lambda());
      visit(WhitenedBlock{block, model.drop_first ? 1 : 0, q});
    });
  }

  // The part of a row's pooled leverage that is due to the regressors: |u|^2.
  double own_leverage(const double* row) const {
    const Index k = regression_->rank();
    Strip<1> sum = Strip<1>::all(0);
    Index j = 0;
    for (; j + kLanes <= k; j += kLanes) sum.add(Strip<1>::load(row + j), Strip<1>::load(row + j));
    double total = Eigen::internal::predux(sum.v[0]);
    for (; j < k; ++j) total += square(row[j]);
    return total;
  }

  // The part that is due to the entity's dummy: c_t^2 / q.
  double dummy_leverage(const WhitenedBlock& block, Index t) const {
    if (regression_->model.effects != Effects::Fixed) return 0;
    return square(filter_.c(block.begin, t)) / block.q;
  }

 private:
  static const Regression* validated(const Regression& regression, const Columns& z) {
    regression.validate(z);
    return &regression;
  }

  const Regression* regression_;
  Reader reader_;
  Filter filter_;
};

}  // namespace arpanel::detail
