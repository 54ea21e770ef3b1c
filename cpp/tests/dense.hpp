// Simulated panels, and the model from dense matrices, sharing no algebra with the library.
#pragma once

#include <Eigen/Cholesky>
#include <algorithm>
#include <map>
#include <random>
#include <vector>

#include "arpanel/columns.hpp"
#include "arpanel/model.hpp"
#include "arpanel/panel.hpp"
#include "check.hpp"

namespace arpanel::test {

using Rows = std::vector<Index>;

inline Matrix rows_of(const Matrix& m, const Rows& rows) {
  Matrix out(detail::length(rows), m.cols());
  for (Index i = 0; i < out.rows(); ++i) out.row(i) = m.row(rows[i]);
  return out;
}

struct Data {
  IndexVector entity, time;
  Matrix z;  // [X, y]

  Index rows() const { return z.rows(); }
  Index k() const { return z.cols() - 1; }
  Keys keys() const { return {rows(), entity.data(), time.data(), nullptr, 1}; }
  Panel panel() const { return Panel(keys()); }
  Columns columns() const { return Columns(z); }
  Columns design() const { return Columns(z.leftCols(k())); }

  template <class Keep>
  Rows where(const Keep& keep) const {
    Rows out;
    for (Index r = 0; r < rows(); ++r) {
      if (keep(r)) out.push_back(r);
    }
    return out;
  }

  Data take(const Rows& rows) const { return {entity(rows), time(rows), rows_of(z, rows)}; }

  // Each entity's rows, in time order.
  std::vector<Rows> groups() const {
    std::map<std::int64_t, std::map<std::int64_t, Index>> sorted;
    for (Index r = 0; r < rows(); ++r) sorted[entity[r]][time[r]] = r;
    std::vector<Rows> out;
    for (const auto& own : sorted) {
      out.emplace_back();
      for (const auto& at : own.second) out.back().push_back(at.second);
    }
    return out;
  }
};

struct Shape {
  Index entities = 10, periods = 7, k = 3;
  double missing = 0;  // above 0: rows are also shuffled, and entity 0 has only one
  bool constant = true;
};

// All coefficients are 1, rho is 0.5, and both variances are 1.
inline Data simulate(const Shape& shape, unsigned seed = 1) {
  std::mt19937 engine(seed);
  std::normal_distribution<double> normal;
  std::uniform_real_distribution<double> uniform;
  const Index n = shape.entities * shape.periods;
  Data data{IndexVector(n), IndexVector(n), Matrix(n, shape.k + 1)};
  for (Index i = 0, r = 0; i < shape.entities; ++i) {
    const double effect = normal(engine);
    double remainder = normal(engine) / std::sqrt(0.75);
    for (Index t = 0; t < shape.periods; ++t, ++r) {
      data.entity[r] = i;
      data.time[r] = t;
      data.z(r, shape.k) = effect + remainder;
      for (Index j = 0; j < shape.k; ++j) {
        data.z(r, j) = j == 0 && shape.constant ? 1 : normal(engine);
        data.z(r, shape.k) += data.z(r, j);
      }
      remainder = remainder / 2 + normal(engine);
    }
  }
  if (shape.missing == 0) return data;
  Rows rows = data.where(
      [&](Index r) { return data.entity[r] == 0 ? r == 0 : uniform(engine) > shape.missing; });
  std::shuffle(rows.begin(), rows.end(), engine);
  return data.take(rows);
}

inline Matrix identity(Index n) { return Matrix::Identity(n, n); }
inline Matrix product(const Matrix& a, const Matrix& b) { return a * b; }
inline Matrix cross(const Matrix& a, const Matrix& b) { return product(a.transpose(), b); }
inline Matrix cholesky(const Matrix& m) { return m.llt().matrixL(); }
inline double log_det(const Matrix& m) { return 2 * cholesky(m).diagonal().array().log().sum(); }
inline Matrix inverse_root(const Matrix& m) {
  return cholesky(m).triangularView<Eigen::Lower>().solve(identity(m.rows()));
}
inline Matrix inverse(const Matrix& m) { return cross(inverse_root(m), inverse_root(m)); }
inline Matrix sandwiched(const Matrix& bread, const Matrix& meat) {
  return product(product(bread, meat), bread.transpose());
}
inline Vector hat(const Matrix& x) { return sandwiched(x, inverse(cross(x, x))).diagonal(); }

// Of the errors of all rows, over var(eps).
inline Matrix omega(const Data& data, double rho, double ratio) {
  Matrix out = Matrix::Zero(data.rows(), data.rows());
  for (Index a = 0; a < data.rows(); ++a) {
    for (Index b = 0; b < data.rows(); ++b) {
      if (data.entity[a] != data.entity[b]) continue;
      const double lag = detail::real(std::abs(data.time[a] - data.time[b]));
      out(a, b) = std::pow(rho, lag) / (1 - rho * rho) + ratio;
    }
  }
  return out;
}

// The data with P Z in place of Z, less any dropped first rows. `source` gets the rows that remain.
inline Data whiten(const Data& data, const ErrorModel& model, Rows* source = nullptr) {
  Data out = data;
  std::vector<bool> used(data.rows(), false);
  for (const Rows& rows : data.groups()) {
    const Data own = data.take(rows);
    const Index n = own.rows() - (model.drop_first ? 1 : 0);
    if (n == 0) continue;
    const Matrix r = inverse_root(omega(own, model.rho, 0)).bottomRows(n);
    const Matrix c = r.rowwise().sum();
    const double q = c.squaredNorm();
    const double theta = 1 - 1 / std::sqrt(1 + model.lambda() * q);
    const Matrix p = r - theta / q * product(c, cross(c, r));
    const Matrix z = product(p, own.z);
    for (Index t = 0; t < n; ++t) {
      out.z.row(rows[own.rows() - n + t]) = z.row(t);
      used[rows[own.rows() - n + t]] = true;
    }
  }
  const Rows kept = data.where([&](Index r) { return used[r]; });
  if (source != nullptr) *source = kept;
  return out.take(kept);
}

struct Ols {
  Matrix x, bread, params, resid;
  double rss;

  explicit Ols(const Data& data)
      : x(data.z.leftCols(data.k())),
        bread(inverse(cross(x, x))),
        params(product(bread, cross(x, data.z.rightCols(1)))),
        resid(data.z.rightCols(1) - product(x, params)),
        rss(resid.squaredNorm()) {}
};

// Profiled over the coefficients and var(eps).
inline double dense_loglik(const Data& data, double rho, double ratio, bool reml) {
  const Ols ols(whiten(data, {rho, ratio}));
  const double f = detail::real(data.rows() - (reml ? data.k() : 0));
  double sum = reml ? -log_det(ols.bread) : 0;
  for (const Rows& rows : data.groups()) sum += log_det(omega(data.take(rows), rho, ratio));
  return -(f * (std::log(detail::kTwoPi * ols.rss / f) + 1) + sum) / 2;
}

// Calls visit(data, model) over row widths on both sides of the SIMD strips, entities longer
// than a tile, gaps, shuffles, singletons, every kind of effect, and dropped first rows.
template <class Visit>
void for_each_case(const Visit& visit) {
  for (Shape shape : {Shape{8, 6, 1}, Shape{9, 8, 3, 0.2}, Shape{12, 7, 4, 0.1},
                      Shape{6, 20, 13, 0.1}, Shape{3, 70, 7}}) {
    for (const ErrorModel& model :
         {ErrorModel{0.6, 2}, ErrorModel{-0.8, 0, Effects::None},
          ErrorModel{0.3, 0, Effects::Fixed}, ErrorModel{0.7, 0.5, Effects::Random, true},
          ErrorModel{-0.4, 0, Effects::Fixed, true}}) {
      shape.constant = model.effects != Effects::Fixed;
      visit(simulate(shape), model);
    }
  }
}

}  // namespace arpanel::test
