// The panel index, column views, and what is refused.
#include "arpanel/arpanel.hpp"
#include "dense.hpp"

namespace arpanel::test {
namespace {

template <class Block, class = void>
constexpr bool kCanAdd = false;
template <class Block>
constexpr bool
    kCanAdd<Block, std::void_t<decltype(std::declval<Columns&>().add(std::declval<Block>()))>> =
        true;

static_assert(std::is_constructible_v<Columns, Matrix&, const Vector&>);
static_assert(std::is_constructible_v<Columns, Eigen::Map<const RowMatrix>, Matrix::ColXpr>);
static_assert(!std::is_constructible_v<Columns, Matrix>);
static_assert(!std::is_constructible_v<Columns, Matrix&, const Vector>);
static_assert(kCanAdd<Vector&> && kCanAdd<Matrix::ColXpr> && !kCanAdd<Vector>);

TEST(panel_orders_rows_and_measures_gaps) {
  const IndexVector entity{{7, -2, 7, 7, -2, 9}};
  const IndexVector time{{2010, 1995, 1990, 1995, 2000, 3}};
  const Panel panel(entity, time);
  CHECK(panel.entities() == 3 && panel.step() == 5 && panel.id(0) == -2 && panel.size(1) == 3);
  CHECK(Rows(panel.order(), panel.order() + 6) == Rows{1, 4, 2, 3, 0, 5});
  CHECK(panel.gap(3) == 1 && panel.gap(4) == 3 && panel.gap_counts() == Rows{2, 1});

  const Eigen::Array<bool, 6, 1> keep{{true, true, true, false, true, false}};
  const Panel part = panel.subset(keep.data());
  CHECK(part.rows() == 4 && part.source_rows() == 6 && part.entities() == 2 && part.gap(3) == 4);
  CHECK(Panel(Keys{6}).entities() == 1 && Panel(Keys{}).entities() == 0);
}

TEST(bad_spacing_names_its_rows) {
  const IndexVector entity{{1, 2, 1, 2}};
  const IndexVector time{{0, 5, 3, 5}};
  const auto twice = THROWN(SpacingError, Panel(entity, time));
  CHECK(twice.kind == SpacingError::Kind::Duplicate && twice.first == 1 && twice.second == 3);
  const auto off = THROWN(SpacingError, Panel(Keys{3, entity.data(), time.data(), nullptr, 2}));
  CHECK(off.kind == SpacingError::Kind::OffStep && off.count == 1 && off.second == 2);
  const IndexVector extremes{{INT64_MIN, INT64_MAX}};
  THROWS(InputError, Panel(Keys{2, nullptr, extremes.data()}));
  THROWS(InputError, Panel(entity, time.head(3)));
  THROWS(InputError, Panel(Keys{-1}));
}

TEST(every_layout_gives_the_same_bits) {
  const Data data = simulate({9, 8, 6, 0.2});
  const Panel panel = data.panel();
  const Matrix expected = transform(panel, data.columns(), {0.5, 1});
  const RowMatrix by_row = data.z;
  CLOSE(transform(panel, Columns(by_row), {0.5, 1}), expected, 0);
  Columns mixed(data.rows());
  mixed.add_ones().add(by_row.middleCols(1, 5)).add(data.z.col(6));
  CLOSE(transform(panel, mixed, {0.5, 1}), expected, 0);
}

TEST(bad_arguments_are_refused) {
  const Data data = simulate({});
  const Panel panel = data.panel();
  const Columns z = data.columns();
  const Columns shorter(data.z.topRows(5));
  THROWS(InputError, Columns(data.z, data.z.topRows(5)));
  THROWS(InputError, Columns(3).add(nullptr, 1));
  THROWS(InputError, fit(panel, shorter));
  THROWS(InputError, fit(panel, Columns(data.rows())));
  THROWS(InputError, fit(Panel(Keys{}), Columns(data.z.topRows(0))));
  THROWS(InputError, transform(panel, shorter, {}));
  THROWS(InputError, individual_leverage(panel, shorter, {}));
  THROWS(InputError, screen(panel, shorter));
  THROWS(InputError, accumulate(panel, z, {Basis::identity(2)}));
  for (const ErrorModel& bad :
       {ErrorModel{1}, ErrorModel{-1}, ErrorModel{detail::kNaN}, ErrorModel{0, -1}}) {
    THROWS(InputError, transform(panel, z, bad));
    THROWS(InputError, gls(panel, z, bad));
    THROWS(InputError, individual_leverage(panel, z, bad));
    THROWS(InputError, information(panel, bad));
  }
  Options options;
  options.rho_method = RhoMethod::Dw;
  THROWS(InputError, fit(panel, z, options));

  const Fit fitted = fit(panel, z);
  const Columns other = data.design();
  THROWS(InputError, residuals(panel, other, fitted));
  THROWS(InputError, row_influence(panel, other, fitted));
  THROWS(InputError, pooled_leverage(panel, shorter, fitted));
  THROWS(InputError, covariance(panel, other, fitted, {}));
  THROWS(InputError, predict(panel, z, fitted, identity(3), {z}));
  THROWS(InputError, solve_remainder(fitted, identity(2)));
  THROWS(EstimationError, fit(panel, Columns(data.z, data.z.col(1))));
}

TEST(values_that_are_not_finite_are_found) {
  Data data = simulate({});
  data.z(40, 1) = data.z(12, 1) = detail::kNaN;
  data.z(5, 3) = detail::kInf;
  const Panel panel = data.panel();
  THROWS(NonFiniteError, fit(panel, data.columns()));
  THROWS(NonFiniteError, transform(panel, data.columns(), {}));
  THROWS(NonFiniteError, individual_leverage(panel, data.design(), {}));
  Screening found = screen(panel, data.columns());
  CHECK(found.missing[1].count == 2 && found.missing[1].first == 12);
  CHECK(found.infinite[3].first == 5 && found.complete.count() == data.rows() - 2);

  found.complete[5] = false;
  const Data rest = data.take(data.where([&](Index r) { return found.complete[r]; }));
  CLOSE(gls(panel.subset(found.complete.data()), data.columns(), {0.5, 1}).params,
        Ols(whiten(rest, {0.5, 1})).params);
}

}  // namespace
}  // namespace arpanel::test
