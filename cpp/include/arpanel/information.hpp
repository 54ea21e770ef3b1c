// The expected information about the variance parameters.
//
// With S = V + lambda 1 1' and V^-1 = Q = R'R, I_ab = tr(S^-1 S_a S^-1 S_b)/2 reduces to the
// information of the Markov chain and to q = 1'Q1, its derivative q', and r = (Q'1)'V(Q'1).
#pragma once

#include <vector>

#include "arpanel/detail/filter.hpp"

namespace arpanel {

// Of (rho, log var(eps), lambda). It adds over parts of a panel. Fixed effects are eliminated from
// the likelihood, which is the limit lambda -> infinity.
inline Eigen::Matrix3d information(const Panel& panel, const ErrorModel& model,
                                   const Execution& exec = {}) {
  using namespace detail;
  model.validate();
  const Rho rho(model.rho);
  const double a = rho.a();
  const double da = -2 * model.rho;
  const double lambda = model.lambda();

  struct Step {
    double phi, weight, slope;  // rho^d; a tau_d and its derivative
    double log_variance, fisher;
  };
  std::vector<Step> steps;
  for (const std::int64_t gap : panel.gaps()) {
    const Decay d = rho.decay(gap);
    const double dphi = rho.slope(gap);
    const double dlog = gap == 1 ? 0 : -2 * d.phi * dphi / d.unexplained() - da / a;
    steps.push_back({d.phi, a * d.tau(), da * d.tau() - 2 * a * dphi / square(d.plus), dlog,
                     square(dlog) / 2 + square(dphi) / d.unexplained()});
  }

  const auto of_entity = [&](Index i) {
    const Index begin = panel.begin(i);
    const Index size = panel.size(i);
    const double start = model.drop_first ? 0 : 1;
    double q = start * a;
    double dq = start * da;
    double trace = -start * da / a;
    double fisher = start * square(da / a) / 2;
    double r = 0;
    double carried = 0;
    double before = da;
    for (Index t = 0; t < size; ++t) {
      const Step* next = t + 1 < size ? &steps[panel.gap_class(begin + t + 1)] : nullptr;
      const double after = next != nullptr ? next->slope : da;
      // Element t of Q'1. Without the first row, Q lacks a in its first element.
      const double y = (before + after) / 2 - (t == 0 ? (1 - start) * da : 0);
      r += y * (y + 2 * carried) / a;
      if (next == nullptr) break;
      carried = next->phi * (carried + y);
      before = after;
      q += next->weight;
      dq += next->slope;
      trace += next->log_variance;
      fisher += next->fisher;
    }
    Eigen::Matrix3d out = Eigen::Matrix3d::Zero();
    if (q == 0) return out;
    const double g = lambda == kInf ? 1 / q : lambda / (1 + lambda * q);
    const double damp = lambda == kInf ? 0 : 1 / (1 + lambda * q);
    out(0, 0) = fisher - g * r + square(g * dq) / 2;
    out(0, 1) = out(1, 0) = (trace + g * dq) / 2;
    out(0, 2) = out(2, 0) = -dq * square(damp) / 2;
    out(1, 1) = (real(size - 1) + start - (lambda == kInf ? 1 : 0)) / 2;
    out(1, 2) = out(2, 1) = q * damp / 2;
    out(2, 2) = square(q * damp) / 2;
    return out;
  };

  return sum_chunks<Eigen::Matrix3d>(panel, exec, Eigen::Matrix3d::Zero(), [&](Range entities) {
    Eigen::Matrix3d sum = Eigen::Matrix3d::Zero();
    Eigen::Matrix3d last;
    for (Index i = entities.begin; i < entities.end; ++i) {
      const bool same =
          i > entities.begin && steps.size() < 2 && panel.size(i) == panel.size(i - 1);
      if (!same) last = of_entity(i);
      sum += last;
    }
    return sum;
  });
}

// The covariance of (rho, sigma_eps, sigma_mu). A parameter that is held, or that lies on a
// boundary, is not free: it is taken as known, and its row and column are NaN.
inline Eigen::Matrix3d component_covariance(Eigen::Matrix3d information, double sigma_eps,
                                            double variance_ratio, bool free_rho, bool free_ratio) {
  using namespace detail;
  free_ratio = free_ratio && variance_ratio > 0;
  const Eigen::Vector3d free(free_rho ? 1 : 0, 1, free_ratio ? 1 : 0);
  information = free.asDiagonal() * information * free.asDiagonal();
  information.diagonal() += Eigen::Vector3d::Ones() - free;

  // The inverse by cofactors, after scaling to a unit diagonal.
  const Eigen::Vector3d scale = information.diagonal().cwiseSqrt().cwiseInverse();
  const Eigen::Matrix3d unit = scale.asDiagonal() * information * scale.asDiagonal();
  Eigen::Matrix3d cofactors;
  for (int i = 0; i < 3; ++i) {
    for (int j = 0; j < 3; ++j) {
      cofactors(i, j) = unit((i + 1) % 3, (j + 1) % 3) * unit((i + 2) % 3, (j + 2) % 3) -
                        unit((i + 1) % 3, (j + 2) % 3) * unit((i + 2) % 3, (j + 1) % 3);
    }
  }
  const double determinant = unit.row(0).dot(cofactors.row(0));
  if (!(determinant > 1e-14)) return Eigen::Matrix3d::Constant(kNaN);

  const double sigma_mu = free_ratio ? sigma_eps * std::sqrt(variance_ratio) : 0;
  Eigen::Matrix3d jacobian;
  jacobian << 1, 0, 0, 0, sigma_eps / 2, 0, 0, sigma_mu / 2,
      free_ratio ? sigma_mu / variance_ratio / 2 : 0;
  jacobian *= scale.asDiagonal();
  Eigen::Matrix3d out = jacobian * cofactors * jacobian.transpose() / determinant;
  for (int i = 0; i < 3; ++i) {
    if (free[i] > 0) continue;
    out.row(i).setConstant(kNaN);
    out.col(i).setConstant(kNaN);
  }
  return out;
}

}  // namespace arpanel
