// Gauss-Newton regressions, of one equation or of a system.
#include "arpanel/innovations.hpp"
#include "arpanel/stencil.hpp"
#include "arpanel/system.hpp"
#include "bindings.hpp"
#include "records.hpp"

namespace arpanel::python {
namespace {

py::array indices(const std::vector<Index>& values) {
  return integers(detail::length(values), [&](Index i) { return values[i]; });
}

py::tuple fields(GaussNewton g) {
  return py::make_tuple(numpy(std::move(g.factor)), numpy(std::move(g.root)),
                        numpy(std::move(g.effects)), indices(g.kept), g.total);
}

System equations(const py::handle& record) {
  return {matrix(record.attr("regressors")), matrix(record.attr("responses")),
          indices_in(record.attr("sizes")), matrix(record.attr("loadings")),
          vector(record.attr("noise"))};
}

py::tuple regress_rows(const Panel& panel, const py::tuple& blocks, const py::object& model,
                       const py::object& noise, int threads) {
  const Columns z = columns(blocks, panel.source_rows());
  const ErrorModel errors = error_model(model);
  const Vector levels = vector(noise);
  return fields(released(threads, [&](const Execution& exec) {
    return gauss_newton(panel, z, detail::with_unit_gain(panel, errors), levels, exec);
  }));
}

py::tuple derivative(const py::tuple& points, double step, double eps) {
  std::array<const double*, 5> f{};
  std::array<Contiguous<double>, 5> held;
  detail::require(points.size() == f.size(), "a derivative needs five sets of values");
  for (std::size_t j = 0; j < f.size(); ++j) {
    held[j] = points[j].cast<Contiguous<double>>();
    detail::require(held[j].ndim() == 2 && held[j].size() == held[0].size(),
                    "the values differ in shape");
    f[j] = held[j].data();
  }
  Derivative d = five_point_derivative(f, held[0].shape(0), held[0].shape(1), step, eps);
  return py::make_tuple(numpy(std::move(d.values)), numpy(std::move(d.noise)), d.error, d.faint,
                        d.straight);
}

py::array innovations_of(const Panel& panel, const py::tuple& blocks, Index filtered, Index lags,
                         const py::object& model, int threads) {
  const Columns z = columns(blocks, panel.source_rows());
  const ErrorModel errors = error_model(model);
  return numpy(released(threads, [&](const Execution& exec) {
    return innovations(panel, z, filtered, lags, errors, exec);
  }));
}

py::array lags_of(const Panel& panel, const py::tuple& blocks, const py::object& model,
                  const py::object& noise, int threads) {
  const Columns x = columns(blocks, panel.source_rows());
  const ErrorModel errors = error_model(model);
  const Vector levels = vector(noise);
  return numpy(released(
      threads, [&](const Execution& exec) { return new_lags(panel, x, errors, levels, exec); }));
}

py::array system_scores_of(const Panel& panel, const py::tuple& blocks, const py::object& sizes,
                           const py::object& sigma_root, const py::object& root, int threads) {
  const Columns z = columns(blocks, panel.source_rows());
  const std::vector<Index> counts = indices_in(sizes);
  const Matrix sigma = matrix(sigma_root);
  const Matrix basis = matrix(root);
  return numpy(released(threads, [&](const Execution& exec) {
    return system_scores(panel, z, counts, sigma, basis, exec);
  }));
}

py::array compress_rows(const Panel& panel, const py::tuple& blocks, int threads) {
  const Columns z = columns(blocks, panel.source_rows());
  return numpy(released(threads, [&](const Execution& exec) { return compress(panel, z, exec); }));
}

py::tuple regress_stack(const py::object& record, const py::object& sigma_root) {
  const System system = equations(record);
  const Matrix root = matrix(sigma_root);
  return fields(released(1, [&](const Execution&) { return stacked_gauss_newton(system, root); }));
}

py::tuple fit_equations(const py::object& record, Index rows, Index max_iterations) {
  const System system = equations(record);
  SystemFit fit = released(
      1, [&](const Execution& exec) { return fit_system(system, rows, max_iterations, exec); });
  return py::make_tuple(numpy(std::move(fit.params)), indices(fit.kept),
                        numpy(std::move(fit.first_root)), numpy(std::move(fit.sigma_root)),
                        fit.iterations, fit.converged);
}

}  // namespace

void bind_gauss_newton(py::module_& m) {
  m.def("gauss_newton", regress_rows);
  m.def("damped_step", [](const py::object& factor, const py::object& effects,
                          const py::object& scale, double radius) {
    return numpy(damped_step(matrix(factor), vector(effects), vector(scale), radius));
  });
  m.def("five_point_derivative", derivative);
  m.def("innovations", innovations_of);
  m.def("new_lags", lags_of);
  m.def("system_scores", system_scores_of);
  m.def("system_loglik", [](const py::object& residuals, Index rows) {
    return system_loglik(matrix(residuals), rows);
  });
  m.def("compress", compress_rows);
  m.def("covariance_root", [](const py::object& residuals, Index rows, const py::object& rounding) {
    return numpy(covariance_root(matrix(residuals), rows, vector(rounding)));
  });
  m.def("stacked_gauss_newton", regress_stack);
  m.def("fit_system", fit_equations);
}

}  // namespace arpanel::python
