// Reads a solved regression entity by entity, as rows [U, r].
#pragma once

#include "arpanel/detail/diagnostics/absorbed.hpp"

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
        regression_(&regression),
        reader_(regression_reader(panel, z, regression, regression.rank() + 1)) {}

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

 private:
  const Panel* panel_;
  const Regression* regression_;
  Reader reader_;
};

// The rest of each row's pooled leverage, which is due to fixed and absorbed effects.
class EffectLeverage {
 public:
  EffectLeverage(const Panel& panel, const AbsorbedSpace& space, const ErrorModel& model)
      : levels_(panel, space.slots, &space.inverse),
        absorbed_(!space.empty()),
        fixed_(model.effects == Effects::Fixed) {}

  const double* of(const WhitenedBlock& block) {
    double* h = at_least(room_, block.size);
    std::fill_n(h, block.size, 0.0);
    if (fixed_) block.whitener->add_dummy_leverage(h);
    if (!absorbed_) return h;
    levels_.load(block.entity);
    levels_.add_leverage(*block.whitener, h);
    return h;
  }

 private:
  EntityLevels levels_;
  bool absorbed_, fixed_;
  Buffer<double> room_;
};

}  // namespace arpanel::detail
