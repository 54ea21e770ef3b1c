// The middle of Beck and Katz's sandwich: sum over t, i, j of s_ij u_it u_jt', where s_ij is the
// mean of r_is r_js over the periods that entities i and j share.
//
// Entities seen in the same periods form a group. With M_g(t, s) = sum over i in g of u_it r_is,
// the sum is that of M_g(t, s) M_h(t, s)' / T_gh over shared t and s: linear in the number of
// entities. With few entities and many periods, going through the pairs (i, j) is cheaper.
#pragma once

#include <map>
#include <vector>

#include "arpanel/detail/diagnostics/whitened.hpp"

namespace arpanel::detail {

class PanelCorrection {
 public:
  PanelCorrection(const Panel& panel, const Columns& z, const Regression& regression,
                  const Execution& exec)
      : k_(regression.rank()), w_(padded(k_ + 1)), rows_(panel.rows() * w_) {
    const Whitened whitened(panel, z, regression);
    for_chunks(panel, exec, [&](Range entities) {
      whitened.read(entities, [&](const WhitenedBlock& block) {
        std::copy_n(block.rows, block.size * w_, &rows_[block.begin * w_]);
      });
    });
    const Index from = regression.model.drop_first ? 1 : 0;
    const Index absorbed = regression.model.effects == Effects::Fixed ? 1 : 0;
    std::map<Times, std::vector<Index>> groups;
    Times times;
    for (Index i = 0; i < panel.entities(); ++i) {
      times.clear();
      panel.for_each_time(i, [&](Index p, std::int64_t time) {
        if (p >= panel.begin(i) + from) times.push_back(panel.period(time));
      });
      if (length(times) > absorbed) groups[times].push_back(panel.begin(i) + from);
    }
    times.clear();
    for (auto& [when, members] : groups) {
      times.insert(times.end(), when.begin(), when.end());
      groups_.push_back({when, std::move(members)});
    }
    std::sort(times.begin(), times.end());
    periods_ = std::unique(times.begin(), times.end()) - times.begin();
  }

  Index periods() const { return periods_; }

  Matrix sum(const Execution& exec) const {
    double entities = 0;
    double rows = 0;
    double cells = 0;
    double products = 0;
    for (const Group& g : groups_) {
      entities += real(length(g.members));
      rows += real(length(g.members) * length(g.times));
      cells += square(real(length(g.times)));
      products += real(length(g.members)) * square(real(length(g.times)));
    }
    const double by_entities = entities * rows;
    const double by_groups = products + real(length(groups_)) * cells;
    require(std::min(by_entities, by_groups) * real(w_) < 2e12,
            "panel-corrected errors pair every entity with every other, which is too much work "
            "for this many entities observed in different periods: use cov=\"driscoll-kraay\"");
    const bool grouped = by_groups < by_entities;

    std::vector<Buffer<double>> crossed(groups_.size());
    if (grouped) {
      parallel_for(length(groups_), exec, [&](Index g) { crossed[g] = cross(groups_[g]); });
    }
    // A task is a group, or one entity of a group.
    std::vector<std::pair<Index, Index>> tasks;
    for (Index g = 0; g < length(groups_); ++g) {
      for (Index i = 0; i < (grouped ? 1 : length(groups_[g].members)); ++i)
        tasks.emplace_back(g, i);
    }
    Matrix total = Matrix::Zero(w_, w_);
    parallel_reduce(
        length(tasks), exec,
        [&](Index task) {
          const auto [g, i] = tasks[task];
          return grouped ? group_part(g, crossed) : entity_part(groups_[g], i);
        },
        [&](const Matrix& part) { total += part; });
    return (total + total.transpose()).topLeftCorner(k_, k_) / 2;
  }

 private:
  using Times = std::vector<std::int64_t>;
  using Shared = std::vector<std::pair<Index, Index>>;

  struct Group {
    Times times;
    std::vector<Index> members;  // their first positions
  };

  const double* row(Index position) const { return &rows_[position * w_]; }

  static void match(const Times& a, const Times& b, Shared& shared) {
    shared.clear();
    for (Index i = 0, j = 0; i < length(a) && j < length(b);) {
      if (a[i] == b[j]) shared.emplace_back(i, j);
      const bool behind = a[i] < b[j];
      ++(behind ? i : j);
    }
  }

  // M_g, as T^2 padded rows.
  Buffer<double> cross(const Group& g) const {
    const Index size = length(g.times);
    Buffer<double> out(size * size * w_, 0.0);
    for (const Index first : g.members) {
      for (Index t = 0; t < size; ++t) {
        for (Index s = 0; s < size; ++s) {
          add_scaled(&out[(t * size + s) * w_], row(first + t), row(first + s)[k_], w_);
        }
      }
    }
    return out;
  }

  // sum over t of a_t b_t'
  Matrix outer(const double* a, const Buffer<double>& b) const {
    Matrix out = Matrix::Zero(w_, w_);
    for (Index at = 0; at < length(b); at += w_) {
      for (Index j = 0; j < k_; ++j) add_scaled(&out(0, j), a + at, b[at + j], w_);
    }
    return out;
  }

  Matrix group_part(Index g, const std::vector<Buffer<double>>& crossed) const {
    const Index size = length(groups_[g].times);
    Buffer<double> partners(size * size * w_, 0.0);
    Shared shared;
    for (Index h = 0; h < length(groups_); ++h) {
      match(groups_[g].times, groups_[h].times, shared);
      const Index other = length(groups_[h].times);
      for (const auto& [t, u] : shared) {
        for (const auto& [s, v] : shared) {
          add_scaled(&partners[(t * size + s) * w_], &crossed[h][(u * other + v) * w_],
                     1 / real(length(shared)), w_);
        }
      }
    }
    return outer(crossed[g].data(), partners);
  }

  Matrix entity_part(const Group& g, Index member) const {
    const Index first = g.members[member];
    Buffer<double> partners(length(g.times) * w_, 0.0);
    Shared shared;
    for (const Group& h : groups_) {
      match(g.times, h.times, shared);
      for (const Index other : h.members) {
        double sum = 0;
        for (const auto& [t, u] : shared) sum += row(first + t)[k_] * row(other + u)[k_];
        for (const auto& [t, u] : shared) {
          add_scaled(&partners[t * w_], row(other + u), sum / real(length(shared)), w_);
        }
      }
    }
    return outer(row(first), partners);
  }

  Index k_, w_, periods_ = 0;
  Buffer<double> rows_;  // [U, r] by position
  std::vector<Group> groups_;
};

}  // namespace arpanel::detail
