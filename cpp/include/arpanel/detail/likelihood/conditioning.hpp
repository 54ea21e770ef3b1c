// A regression on the route by moments: its rank, and a basis in which it is well conditioned.
#pragma once

#include <memory>
#include <utility>
#include <vector>

#include "arpanel/detail/likelihood/gram.hpp"
#include "arpanel/detail/likelihood/rank.hpp"

namespace arpanel::detail {

class Conditioned {
 public:
  // Finds the rank under `model`. Of collinear columns the later go, but the constant never does.
  Conditioned(const MomentSource& source, std::shared_ptr<const Moments> first,
              const ErrorModel& model, const Execution& exec)
      : source_(&source), exec_(&exec), moments_(std::move(first)) {
    gram_ = std::make_unique<Gram>(*moments_, exec);
    const Basis basis = moments_->request.basis;
    kept_ = by_priority(basis.columns(), basis.constant);

    Matrix g = gram_->at(model.rho, 0);
    rule_ = {(g.diagonal().cwiseAbs() + real(moments_->rows) * basis.shift.cwiseAbs2()).cwiseSqrt(),
             Vector::Zero(basis.columns()), basis.precision};
    if (!rule_.sizes.allFinite()) throw NonFiniteError();
    for (const auto& entry : moments_->neighbours) {
      add_diagonal(entry.second.difference, rule_.changes);
    }
    // Without first rows the filter removes a column that decays as rho^t, and period dummies span
    // one. That cancels inside the moments, so what is left is rounding in its squared changes.
    Matrix changes;
    const auto floor = [&](Index j, const Vector& u) {
      const bool filtered = changes.size() > 0 && j + 1 < u.size();
      return std::max(rule_.floor(j, unrotated(u)), filtered ? 1e-10 * u.dot(changes * u) : 0);
    };
    for (;;) {
      if (moments_->request.drop_first) changes = squared_changes();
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
  Index rank() const { return length(kept_); }
  bool perfect() const { return !response_; }
  int extra_passes() const { return extra_passes_; }

  // The accurate elimination under `model`, after more passes if need be.
  Elimination solve_accurately(const ErrorModel& model) {
    for (;;) {
      Elimination e = eliminate(gram_->at(model.rho, model.lambda()), kept_, keep_all(perfect()));
      if (e.loss <= kMaxLoss) return e;
      rotate(e);
    }
  }

  Solution solve(const ErrorModel& model) {
    const Elimination e = solve_accurately(model);
    const Basis& basis = moments_->request.basis;
    Solution out{make_regression(basis, unrotated(e.orthonormal()), e.kept, e.rss(), model),
                 gram_->log_det(), e.log_det()};
    out.exact = e.rss() <= rule_.rounding_in(out.regression.map.rightCols(1));
    const Index k = basis.columns() - 1;
    Aliases& aliases = out.regression.aliases;
    aliases = {Matrix(k, length(aliases_)), Vector(length(aliases_))};
    for (Index a = 0; a < aliases.count(); ++a) {
      aliases.weights.col(a) = aliases_[a].head(k);
      aliases.slack[a] = rule_.slack(aliases_[a], moments_->rows);
    }
    return out;
  }

 private:
  // Weights on the shifted columns, from weights on the columns of the current basis.
  Matrix unrotated(const Matrix& weights) const {
    const Matrix& rotation = moments_->request.basis.rotation;
    return rotation.size() == 0 ? weights : times(rotation, weights);
  }

  Matrix squared_changes() const {
    const Index p = moments_->columns();
    Matrix sum = Matrix::Zero(p, p);
    for (const auto& entry : moments_->neighbours) sum += entry.second.difference.dense(p);
    return sum;
  }

  static void add_diagonal(const Scatter& scatter, Vector& sum) {
    for (Index j = 0; j < sum.size(); ++j) {
      if (!scatter.gram.empty()) sum[j] += scatter.gram[j * scatter.width + j];
      for (Index t = 0; t < scatter.count; ++t) {
        sum[j] += square(scatter.rows[t * scatter.width + j]);
      }
    }
  }

  void rotate(const Elimination& e) {
    count_extra_pass(extra_passes_);
    MomentRequest request = moments_->request;
    request.route = Route::Moments;
    request.basis.rotation = unrotated(e.weights);
    moments_ = std::make_shared<const Moments>(answer(*source_, request));
    gram_ = std::make_unique<Gram>(*moments_, *exec_);
  }

  const MomentSource* source_;
  const Execution* exec_;
  std::shared_ptr<const Moments> moments_;
  std::unique_ptr<Gram> gram_;
  std::vector<Index> kept_;
  std::vector<Vector> aliases_;  // as weights on the caller's columns
  RankRule rule_;
  bool response_ = true;
  int extra_passes_ = 0;
};

// The first pass. It is repeated without the shift if the guessed constant proves not to be one,
// and by rows if the parts of the data chose different routes.
inline std::shared_ptr<const Moments> first_pass(const MomentSource& source,
                                                 MomentRequest request) {
  Moments moments = answer(source, request);
  if (!moments.constant_holds || moments.mixed) {
    if (!moments.constant_holds) request.basis = request.basis.plain();
    if (moments.mixed) request.route = Route::Rows;
    moments = answer(source, request);
  }
  require(moments.rows > 0, "there are no rows");
  return std::make_shared<const Moments>(std::move(moments));
}

}  // namespace arpanel::detail
