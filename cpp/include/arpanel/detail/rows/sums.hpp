// What a pass over the rows is asked for, and gives, on the route that whitens them.
#pragma once

#include <optional>
#include <vector>

#include "arpanel/detail/rows/level_gram.hpp"
#include "arpanel/detail/rows/sample.hpp"

namespace arpanel::detail {

inline bool same(const Matrix& a, const Matrix& b) {
  return a.rows() == b.rows() && a.cols() == b.cols() && a == b;
}

// The columns that are summed are (numeric - shift) * map + the rows of `offsets` for each slot.
struct RowRequest {
  std::vector<ErrorModel> models;
  bool survey = false;  // the first pass also describes the data
  Matrix map = {};      // empty: the identity
  Matrix offsets = {};  // empty: none

  bool operator==(const RowRequest& o) const {
    return models == o.models && survey == o.survey && same(map, o.map) && same(offsets, o.offsets);
  }
};

// The sums under one model, for columns Z and the factors' dummies D.
struct ModelSums {
  double log_det = 0;    // log|V|
  Scatter gram;          // Z'V^-1 Z
  Buffer<double> cross;  // D'V^-1 Z, as CrossAdder leaves it
  LevelGram levels;      // D'V^-1 D

  explicit ModelSums(Index width = 0, Index slots = 0) : gram(width), cross(width * slots, 0.0) {}

  void merge(const ModelSums& other) {
    require(gram.width == other.gram.width && cross.size() == other.cross.size(),
            "these sums are of other columns");
    log_det += other.log_det;
    gram.merge(other.gram);
    add_scaled(cross.data(), other.cross.data(), 1, length(cross));
    levels.merge(other.levels);
  }
};

struct Survey {
  std::vector<Factor> factors;  // in the order of their slots, and without their codes
  Keys clock;                   // its step and unit only
  Index gaps = 0;               // of more than one step
  double elapsed = 0, shortest_gap = kInf;
  Vector squares, changes;  // by numeric column: the sums of z^2, and of (z_t - z_prev)^2
  Vector counts;            // the rows of each slot
  Sample sample;

  void merge(Survey other) {
    require(squares.size() == other.squares.size() && counts.size() == other.counts.size() &&
                clock.step == other.clock.step && clock.unit == other.clock.unit,
            "these sums are of other columns, or have another time step");
    gaps += other.gaps;
    elapsed += other.elapsed;
    shortest_gap = std::min(shortest_gap, other.shortest_gap);
    squares += other.squares;
    changes += other.changes;
    counts += other.counts;
    sample.merge(std::move(other.sample));
  }
};

struct RowSums {
  std::vector<ModelSums> under;  // one for each model of the request
  std::optional<Survey> survey;

  void merge(RowSums other) {
    require(under.size() == other.under.size(), "these sums come from different requests");
    for (std::size_t i = 0; i < under.size(); ++i) under[i].merge(other.under[i]);
    if (survey && other.survey) survey->merge(std::move(*other.survey));
  }
};

}  // namespace arpanel::detail
