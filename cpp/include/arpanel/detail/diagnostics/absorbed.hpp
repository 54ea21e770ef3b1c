// The part that absorbed effects play in leverage, deletion and prediction.
//
// With D their dummies and A = D'V^-1 D, they add P D A^-1 D'P' to the hat matrix. An entity's
// block of that needs only the cells of A^-1 between the entity's own levels.
#pragma once

#include <vector>

#include "arpanel/detail/linalg/cholesky.hpp"
#include "arpanel/detail/rows/level_gram.hpp"
#include "arpanel/regression.hpp"

namespace arpanel::detail {

// What all threads share. It is empty if nothing is absorbed.
struct AbsorbedSpace {
  Slots slots;
  Matrix inverse;  // of A

  AbsorbedSpace(const Columns& z, const Regression& regression, const Execution& exec,
                bool inverted = true)
      : slots(Slots::absorbed_in(z)) {
    regression.validate(z);
    if (!empty() && inverted) inverse = Cholesky(regression.absorbed.gram, 0, exec).inverse(exec);
  }

  bool empty() const { return slots.size() == 0; }
};

// One entity's dummies. Its distinct slots are numbered from 0, which is the constant.
class EntityLevels {
 public:
  EntityLevels(const Panel& panel, const AbsorbedSpace& space)
      : panel_(&panel), space_(&space), place_(space.slots.size(), -1) {}

  void load(Index entity) {
    for (const Index slot : own_) place_[slot] = -1;
    entity_ = entity;
    size_ = panel_->size(entity);
    slots_ = space_->slots.gather(*panel_, panel_->begin(entity), size_, room_);
    own_.clear();
    place(space_->slots.constant());
    for (Index i = 0; i < factors() * size_; ++i) place(slots_[i]);
  }

  const std::vector<Index>& own() const { return own_; }
  Index number(Index slot) const { return place_[slot]; }  // -1 if the entity lacks it

  // The dummies of some of its levels.
  Block dummies(Range levels) {
    const Block block = tile(dummies_, levels.size());
    if (levels.begin == 0) block.row(size_)[0] = 1;
    for (Index f = 0; f < factors(); ++f) {
      for (Index t = 0; t < size_; ++t) {
        const Index j = place_[slots_[f * size_ + t]];
        if (j >= levels.begin && j < levels.end) block.row(t)[j - levels.begin] = 1;
      }
    }
    return block;
  }

  // h[t] += the diagonal of (P D)(P D A^-1)', a few levels at a time.
  void add_leverage(const Whitener& whitener, double* h) {
    for (Index from = 0; from < length(own_); from += kTileRows) {
      const Range levels{from, std::min(from + kTileRows, length(own_))};
      const Block d = dummies(levels);
      const Block solved = times_inverse(levels);
      whitener.apply(d, d.rows, nullptr);
      whitener.apply(solved, solved.rows, nullptr);
      for (Index t = 0; t < size_; ++t) {
        h[t] +=
            Eigen::Map<Vector>(d.row(t), d.width).dot(Eigen::Map<Vector>(solved.row(t), d.width));
      }
    }
  }

  // The entity's whole block of P D A^-1 D'P'.
  Matrix hat(const Whitener& whitener) {
    const Block solved = times_inverse({0, length(own_)});
    whitener.apply(solved, solved.rows, nullptr);
    // Row t of D picks columns of P D A^-1, which are the rows of its transpose.
    const Block picked = tile(dummies_, size_);
    for (Index s = 0; s < size_; ++s) picked.row(size_)[s] = solved.row(s)[0];
    for (Index f = 0; f < factors(); ++f) {
      for (Index t = 0; t < size_; ++t) {
        const double* column = solved.rows + place_[slots_[f * size_ + t]];
        for (Index s = 0; s < size_; ++s) picked.row(t)[s] += column[s * solved.width];
      }
    }
    whitener.apply(picked, picked.rows, nullptr);
    return Eigen::Map<const Matrix>(picked.rows, picked.width, size_).topRows(size_);
  }

 private:
  Index factors() const { return space_->slots.factors(); }

  void place(Index slot) {
    if (place_[slot] >= 0) return;
    place_[slot] = length(own_);
    own_.push_back(slot);
  }

  // Zeros, with the block's level in the row after its last.
  Block tile(Buffer<double>& room, Index columns) const {
    const Index w = padded(columns);
    room.assign((size_ + 1) * w, 0.0);
    return {entity_, panel_->begin(entity_), size_, w, room.data(), &room[size_ * w], nullptr};
  }

  // Some columns of D A^-1.
  Block times_inverse(Range levels) {
    const Block block = tile(solved_, levels.size());
    const auto add = [&](Index slot, double* row) {
      const double* column = &space_->inverse(0, slot);
      for (Index j = 0; j < levels.size(); ++j) row[j] += column[own_[levels.begin + j]];
    };
    add(own_[0], block.row(size_));
    for (Index f = 0; f < factors(); ++f) {
      for (Index t = 0; t < size_; ++t) add(slots_[f * size_ + t], block.row(t));
    }
    return block;
  }

  const Panel* panel_;
  const AbsorbedSpace* space_;
  std::vector<Index> place_, own_;
  Index entity_ = 0, size_ = 0;
  Buffer<std::int32_t> room_;
  const std::int32_t* slots_ = nullptr;
  Buffer<double> dummies_, solved_;
};

// C'(rest)^+ C, where `rest` is what remains of A without some rows and C (slots x columns) is the
// dummies' cross-product with other columns. `lost` receives how many levels have lost all support.
inline Matrix refitted_effects(Matrix rest, Matrix cross, const Absorbed& absorbed, Index& lost) {
  std::vector<bool> in_use(rest.rows());
  for (Index j = 0; j < rest.rows(); ++j) in_use[j] = absorbed.gram(j, j) > 0;
  const Cholesky levels(LevelGram::masked(std::move(rest), &in_use), level_floor(absorbed.gram));
  lost = absorbed.rank - levels.rank();
  levels.forward(cross);
  Matrix out = Matrix::Zero(cross.cols(), cross.cols());
  add_inner(out, cross, cross, 1);
  return out;
}

}  // namespace arpanel::detail
