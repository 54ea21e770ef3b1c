// The one place that says which structure an ErrorModel has.
#pragma once

#include <memory>

#include "arpanel/detail/structures/ar1.hpp"
#include "arpanel/detail/structures/wider.hpp"
#include "arpanel/detail/tiles/passes.hpp"

namespace arpanel::detail {

inline std::unique_ptr<Whitener> make_whitener(const Panel& panel, const ErrorModel& model) {
  if (model.wider) return std::make_unique<WiderWhitener>(panel, model);
  return std::make_unique<Ar1Whitener>(panel, model);
}

// The same model up to scale, such that P leaves white noise about the size that it has.
inline ErrorModel with_unit_gain(const Panel& panel, ErrorModel model) {
  if (!model.wider || panel.entities() == 0) return model;
  const auto whitener = make_whitener(panel, model);
  const Index count = std::min<Index>(panel.entities(), 32);
  double shift = 0;
  for (Index n = 0; n < count; ++n) {
    whitener->select(n * panel.entities() / count);
    shift += std::log(whitener->gain()) / real(count);
  }
  model.wider->log_scale += shift;
  model.wider->root *= std::exp(shift / 2);
  model.variance_ratio *= std::exp(shift);
  return model;
}

// The same model with other effects, or with its first rows.
inline ErrorModel with_effects(ErrorModel model, Effects effects) {
  model.effects = effects;
  return model;
}
inline ErrorModel with_first_rows(ErrorModel model) {
  model.drop_first = false;
  return model;
}

}  // namespace arpanel::detail
