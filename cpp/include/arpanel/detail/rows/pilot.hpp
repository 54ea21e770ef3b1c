// The regression on a large panel's sample, which is cheap enough to search all over.
#pragma once

#include <optional>

#include "arpanel/accumulate.hpp"
#include "arpanel/detail/likelihood/polish.hpp"
#include "arpanel/detail/rows/problem.hpp"

namespace arpanel::detail {

// Up to so many numeric columns and slots, an evaluation of a sample's deviance is cheap.
inline constexpr Index kNarrow = 32;
inline constexpr Index kFewSlots = 160;

// The sample's rows of some combinations of the columns and slots.
inline Matrix sample_columns(const SampleData& data, const Vector& shift, const Matrix& weights) {
  const Reader reader(data.panel(), data.numeric(), shift, weights.topRows(shift.size()),
                      data.slots(), weights.bottomRows(data.slots().size()));
  Matrix out(weights.cols(), data.panel().rows());
  reader.read({0, data.panel().entities()}, [&](const Block& block) {
    for (Index t = 0; t < block.size; ++t) {
      for (Index j = 0; j < out.rows(); ++j)
        out(j, block.begin + t) = block.level[j] + block.row(t)[j];
    }
  });
  return out;
}

// It holds the dummies' coefficients, and in a wide design nearly all the others.
class Pilot {
 public:
  Pilot(const RowProblem& whole, const Survey& survey, Effects effects, const Execution& exec)
      : data_(survey.sample, survey.factors, survey.clock, survey.design.shape),
        values_(sample_columns(data_, whole.shift(),
                               whole.numeric_rank() <= kNarrow
                                   ? whole.columns()
                                   : pilot_columns(whole.first_residuals()))),
        z_(values_.transpose()),
        few_(accumulate(data_.panel(), z_, request(whole.moments().request), exec)) {
    const RowSource source = [this, &exec](const RowRequest& rows) {
      return sum_rows_under(data_.panel(), z_, {}, few_.request.basis.shift, rows, exec);
    };
    try {
      problem_.emplace(source, few_, exec);
    } catch (const EstimationError&) {
      return;
    }
    if (problem_->perfect() || Counts(few_, effects, problem_->rank()).df_resid() < 1) {
      problem_.reset();
    }
  }
  Pilot(const Pilot&) = delete;
  Pilot& operator=(const Pilot&) = delete;

  RowProblem* problem() { return problem_ ? &*problem_ : nullptr; }  // null if it says nothing
  Index rows() const { return few_.rows; }

 private:
  MomentRequest request(MomentRequest out) const {
    out.basis = Basis::identity(z_.cols());
    out.route = Route::Rows;
    out.rows.models.resize(1);
    return out;
  }

  SampleData data_;
  Matrix values_;
  Columns z_;
  Moments few_;
  std::optional<RowProblem> problem_;
};

}  // namespace arpanel::detail
