// A view of numeric columns that lie anywhere in memory, with any strides.
#pragma once

#include <algorithm>
#include <cmath>
#include <type_traits>
#include <vector>

#include "arpanel/detail/simd.hpp"
#include "arpanel/errors.hpp"

namespace arpanel {
namespace detail {

// Whether a forwarded argument owns its data and dies at the end of the statement.
template <class T>
inline constexpr bool kTemporaryMatrix =
    std::is_base_of_v<Eigen::PlainObjectBase<std::remove_const_t<T>>, T>;

}  // namespace detail

// Copies nothing: the arrays must outlive the view. In a regression the response comes last.
class Columns {
 public:
  explicit Columns(Index rows) : rows_(rows) {
    detail::require(rows >= 0, "the number of rows is negative");
  }

  // Eigen matrices, vectors, maps or blocks of doubles, side by side.
  template <class First, class... Rest>
  explicit Columns(const Eigen::DenseBase<First>& first, const Eigen::DenseBase<Rest>&... rest)
      : rows_(first.rows()) {
    add(first);
    (add(rest), ...);
  }

  // A view of a temporary matrix would dangle: give the matrix a name.
  template <class... Blocks, std::enable_if_t<(detail::kTemporaryMatrix<Blocks> || ...), int> = 0>
  explicit Columns(Blocks&&...) = delete;
  template <class Block, std::enable_if_t<detail::kTemporaryMatrix<Block>, int> = 0>
  Columns& add(Block&&) = delete;

  template <class Block>
  Columns& add(const Eigen::DenseBase<Block>& block) {
    static_assert(std::is_same_v<typename Block::Scalar, double> &&
                      (Block::Flags & Eigen::DirectAccessBit) != 0,
                  "Columns views doubles in memory: evaluate an expression into a matrix first");
    detail::require(block.rows() == rows_, "the columns differ in length");
    const Block& b = block.derived();
    for (Index j = 0; j < b.cols(); ++j) add(b.data() + j * b.colStride(), b.rowStride());
    return *this;
  }

  // The stride is in doubles; 0 repeats one value.
  Columns& add(const double* data, Index stride) {
    detail::require(data != nullptr || rows_ == 0, "a column is null");
    const Column* last = runs_.empty() ? nullptr : &columns_.back();
    if (last != nullptr && last->stride == stride && last->data + 1 == data) {
      ++runs_.back();
    } else {
      runs_.push_back(1);
    }
    columns_.push_back({data, stride});
    return *this;
  }

  Columns& add(const Columns& other) {
    detail::require(other.rows_ == rows_ && &other != this, "the columns cannot be joined");
    for (const Column& column : other.columns_) add(column.data, column.stride);
    return *this;
  }

  Columns& add_ones() {
    static constexpr double kOne = 1;
    return add(&kOne, 0);
  }

  Index rows() const { return rows_; }
  Index cols() const { return detail::length(columns_); }
  double operator()(Index row, Index col) const {
    return columns_[col].data[row * columns_[col].stride];
  }

  // Fills a tile with `count` rows: order[begin], order[begin + 1], ... or, without an order,
  // begin, begin + 1, ...
  void load(const Index* order, Index begin, Index count, double* tile) const {
    if (order != nullptr) {
      load_rows([&](Index t) { return order[begin + t]; }, count, tile);
    } else {
      load_rows([&](Index t) { return begin + t; }, count, tile);
    }
  }

 private:
  struct Column {
    const double* data;
    Index stride;
  };

  template <class Row>
  void load_rows(const Row& row, Index count, double* tile) const {
    using S = detail::Strip<1>;
    const Index width = detail::padded(cols());
    if (width != cols()) {
      for (Index t = 1; t <= count; ++t) std::fill_n(tile + t * width - 4, 4, 0.0);
    }
    Index j = 0;
    for (const Index run : runs_) {
      if (run >= detail::kLanes) {
        const Column c = columns_[j];
        for (Index i = 0; i < run; i += detail::kLanes) {
          const Index at = std::min(i, run - detail::kLanes);
          for (Index t = 0; t < count; ++t) {
            S::load(c.data + row(t) * c.stride + at).store(tile + t * width + j + at);
          }
        }
      } else {
        for (Index i = j; i < j + run; ++i) {
          const Column c = columns_[i];
          for (Index t = 0; t < count; ++t) tile[t * width + i] = c.data[row(t) * c.stride];
        }
      }
      j += run;
    }
  }

  Index rows_;
  std::vector<Column> columns_;
  std::vector<Index> runs_;  // lengths of the stretches of columns that are adjacent in memory
};

}  // namespace arpanel
