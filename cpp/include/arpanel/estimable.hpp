// Which new rows the data can predict when columns were dropped as collinear.
//
// Each dropped column has an alias: a combination of the columns that is 0 in every row or, with
// fixed effects, constant in every entity. Adding it to the coefficients changes no fitted value,
// so a new row in which it has another value has no unique prediction.
#pragma once

#include "arpanel/detail/tiles/passes.hpp"
#include "arpanel/regression.hpp"

namespace arpanel {

// Each alias's value in each entity. x has all the columns of X, dropped ones too.
inline RowMatrix alias_levels(const Panel& panel, const Columns& x, const Aliases& aliases) {
  detail::require_same_rows(panel, x);
  aliases.validate(x);
  RowMatrix out(panel.entities(), aliases.count());
  for (Index i = 0; i < out.rows(); ++i) {
    for (Index a = 0; a < out.cols(); ++a) {
      out(i, a) = aliases.at(x, panel.row(panel.begin(i)), a).value;
    }
  }
  return out;
}

// Whether each row of x gives the aliases the values that the fitted rows gave them.
//
// Without fixed effects those are 0, and `levels` has no rows. With them, `levels` is
// alias_levels() and entity[row] is a row of it, or -1 for no particular entity. Such a row is held
// only to the aliases on which all entities agree.
inline Eigen::Array<bool, Eigen::Dynamic, 1> estimable(const Columns& x, const Aliases& aliases,
                                                       const Matrix& levels,
                                                       const std::int64_t* entity = nullptr) {
  using namespace detail;
  aliases.validate(x);
  require(levels.rows() == 0 || levels.cols() == aliases.count(), "these are other aliases");
  Eigen::Array<bool, Eigen::Dynamic, 1> out;
  out.setConstant(x.rows(), true);
  for (Index a = 0; a < aliases.count(); ++a) {
    double common = 0;
    if (levels.rows() > 0) {
      const double spread = levels.col(a).maxCoeff() - levels.col(a).minCoeff();
      common = spread <= aliases.slack[a] ? levels(0, a) : kNaN;
    }
    for (Index row = 0; row < x.rows(); ++row) {
      const Index i = entity != nullptr && levels.rows() > 0 ? entity[row] : -1;
      require(i >= -1 && i < levels.rows(), "no such entity");
      const Aliases::Value found = aliases.at(x, row, a);
      if (std::abs(found.value - (i < 0 ? common : levels(i, a))) > found.slack) out[row] = false;
    }
  }
  return out;
}

}  // namespace arpanel
