// Best linear unbiased prediction.
// For u = y - X params, a prediction is x'params plus what the entity's u says about the new error.
#pragma once

#include <numeric>
#include <string>

#include "arpanel/residuals.hpp"

namespace arpanel {

// What is known of the effect of an entity that the panel lacks.
struct Population {
  double mean = 0;
  double variance_ratio = 0;  // its variance over var(eps)
};

// Fixed effects contain the intercept, so a new entity's is not near 0. It is taken to be one more
// draw from the distribution of the estimated `effects`.
inline Population population_of(const Vector& effects, double sigma_eps) {
  detail::require(effects.size() > 0, "there are no effects");
  const double mean = effects.mean();
  if (effects.size() == 1) return {mean, detail::kInf};
  const double squares = ((effects.array() - mean) / sigma_eps).square().sum();
  return {mean, squares / detail::real(effects.size() - 1)};
}

struct NewRows {
  Columns x;                             // the kept columns
  const std::int64_t* entity = nullptr;  // the panel's entity number, or -1; null: all -1
  const std::int64_t* time = nullptr;    // null: the effect alone, with no AR term
  // For entity -1. By default the mean is 0, and the ratio the model's: infinite if it is fixed.
  std::optional<Population> unseen = std::nullopt;
};

struct Prediction {
  Vector mean;
  Vector noise;        // the variance from the errors, per unit of var(eps)
  Vector estimation;   // the variance from estimating params
  Index observed = 0;  // new rows whose time is in the sample: their prediction error is 0
};

struct OffStepError : InputError {
  explicit OffStepError(Index at)
      : InputError("the time of new row " + std::to_string(at) +
                   " is no whole number of time steps from its entity's"),
        row(at) {}
  Index row;
};

// `inner` gives the covariance of params as root * inner * root'.
inline Prediction predict(const Panel& panel, const Columns& z, const Regression& regression,
                          const Matrix& inner, const NewRows& rows, const Execution& exec = {}) {
  using namespace detail;
  regression.validate(z);
  const Index k = regression.rank();
  const Index count = rows.x.rows();
  require(rows.x.cols() == k && inner.rows() == k && inner.cols() == k,
          "the new rows or the covariance do not have the regression's columns");
  std::vector<std::int64_t> entity(count, -1);
  if (rows.entity != nullptr) entity.assign(rows.entity, rows.entity + count);
  for (const std::int64_t i : entity) require(i >= -1 && i < panel.entities(), "no such entity");
  Buffer<Index> order(count);
  std::iota(order.begin(), order.end(), Index{0});
  sort_by_key(order, entity.data());

  const Population unseen = rows.unseen.value_or(Population{0, regression.model.lambda()});
  const Reader reader(panel, z, regression.shift, regression.map, true);
  const Index w = reader.width();
  Matrix to_basis(k, k + 1);
  to_basis << regression.root, -regression.params;
  const TileMap basis(to_basis);
  const TileMap spread(inner);

  Prediction out{Vector(count), Vector(count), Vector(count)};
  std::atomic<Index> observed{0};
  const std::vector<Range> chunks = split_rows(count);
  parallel_for(length(chunks), exec, [&](Index c) {
    const auto whitener = make_whitener(panel, with_first_rows(regression.model));
    Vector x(padded(k));
    // The new row of [U, r] with y = 0, less its forecast. The last element is minus the
    // prediction, and the others say how the prediction depends on the error in params.
    Vector g = Vector::Zero(w);
    std::int64_t loaded = -1;
    const auto load = [&](const Block& block) {
      whitener->select(loaded = block.entity);
      whitener->condition_on(block);
    };
    for (Index at = chunks[c].begin; at < chunks[c].end; ++at) {
      const Index row = order[at];
      rows.x.load(nullptr, row, 1, x.data());
      g.setZero();
      if (k > 0) basis.apply(x.data(), 1, x.size(), g.data());
      Forecast found{whitener->remainder_variance() + unseen.variance_ratio};
      if (entity[row] >= 0) {
        if (entity[row] != loaded) reader.read({entity[row], entity[row] + 1}, load);
        found = whitener->forecast(rows.time != nullptr ? rows.time + row : nullptr, g.data());
      }
      if (!found.on_step) throw OffStepError(row);
      if (found.observed) ++observed;
      out.mean[row] = (entity[row] < 0 ? unseen.mean : 0) - g[k];
      out.noise[row] = found.variance;
      spread.apply(g.data(), 1, w, x.data());
      // The spread of estimated effects already includes the error in params.
      out.estimation[row] = entity[row] < 0 && rows.unseen ? 0 : x.head(k).dot(g.head(k));
    }
  });
  out.observed = observed;
  return out;
}

}  // namespace arpanel
