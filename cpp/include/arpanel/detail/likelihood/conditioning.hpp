// Deciding the rank of the design, and repeating the pass in a better basis where that is needed.
//
// A cross-product squares the condition number. Eliminating column j against the earlier ones
// leaves a pivot whose relative error is about eps * loss, with loss = (size of what cancelled) /
// pivot. When the loss is large, the rows are read again in the basis of the elimination, where
// the columns are nearly orthogonal. As in CholeskyQR2, that reaches the accuracy of QR.
#pragma once

#include <functional>
#include <memory>
#include <utility>
#include <vector>

#include "arpanel/detail/likelihood/gram.hpp"
#include "arpanel/model.hpp"

namespace arpanel {

// Gives the moments of all the data for a request. It is usually called once.
using MomentSource = std::function<Moments(const MomentRequest&)>;

// Combinations of the columns of X that vanish, one for each column that was dropped as collinear.
struct Aliases {
  static constexpr double kSlack = 1e-8;  // relative to the terms of a combination

  Matrix weights;  // a row for each column of X
  Vector slack;    // how far rounding can move each in a typical row

  struct Value {
    double value, slack;
  };

  Index count() const { return slack.size(); }

  Value at(const Columns& x, Index row, Index alias) const {
    Value out{0, slack[alias]};
    for (Index j = 0; j < x.cols(); ++j) {
      if (weights(j, alias) == 0) continue;
      const double term = weights(j, alias) * x(row, j);
      out.value += term;
      out.slack += kSlack * std::abs(term);
    }
    return out;
  }

  void validate(const Columns& x) const {
    detail::require(weights.cols() == count() && (count() == 0 || weights.rows() == x.cols()),
                    "the aliases are of other columns");
  }
};

namespace detail {

inline constexpr double kMaxLoss = 1e4;
inline constexpr int kMaxPasses = 8;

// U'GU is diagonal. The response is the last column.
struct Elimination {
  std::vector<Index> kept;  // columns of the design, in the order of elimination
  Matrix weights;           // U: of unit diagonal, and zero in dropped columns
  Vector pivots;
  double loss = 1;                   // infinite if some pivot drowned in rounding
  bool response = true;              // something of the response is left
  std::vector<Vector> aliases = {};  // for each dropped column, the combination that vanished
};

// floor(j, u): the squared length under which the combination u counts as zero.
inline Elimination eliminate(const Matrix& gram, const std::vector<Index>& columns,
                             const std::function<double(Index, const Vector&)>& floor) {
  if (!gram.allFinite()) throw NonFiniteError();
  const Index p = gram.rows();
  Elimination out{{}, Matrix::Zero(p, p), Vector::Zero(p)};
  Matrix lower(p, length(columns) + 1);  // column r: G u_r
  Vector u(p);
  std::vector<Index> used;
  for (Index at = 0; at <= length(columns); ++at) {
    const Index j = at < length(columns) ? columns[at] : p - 1;
    auto image = lower.col(length(used));
    image = gram.col(j);
    u.setUnit(j);
    for (Index r = 0; r < length(used); ++r) {
      const double multiplier = lower(j, r) / out.pivots[used[r]];
      image -= multiplier * lower.col(r);
      u -= multiplier * out.weights.col(used[r]);
    }
    const double pivot = image[j];
    const double cancelled = u.cwiseAbs2().dot(gram.diagonal().cwiseAbs());
    const double rounding = 64 * kEps * cancelled;
    const bool vanishes = std::max(pivot, 0.0) + rounding <= floor(j, u);
    if (j == p - 1) {
      out.response = !vanishes;
    } else if (vanishes) {
      out.aliases.push_back(u);
      continue;
    } else {
      out.kept.push_back(j);
    }
    out.weights.col(j) = u;
    out.pivots[j] = std::max(pivot, rounding);
    if (vanishes) continue;
    if (pivot <= 16 * rounding) {
      out.loss = kInf;
    } else {
      out.loss = std::max(out.loss, cancelled / pivot);
      used.push_back(j);
    }
  }
  return out;
}

// Moments in a basis that suits a regression, with the columns that the regression keeps.
class Conditioned {
 public:
  // Finds the rank under `model`. Of collinear columns the later go, but the constant never does.
  Conditioned(const MomentSource& source, std::shared_ptr<const Moments> first,
              const ErrorModel& model, const Execution& exec)
      : source_(&source), exec_(&exec), moments_(std::move(first)) {
    gram_ = std::make_unique<Gram>(*moments_, exec);
    const Basis basis = moments_->request.basis;
    const Index p = basis.columns();
    if (basis.constant >= 0) kept_.push_back(basis.constant);
    for (Index j = 0; j + 1 < p; ++j) {
      if (j != basis.constant) kept_.push_back(j);
    }

    // A column is collinear if what is left of it is rounding in the data, or is 1e-9 of its
    // variation within entities. Neither depends on the units or on the entities' levels.
    Matrix g = gram_->at(model.rho, 0);
    size_ = (g.diagonal().cwiseAbs() + real(moments_->rows) * basis.shift.cwiseAbs2()).cwiseSqrt();
    if (!size_.allFinite()) throw NonFiniteError();
    Vector variation = Vector::Zero(p);
    for (const auto& entry : moments_->neighbours) add_diagonal(entry.second.difference, variation);
    variation[p - 1] = 0;
    Vector coarse = basis.precision;  // the lengths of the errors of columns stored in narrow types
    if (coarse.size() > 0) coarse = coarse.cwiseProduct(size_);
    const auto floor = [&](Index j, const Vector& u) {
      const double stored = j + 1 < p && coarse.size() > 0 ? spread_of(u, coarse) : 0;
      return std::max({rounding_in(u), square(stored), 1e-18 * variation[j] / 2});
    };
    for (;;) {
      const Elimination e =
          eliminate(model.effects == Effects::Fixed ? gram_->within() : g, kept_, floor);
      kept_ = e.kept;
      response_ = e.response;
      for (const Vector& u : e.aliases) aliases_.emplace_back(basis.unshifted(unrotated(u)));
      if (e.loss <= kMaxLoss) return;
      rotate(e);
      g = gram_->at(model.rho, 0);
    }
  }

  const Moments& moments() const { return *moments_; }
  Gram& gram() { return *gram_; }
  const std::vector<Index>& kept() const { return kept_; }
  bool perfect() const { return !response_; }
  int extra_passes() const { return extra_passes_; }

  // The squared length that rounding in the data alone can give a combination of the columns.
  double rounding_in(const Vector& weights) const {
    return square(16 * kEps * spread_of(weights, size_));
  }

  Aliases aliases() const {
    const Vector& precision = moments_->request.basis.precision;
    const Index k = size_.size() - 1;
    Vector error = size_.head(k) / std::sqrt(real(moments_->rows));
    for (Index j = 0; j < k; ++j) {
      error[j] *= std::max(Aliases::kSlack, precision.size() > 0 ? 16 * precision[j] : 0);
    }
    Aliases out{Matrix(k, length(aliases_)), Vector(length(aliases_))};
    for (Index a = 0; a < out.count(); ++a) {
      out.weights.col(a) = aliases_[a].head(k);
      out.slack[a] = aliases_[a].head(k).cwiseAbs().dot(error);
    }
    return out;
  }

  Elimination solve(const Matrix& gram) const {
    return eliminate(gram, kept_, [&](Index j, const Vector&) {
      return j + 1 == gram.rows() && perfect() ? kInf : -1.0;
    });
  }

  // The accurate elimination under `model`, after more passes if need be.
  Elimination solve_accurately(const ErrorModel& model) {
    for (;;) {
      Elimination e = solve(gram_->at(model.rho, model.lambda()));
      if (e.loss <= kMaxLoss) return e;
      rotate(e);
    }
  }

  // Weights on the shifted columns, from weights on the columns of the current basis.
  Matrix unrotated(const Matrix& weights) const {
    const Matrix& rotation = moments_->request.basis.rotation;
    return rotation.size() == 0 ? weights : Matrix(rotation * weights);
  }

 private:
  // The most that errors of these lengths in the caller's columns can put into a combination.
  double spread_of(const Vector& weights, const Vector& errors) const {
    return unrotated(weights).col(0).cwiseAbs().dot(errors);
  }

  static void add_diagonal(const Scatter& scatter, Vector& sum) {
    for (Index j = 0; j < sum.size(); ++j) {
      if (!scatter.gram.empty()) sum[j] += scatter.gram[j * scatter.width + j];
      for (Index t = 0; t < scatter.count; ++t)
        sum[j] += square(scatter.rows[t * scatter.width + j]);
    }
  }

  void rotate(const Elimination& e) {
    if (++extra_passes_ > kMaxPasses) {
      throw EstimationError(
          "the regression is singular to working precision: the regressors explain the response "
          "exactly, within entities at least, or each other");
    }
    MomentRequest request = moments_->request;
    request.basis.rotation = unrotated(e.weights);
    moments_ = std::make_shared<const Moments>((*source_)(request));
    require(moments_->request == request, "the source answered another request");
    gram_ = std::make_unique<Gram>(*moments_, *exec_);
  }

  const MomentSource* source_;
  const Execution* exec_;
  std::shared_ptr<const Moments> moments_;
  std::unique_ptr<Gram> gram_;
  std::vector<Index> kept_;
  std::vector<Vector> aliases_;  // as weights on the caller's columns
  Vector size_;                  // the lengths of the caller's columns
  bool response_ = true;
  int extra_passes_ = 0;
};

// The first pass, repeated without the shift if the guessed constant proves not to be one.
inline std::shared_ptr<const Moments> first_pass(const MomentSource& source,
                                                 MomentRequest request) {
  Moments moments = source(request);
  if (!moments.constant_holds) {
    request.basis = request.basis.plain();
    moments = source(request);
  }
  require(moments.request == request, "the source answered another request");
  require(moments.rows > 0, "there are no rows");
  return std::make_shared<const Moments>(std::move(moments));
}

}  // namespace detail
}  // namespace arpanel
