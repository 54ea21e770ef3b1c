// Gauss-Newton regressions, numerical derivatives and systems of equations.
#include "arpanel/innovations.hpp"
#include "arpanel/stencil.hpp"
#include "arpanel/system.hpp"
#include "dense.hpp"

namespace arpanel::test {
namespace {

TEST(gauss_newton_is_the_dense_regression) {
  for_each_case([](const Data& data, const ErrorModel& model) {
    const Ols ols(whiten(data, model));
    const GaussNewton found =
        gauss_newton(data.panel(), data.columns(), model, Vector::Zero(data.k()));
    CLOSE(found.step(), ols.params);
    CLOSE(found.total - found.effects.squaredNorm(), ols.rss);
    CLOSE(product(found.root, found.root.transpose()), ols.bread);

    const double radius = ols.params.norm() / 2;
    CLOSE(damped_step(found.factor, found.effects, Vector::Ones(data.k()), radius).norm(), radius,
          0.1);
  });
}

TEST(innovations_are_the_inverse_cholesky_factor) {
  const Data data = simulate({4, 9, 2, 0.2});
  const Matrix found = innovations(data.panel(), data.columns(), 0, 2, {0.6, 2});
  CHECK(found.cols() == 7 && found.allFinite());
  for (const Rows& rows : data.groups()) {
    const Data own = data.take(rows);
    const Matrix expected = product(inverse_root(omega(own, 0.6, 2)), own.z);
    CLOSE(rows_of(found, rows).leftCols(2), expected.leftCols(2));
    CLOSE(rows_of(found, rows).rightCols(1), expected.rightCols(1));
  }
  THROWS(InputError, innovations(data.panel(), data.columns(), 3, 0, {}));
}

TEST(five_points_differentiate_a_quartic_exactly) {
  Matrix f(2, 5);
  for (Index i = 0; i < 5; ++i) {
    const double x = 3 + detail::real(i - 2) / 4;
    f.col(i) << x * x * x * x, -x;
  }
  const Derivative found = five_point_derivative({&f(0, 0), &f(0, 1), &f(0, 2), &f(0, 3), &f(0, 4)},
                                                 1, 2, 0.25, detail::kEps);
  CLOSE(found.values, Matrix{{108.0, -1.0}});
  THROWS(InputError, five_point_derivative({}, 1, 2, 0.25, detail::kEps));
}

TEST(a_system_is_the_stacked_gls) {
  // Two equations: column 3 on columns 0 and 1, and column 4 on column 2.
  const Data data = simulate({10, 9, 4, 0.1});
  const Index n = data.rows();
  const Matrix f = compress(data.panel(), data.columns());
  CLOSE(cross(f, f), cross(data.z, data.z));
  const System system{f.leftCols(3), f.rightCols(2), {2, 1}, identity(3), Vector::Zero(3)};

  Data stacked{{}, {}, Matrix::Zero(2 * n, 4)};
  stacked.z.topLeftCorner(n, 2) = data.z.leftCols(2);
  stacked.z.col(2).tail(n) = data.z.col(2);
  stacked.z.col(3) << data.z.col(3), data.z.col(4);
  const auto gls_after = [&](const Matrix& params) {
    const Matrix u =
        (stacked.z.rightCols(1) - product(stacked.z.leftCols(3), params)).reshaped(n, 2);
    const Matrix w = inverse_root(cross(u, u) / detail::real(n));
    Data white = stacked;
    white.z.topRows(n) *= w(0, 0);
    white.z.bottomRows(n) = w(1, 0) * stacked.z.topRows(n) + w(1, 1) * stacked.z.bottomRows(n);
    return Ols(white);
  };

  const SystemFit two_step = fit_system(system, n);
  const Ols expected = gls_after(Ols(stacked).params);
  CLOSE(two_step.params, expected.params);
  const Matrix root = stacked_gauss_newton(system, two_step.sigma_root).root;
  CLOSE(product(root, root.transpose()), expected.bread);
  const SystemFit iterated = fit_system(system, n, 500);
  CHECK(iterated.converged);
  CLOSE(iterated.params, gls_after(iterated.params).params, 1e-6);

  System exact = system;
  exact.responses.col(1) = f.col(2);
  CHECK(THROWN(SingularCovarianceError, fit_system(exact, n)).equation == 1);
  exact.sizes.pop_back();
  THROWS(InputError, fit_system(exact, n));
}

}  // namespace
}  // namespace arpanel::test
