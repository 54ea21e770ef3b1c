// Best linear unbiased prediction.
//
// Given the effect, the remainder is a Markov chain: a new time depends only on the entity's
// nearest rows before and after it, with weights w. For u = y - X params,
//   prediction = x'params + mu + sum of w (u - mu).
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

namespace detail {

struct Neighbours {
  Index after = 0;  // the first of the entity's rows that is later than the new one
  double before_weight = 0, after_weight = 0, variance = 0;
  bool observed = false;
};

inline Neighbours find_neighbours(const std::vector<std::int64_t>& times, std::int64_t time,
                                  std::uint64_t step, const Rho& rho, Index row) {
  Neighbours out;
  out.after = std::upper_bound(times.begin(), times.end(), time) - times.begin();
  const auto decay = [&](std::int64_t from, std::int64_t to) {
    const std::uint64_t span = distance(from, to);
    if (span % step != 0 || span / step > std::numeric_limits<std::int64_t>::max()) {
      throw OffStepError(row);
    }
    return rho.decay(static_cast<std::int64_t>(span / step));
  };
  const Decay none{0, 1, 1};
  const Decay back = out.after > 0 ? decay(times[out.after - 1], time) : none;
  const Decay ahead = out.after < length(times) ? decay(time, times[out.after]) : none;
  const double whole = back.unexplained() + square(back.phi) * ahead.unexplained();
  out.before_weight = back.phi * ahead.unexplained() / whole;
  out.after_weight = ahead.phi * back.unexplained() / whole;
  out.variance = back.unexplained() * ahead.unexplained() / whole / rho.a();
  out.observed = out.after > 0 && times[out.after - 1] == time;
  return out;
}

}  // namespace detail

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

  const Rho rho(regression.model.rho);
  const double lambda = regression.model.lambda();
  const Reader reader(panel, z, regression.shift, regression.map, true);
  const Filter filter(panel, regression.model.rho, false);
  const Index w = reader.width();
  Matrix to_basis(k, k + 1);
  to_basis << regression.root, -regression.params;
  const TileMap basis(to_basis);
  const TileMap spread(inner);

  Prediction out{Vector(count), Vector(count), Vector(count)};
  std::atomic<Index> observed{0};
  const std::vector<Range> chunks = split_rows(count);
  parallel_for(length(chunks), exec, [&](Index c) {
    // g = [x root, -x'params] less the weighted sample rows: minus the prediction comes last.
    Vector x(padded(k));
    Vector g = Vector::Zero(w);
    Vector mean(w);
    Buffer<double> sample;
    std::vector<std::int64_t> times;
    std::int64_t loaded = -1;
    double q = 0;
    const auto load = [&](const Block& block) {
      sample.assign(block.rows, block.row(block.size));
      for (Index t = 0; t < block.size; ++t) add_scaled(&sample[t * w], block.level, 1, w);
      q = filter.apply(block, 0, mean.data());
      times.clear();
      panel.for_each_time(block.entity, [&](Index, std::int64_t at) { times.push_back(at); });
      loaded = block.entity;
    };
    for (Index at = chunks[c].begin; at < chunks[c].end; ++at) {
      const Index row = order[at];
      rows.x.load(nullptr, row, 1, x.data());
      g.setZero();
      if (k > 0) basis.apply(x.data(), 1, x.size(), g.data());
      out.noise[row] = 1 / rho.a() + lambda;
      if (entity[row] >= 0) {
        if (entity[row] != loaded) reader.read({entity[row], entity[row] + 1}, load);
        Neighbours around{0, 0, 0, 1 / rho.a()};
        if (rows.time != nullptr)
          around = find_neighbours(times, rows.time[row], panel.step(), rho, row);
        if (around.before_weight != 0) {
          add_scaled(g.data(), &sample[(around.after - 1) * w], -around.before_weight, w);
        }
        if (around.after_weight != 0) {
          add_scaled(g.data(), &sample[around.after * w], -around.after_weight, w);
        }
        const double rest = 1 - around.before_weight - around.after_weight;
        add_scaled(g.data(), mean.data(), -rest * shrinkage(lambda, q), w);
        out.noise[row] = around.variance + square(rest) * shrinkage(lambda, q) / q;
        if (around.observed) ++observed;
      }
      out.mean[row] = -g[k];
      spread.apply(g.data(), 1, w, x.data());
      out.estimation[row] = x.head(k).dot(g.head(k));
      if (entity[row] < 0 && rows.unseen) {
        // The spread of estimated effects already includes the error in params.
        out.mean[row] += rows.unseen->mean;
        out.noise[row] = 1 / rho.a() + rows.unseen->variance_ratio;
        out.estimation[row] = 0;
      }
    }
  });
  out.observed = observed;
  return out;
}

}  // namespace arpanel
