// P z = R z - theta c (c'R z)/q, with c = R 1, q = c'c and theta = 1 - (1 + lambda q)^(-1/2).
//
// R scales an entity's first row by sqrt(1 - rho^2), and turns a row d steps after the last into
// sqrt((1 - rho^2)/(1 - rho^2d)) (z_t - rho^d z_prev). Nothing here divides by 1 - rho.
#pragma once

#include <vector>

#include "arpanel/detail/ar1.hpp"
#include "arpanel/detail/reader.hpp"
#include "arpanel/model.hpp"

namespace arpanel::detail {

class Filter {
 public:
  Filter(const Panel& panel, double rho, bool drop_first) : panel_(&panel) {
    const Rho r(rho);
    first_ = drop_first ? 0 : std::sqrt(r.a());
    for (const std::int64_t gap : panel.gaps()) {
      const Decay decay = r.decay(gap);
      const double scale = gap == 1 ? 1 : std::sqrt(r.a() / decay.unexplained());
      steps_.push_back({scale, -scale * decay.phi, scale * decay.minus});
    }
  }

  // Element t of c for the entity whose first position is `begin`.
  double c(Index begin, Index t) const { return t == 0 ? first_ : step(begin + t).c; }

  double q(Index entity) const {
    const Index begin = panel_->begin(entity);
    const Index size = panel_->size(entity);
    if (steps_.size() == 1) return square(first_) + real(size - 1) * square(steps_[0].c);
    double sum = 0;
    for (Index t = 0; t < size; ++t) sum += square(c(begin, t));
    return sum;
  }

  // 1 - theta
  static double retained(double lambda, double q) {
    return lambda == kInf ? 0 : 1 / std::sqrt(1 + lambda * q);
  }

  // Overwrites the block's rows with P z and returns q. `mean`, if given, receives c'R z / q.
  double apply(const Block& block, double lambda, double* mean = nullptr) const {
    const double q = this->q(block.entity);
    if (steps_.size() == 1) {
      filter(block, q, retained(lambda, q), mean, [only = steps_[0]](Index) { return only; });
    } else {
      filter(block, q, retained(lambda, q), mean, [&](Index t) { return step(block.begin + t); });
    }
    return q;
  }

 private:
  struct Step {
    double scale, lag, c;
  };

  // The block is copied: a vector store may alias anything that is reached through a reference.
  template <class StepAt>
  void filter(const Block block, double q, double keep, double* mean, const StepAt step_at) const {
    const double inverse = q > 0 ? 1 / q : 0;
    const double first = first_;
    const Index w = block.width;
    for_strips(0, w, [=](auto along, Index j) {
      using S = decltype(along);
      double* at = block.rows + j;
      const S head = S::load(at) * first;
      S before = S::load(at);
      along.add(head, first);
      for (Index t = 1; t < block.size; ++t) {
        const Step s = step_at(t);
        const S now = S::load(at + t * w);
        S filtered = now * s.scale;
        filtered.add(before, s.lag);
        filtered.store(at + t * w);
        along.add(filtered, s.c);
        before = now;
      }
      // The level is a multiple of the constant, and P 1 = (1 - theta) c.
      const S level = S::load(block.level + j);
      if (mean != nullptr) (level + along * inverse).store(mean + j);
      const S rest = level * keep - along * ((1 - keep) * inverse);
      (head + rest * first).store(at);
      for (Index t = 1; t < block.size; ++t) {
        S row = S::load(at + t * w);
        row.add(rest, step_at(t).c);
        row.store(at + t * w);
      }
    });
  }

  const Step& step(Index position) const { return steps_[panel_->gap_class(position)]; }

  const Panel* panel_;
  double first_;
  std::vector<Step> steps_;  // by gap class
};

// Room for one figure or row of figures per caller's row: NaN where the panel has no such row.
template <class Out = Vector>
Out per_row(const Panel& panel, Index columns = 1) {
  Out out(panel.source_rows(), columns);
  advise_huge_pages(out.data(), out.size() * sizeof(double));
  if (panel.rows() < panel.source_rows()) out.setConstant(kNaN);
  return out;
}

// Runs body(range of entities) over the whole panel, in parallel.
template <class Body>
void for_chunks(const Panel& panel, const Execution& exec, const Body& body) {
  const std::vector<Range> chunks = panel.chunks();
  parallel_for(length(chunks), exec, [&](Index c) { body(chunks[c]); });
}

// total += body(range of entities) over the whole panel, in a fixed order.
template <class Total, class Body>
Total sum_chunks(const Panel& panel, const Execution& exec, Total total, const Body& body) {
  const std::vector<Range> chunks = panel.chunks();
  parallel_reduce(
      length(chunks), exec, [&](Index c) -> Total { return body(chunks[c]); },
      [&](const Total& part) { total += part; });
  return total;
}

}  // namespace arpanel::detail
