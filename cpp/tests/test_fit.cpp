// The transform and the estimators.
#include "arpanel/fit.hpp"
#include "arpanel/information.hpp"
#include "arpanel/residuals.hpp"
#include "arpanel/transform.hpp"
#include "dense.hpp"

namespace arpanel::test {
namespace {

TEST(transform_whitens) {
  const Data data = simulate({5, 6, 1, 0.2});
  const Matrix unit = identity(data.rows());
  const Matrix p = transform(data.panel(), Columns(unit), {-0.7, 3});
  CLOSE(sandwiched(p, omega(data, -0.7, 3)), unit);
}

TEST(transform_and_gls_are_the_dense_ones) {
  for_each_case([](const Data& data, const ErrorModel& model) {
    Rows used;
    const Data white = whiten(data, model, &used);
    const Panel panel = data.panel();
    const Matrix found = transform(panel, data.columns(), model);
    CLOSE(rows_of(found, used), white.z);
    CHECK(found.col(0).array().isNaN().count() == data.rows() - white.rows());

    const Ols ols(white);
    const Regression regression = gls(panel, data.columns(), model);
    CLOSE(regression.params, ols.params);
    CLOSE(regression.rss, ols.rss);
    CLOSE(sandwiched(regression.root, identity(data.k())), ols.bread);
    const Residuals resid = residuals(panel, data.columns(), regression);
    CLOSE(rows_of(resid.whitened, used), ols.resid);
    CLOSE(resid.raw, data.z.rightCols(1) - product(data.z.leftCols(data.k()), ols.params));
  });
}

// So many entities are summed several at a time, in two lengths and with a few left over.
TEST(bundles_of_entities_give_the_dense_gls) {
  for (const Index k : {1, 3, 6, 10}) {
    const Data all = simulate({75, 6, k});
    const Data data = all.take(all.where([&](Index r) {
      return all.entity[r] % 3 == 0 ? all.time[r] < 3 : r != 8;  // row 8 leaves a gap
    }));
    const RowMatrix by_rows = data.z;
    for (const bool drop_first : {false, true}) {
      const ErrorModel model{0.6, 2, Effects::Random, drop_first};
      const Ols ols(whiten(data, model));
      for (const Columns& z : {data.columns(), Columns(by_rows)}) {
        const Regression regression = gls(data.panel(), z, model);
        CLOSE(regression.params, ols.params);
        CLOSE(regression.rss, ols.rss);
      }
    }
  }
}

TEST(theta_means_and_effects_are_the_dense_ones) {
  const Data data = simulate({6, 7, 2, 0.2});
  const Panel panel = data.panel();
  const ErrorModel model{0.6, 2};
  const Vector thetas = theta(panel, model);
  const Matrix means = entity_means(panel, data.columns(), 0.6);
  const Residuals resid = residuals(panel, data.columns(), gls(panel, data.columns(), model));
  Index i = 0;
  for (const Rows& rows : data.groups()) {
    const Data own = data.take(rows);
    const Matrix weights = inverse(omega(own, 0.6, 0)).rowwise().sum();
    CLOSE(thetas[i], 1 - 1 / std::sqrt(1 + 2 * weights.sum()));
    CLOSE(means.row(i), cross(weights, own.z) / weights.sum());
    CLOSE(resid.effects[i++],
          2 * product(inverse(omega(own, 0.6, 2)), rows_of(resid.raw, rows)).sum());
  }
}

TEST(likelihood_fits_are_at_the_dense_maximum) {
  for (const Shape& shape : {Shape{15, 6, 3}, Shape{15, 8, 2, 0.25}, Shape{15, 6, 0}}) {
    const Data data = simulate(shape);
    for (const bool reml : {true, false}) {
      Options options;
      options.method = reml ? Method::Reml : Method::Ml;
      const Fit f = fit(data.panel(), data.columns(), options);
      const double rho = f.model.rho;
      const double ratio = f.model.variance_ratio;
      CHECK(f.converged && f.rank() == shape.k && f.entities == 15);
      CLOSE(f.loglik, dense_loglik(data, rho, ratio, reml));
      for (const double h : {-1e-4, 1e-4}) {
        CHECK(dense_loglik(data, rho + h, ratio, reml) < f.loglik);
        CHECK(ratio + h < 0 || dense_loglik(data, rho, ratio + h, reml) < f.loglik);
      }
      const Ols ols(whiten(data, f.model));
      CLOSE(f.params, ols.params);
      CLOSE(f.cov, ols.bread * ols.rss / detail::real(data.rows() - (reml ? shape.k : 0)));
    }
  }
}

TEST(every_estimator_finds_the_truth) {
  const Data data = simulate({60, 120, 3, 0.02});
  const Panel panel = data.panel();
  std::vector<Options> all(2);
  all[1].method = Method::Ml;
  for (const RhoMethod method :
       {RhoMethod::Dw, RhoMethod::Regress, RhoMethod::Freg, RhoMethod::Tscorr, RhoMethod::Theil,
        RhoMethod::Nagar, RhoMethod::Onestep, RhoMethod::BaltagiLi}) {
    all.push_back({Effects::Random, Method::Fgls, {}, {}, method});
  }
  for (Options options : all) {
    for (const Effects effects : {Effects::Random, Effects::Fixed}) {
      for (const bool drop_first : {false, true}) {
        options.effects = effects;
        options.drop_first = drop_first;
        const Fit f = fit(panel, data.columns(), options);
        // Five standard errors.
        CLOSE(f.model.rho, 0.5, 0.1);
        CLOSE(f.sigma_eps, 1, 0.05);
        CLOSE(f.params.tail(2), Vector::Ones(2), 0.06);
        CHECK(f.rank() == (effects == Effects::Fixed ? 2 : 3));
      }
    }
  }
}

TEST(long_entities_are_summed_in_pieces) {
  for (const Shape& shape : {Shape{1, 40000, 2}, Shape{3, 20000, 5, 0.1}}) {
    const Data data = simulate(shape);
    const Panel panel = data.panel();
    for (const ErrorModel& model : {ErrorModel{0.5, 0, Effects::None}, ErrorModel{0.5, 0.01},
                                    ErrorModel{-0.5, 0.01, Effects::Random, true}}) {
      const Data white{data.entity, data.time, transform(panel, data.columns(), model)};
      const Ols ols(white.take(white.where([&](Index r) { return !std::isnan(white.z(r, 0)); })));
      const Regression regression = gls(panel, data.columns(), model);
      CLOSE(regression.params, ols.params);
      CLOSE(regression.rss, ols.rss);
    }
  }
}

TEST(collinear_columns_are_dropped_and_close_ones_resolved) {
  const Data data = simulate({12, 8, 3, 0.1});
  const Panel panel = data.panel();
  const Fit plain = fit(panel, data.columns());
  const Vector twice = 2 * data.z.col(1);
  const Fit wider = fit(panel, Columns(data.z.leftCols(2), twice, data.z.rightCols(2)));
  CHECK(wider.kept == Rows{0, 1, 3});
  CLOSE(wider.params, plain.params, 1e-7);

  Data close = data;
  close.z.col(2) = data.z.col(1) + 1e-6 * data.z.col(2);
  CLOSE(gls(panel, close.columns(), plain.model).params[2], 1e6 * plain.params[2], 1e-8);
}

TEST(information_is_half_the_trace) {
  const Data data = simulate({5, 7, 1, 0.25});
  const Matrix s = omega(data, 0.6, 2);
  const std::vector<Matrix> slopes{(omega(data, 0.60001, 2) - omega(data, 0.59999, 2)) / 2e-5, s,
                                   omega(data, 0.6, 3) - s};
  Matrix expected(3, 3);
  for (Index a = 0; a < 3; ++a) {
    for (Index b = 0; b < 3; ++b) {
      expected(a, b) = product(sandwiched(inverse(s), slopes[a]), slopes[b]).trace() / 2;
    }
  }
  const Eigen::Matrix3d found = information(data.panel(), {0.6, 2});
  CLOSE(found, expected, 1e-7);
  const double mu = 3 * std::sqrt(2.0);
  const Matrix jacobian{{1, 0, 0}, {0, 1.5, 0}, {0, mu / 2, mu / 4}};
  CLOSE(component_covariance(found, 3, 2, true, true), sandwiched(jacobian, inverse(found)));
}

}  // namespace
}  // namespace arpanel::test
