// All that the library knows about an error structure.
//
// An entity's errors have covariance var(eps) V. A whitener multiplies its rows by a matrix P with
// P'P = V^-1, in O(rows), so that least squares on the result is GLS. With fixed effects, P also
// projects the entity's dummy out.
#pragma once

#include "arpanel/detail/tiles/reader.hpp"
#include "arpanel/model.hpp"

namespace arpanel::detail {

// How a new row's error relates to those of its entity.
struct Forecast {
  double variance = 0;    // of what they leave unknown, over var(eps)
  bool observed = false;  // the entity has a row at that time
  bool on_step = true;    // false: the time lies between two steps, and has no forecast
};

// In steps, or in the units of continuous time. NaN if it is no whole number of steps.
inline double steps_between(const Panel& panel, std::int64_t from, std::int64_t to) {
  const std::uint64_t span = distance(from, to);
  if (panel.continuous()) return static_cast<double>(span) / panel.unit();
  const auto step = static_cast<std::uint64_t>(panel.step());
  const std::uint64_t steps = span / step;
  return span % step == 0 && steps < (1ULL << 62U) ? static_cast<double>(steps) : kNaN;
}

// V^-1 = B - g g' (1 - between / total) / total, where B is tridiagonal.
struct Precision {
  Buffer<double> diagonal, below;  // of B: below[t] is in row t and column t - 1
  Buffer<double> sums;             // g = B 1
  double total = 0;                // 1'B 1
  double between = 0;              // 1'V^-1 1
};

// Made by make_whitener() from a panel and an ErrorModel. It works on one entity at a time and
// keeps that entity's coefficients, so each thread needs its own.
class Whitener {
 public:
  Whitener() = default;
  Whitener(const Whitener&) = delete;
  Whitener& operator=(const Whitener&) = delete;
  virtual ~Whitener() = default;

  // Chooses the entity that all the other calls refer to.
  virtual void select(Index entity) = 0;

  // out = P z, which may overwrite the block's rows. A row that the model drops becomes 0.
  // `mean`, if given, receives each column's GLS mean.
  virtual void apply(const Block& block, double* out, double* mean) const = 0;

  // out = P' rows, which may overwrite them. After apply(), that makes V^-1 z.
  virtual void apply_transposed(const double* rows, Index width, double* out) const = 0;

  // V^-1 itself, for the dummies of absorbed effects. False if it does not have that form.
  virtual bool precision(Precision& out) const = 0;

  // log|V|. With fixed effects, its limit less the part that grows with the variance ratio.
  virtual double log_det() const = 0;

  // The share of the GLS mean that P removes.
  virtual double theta() const = 0;

  // About how much P multiplies the squares of white noise by, which rules on rounding allow for.
  virtual double gain() const { return 1; }

  // The entity's intercept and then its random slopes, predicted from the block's first column.
  // The block is four columns wide, and `room` has its size.
  virtual void effects(const Block& block, double* room, double* out) const = 0;

  // The diagonal of V^-1, with 0 where only rounding is left of it.
  virtual void precision_diagonal(double* out) const = 0;

  // The entity's filtered dummy, scaled to unit length. A fixed effect removes this direction.
  virtual void dummy(double* out) const = 0;

  // h[t] += the square of that: row t's hat value in the regression on the dummy alone.
  virtual void add_dummy_leverage(double* h) const = 0;

  // Adds the entity's expected information about the parameters of variance_parameters().
  virtual void add_information(Matrix& information) = 0;

  // To predict, condition_on() the entity's rows, then describe() and forecast() each new one.
  // That subtracts from `out` each column's best linear prediction at `time`, as if the column
  // were errors. Without a time, the prediction is that of the effects.
  virtual void condition_on(const Block& block) = 0;
  virtual void describe(const ErrorDesign& /*design*/, Index /*row*/) {}
  virtual Forecast forecast(const std::int64_t* time, double* out) = 0;

  // The variance of the new row's error less that of the intercept, over var(eps). It needs no
  // entity.
  virtual double remainder_variance() = 0;

  // The entity's rows of the table that innovations() describes, `stride` apart.
  virtual void innovations(const Block& block, Index columns, Index filtered, Index lags,
                           double* out, Index stride) const = 0;

  // Selects the block's entity and overwrites its rows with P z.
  void whiten(const Block& block, double* mean = nullptr) {
    select(block.entity);
    apply(block, block.rows, mean);
  }
};

}  // namespace arpanel::detail
