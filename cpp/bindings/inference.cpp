// Covariances and test statistics. What adds over parts of a panel is returned as arrays.
#include <cstring>

#include "arpanel/acf.hpp"
#include "arpanel/serial.hpp"
#include "bindings.hpp"
#include "kernel.hpp"

namespace arpanel::python {
namespace {

constexpr Index kSums = sizeof(ResidualSums) / sizeof(double);

ResidualSums sums_from(const py::array& values) {
  ResidualSums out;
  std::memcpy(static_cast<void*>(&out), pointer<double>(values, kSums), sizeof out);
  return out;
}

py::tuple covariance_record(Covariance c) {
  return py::make_tuple(numpy(std::move(c.cov)), numpy(std::move(c.inner)), c.units, c.bandwidth);
}

template <class Work>
auto with_sandwich(const Panel& panel, const py::tuple& blocks, const py::object& estimate,
                   const py::object& settings, const py::object& clusters, int threads, Work work) {
  const Columns z = columns(blocks, panel.source_rows());
  const Regression fitted = regression(estimate);
  CovarianceOptions chosen = covariance_options(settings);
  chosen.clusters = pointer<std::int64_t>(clusters, panel.entities());
  return released(threads,
                  [&](const Execution& exec) { return work(panel, z, fitted, chosen, exec); });
}

py::tuple covariance_of(const Panel& panel, const py::tuple& blocks, const py::object& estimate,
                        const py::object& settings, const py::object& clusters, int threads) {
  return covariance_record(
      with_sandwich(panel, blocks, estimate, settings, clusters, threads, covariance));
}

py::tuple scores_of(const Panel& panel, const py::tuple& blocks, const py::object& estimate,
                    const py::object& settings, const py::object& clusters, int threads) {
  Scores s = with_sandwich(panel, blocks, estimate, settings, clusters, threads, collect_scores);
  const Index count = detail::length(s.keys);
  return py::make_tuple(numpy(std::move(s.outer)),
                        numpy<IndexVector>(IndexVector{{s.units, s.idle, s.absorbed}}),
                        integers(count, [&](Index i) { return s.keys[i]; }),
                        numpy<RowMatrix>(Eigen::Map<RowMatrix>(s.sums.data(), count, s.width)));
}

// Keys may repeat: their sums are added.
py::tuple sandwich_of(const py::object& estimate, const py::object& settings,
                      const py::object& outer, const py::array& counts, const py::array& keys,
                      const Contiguous<double>& sums) {
  const Regression fitted = regression(estimate);
  const CovarianceOptions chosen = covariance_options(settings);
  Scores scores(fitted.rank(), detail::score_width(fitted, chosen.kind));
  scores.outer = matrix(outer);
  const auto* count = pointer<std::int64_t>(counts, 3);
  scores.units = count[0];
  scores.idle = count[1];
  scores.absorbed = count[2];
  const auto* key = pointer<std::int64_t>(keys, keys.size());
  detail::require(sums.size() == keys.size() * scores.width && scores.outer.cols() == fitted.rank(),
                  "the scores are of another regression");
  for (Index i = 0; i < keys.size(); ++i) {
    detail::add_scaled(scores.sum(key[i]), sums.data() + i * scores.width, 1, scores.width);
  }
  return covariance_record(sandwich(fitted, scores, chosen));
}

}  // namespace

void bind_inference(py::module_& m) {
  m.def("covariance", covariance_of);
  m.def("scores", scores_of);
  m.def("sandwich", sandwich_of);
  m.def("sandwich_product", [](const py::object& root, const py::object& given, double classical) {
    Matrix inner = matrix(given);
    Matrix cov = sandwich_product(matrix(root), inner, classical);
    return py::make_tuple(numpy(std::move(cov)), numpy(std::move(inner)));
  });
  m.def("lag_sums", [](const Panel& panel, const py::tuple& blocks, const py::object& estimate,
                       Index lags, int threads) {
    const Columns z = columns(blocks, panel.source_rows());
    const Regression fitted = regression(estimate);
    return numpy(released(
        threads, [&](const Execution& exec) { return lag_sums(panel, z, fitted, lags, exec); }));
  });
  m.def("autocorrelations", [](const py::object& sums, Index df_resid) {
    return numpy(autocorrelations(matrix(sums), df_resid));
  });
  def_kernel<Regression>(m, "residual_sums", residual_sums, [](const ResidualSums& sums) {
    Vector out(kSums);
    std::memcpy(out.data(), &sums, sizeof sums);
    return numpy(std::move(out));
  });
  m.def("serial_statistics", [](const py::array& within, const py::array& pooled,
                                bool all_squares) {
    const SerialStatistics s = serial_statistics(sums_from(within), sums_from(pooled), all_squares);
    return py::make_tuple(s.bnf, s.lbi, s.bsy_ar, s.bsy_re, s.joint);
  });
}

}  // namespace arpanel::python
