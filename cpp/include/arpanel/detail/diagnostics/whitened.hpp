// Reads a solved regression entity by entity, as rows [U, r].
#pragma once

#include "arpanel/detail/structures/choose.hpp"
#include "arpanel/regression.hpp"

namespace arpanel::detail {

struct WhitenedBlock : Block {
  Index from;  // the first row that is in the regression
  const Whitener* whitener;

  Index used() const { return size - from; }
};

class Whitened {
 public:
  Whitened(const Panel& panel, const Columns& z, const Regression& regression)
      : panel_(&panel),
        regression_(validated(regression, z)),
        reader_(panel, z, regression.shift, regression.map, true) {}

  Index width() const { return reader_.width(); }

  template <class Visit>
  void read(Range entities, const Visit& visit) const {
    const ErrorModel& model = regression_->model;
    const auto whitener = make_whitener(*panel_, model);
    reader_.read(entities, [&](const Block& block) {
      whitener->whiten(block);
      visit(WhitenedBlock{block, model.drop_first ? 1 : 0, whitener.get()});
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

  // The rest of each row's pooled leverage, which is due to fixed effects.
  const double* effect_leverage(const WhitenedBlock& block, Buffer<double>& room) const {
    double* h = at_least(room, block.size);
    std::fill_n(h, block.size, 0.0);
    if (regression_->model.effects == Effects::Fixed) block.whitener->add_dummy_leverage(h);
    return h;
  }

 private:
  static const Regression* validated(const Regression& regression, const Columns& z) {
    regression.validate(z);
    return &regression;
  }

  const Panel* panel_;
  const Regression* regression_;
  Reader reader_;
};

}  // namespace arpanel::detail
