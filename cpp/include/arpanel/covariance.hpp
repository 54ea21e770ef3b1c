// Sandwich covariances of the transformed regression. Each is root * inner * root'.
#pragma once

#include <numeric>
#include <unordered_map>

#include "arpanel/detail/diagnostics/deletion.hpp"
#include "arpanel/detail/diagnostics/pcse.hpp"

namespace arpanel {

enum class Sandwich : std::uint8_t { Robust, Cluster, Cr3, DriscollKraay, Pcse };

struct CovarianceOptions {
  Sandwich kind = Sandwich::Cluster;
  const std::int64_t* clusters = nullptr;  // one for each entity; null: each is its own
  std::optional<Index> bandwidth;          // in periods; floor(4 (periods/100)^(2/9))
};

// Sums of scores u_t r_t. They add over parts of a panel that hold whole entities.
class Scores {
 public:
  Matrix outer;     // over the units that are complete: rows or entities
  Index units = 0;  // how many those are
  Index width = 0;  // of the sums below, kept by key for units that span entities
  std::vector<std::int64_t> keys;
  detail::Buffer<double> sums;
  Index idle = 0;      // entities that say nothing about the coefficients, and are left out
  Index absorbed = 0;  // those among them with one row, which their fixed effect fits exactly

  Scores(Index rank, Index sum_width) : outer(Matrix::Zero(rank, rank)), width(sum_width) {}

  double* sum(std::int64_t key) {
    const auto [at, added] = slots_.try_emplace(key, detail::length(keys));
    if (added) {
      keys.push_back(key);
      sums.resize(sums.size() + width, 0.0);
    }
    return &sums[at->second * width];
  }

  Scores& operator+=(const Scores& other) {
    detail::require(width == other.width && outer.size() == other.outer.size(),
                    "these scores are of different kinds");
    outer += other.outer;
    units += other.units;
    idle += other.idle;
    absorbed += other.absorbed;
    for (Index i = 0; i < detail::length(other.keys); ++i) {
      detail::add_scaled(sum(other.keys[i]), &other.sums[i * width], 1, width);
    }
    return *this;
  }

 private:
  std::unordered_map<std::int64_t, Index> slots_;
};

struct Covariance {
  Matrix cov, inner;
  Index units = 0;  // rows, clusters or periods
  Index bandwidth = 0;
};

namespace detail {

inline Index score_width(const Regression& regression, Sandwich kind) {
  return kind == Sandwich::Cr3 ? GroupDeletion::sums_size(regression)
                               : padded(regression.rank() + 1);
}

inline void require_deletable(bool definite) {
  if (definite) return;
  throw EstimationError(
      "cr3 needs the model to be estimable without each cluster, but one cluster alone "
      "determines a coefficient: use cov=\"cluster\"");
}

// Whether any of the entity's transformed regressors is more than rounding.
inline bool has_leverage(const Whitened& whitened, const WhitenedBlock& block) {
  for (Index t = block.size - 1; t >= block.from; --t) {
    if (whitened.own_leverage(block.row(t)) > 1e-24) return true;
  }
  return false;
}

inline void add_scores(const WhitenedBlock& block, Index rank, double* sum) {
  for (Index t = block.from; t < block.size; ++t) {
    add_scaled(sum, block.row(t), block.row(t)[rank], block.width);
  }
}

// Newey-West over the periods' sums, with Bartlett weights. As in plm and linearmodels, a period
// in which no entity is seen does not count as a lag.
inline Matrix bartlett_sum(const Scores& scores, Index rank, Index bandwidth) {
  Buffer<Index> order(scores.keys.size());
  std::iota(order.begin(), order.end(), Index{0});
  sort_by_key(order, scores.keys.data());
  const Index w = scores.width;
  Matrix half = Matrix::Zero(w, w);
  Vector earlier(w);
  for (Index a = 0; a < length(order); ++a) {
    const double* now = &scores.sums[order[a] * w];
    set_scaled(earlier.data(), now, 0.5, w);
    for (Index lag = 1; lag <= std::min(a, bandwidth); ++lag) {
      const double weight = 1 - real(lag) / (real(bandwidth) + 1);
      add_scaled(earlier.data(), &scores.sums[order[a - lag] * w], weight, w);
    }
    for (Index j = 0; j < rank; ++j) add_scaled(&half(0, j), earlier.data(), now[j], w);
  }
  return (half + half.transpose()).topLeftCorner(rank, rank);
}

}  // namespace detail

// An entity whose rows lie in more than one cluster.
struct SplitEntityError : InputError {
  SplitEntityError(Index entities, Index at)
      : InputError("a cluster must contain whole entities, but the cluster changes within " +
                   std::to_string(entities) + " of them"),
        count(entities),
        row(at) {}
  Index count, row;
};

// Each entity's cluster, from cluster_of(row).
template <class ClusterOf>
IndexVector entity_clusters(const Panel& panel, const ClusterOf& cluster_of) {
  IndexVector out(panel.entities());
  Index count = 0;
  Index first = 0;
  for (Index i = 0; i < out.size(); ++i) {
    out[i] = cluster_of(panel.row(panel.begin(i)));
    for (Index p = panel.begin(i) + 1; p < panel.begin(i + 1); ++p) {
      if (cluster_of(panel.row(p)) == out[i]) continue;
      if (count++ == 0) first = panel.row(p);
      break;
    }
  }
  if (count > 0) throw SplitEntityError(count, first);
  return out;
}

// One pass, linear in rows. Not for Pcse, which pairs entities with each other.
inline Scores collect_scores(const Panel& panel, const Columns& z, const Regression& regression,
                             const CovarianceOptions& options, const Execution& exec = {}) {
  using namespace detail;
  require(options.kind != Sandwich::Pcse, "panel-corrected errors need the whole panel at once");
  const Whitened whitened(panel, z, regression);
  const Index k = regression.rank();
  const Index w = whitened.width();
  const bool cr3 = options.kind == Sandwich::Cr3;
  const bool coarse = cr3 && options.clusters != nullptr && regression.absorbed.rank > 0;
  require(!coarse || regression.absorbed.gram.rows() <= 1001,
          "cov=\"cr3\" with cluster= allows at most 1,000 absorbed levels: use cov=\"cluster\"");
  // Deleted with its cluster, an entity without leverage still moves the absorbed effects.
  const bool clustered = options.kind == Sandwich::Cluster || (cr3 && !coarse);
  const AbsorbedSpace space(z, regression, exec, cr3 && !coarse);
  const Scores empty(k, score_width(regression, options.kind));
  return sum_chunks(panel, exec, empty, [&](Range entities) {
    Scores out = empty;
    Scatter complete(w);
    GroupDeletion deletion(panel, regression, space);
    const auto next_unit = [&] {
      ++out.units;
      return complete.append();
    };
    whitened.read(entities, [&](const WhitenedBlock& block) {
      if (block.used() == 0) return;
      const bool absorbed = block.used() == 1 && regression.model.effects == Effects::Fixed;
      if (absorbed || (clustered && k > 0 && !has_leverage(whitened, block))) {
        ++out.idle;
        out.absorbed += absorbed ? 1 : 0;
        return;
      }
      if (options.kind == Sandwich::Robust) {
        for (Index t = block.from; t < block.size; ++t) {
          set_scaled(next_unit(), block.row(t), block.row(t)[k], w);
        }
      } else if (options.kind == Sandwich::DriscollKraay) {
        panel.for_each_time(block.entity, [&](Index position, std::int64_t time) {
          const Index t = position - block.begin;
          if (t < block.from) return;
          add_scaled(out.sum(panel.period(time)), block.row(t), block.row(t)[k], w);
        });
      } else if (options.clusters != nullptr && options.kind == Sandwich::Cr3) {
        deletion.add(block, out.sum(options.clusters[block.entity]));
      } else if (options.clusters != nullptr) {
        add_scores(block, k, out.sum(options.clusters[block.entity]));
      } else if (options.kind == Sandwich::Cr3) {
        require_deletable(deletion.of_entity(block));
        std::copy_n(deletion.delta(), w, next_unit());
      } else {
        double* sum = next_unit();
        std::fill_n(sum, w, 0.0);
        add_scores(block, k, sum);
      }
    });
    out.outer = complete.dense(k);
    return out;
  });
}

// root * inner * root'. Scores can sum to 0 by algebra, as those of a period's dummy do within the
// period. A variance that is then only rounding is no estimate, so its row and column are NaN. If
// all of `inner` is rounding beside `classical`, the error variance, it is set to 0.
inline Matrix sandwich_product(const Matrix& root, Matrix& inner, double classical) {
  detail::require(inner.rows() == root.cols() && inner.cols() == root.cols(),
                  "the parts of the sandwich do not match in size");
  const double largest = inner.size() > 0 ? inner.cwiseAbs().maxCoeff() : 0;
  if (largest <= 1e-16 * classical) inner.setZero();
  const Matrix half = root * inner;
  Matrix cov = half * root.transpose();
  cov = ((cov + cov.transpose()) / 2).eval();
  for (Index j = 0; j < cov.rows(); ++j) {
    const double size = root.row(j).squaredNorm();  // 0 if a constraint fixes the coefficient
    if (size > 0 && cov(j, j) <= 1e-13 * largest * size) detail::set_unknown(cov, j);
  }
  return cov;
}

inline Covariance sandwich(const Regression& regression, const Scores& scores,
                           const CovarianceOptions& options) {
  using namespace detail;
  const Index k = regression.rank();
  require(scores.outer.rows() == k && scores.width == score_width(regression, options.kind),
          "the scores are of another regression");
  const double n = real(regression.rows - scores.absorbed);
  Covariance out{Matrix(), scores.outer, scores.units + length(scores.keys)};
  const double units = real(out.units);
  if (options.kind == Sandwich::DriscollKraay) {
    require(out.units > 1, "Driscoll-Kraay errors need at least two time periods");
    out.bandwidth =
        options.bandwidth.value_or(static_cast<Index>(4 * std::pow(units / 100, 2.0 / 9)));
    require(out.bandwidth >= 0, "the bandwidth is negative");
    out.inner = bartlett_sum(scores, k, out.bandwidth) * (n / real(regression.df_resid));
  } else if (options.kind == Sandwich::Robust) {
    out.inner *= n / real(regression.df_resid);
  } else if (options.kind != Sandwich::Pcse) {
    require(out.units + scores.idle > 1,
            "clustered errors need at least two clusters: use cov=\"robust\"");
    Scatter clusters(padded(k + 1));
    Deletion deletion(k);
    for (Index g = 0; g < length(scores.keys); ++g) {
      std::vector<double> own(&scores.sums[g * scores.width],
                              &scores.sums[g * scores.width] + scores.width);
      double* sum = own.data();
      if (options.kind == Sandwich::Cr3) {
        GroupDeletion::refit(regression, sum);
        require_deletable(deletion.of_gram(sum));
      }
      std::copy_n(options.kind == Sandwich::Cr3 ? deletion.delta() : sum, clusters.width,
                  clusters.append());
    }
    out.inner += clusters.dense(k);
    if (options.kind == Sandwich::Cluster) {
      out.inner *= out.units > 1
                       ? units / (units - 1) * (n - 1) / (n - real(k + regression.absorbed.rank))
                       : 0;
    }
  }
  out.cov = sandwich_product(regression.root, out.inner, regression.residual_variance());
  for (const Index j : regression.unbounded) set_unknown(out.cov, j);
  return out;
}

inline Covariance covariance(const Panel& panel, const Columns& z, const Regression& regression,
                             const CovarianceOptions& options, const Execution& exec = {}) {
  if (options.kind != Sandwich::Pcse) {
    return sandwich(regression, collect_scores(panel, z, regression, options, exec), options);
  }
  Scores scores(regression.rank(), detail::score_width(regression, options.kind));
  const detail::PanelCorrection correction(panel, z, regression, exec);
  scores.outer = correction.sum(exec);
  scores.units = correction.periods();
  return sandwich(regression, scores, options);
}

}  // namespace arpanel
