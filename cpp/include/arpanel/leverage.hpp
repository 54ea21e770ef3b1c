// Hat diagonals of the transformed design. With fixed effects they count the entity's dummy.
// Absorbed effects count in pooled leverage only: with period dummies, individual leverage is
// all 1.
#pragma once

#include <memory>

#include "arpanel/detail/diagnostics/whitened.hpp"
#include "arpanel/detail/linalg/projector.hpp"
#include "arpanel/fit.hpp"

namespace arpanel {

struct IndividualLeverage {
  Vector values;      // by the caller's row
  IndexVector ranks;  // by entity
};

// diag of X*_i (X*_i'X*_i)^+ X*_i', with X*_i = P_i X_i and x untransformed.
inline IndividualLeverage individual_leverage(const Panel& panel, const Columns& x,
                                              const ErrorModel& model, const Execution& exec = {}) {
  using namespace detail;
  model.validate();
  const Reader reader(panel, x, true);
  const Index w = reader.width();
  const Index from = model.drop_first ? 1 : 0;
  const Vector precision = pad(stored_precision(panel, x));
  const bool narrow = !precision.isZero(0);
  const bool slopes = model.wider && model.wider->root.size() > 0;
  IndividualLeverage out{per_row(panel), IndexVector(panel.entities())};
  for_chunks(panel, exec, [&](Range entities) {
    const auto own = make_whitener(panel, model);
    const auto within = make_whitener(panel, slopes ? model : with_effects(model, Effects::Fixed));
    Projector projector(w);
    Buffer<double> noise(w);
    Buffer<double> hat;
    reader.read(entities, [&](const Block& block) {
      column_squares(block, noise.data());
      require_finite(noise.data(), w);
      require_finite(block.level, w);
      // With a column that is constant over time, the span is that of fixed effects plus the
      // entity's dummy. That form removes all levels exactly, and most ill conditioning with them.
      // Random slopes mix the dummy with other directions, and have no such form.
      bool constant = model.effects == Effects::Fixed;
      const bool separable = constant || !slopes;
      // What is left of any column can be the rounding of one that came in a narrow type.
      double coarse = 0;
      for (Index j = 0; narrow && j < w; ++j) {
        const double size = square(block.level[j]) * real(block.size) + noise[j];
        if (noise[j] > 0)
          coarse = std::max(coarse, std::min(square(precision[j]) * size / noise[j], 1e-6));
      }
      for (Index j = 0; j < w; ++j) {
        const double rounding = square(4 * kEps * block.level[j]) * real(block.size - 1);
        const bool level = separable && noise[j] <= rounding && block.level[j] != 0;
        constant = constant || level;
        noise[j] = level ? kInf : std::max(rounding, 4 * coarse * noise[j]);
      }
      Whitener& whitener = constant ? *within : *own;
      whitener.whiten(block);
      if (model.wider) set_scaled(noise.data(), noise.data(), whitener.gain(), w);
      const Index rows = block.size - from;
      const Index dummy = constant && rows > 0 ? 1 : 0;
      const Index rank = dummy + projector.factor(block, noise.data(), rows - dummy);
      out.ranks[block.entity] = rank;
      out.values[panel.row(block.begin)] = kNaN;
      projector.hat(block, at_least(hat, block.size));
      if (dummy > 0) whitener.add_dummy_leverage(hat.data());
      for (Index t = from; t < block.size; ++t) {
        out.values[panel.row(block.begin + t)] = rank == rows ? 1 : std::min(hat[t], 1.0);
      }
    });
  });
  return out;
}

// diag of X* (X*'X*)^-1 X*' over the whole panel, for a regression fitted to z = [X, y].
inline Vector pooled_leverage(const Panel& panel, const Columns& z, const Regression& regression,
                              const Execution& exec = {}) {
  using namespace detail;
  const Whitened whitened(panel, z, regression);
  const AbsorbedSpace space(z, regression, exec);
  Vector out = per_row(panel);
  for_chunks(panel, exec, [&](Range entities) {
    EffectLeverage of_effects(panel, space, regression.model);
    whitened.read(entities, [&](const WhitenedBlock& block) {
      const double* effects = of_effects.of(block);
      out[panel.row(block.begin)] = kNaN;
      for (Index t = block.from; t < block.size; ++t) {
        const double h = whitened.own_leverage(block.row(t)) + effects[t];
        out[panel.row(block.begin + t)] = std::min(h, 1.0);
      }
    });
  });
  return out;
}

// The same from the design alone.
inline Vector pooled_leverage(const Panel& panel, const Columns& x, const ErrorModel& model,
                              const Execution& exec = {}) {
  static constexpr double kNoResponse = 0;
  Columns z = x;
  z.add(&kNoResponse, 0);
  return pooled_leverage(panel, z, gls(panel, z, model, exec), exec);
}

// Song's limits of each entity's first individual leverage, 0 or 1. As rho -> 1 it is 1 if the
// entity's columns span the constant; as rho -> -1, if they span (-1)^time. Continuous time has
// no negative rho, and gives -1 for that limit. Where rows have a scale s, those patterns are
// multiplied by it. A remainder that is not AR(1) has no such limits, and gives -1 for both.
struct LeverageLimits {
  IndexVector at_plus_one, at_minus_one;
};

inline LeverageLimits leverage_limits_under(const Panel& panel, const Columns& x,
                                            const ErrorModel& model, const Execution& exec = {}) {
  using namespace detail;
  model.validate();
  require_same_rows(panel, x);
  const IndexVector none = IndexVector::Constant(panel.entities(), -1);
  if (model.wider && (model.wider->arma() || model.wider->nugget > 0)) return {none, none};
  std::optional<const WiderEntity> scales;
  if (model.wider) scales.emplace(panel, model);
  Vector level = Vector::Ones(scales ? panel.source_rows() : 0);
  Vector alternating = Vector::Ones(panel.source_rows());
  for (Index i = 0; i < panel.entities(); ++i) {
    double sign = 1;
    for (Index p = panel.begin(i); p < panel.begin(i + 1); ++p) {
      const Index row = panel.row(p);
      if (p > panel.begin(i) && panel.gap(p) % 2 != 0) sign = -sign;
      if (scales) level[row] = 1 / scales->inverse_scale(panel.design(), row);
      alternating[row] = scales ? sign * level[row] : sign;
    }
  }
  const auto ranks = [&](const Columns& columns) {
    return individual_leverage(panel, columns, {0, 0, model.effects}, exec).ranks;
  };
  const IndexVector own = ranks(x);
  const auto spans = [&](const Columns& wider) -> IndexVector {
    return (ranks(wider).array() <= own.array()).cast<std::int64_t>();
  };
  const IndexVector plus = spans(scales ? Columns(x).add(level) : Columns(x).add_ones());
  return {plus, panel.continuous() ? none : spans(Columns(x).add(alternating))};
}

inline LeverageLimits leverage_limits(const Panel& panel, const Columns& x, Effects effects,
                                      const Execution& exec = {}) {
  return leverage_limits_under(panel, x, {0, 0, effects}, exec);
}

}  // namespace arpanel
