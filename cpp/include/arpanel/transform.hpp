// The transform that makes the errors white, in O(rows * columns).
#pragma once

#include "arpanel/detail/filter.hpp"

namespace arpanel {

// P Z, in the caller's row order. Rows that the panel or drop_first leaves out are NaN.
inline RowMatrix transform(const Panel& panel, const Columns& z, const ErrorModel& model,
                           const Execution& exec = {}) {
  using namespace detail;
  model.validate();
  const Reader reader(panel, z, model.lambda() > 0);
  const Filter filter(panel, model.rho, model.drop_first);
  auto out = per_row<RowMatrix>(panel, z.cols());
  for_chunks(panel, exec, [&](Range entities) {
    reader.read(entities, [&](const Block& block) {
      filter.apply(block, model.lambda());
      require_finite(block.rows, block.size * block.width);
      for (Index t = 0; t < block.size; ++t) {
        std::copy_n(block.row(t), z.cols(), &out(panel.row(block.begin + t), 0));
      }
      if (model.drop_first) out.row(panel.row(block.begin)).setConstant(kNaN);
    });
  });
  return out;
}

// The share of each entity's mean that the transform removes.
inline Vector theta(const Panel& panel, const ErrorModel& model) {
  model.validate();
  const detail::Filter filter(panel, model.rho, model.drop_first);
  Vector out(panel.entities());
  for (Index i = 0; i < out.size(); ++i) {
    out[i] = 1 - detail::Filter::retained(model.lambda(), filter.q(i));
  }
  return out;
}

// Each entity's GLS mean c'R z / q of every column.
inline RowMatrix entity_means(const Panel& panel, const Columns& z, double rho,
                              const Execution& exec = {}) {
  using namespace detail;
  ErrorModel{rho}.validate();
  const Reader reader(panel, z, true);
  const Filter filter(panel, rho, false);
  RowMatrix out(panel.entities(), z.cols());
  for_chunks(panel, exec, [&](Range entities) {
    Vector mean(reader.width());
    reader.read(entities, [&](const Block& block) {
      filter.apply(block, 0, mean.data());
      out.row(block.entity) = mean.head(z.cols());
    });
  });
  return out;
}

}  // namespace arpanel
