// The optimum of the likelihood on the route by moments.
#pragma once

#include <numeric>
#include <vector>

#include "arpanel/detail/likelihood/deviance.hpp"
#include "arpanel/detail/likelihood/polish.hpp"

namespace arpanel::detail {

struct Optimum {
  ErrorModel model;
  Point point;
};

// A sum of v v', for vectors of one or more padded blocks, with `weights` applied to each block.
inline Scatter contracted(const Scatter& from, const Matrix& weights) {
  const Index w = padded(weights.rows());
  const Index narrow = padded(weights.cols());
  Scatter out(from.width / w * narrow);
  Matrix map = Matrix::Zero(out.width, from.width);
  for (Index b = 0; b < from.width / w; ++b) {
    map.block(b * narrow, b * w, weights.cols(), weights.rows()) = weights.transpose();
  }
  const Matrix rows =
      times(map, Eigen::Map<const Matrix>(from.rows.data(), from.width, from.count));
  std::copy_n(rows.data(), rows.size(), out.append(from.count));
  if (!from.gram.empty()) {
    const Matrix half = times(map, Scatter::symmetric(from.gram.data(), from.width, from.width));
    const Matrix gram = times(half, map.transpose());
    out.gram.assign(gram.data(), gram.data() + gram.size());
  }
  out.compact();
  return out;
}

// The moments of the columns times `weights`, as far as the likelihood reads them.
inline Moments contracted(const Moments& from, const Matrix& weights) {
  Moments out({Basis::identity(weights.cols()), from.request.centred, from.request.drop_first});
  out.add_counts(from);
  out.first = contracted(from.first, weights);
  out.last = contracted(from.last, weights);
  for (const auto& [gap, pairs] : from.neighbours) {
    Pairs& to = out.neighbours[gap];
    to.count = pairs.count;
    to.sum = contracted(pairs.sum, weights);
    to.difference = contracted(pairs.difference, weights);
  }
  for (const auto& [gaps, pattern] : from.patterns) {
    out.patterns[gaps].count = pattern.count;
    out.patterns[gaps].vectors = contracted(pattern.vectors, weights);
  }
  return out;
}

inline double mean_gap(const Moments& m) {
  double steps = 0;
  for (const auto& [gap, pairs] : m.neighbours) steps += real(gap) * real(pairs.count);
  return m.rows > m.entities ? steps / real(m.rows - m.entities) : 1;
}

inline Optimum search(Conditioned& problem, const Options& options, const Execution& exec) {
  constexpr Index kWide = 160;  // from here on, the cube of the columns outweighs the rest
  const Moments& m = problem.moments();
  Reach reach;
  reach.mean_gap = mean_gap(m);

  std::vector<Vector> residuals;
  for (const double ratio : {0.0, kNearlyWithin}) {
    if (problem.rank() < kWide || (ratio > 0 && options.effects != Effects::Random)) break;
    const double lambda = ErrorModel{0, ratio, options.effects}.lambda();
    const double rho = options.rho.value_or(options.drop_first ? kAnyRho : 0);
    residuals.push_back(residual_weights(problem.gram().at(rho, lambda), problem.kept()));
  }
  const Counts counts(m, options.effects, problem.rank());
  Deviance exact(problem.gram(),
                 {problem.kept(), m.columns() - 1, counts, options.method == Method::Reml},
                 options);
  Point best;
  if (residuals.empty()) {
    best = Optimiser(exact, reach).minimise(m.rows);
  } else {
    const Moments few = contracted(m, pilot_columns(residuals));
    Gram gram(few, exec);
    Deviance pilot(gram, {by_priority(few.columns(), -1), few.columns() - 1, counts, false},
                   options);
    best = polish(exact, &pilot, m.rows, m.rows, reach);
  }
  return {exact.model(best.z, best.s), best};
}

}  // namespace arpanel::detail
