// The one place that says which structure an ErrorModel has.
#pragma once

#include <memory>

#include "arpanel/detail/structures/ar1.hpp"
#include "arpanel/detail/tiles/passes.hpp"

namespace arpanel::detail {

inline std::unique_ptr<Whitener> make_whitener(const Panel& panel, const ErrorModel& model) {
  return std::make_unique<Ar1Whitener>(panel, model);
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
