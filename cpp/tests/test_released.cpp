// The released functions keep their signatures, and the released structs their leading fields.
#include <type_traits>

#include "arpanel/arpanel.hpp"
#include "check.hpp"

namespace arpanel::test {
namespace {

// Compiles only if one of the overloads has exactly this type.
template <class Function>
constexpr bool is(Function* /*function*/) {
  return true;
}

template <class Out, class... Arguments>
using Pass = Out(const Panel&, const Columns&, Arguments..., const Execution&);
using Model = const ErrorModel&;
using Solved = const Regression&;

static_assert(is<Pass<Fit, const Options&>>(fit));
static_assert(is<Fit(const MomentSource&, const Basis&, const Options&, const Execution&)>(fit));
static_assert(is<Fit(const Moments&, const Options&, const Execution&)>(fit));
static_assert(is<MomentRequest(const Basis&, const Options&)>(first_request));
static_assert(is<Basis(const Panel&, const Columns&)>(guess_basis));
static_assert(is<Pass<Moments, const MomentRequest&>>(accumulate));
static_assert(is<Pass<Regression, Model>>(gls));
static_assert(is<Pass<RowMatrix, Model>>(transform));
static_assert(is<Vector(const Panel&, Model)>(theta));
static_assert(is<Pass<RowMatrix, double>>(entity_means));
static_assert(is<Pass<IndividualLeverage, Model>>(individual_leverage));
static_assert(is<Pass<Vector, Model>>(pooled_leverage));
static_assert(is<Pass<Vector, Solved>>(pooled_leverage));
static_assert(is<Pass<LeverageLimits, Effects>>(leverage_limits));
static_assert(is<Pass<Residuals, Solved>>(residuals));
static_assert(is<Pass<RowMatrix, Solved>>(row_influence));
static_assert(is<Pass<RowMatrix, Solved>>(entity_influence));
static_assert(is<Pass<Matrix, Regression>>(gram_without_first_rows));
static_assert(is<Remainder(Solved, const Matrix&)>(solve_remainder));
static_assert(is<Pass<Covariance, Solved, const CovarianceOptions&>>(covariance));
static_assert(is<Pass<Scores, Solved, const CovarianceOptions&>>(collect_scores));
static_assert(is<Covariance(Solved, const Scores&, const CovarianceOptions&)>(sandwich));
static_assert(is<Pass<Prediction, Solved, const Matrix&, const NewRows&>>(predict));
static_assert(is<Eigen::Matrix3d(const Panel&, Model, const Execution&)>(information));
static_assert(
    is<Eigen::Matrix3d(Eigen::Matrix3d, double, double, bool, bool)>(component_covariance));
static_assert(is<Pass<ResidualSums, Solved>>(residual_sums));
static_assert(
    is<SerialStatistics(const ResidualSums&, const ResidualSums&, bool)>(serial_statistics));
static_assert(is<Pass<Screening>>(screen));
static_assert(is<Pass<GaussNewton, Model, const Vector&>>(gauss_newton));
static_assert(is<Vector(const Matrix&, const Vector&, const Vector&, double)>(damped_step));
static_assert(is<Pass<RowMatrix, Index, Index, Model>>(innovations));
static_assert(is<Pass<Matrix>>(compress));
static_assert(is<Matrix(const Matrix&, Index, const Vector&)>(covariance_root));
static_assert(is<GaussNewton(const System&, const Matrix&)>(stacked_gauss_newton));
static_assert(is<SystemFit(System, Index, Index, const Execution&)>(fit_system));
static_assert(is<std::vector<GroupFit>(const std::int64_t*, const Keys&, const Columns&,
                                       const GroupOptions&, const Execution&)>(fit_many));
static_assert(is<MomentRequest(std::string_view)>(request_from_bytes));
static_assert(is<Moments(std::string_view)>(moments_from_bytes));

// With -Wextra -Werror, this also shows that every later field has a default.
TEST(released_structs_take_their_fields_in_order) {
  const ErrorModel model{0.5, 2, Effects::Fixed, true};
  CHECK(model.rho == 0.5 && model.variance_ratio == 2 && model.drop_first);
  const Options options{Effects::None, Method::Fgls, 0.25, 3, RhoMethod::Theil, true};
  CHECK(options.rho == 0.25 && options.variance_ratio == 3 && options.drop_first);
  const std::int64_t one = 1;
  const Keys keys{1, &one, nullptr, nullptr, 7};
  CHECK(keys.entity == &one && keys.step == 7);
  const Basis basis{Vector::Zero(2), Matrix(), 0, 4};
  const MomentRequest request{basis, false, true, false, true};
  CHECK(request.basis.constant_value == 4 && request.drop_first && request.second_lag);
  const CovarianceOptions covariance{Sandwich::Cr3, &one, 3};
  CHECK(covariance.clusters == &one && covariance.bandwidth == 3);
  const NewRows rows{Columns(1), nullptr, &one};
  CHECK(rows.time == &one);
  const GroupOptions groups{options, false, true, nullptr};
  CHECK(!groups.drop_missing && groups.plain_series);
}

}  // namespace
}  // namespace arpanel::test
