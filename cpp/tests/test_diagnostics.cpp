// Leverage and influence.
#include "arpanel/arpanel.hpp"
#include "dense.hpp"

namespace arpanel::test {
namespace {

// The transformed regression with any fixed effects written out, after the regressors.
Data whiten_with_dummies(const Data& data, ErrorModel model, Rows* used) {
  if (model.effects != Effects::Fixed) return whiten(data, model, used);
  Data wide = data;
  for (const Rows& rows : data.groups()) {
    if (model.drop_first && rows.size() == 1) continue;
    wide.z.conservativeResize(Eigen::NoChange, wide.z.cols() + 1);
    wide.z.col(wide.k()) = data.z.col(data.k());
    wide.z.col(wide.k() - 1).setZero();
    for (const Index r : rows) wide.z(r, wide.k() - 1) = 1;
  }
  model.effects = Effects::None;
  return whiten(wide, model, used);
}

TEST(leverages_are_the_dense_hat_diagonals) {
  for_each_case([](const Data& data, const ErrorModel& model) {
    const Panel panel = data.panel();
    Rows used;
    const Matrix x = Ols(whiten_with_dummies(data, model, &used)).x;
    CLOSE(rows_of(pooled_leverage(panel, data.design(), model), used), hat(x));

    const IndividualLeverage found = individual_leverage(panel, data.design(), model);
    const Index columns = data.k() + (model.effects == Effects::Fixed ? 1 : 0);
    Index i = 0;
    for (const Rows& rows : data.groups()) {
      const Data own = whiten_with_dummies(data.take(rows), model, &used);
      CHECK(found.ranks[i++] == std::min(own.rows(), columns));
      const Vector expected =
          own.rows() > columns ? hat(own.z.leftCols(columns)) : Vector::Ones(own.rows());
      CLOSE(rows_of(rows_of(found.values, rows), used), expected);
    }
  });
}

TEST(a_nearly_collinear_entity_among_sound_ones_keeps_its_digits) {
  Data data = simulate({7, 12, 4});
  data.z = (data.z * 1024).array().round() / 1024;
  Data nearly = data;
  for (const Index r : data.where([&](Index row) { return data.entity[row] % 3 == 1; })) {
    nearly.z(r, 3) = data.z(r, 2) + data.z(r, 3) / 16384;  // exact, and the same span
  }
  const ErrorModel model{0.5, 1};
  const IndividualLeverage found = individual_leverage(nearly.panel(), nearly.design(), model);
  CHECK((found.ranks.array() == 4).all());
  for (const Rows& rows : data.groups()) {
    CLOSE(rows_of(found.values, rows), hat(whiten(data.take(rows), model).z.leftCols(4)));
  }
}

TEST(first_leverages_reach_their_limits) {
  for (const bool constant : {true, false}) {
    Data data = simulate({4, 9, 3, 0, constant});
    for (Index r = 0; r < data.rows() && !constant; ++r)
      data.z(r, 0) = 1 - 2 * detail::real(data.time[r] % 2);
    const Panel panel = data.panel();
    const LeverageLimits limits = leverage_limits(panel, data.design(), Effects::Random);
    CHECK(limits.at_plus_one.sum() == (constant ? 4 : 0));
    CHECK(limits.at_minus_one.sum() == (constant ? 0 : 4));
    for (const double rho : {1 - 1e-10, 1e-10 - 1}) {
      const double limit = (rho > 0) == constant ? 1 : 0;
      CHECK(std::abs(individual_leverage(panel, data.design(), {rho, 1}).values[0] - limit) < 1e-6);
    }
  }
}

TEST(a_design_without_columns_has_no_influence) {
  const Data data = simulate({6, 5, 0});
  const Panel panel = data.panel();
  const Columns z = data.columns();
  const Regression regression = gls(panel, z, {0.5, 1});
  CHECK(pooled_leverage(panel, z, regression).isZero(0));
  CLOSE(residuals(panel, z, regression).raw, data.z);
  CHECK(row_influence(panel, z, regression).col(2).isZero(0));
  CHECK(entity_influence(panel, z, regression).rows() == 6);
  CLOSE(gram_without_first_rows(panel, z, regression)(0, 0),
        whiten(data, {0.5, 1})
            .take(data.where([&](Index r) { return data.time[r] > 0; }))
            .z.squaredNorm());
  for (const Sandwich kind : {Sandwich::Robust, Sandwich::Cluster, Sandwich::Cr3,
                              Sandwich::DriscollKraay, Sandwich::Pcse}) {
    CHECK(covariance(panel, z, regression, {kind, nullptr, {}}).cov.size() == 0);
  }
  const Prediction unseen = predict(panel, z, regression, Matrix(), {Columns(2)});
  CHECK(unseen.mean.isZero(0));
  CLOSE(unseen.noise[1], 1 / 0.75 + 1);
}

TEST(influence_is_what_refitting_gives) {
  for (const Shape& shape : {Shape{7, 6, 3, 0.15}, Shape{6, 9, 12}, Shape{3, 70, 2}}) {
    const Data data = simulate(shape);
    const Panel panel = data.panel();
    const Index k = shape.k;
    const Regression regression = gls(panel, data.columns(), {0.6, 2});
    const Data white = whiten(data, {0.6, 2});
    const Ols full(white);
    const auto without = [&](const Rows& gone) {
      return Ols(white.take(white.where(
          [&](Index r) { return std::find(gone.begin(), gone.end(), r) == gone.end(); })));
    };
    const auto sd = [&](const Ols& ols) {
      return std::sqrt(ols.rss / detail::real(ols.x.rows() - k));
    };
    const auto cook = [&](const Ols& rest) {
      return product(full.x, full.params - rest.params).squaredNorm() / detail::real(k) /
             detail::square(sd(full));
    };
    const auto dfbetas = [&](const Ols& rest) -> Matrix {
      return (full.params - rest.params)
                 .cwiseQuotient(full.bread.diagonal().cwiseSqrt())
                 .transpose() /
             sd(rest);
    };

    const Matrix by_row = row_influence(panel, data.columns(), regression);
    const Vector h = hat(full.x);
    for (Index r = 0; r < data.rows(); r += 3) {
      const Ols rest = without({r});
      const double studentized = full.resid(r) / sd(rest) / std::sqrt(1 - h[r]);
      CLOSE(by_row(r, 0), cook(rest), 1e-7);
      CLOSE(by_row(r, 1), studentized);
      CLOSE(by_row(r, 2), studentized * std::sqrt(h[r] / (1 - h[r])));
      CLOSE(by_row.row(r).tail(k), dfbetas(rest), 1e-7);
    }

    const Matrix by_entity = entity_influence(panel, data.columns(), regression);
    Rows firsts;
    for (const Rows& rows : data.groups()) {
      CLOSE(by_entity(detail::length(firsts), 0), cook(without(rows)));
      CLOSE(by_entity.row(detail::length(firsts)).tail(k), dfbetas(without(rows)));
      firsts.push_back(rows[0]);
    }
    const Remainder rest =
        solve_remainder(regression, gram_without_first_rows(panel, data.columns(), regression));
    CLOSE(rest.params, without(firsts).params);
    CLOSE(rest.variances, without(firsts).bread.diagonal());
  }
}

}  // namespace
}  // namespace arpanel::test
