// Each operation of a whitener against its dense twin.
#include "arpanel/fit.hpp"
#include "arpanel/information.hpp"
#include "arpanel/predict.hpp"
#include "dense.hpp"

namespace arpanel::test {
namespace {

TEST(a_whitener_is_a_root_of_the_inverse_covariance) {
  for_each_case([](const Data& data, const ErrorModel& model) {
    const Panel panel = data.panel();
    const Columns z = data.columns();
    const std::vector<Rows> groups = data.groups();
    const auto whitener = detail::make_whitener(panel, model);
    detail::Reader(panel, z, true).read({0, panel.entities()}, [&](const detail::Block& block) {
      Data own = data.take(groups[block.entity]);
      const Matrix values = own.z;
      own.z = identity(own.rows());
      const Matrix p = whiten(own, model).z;
      whitener->whiten(block);
      whitener->apply_transposed(block.rows, block.width, block.rows);
      const Matrix found = Eigen::Map<RowMatrix>(block.rows, block.size, block.width);
      CHECK((found.leftCols(z.cols()) - cross(p, product(p, values))).norm() < 1e-11);
      if (model.drop_first || model.effects == Effects::Fixed) return;
      CLOSE(whitener->log_det(), log_det(omega(own, model.rho, model.lambda())));
    });
  });
}

TEST(the_information_is_half_the_trace_of_two_derivatives) {
  const Data data = simulate({5, 8, 1, 0.3});
  const double h = 1e-6;
  const Matrix v = omega(data, -0.6, 2);
  const std::vector<Matrix> slopes{(omega(data, h - 0.6, 2) - omega(data, -h - 0.6, 2)) / (2 * h),
                                   v, omega(data, -0.6, 3) - v};
  Matrix expected(3, 3);
  for (Index a = 0; a < 3; ++a) {
    for (Index b = 0; b < 3; ++b) {
      expected(a, b) = product(sandwiched(inverse(v), slopes[a]), slopes[b]).trace() / 2;
    }
  }
  CLOSE(information_matrix(data.panel(), {-0.6, 2}), expected, 1e-8);
}

TEST(parameters_may_be_any_number) {
  const Matrix x = simulate({3, 4, 4}).z;
  VarianceParameters parameters{{}, Vector::Ones(5), {}, cholesky(cross(x, x))};
  const Matrix all = parameter_covariance(parameters, cross(x, x), std::vector<bool>(5, true));
  CLOSE(all, sandwiched(parameters.jacobian, inverse(cross(x, x))));

  const Matrix some =
      parameter_covariance(parameters, cross(x, x), {true, true, true, true, false});
  const Matrix rest = inverse(cross(x.leftCols(4), x.leftCols(4)));
  CLOSE(some.topLeftCorner(4, 4), sandwiched(parameters.jacobian.topLeftCorner(4, 4), rest));
  CHECK(some.row(4).array().isNaN().all());
}

TEST(intervals_are_symmetric_on_each_parameters_scale) {
  // At rho = 0.6, atanh(rho) is log 2 and has the slope 1 / 0.64.
  const VarianceParameters parameters = variance_parameters({0.6, 4}, 3);
  const Vector errors = std::log(2.0) / 2 * Vector{{0.64, 3, 6}};
  const Matrix table = parameter_table(parameters, errors.cwiseAbs2().asDiagonal(), 2);
  CLOSE(table.col(0), (Vector{{0.6, 3, 6}}));
  CLOSE(table.col(1), errors);
  CLOSE(table.rightCols(2), (Matrix{{0, 15.0 / 17}, {1.5, 6}, {3, 12}}));
  THROWS(InputError, parameter_table(parameters, Matrix::Identity(2, 2), 2));
}

TEST(baltagi_and_li_get_an_intercept_under_fixed_effects) {
  Data data = simulate({9, 8, 3, 0.1});
  data.z.col(3).array() += 50;
  Options options{Effects::Random, Method::Fgls, {}, {}, RhoMethod::BaltagiLi};
  const double pooled = fit(data.panel(), data.columns(), options).model.rho;
  options.effects = Effects::Fixed;
  CLOSE(fit(data.panel(), Columns(data.z.rightCols(3)), options).model.rho, pooled);
}

TEST(an_unseen_entity_is_drawn_from_the_population) {
  const Data data = simulate({4, 6, 1, 0, false});
  const Panel panel = data.panel();
  const Regression regression = gls(panel, data.columns(), {0.6, 0, Effects::Fixed});
  const Matrix x = Matrix::Constant(1, 1, 2);
  const NewRows rows{Columns(x), nullptr, nullptr, population_of(Vector{{1.0, 3.0, 8.0}}, 2)};
  const Prediction found = predict(panel, data.columns(), regression, identity(1), rows);
  CLOSE(found.mean[0], 2 * regression.params[0] + 4);
  CLOSE(found.noise[0], 1 / 0.64 + 13.0 / 4);
}

}  // namespace
}  // namespace arpanel::test
