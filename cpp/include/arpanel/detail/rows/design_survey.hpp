// What a search must know of a panel's ErrorDesign: the sizes of its columns and of its groups.
#pragma once

#include "arpanel/detail/linalg/log_product.hpp"
#include "arpanel/panel.hpp"

namespace arpanel::detail {

struct DesignSurvey {
  ErrorDesign::Shape shape;
  double rows = 0, log_weights = 0;
  Vector means;    // of the columns v, and then of the slopes
  Matrix scatter;  // their sums of products about those
  Vector changes;  // how often each changes within an entity
  // A column for each group: its rows, and the entities that start in it.
  Matrix variance_groups = Matrix(2, 0), rho_groups = Matrix(2, 0);
  Index moves = 0;      // how often the variance group changes within an entity
  Index different = 0;  // the entities whose two groups have different codes

  DesignSurvey() = default;
  explicit DesignSurvey(const Panel& panel)
      : shape(panel.design().shape()),
        rows(real(panel.rows())),
        means(Vector::Zero(shape.variance + shape.slopes)),
        scatter(Matrix::Zero(means.size(), means.size())),
        changes(means),
        variance_groups(Matrix::Zero(2, shape.variance_levels)),
        rho_groups(Matrix::Zero(2, shape.rho_levels)) {
    if (panel.rows() == 0) return;
    const ErrorDesign& design = panel.design();
    LogProduct weights;
    for (Index p = 0; shape.weights > 0 && p < panel.rows(); ++p) {
      weights.times(design.weights[panel.row(p)]);
    }
    log_weights = weights.value();
    for (Index j = 0; j < means.size(); ++j) measure(panel, j);
    for (Index i = 0; shape.variance_levels + shape.rho_levels > 0 && i < panel.entities(); ++i) {
      count_groups(panel, i);
    }
  }

  void merge(const DesignSurvey& other) {
    require(shape == other.shape && means.size() == other.means.size() &&
                scatter.size() == other.scatter.size() && changes.size() == other.changes.size() &&
                variance_groups.size() == other.variance_groups.size() &&
                rho_groups.size() == other.rho_groups.size(),
            "these sums are of other error designs");
    const Vector apart = other.means - means;
    const double share = other.rows / std::max(rows + other.rows, 1.0);
    scatter += other.scatter + rows * share * apart.lazyProduct(apart.transpose());
    means += share * apart;
    rows += other.rows;
    log_weights += other.log_weights;
    changes += other.changes;
    variance_groups += other.variance_groups;
    rho_groups += other.rho_groups;
    moves += other.moves;
    different += other.different;
  }

 private:
  void measure(const Panel& panel, Index j) {
    const auto column = [&](Index c) {
      const RowMatrix& part = c < shape.variance ? panel.design().variance : panel.design().slopes;
      return [&panel, data = part.data() + (c < shape.variance ? c : c - shape.variance),
              stride = part.cols()](Index p) { return data[panel.row(p) * stride]; };
    };
    const auto own = column(j);
    const double first = own(0);  // so that a constant has no spread at all
    double sum = 0;
    Index changed = 0;
    for (Index i = 0; i < panel.entities(); ++i) {
      for (Index p = panel.begin(i), head = p; p < panel.begin(i + 1); ++p) {
        sum += own(p) - first;
        changed += own(p) != own(head) ? 1 : 0;
      }
    }
    means[j] = first + sum / rows;
    changes[j] = real(changed);
    // Only the slopes are needed in pairs.
    for (Index c = std::min(j, shape.variance); c <= j; ++c) {
      const auto other = column(c);
      double product = 0;
      for (Index p = 0; p < panel.rows(); ++p) {
        product += (own(p) - means[j]) * (other(p) - means[c]);
      }
      scatter(j, c) = scatter(c, j) = product;
    }
  }

  void count_groups(const Panel& panel, Index entity) {
    const ErrorDesign& design = panel.design();
    const Index head = panel.row(panel.begin(entity));
    if (shape.rho_levels > 0) {
      rho_groups(0, design.rho_groups.codes[head]) += real(panel.size(entity));
      rho_groups(1, design.rho_groups.codes[head]) += 1;
    }
    if (shape.variance_levels == 0) return;
    const std::int32_t* codes = design.variance_groups.codes.data();
    variance_groups(1, codes[head]) += 1;
    for (Index p = panel.begin(entity); p < panel.begin(entity + 1); ++p) {
      variance_groups(0, codes[panel.row(p)]) += 1;
      moves += codes[panel.row(p)] != codes[head] ? 1 : 0;
    }
    different += shape.rho_levels > 0 && codes[head] != design.rho_groups.codes[head] ? 1 : 0;
  }
};

}  // namespace arpanel::detail
