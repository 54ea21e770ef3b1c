// Profile intervals, Satterthwaite's degrees of freedom, raw deletion and autocorrelations.
#include "arpanel/arpanel.hpp"
#include "dense.hpp"

namespace arpanel::test {
namespace {

TEST(the_profile_of_rho_falls_by_half_the_squared_critical_value) {
  const Data data = simulate({10, 9, 2, 0.1});
  const Panel panel = data.panel();
  const Columns z = data.columns();
  const MomentSource source = [&](const MomentRequest& r) { return accumulate(panel, z, r); };
  for (const Route route : {Route::Moments, Route::Rows}) {
    Options options;
    options.route = route;
    const Fit free = fit(panel, z, options);
    const Matrix bounds =
        profile_intervals(source, guess_basis(panel, z), free.model, options, {0}, {}, 1.5, 1000);
    for (const double rho : {bounds(0, 0), bounds(0, 1)}) {
      options.rho = rho;
      CLOSE(free.loglik - fit(panel, z, options).loglik, 1.125, 1e-4);
    }
  }
}

TEST(a_balanced_mean_has_one_df_less_than_the_entities) {
  const Data data = simulate({9, 6, 1});
  const Panel panel = data.panel();
  const Columns z = data.columns();
  Options options;
  options.ar = 0;
  const Fit f = fit(panel, z, options);
  const Matrix spread =
      covariance_spread([&](const MomentRequest& r) { return accumulate(panel, z, r); },
                        guess_basis(panel, z), f.model, options);
  CLOSE(satterthwaite_df(f.cov, spread)[0], 8, 1e-4);
  CLOSE(satterthwaite_df(f.cov, spread, identity(1), 1), 8, 1e-4);
}

TEST(deleting_a_row_of_the_data_is_fitting_again) {
  for_each_case([](const Data& data, const ErrorModel& model) {
    const Regression whole = gls(data.panel(), data.columns(), model);
    const Index row = data.groups()[2][1];
    const Data rest = data.take(data.where([&](Index r) { return r != row; }));
    const Regression again = gls(rest.panel(), rest.columns(), model);
    const Vector errors = whole.root.rowwise().norm() * std::sqrt(again.residual_variance());
    const RowMatrix found = raw_influence(data.panel(), data.columns(), whole);
    CLOSE(found.row(row).tail(data.k()).transpose(),
          (whole.params - again.params).cwiseQuotient(errors), 1e-8);
  });
}

TEST(fixed_effects_shift_the_autocorrelations) {
  const Data data = simulate({300, 5, 1, 0, false});
  const Regression f = gls(data.panel(), data.columns(), {0, 0, Effects::Fixed});
  const Matrix found = autocorrelations(lag_sums(data.panel(), data.columns(), f, 6), f.df_resid);
  CLOSE(found.col(1), Vector{{1200, 900, 600, 300, 0, 0}});
  CLOSE(found.col(2).head(4), Vector::Constant(4, -0.25), 0.01);
  CHECK(found(0, 0) > found(0, 2) + 5 * found(0, 3));
}

}  // namespace
}  // namespace arpanel::test
