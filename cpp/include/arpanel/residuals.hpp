// Residuals and entity effects.
#pragma once

#include "arpanel/detail/filter.hpp"
#include "arpanel/regression.hpp"

namespace arpanel {

namespace detail {

// lambda q / (1 + lambda q): the share of an entity's mean residual that is its effect.
inline double shrinkage(double lambda, double q) {
  return lambda == kInf ? 1 : lambda * q / (1 + lambda * q);
}

}  // namespace detail

struct Residuals {
  Vector raw;       // y - X params, by the caller's row
  Vector whitened;  // P (y - X params)
  Vector effects;   // by entity, from all its rows: the BLUP, or the fixed effect
};

inline Residuals residuals(const Panel& panel, const Columns& z, const Regression& regression,
                           const Execution& exec = {}) {
  using namespace detail;
  regression.validate(z);
  const ErrorModel& model = regression.model;
  const Reader reader(panel, z, regression.shift, regression.map.rightCols(1), true);
  const Filter filter(panel, model.rho, model.drop_first);
  const Filter all_rows(panel, model.rho, false);
  Residuals out{per_row(panel), per_row(panel), Vector(panel.entities())};
  for_chunks(panel, exec, [&](Range entities) {
    Vector mean(reader.width());
    Buffer<double> copy;
    reader.read(entities, [&](const Block& block) {
      for (Index t = 0; t < block.size; ++t) {
        out.raw[panel.row(block.begin + t)] = *block.level + *block.row(t);
      }
      Block whole = block;
      if (model.drop_first) {
        copy.assign(block.rows, block.row(block.size));
        whole.rows = copy.data();
        filter.apply(block, model.lambda());
        *block.rows = kNaN;
      }
      const double q = all_rows.apply(whole, model.lambda(), mean.data());
      out.effects[block.entity] = shrinkage(model.lambda(), q) * mean[0] + 0.0;
      for (Index t = 0; t < block.size; ++t) {
        out.whitened[panel.row(block.begin + t)] = *block.row(t);
      }
    });
  });
  return out;
}

}  // namespace arpanel
