// Binds the kernels that have the form f(panel, columns, model, execution).
#pragma once

#include <type_traits>

#include "records.hpp"

namespace arpanel::python {

template <class Model>
Model model_from(const py::handle& value) {
  if constexpr (std::is_same_v<Model, Regression>) {
    return regression(value);
  } else {
    return error_model(value);
  }
}

// Python calls it as name(panel, blocks, model, threads); `wrap` converts the result.
template <class Model, class Kernel, class Wrap>
void def_kernel(py::module_& m, const char* name, Kernel kernel, Wrap wrap) {
  m.def(name,
        [=](const Panel& panel, const py::tuple& blocks, const py::object& model, int threads) {
          const Columns z = columns(blocks, panel.source_rows());
          const auto given = model_from<Model>(model);
          return wrap(released(
              threads, [&](const Execution& exec) { return kernel(panel, z, given, exec); }));
        });
}

template <class Model, class Kernel>
void def_kernel(py::module_& m, const char* name, Kernel kernel) {
  def_kernel<Model>(m, name, kernel, [](auto values) { return numpy(std::move(values)); });
}

}  // namespace arpanel::python
