// A regression on the route that whitens the rows: its rank, its basis and its solutions.
//
// The dummies D of all factors are eliminated first, through a Cholesky factor of D'V^-1 D. What
// remains is a small cross-product of the numeric columns, which is treated as moments' would be.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "arpanel/detail/likelihood/deviance.hpp"
#include "arpanel/detail/linalg/cholesky.hpp"
#include "arpanel/detail/rows/choose_columns.hpp"
#include "arpanel/detail/rows/pass.hpp"

namespace arpanel::detail {

using RowSource = std::function<RowSums(const RowRequest&)>;

inline const RowSums& sums_of(const Moments& m) {
  const RowRequest& request = m.request.rows;
  const std::size_t expected = request.ask == Ask::Grams ? request.models.size() : 0;
  if (m.row_sums && !m.mixed && m.row_sums->under.size() == expected) return *m.row_sums;
  throw InputError("the source answered another request");
}

inline const Survey& survey_of(const Moments& m) {
  const std::optional<Survey>& survey = sums_of(m).survey;
  if (survey) return *survey;
  throw InputError("the source answered another request");
}

// The deviance at a model, and the columns whose whitened squares change as it does there.
struct Tangent {
  Value deviance;
  double rss = 0;
  // Its map gives an orthonormal basis of the design, if the likelihood is restricted, and then the
  // residuals.
  RowRequest request = {};
};

inline Tangent tangent_of(const Elimination& e, double divisor, double errors, double design) {
  const double fit = divisor * std::log(e.rss() / divisor);
  const double sizes =
      divisor * e.response_loss + e.loss + std::abs(fit) + std::abs(errors) + std::abs(design);
  return {{fit + errors + design, 8 * kEps * sizes}, e.rss()};
}

class RowProblem {
 public:
  // `first` is a survey, whose first model decides the rank. `source` reads the same data again.
  RowProblem(RowSource source, const Moments& first, const Execution& exec)
      : source_(std::move(source)),
        first_(&first),
        exec_(&exec),
        slots_(survey().factors),
        numeric_(slots_.numeric(first.columns())) {
    const Basis& basis = first.request.basis;
    const Index p = length(numeric_);
    require(survey().squares.size() == padded(p) && numeric_.back() == first.columns() - 1,
            "the response must be a numeric column");
    rule_ = {survey().squares.head(p).cwiseSqrt(), survey().changes.head(p),
             basis.precision.size() > 0 ? take_rows(basis.precision, numeric_) : Vector()};
    if (!rule_.sizes.allFinite()) throw NonFiniteError();
    const auto constant = std::find(numeric_.begin(), numeric_.end(), basis.constant);
    kept_ = by_priority(p, constant == numeric_.end() ? -1 : constant - numeric_.begin());
    find_rank(first.request.rows.models[0]);
  }

  const Moments& moments() const { return *first_; }
  const Survey& survey() const { return survey_of(*first_); }
  Index rank() const { return length(kept_) + level_rank_; }
  Index numeric_rank() const { return length(kept_); }
  Index slots() const { return slots_.size(); }
  bool perfect() const { return !response_; }
  int extra_passes() const { return extra_passes_; }
  Vector shift() const { return take_rows(first_->request.basis.shift, numeric_); }

  // The residuals under each model of the first pass, and then the columns in the present basis.
  // Each is a weight for every shifted numeric column, followed by one for every slot.
  const std::vector<Vector>& first_residuals() const { return residuals_; }
  Matrix columns() const {
    Matrix all = Matrix::Zero(length(numeric_), length(kept_) + 1);
    for (Index j = 0; j < length(kept_); ++j) all(kept_[j], j) = 1;
    all(all.rows() - 1, all.cols() - 1) = 1;
    return in_full(all, nullptr);
  }

  Criterion criterion(const Options& options) const {
    const Counts counts(*first_, options.effects, rank());
    return {kept_, length(numeric_) - 1, counts, options.method == Method::Reml};
  }

  // One pass, unless the models' matrices over the slots would take more than about 2 GB.
  std::vector<Value> deviances(const std::vector<ErrorModel>& models, Criterion& criterion,
                               bool restricted) const {
    const Index most = std::max<Index>(250'000'000 / (slots() * slots() + 1), 1);
    std::vector<Value> out;
    for (Index from = 0; from < length(models); from += most) {
      const auto last = models.begin() + std::min(from + most, length(models));
      RowSums sums = source_({{models.begin() + from, last}, false, map_, offsets_});
      std::vector<Matrix> grams(sums.under.size());  // empty where the levels lost rank
      const bool shared = slots() > kChunkSlots && most >= 8;
      const Execution serial{1, {}};
      parallel_for(length(grams), shared ? *exec_ : Execution{1, exec_->poll}, [&](Index m) {
        ModelSums& own = sums.under[m];
        std::optional<Cholesky> levels;
        if (slots() > 0) levels.emplace(own.levels.bordered(in_use_), 0, shared ? serial : *exec_);
        if (levels && levels->rank() != level_rank_ + levels->size() - slots()) return;
        grams[m] = reduce(own, levels, false).gram;
        own.log_det += levels && restricted ? levels->log_det() : 0;
      });
      for (Index m = 0; m < length(grams); ++m) {
        const Matrix& g = grams[m];
        out.push_back(g.size() > 0 ? criterion(g.data(), g.rows(), sums.under[m].log_det)
                                   : Value{});
      }
    }
    return out;
  }

  // One pass, or two if the basis does not suit the model. `divisor` is that of the RSS.
  Tangent tangent(const ErrorModel& model, bool restricted, double divisor,
                  bool with_request = true) {
    for (int attempt = 0;; ++attempt) {
      const RowSums sums = source_({{model}, false, map_, offsets_});
      const ModelSums& own = sums.under[0];
      std::optional<Cholesky> levels;
      if (slots() > 0) levels.emplace(own.levels.folded(&in_use_), 0, *exec_);
      if (levels && levels->rank() < level_rank_) return {};
      const Reduced reduced = reduce(own, levels, true);
      const Elimination e = eliminate(reduced.gram, kept_, keep_all(false), reduced.gross);
      if (e.loss > 1e11 || (e.loss > kMaxLoss && attempt > 1)) return {};
      if (e.loss > kMaxLoss) {
        rotate(e, reduced);
        continue;
      }
      const double design = !restricted ? 0 : e.log_det() + (levels ? levels->log_det() : 0);
      Tangent out = tangent_of(e, divisor, own.log_det, design);
      if (!with_request) return out;
      const Matrix weights =
          in_full(e.orthonormal().rightCols(restricted ? length(kept_) + 1 : 1), &reduced);
      out.request = {
          {model}, false, weights.topRows(length(numeric_)), weights.bottomRows(slots())};
      if (restricted && levels) out.request.inverse = levels->inverse(*exec_);
      return out;
    }
  }

  GroupSums group_sums(const RowRequest& request) const { return source_(request).groups; }

  // `unit` is about what the model multiplies squares by.
  Solution solve(const ErrorModel& model, double unit = 1) {
    for (;;) {
      const RowSums sums = source_({{model}, false, map_, offsets_});
      const ModelSums& own = sums.under[0];
      Matrix level_gram = own.levels.folded(&in_use_);
      const Index absorbed = slots_.absorbed();
      Matrix leading = level_gram.topLeftCorner(absorbed, absorbed);
      std::optional<Cholesky> levels;
      if (slots() > 0) levels.emplace(std::move(level_gram), 0, *exec_);
      if (levels && levels->rank() < level_rank_) {
        throw EstimationError("the absorbed effects are singular to working precision at this rho");
      }
      const Reduced reduced = reduce(own, levels, true);
      const Elimination e = eliminate(reduced.gram, kept_, keep_all(perfect()), reduced.gross);
      if (e.loss > kMaxLoss) {
        count_extra_pass(extra_passes_);
        rotate(e, reduced);
        continue;
      }
      const Matrix weights = in_full(e.orthonormal(), &reduced);
      Solution out = choose_columns({first_->request.basis, slots_, numeric_, aliases_, scales_},
                                    levels, weights, e, model);
      out.log_det_errors = own.log_det;
      out.exact = e.rss() / unit <= rule_.rounding_in(weights.topRightCorner(length(numeric_), 1));
      mirror_upper(leading);
      out.regression.absorbed.gram = std::move(leading);
      out.regression.absorbed.counts = survey().counts.head(absorbed);
      add_slack(out.regression.aliases);
      return out;
    }
  }

 private:
  // The numeric columns less their regression on the dummies.
  struct Reduced {
    Matrix gram;
    Vector gross;         // its diagonal before
    Matrix coefficients;  // of that regression: slots x columns
  };

  Reduced reduce(const ModelSums& sums, const std::optional<Cholesky>& levels, bool solved) const {
    const Index p = length(numeric_);
    require(sums.gram.width == padded(p) && sums.levels.size() == slots() &&
                length(sums.cross) == slots() * padded(p),
            "the source answered with sums of other columns");
    Reduced out{sums.gram.dense(p), {}, Matrix::Zero(levels ? levels->size() : 0, p)};
    out.gross = out.gram.diagonal();
    if (!levels) return out;
    out.coefficients.topRows(slots()) = level_cross(sums.cross.data(), slots_, p);
    levels->forward(out.coefficients);
    add_inner(out.gram, out.coefficients, out.coefficients, -1);
    if (solved) levels->backward(out.coefficients);
    return out;
  }

  // Combinations of the present columns, less `reduced`'s dummies, as weights on the shifted
  // numeric columns and then on the slots.
  Matrix in_full(const Matrix& weights, const Reduced* reduced) const {
    Matrix out = Matrix::Zero(length(numeric_) + slots(), weights.cols());
    out.topRows(length(numeric_)) = map_.size() == 0 ? weights : times(map_, weights);
    if (offsets_.size() > 0) add_product(out.bottomRows(slots()), offsets_, weights, 1);
    if (reduced != nullptr)
      add_product(out.bottomRows(slots()), reduced->coefficients, weights, -1);
    return out;
  }

  void rotate(const Elimination& e, const Reduced& reduced) {
    const Matrix all = in_full(e.weights, &reduced);
    map_ = all.topRows(length(numeric_));
    offsets_ = all.bottomRows(slots());
  }

  // Each factor's first level is its base: if it is absorbed, the first that has rows. The constant
  // stands in for it, unless fixed effects do.
  Cholesky find_levels(const LevelGram& gram, const ErrorModel& model) {
    in_use_.assign(slots(), true);
    for (Index f = 0; f < slots_.factors(); ++f) {
      Index base = slots_.start(f);
      const Index last = slots_.factor(f).absorbed() ? base + slots_.factor(f).levels - 1 : base;
      while (base < last && survey().counts[base] == 0) ++base;
      in_use_[base] = false;
    }
    in_use_[slots_.constant()] = slots_.absorbed() > 0 && model.effects != Effects::Fixed;
    Cholesky levels(gram.folded(&in_use_), level_floor(gram.direct), *exec_);
    level_rank_ = levels.rank();
    for (Vector& alias : level_aliases(levels, slots_, in_use_, survey().counts)) {
      aliases_.emplace_back(Vector::Zero(length(numeric_) + slots())).tail(slots()) = alias;
    }
    for (Index j = 0; j < slots(); ++j) in_use_[j] = levels.kept(j);
    return levels;
  }

  void find_rank(const ErrorModel& model) {
    const std::vector<ModelSums>& first = sums_of(*first_).under;
    std::optional<Cholesky> levels;
    if (slots() > 0) levels = find_levels(first[0].levels, model);
    Reduced reduced = reduce(first[0], levels, true);
    scales_.resize(length(numeric_) + slots());
    scales_.head(length(numeric_)) = reduced.gross.cwiseSqrt();
    scales_.tail(slots()) = survey().counts.cwiseSqrt();
    for (Index m = 1; m < length(first); ++m) note_residual(first[m]);

    const auto floor = [&](Index j, const Vector& u) {
      return rule_.floor(j, map_.size() == 0 ? u : Vector(times(map_, u)));
    };
    for (;;) {
      const Elimination e = eliminate(reduced.gram, kept_, floor, reduced.gross);
      kept_ = e.kept;
      response_ = e.response;
      for (const Vector& u : e.aliases) aliases_.emplace_back(in_full(u, &reduced));
      const Vector residual = in_full(e.weights.rightCols(1), &reduced);
      // Later passes are in the better basis anyway. This one is repeated only to settle the rank.
      if (slots() > 0 || e.loss > 100) rotate(e, reduced);
      if (e.loss <= 1e8) {
        residuals_.insert(residuals_.begin(), residual);
        return;
      }
      count_extra_pass(extra_passes_);
      reduced = reduce(source_({{model}, false, map_, offsets_}).under[0], levels, true);
    }
  }

  void note_residual(const ModelSums& sums) {
    std::optional<Cholesky> levels;
    if (slots() > 0) levels.emplace(sums.levels.folded(&in_use_), 0, *exec_);
    const Reduced reduced = reduce(sums, levels, true);
    const Vector u = residual_weights(reduced.gram, kept_, reduced.gross);
    residuals_.emplace_back(in_full(u, &reduced));
  }

  void add_slack(Aliases& aliases) const {
    aliases.slack.resize(aliases.weights.cols());
    const std::vector<Index> regressors(numeric_.begin(), numeric_.end() - 1);
    for (Index a = 0; a < aliases.count(); ++a) {
      const Vector own = aliases.weights.col(a);
      double dummies = aliases.levels.rows() > 0 ? aliases.levels.col(a).cwiseAbs().maxCoeff() : 0;
      slots_.for_each_dummy([&](Index, Index j) { dummies = std::max(dummies, std::abs(own[j])); });
      aliases.slack[a] =
          rule_.slack(take_rows(own, regressors), first_->rows) + Aliases::kSlack * dummies;
    }
  }

  RowSource source_;
  const Moments* first_;
  const Execution* exec_;
  Slots slots_;
  std::vector<Index> numeric_;  // their places among all the columns
  std::vector<Index> kept_;     // places among the numeric ones
  std::vector<bool> in_use_;    // by slot
  Matrix map_, offsets_;        // the present basis, as in RowRequest
  RankRule rule_;
  std::vector<Vector> aliases_, residuals_;
  Vector scales_;  // the lengths of what those are weights on
  Index level_rank_ = 0;
  bool response_ = true;
  int extra_passes_ = 0;
};

}  // namespace arpanel::detail
